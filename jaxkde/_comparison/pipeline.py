"""From one variable's draws in two runs to their comparison. Both are binned on one grid."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import NO_ESTIMATE, Status, Tree, divide, flag, has, wrap
from jaxkde._comparison.divergence import divergence
from jaxkde._comparison.noise import with_noise
from jaxkde._comparison.scores import polynomial_scores
from jaxkde._comparison.smooth_test import smooth_test
from jaxkde._density import Settings, analyse, counting, moments, planning, probing
from jaxkde._execution import Job, stage, step
from jaxkde._histogram import (
    LEAST_ESS,
    Counts,
    Histogram,
    Plan,
    Probe,
    in_value_order,
    make_histogram,
    pooled_probe,
)

# These flags are about curves, and none is fitted here.
_OF_CURVES = Status.POINT_MASS | Status.DISCRETE | Status.UNDECLARED_BOUND


class Measures(NamedTuple):
    """The figures that are computed for one scalar. `Comparison` describes them."""

    js: Array
    js_mcse: Array
    overlap: Array
    overlap_mcse: Array
    pvalue: Array
    status: Array
    shift_mcse: Array
    shift: Array
    scale: Array


def _direction(plan: Plan, histograms: list[Histogram], periodic: bool) -> tuple[Array, Array]:
    """Return the second run's mean less the first's, in their sds, and its sd over the first's."""
    x = histograms[0].nodes.x
    period = plan.support if periodic else None
    (first, of_first), (second, of_second) = (moments(x, each.mass, period) for each in histograms)
    apart = second - first
    if periodic:
        apart = wrap(apart, *(plan.support - plan.support.mean()))
    return divide(apart, jnp.hypot(of_first, of_second) / 2**0.5), divide(of_second, of_first, 1.0)


def _own_flags(probe: Probe) -> Array:
    """Return a run's flags, without `NOT_MIXED` if it is constant, since it is then not stuck."""
    return jnp.where(
        probe.extremes[0] == probe.extremes[1], probe.status & ~int(Status.NOT_MIXED), probe.status
    )


@stage("settings", lengthy=True)
def _measure(
    plan: Plan,
    probes: tuple[Probe, Probe],
    counts: tuple[Counts, Counts],
    repeats: tuple[Array, Array],
    settings: Settings,
) -> Measures:
    """Compute the test, the divergence and the flags from both runs' counts on the shared grid."""
    histograms = [
        make_histogram(
            plan._replace(rows=probe.rows, status=plan.status | _own_flags(probe)), own, times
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
    js, js_mcse, overlap, overlap_mcse = divergence((first, second), scores)
    shift, scale = _direction(plan, histograms, settings.periodic)

    of_draws = histograms[0].status | histograms[1].status
    status = of_draws | analyses[0].status | analyses[1].status
    status |= flag(jnp.minimum(first.ess, second.ess) < LEAST_ESS, Status.LOW_ESS)
    constant, failed = has(status, Status.CONSTANT), has(status, NO_ESTIMATE)
    status = jnp.where(constant | failed, of_draws & ~int(Status.NOT_MIXED), status)

    def figure(value: Array, if_identical: float) -> Array:
        return jnp.where(failed, np.nan, jnp.where(constant, if_identical, value))

    return Measures(
        js=figure(js, 0),
        js_mcse=figure(js_mcse, 0),
        overlap=figure(overlap, 1),
        overlap_mcse=figure(overlap_mcse, 0),
        pvalue=figure(pvalue, 1),
        status=status & ~int(_OF_CURVES),
        shift_mcse=figure(shift_mcse, 0),
        shift=figure(shift, 0),
        scale=figure(scale, 1),
    )


def _both(first: Tree, second: Tree) -> tuple[Tree, Tree]:
    return first, second


def compare_job(settings: Settings, independent: tuple[bool, bool]) -> Job:
    """List the stages that turn two runs' draws, "chains" and "others", into `Measures`.

    `independent` says, for each run, whether the order of its rows carries no dependence.
    """
    runs = {
        run: settings._replace(independent=own)
        for run, own in zip(("chains", "others"), independent, strict=True)
    }
    least = Settings(settings.method, curve=False, periodic=settings.periodic)
    probes = "probe of chains", "probe of others"
    return (
        *(step(run, in_value_order, run) for run, own in runs.items() if own.independent),
        *(probing(own, run, f"probe of {run}") for run, own in runs.items()),
        step("probe", pooled_probe, *probes, "support", "grain", periodic=settings.periodic),
        planning(settings),
        *(counting(own, run, f"counts of {run}") for run, own in runs.items()),
        step("probes", _both, *probes),
        step("counts", _both, "counts of chains", "counts of others"),
        step("repeats", _both, "chains.repeats", "others.repeats"),
        step("measures", _measure, "plan", "probes", "counts", "repeats", settings=least),
    )
