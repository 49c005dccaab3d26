"""From one variable's draws in two runs to their comparison. Both are binned on one grid."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import NO_ESTIMATE, Status, flag, has
from jaxkde._comparison.divergence import divergence
from jaxkde._comparison.noise import with_noise
from jaxkde._comparison.scores import polynomial_scores
from jaxkde._comparison.smooth_test import smooth_test
from jaxkde._density import Settings, analyse, counts_for, plan_from
from jaxkde._execution import stage
from jaxkde._histogram import (
    LEAST_ESS,
    Chains,
    Counts,
    Plan,
    Probe,
    in_value_order,
    make_histogram,
    pooled_probe,
    take_probe,
)

# These flags are about curves, and none is fitted here.
_OF_CURVES = Status.POINT_MASS | Status.DISCRETE | Status.UNDECLARED_BOUND


class Measures(NamedTuple):
    js: Array
    js_mcse: Array
    overlap: Array
    overlap_mcse: Array
    pvalue: Array
    status: Array
    shift_mcse: Array


@stage("settings", lengthy=True)
def _measure(
    plan: Plan,
    probes: tuple[Probe, Probe],
    counts: tuple[Counts, Counts],
    repeats: tuple[Array, Array],
    settings: Settings,
) -> Measures:
    histograms = [
        make_histogram(
            plan._replace(rows=probe.rows, status=plan.status | probe.status), own, times
        )
        for probe, own, times in zip(probes, counts, repeats, strict=True)
    ]
    analyses = [analyse(histogram, settings) for histogram in histograms]
    scores = polynomial_scores((analyses[0].dependence.pooled + analyses[1].dependence.pooled) / 2)
    first, second = (
        with_noise(histogram, analysis.dependence, scores)
        for histogram, analysis in zip(histograms, analyses, strict=True)
    )
    pvalue, shift_mcse = smooth_test((first, second), scores)
    found = jnp.stack([*divergence((first, second), scores), pvalue, shift_mcse])

    of_draws = histograms[0].status | histograms[1].status
    status = of_draws | analyses[0].status | analyses[1].status
    status |= flag(jnp.minimum(first.ess, second.ess) < LEAST_ESS, Status.LOW_ESS)
    constant, failed = has(status, Status.CONSTANT), has(status, NO_ESTIMATE)
    status = jnp.where(constant | failed, of_draws & ~int(Status.NOT_MIXED), status)
    identical = np.array([0, 0, 1, 0, 1, 0], found.dtype)
    *figures, shift_mcse = jnp.where(failed, np.nan, jnp.where(constant, identical, found))
    js, js_mcse, overlap, overlap_mcse, pvalue = figures
    return Measures(
        js, js_mcse, overlap, overlap_mcse, pvalue, status & ~int(_OF_CURVES), shift_mcse
    )


def compare_variable(
    runs: Sequence[Chains], zero: Array, settings: Settings, independent: tuple[bool, bool]
) -> Measures:
    """`independent` is each run's own, and takes the place of that in `settings`."""
    periodic, support, grain = settings.periodic, runs[0].support, runs[0].grain
    repeats = runs[0].repeats, runs[1].repeats
    runs = [in_value_order(run) if own else run for run, own in zip(runs, independent, strict=True)]
    first, second = (
        take_probe(run, periodic, own) for run, own in zip(runs, independent, strict=True)
    )
    plan = plan_from(pooled_probe(first, second, support, grain, periodic), support, zero, settings)
    of_first, of_second = (
        counts_for(run, plan, settings._replace(independent=own))
        for run, own in zip(runs, independent, strict=True)
    )
    least = Settings(settings.method, curve=False, periodic=periodic)
    return _measure(plan, (first, second), (of_first, of_second), repeats, least)
