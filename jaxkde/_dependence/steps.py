"""The stages that read a variable's draws, and the job that gives only their flags and worth.

Every binned fit of one variable uses these two stages. They are all that is compiled again for a
new number of draws.
"""

from functools import cache

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base import NO_ESTIMATE, Status, has
from jaxkde._dependence.mixing import flags_of_traces
from jaxkde._dependence.population import along_or_across
from jaxkde._dependence.worth import Worth, assess, spread_of
from jaxkde._execution import Job, stage, step
from jaxkde._histogram import (
    CELLS,
    Binning,
    Chains,
    Counts,
    Plan,
    Probe,
    Transform,
    bin_draws,
    in_value_order,
    make_histogram,
    make_plan,
    read_probe,
)


@stage("periodic", "independent")
def take_probe(chains: Chains, periodic: bool, independent: bool) -> Probe:
    """Sample a variable's draws, and check that its chains have mixed."""
    probe, traces = read_probe(chains, periodic, independent)
    mixing = flags_of_traces(traces, probe.sample, chains.lengths, independent)
    return probe._replace(status=probe.status | mixing)


@stage("binning", hot_loop=True)
def count_draws(chains: Chains, plan: Plan, binning: Binning) -> Counts:
    """Bin a variable's draws, in whichever blocks of time show their dependence."""
    return along_or_across(*bin_draws(chains, plan, binning))


@stage("periodic")
def _worth(plan: Plan, counts: Counts, repeats: Array, periodic: bool) -> tuple[Worth, Array]:
    plan, counts = lax.stop_gradient((plan, counts))
    histogram = make_histogram(plan, counts, repeats)
    worth = assess(histogram, spread_of(histogram).scale, periodic)[1]
    has_no_density = has(histogram.status, NO_ESTIMATE | Status.CONSTANT)
    status = histogram.status | jnp.where(has_no_density, 0, worth.status)
    return worth._replace(status=status), jnp.pad(plan.grid.origin[None], (0, 1))


@cache
def worth_job(periodic: bool, independent: bool, transform: Transform) -> Job:
    """The steps from "chains", "repeats" and an "h" of 0 to a `Worth` and its edges' origin.

    The grid is the default curve's, so the two share their compiled stages and these flags.
    """
    ordering = (step("chains", in_value_order, "chains"),) if independent else ()
    grid = {"transform": transform, "reach": "local", "cells": CELLS, "periodic": periodic}
    binning = Binning(CELLS, periodic, independent, warped=transform != "linear")
    return (
        *ordering,
        step("probe", take_probe, "chains", periodic=periodic, independent=independent),
        step("plan", make_plan, "probe", "chains.support", "h", **grid),
        step("counts", count_draws, "chains", "plan", binning=binning),
        step("worth", _worth, "plan", "counts", "repeats", periodic=periodic),
    )
