"""The stages from one variable's draws to its fit: probe, plan, count, smooth and conclude.

Each is compiled on its own. Only the probe and the count see the shape of the draws, so a new size
of run compiles nothing else.
"""

import jax.numpy as jnp
from jax import Array

from jaxkde._bandwidth import SELECTORS, Selector, Series
from jaxkde._base import Status
from jaxkde._density.analysis import analyse
from jaxkde._density.fit import Fit, Smoothed, conclude, smooth
from jaxkde._density.settings import FIXED, THINNED, Settings
from jaxkde._execution import stage
from jaxkde._histogram import (
    Chains,
    Counts,
    Plan,
    Probe,
    count_draws,
    in_value_order,
    make_histogram,
    make_plan,
    take_probe,
    thinned,
)


def counts_for(chains: Chains, plan: Plan, settings: Settings) -> Counts:
    return count_draws(chains, plan, settings.binning)


def plan_from(probe: Probe, support: Array, h: Array, settings: Settings) -> Plan:
    """`h` is the widest kernel that the grid must hold, or 0 if the draws decide."""
    return make_plan(
        probe,
        support,
        h,
        transform=settings.transform,
        reach=settings.reach,
        cells=settings.cells,
        periodic=settings.periodic,
    )


def plan_for(chains: Chains, support: Array, h: Array, settings: Settings) -> Plan:
    probe = take_probe(chains, settings.periodic, settings.independent)
    return plan_from(probe, support, h, settings)


@stage("settings", lengthy=True)
def _smooth(
    plan: Plan,
    counts: Counts,
    repeats: Array,
    h: Array,
    exact: Chains | None,
    selector: Selector | None,
    settings: Settings,
) -> Smoothed:
    series = None if exact is None else Series.of(exact, settings.periodic)
    if series is not None and settings.transform != "linear":
        series = series._replace(values=plan.coordinate.forward(series.values))
    histogram = make_histogram(plan, counts, repeats)
    return smooth(histogram, settings, h, selector, analyse(histogram, settings, series))


@stage("settings")
def _conclude(
    plan: Plan, counts: Counts, repeats: Array, smoothed: Smoothed, settings: Settings
) -> Fit:
    return conclude(make_histogram(plan, counts, repeats), smoothed, settings)


def finish(
    plan: Plan, counts: Counts, repeats: Array, h: Array, exact: Chains | None, settings: Settings
) -> Fit:
    selector, settings = settings.split()
    smoothed = _smooth(plan, counts, repeats, h, exact, selector, settings)
    # Every plain KDE is concluded by one program.
    method = settings.method if settings.method in ("adaptive", FIXED) else "plain"
    settings = Settings(method, settings.curve, periodic=settings.periodic)
    return _conclude(plan, counts, repeats, smoothed, settings)


@stage()
def _bandwidth_of(fit: Fit) -> Array:
    return fit.h


@stage()
def _with_search_flags(fit: Fit, search: Fit) -> Fit:
    searched = Status.AT_EDGE | Status.DISCRETE | Status.COARSE_GRID
    return fit._replace(status=fit.status | (search.status & int(searched)))


def fit_variable(chains: Chains, h: Array, settings: Settings) -> Fit:
    """`h` is the bandwidth if the method is `FIXED`, and otherwise 0."""
    support, repeats = chains.support, chains.repeats
    if settings.independent:
        chains = in_value_order(chains)
    plan = plan_for(chains, support, h, settings)

    def from_counts(chains: Chains, h: Array, settings: Settings) -> Fit:
        counts = counts_for(chains, plan, settings)
        exact = chains if settings.exact else None
        return finish(plan, counts, repeats, h, exact, settings)

    if settings.method != "thin":
        return from_counts(chains, h, settings)
    chosen = from_counts(thinned(chains, settings.thin), h, settings._replace(method="sjse"))
    final = from_counts(chains, _bandwidth_of(chosen), settings._replace(method=THINNED))
    return _with_search_flags(final, chosen)


def every_selector(values: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """The h and the status of the paper's seven selectors on `(chain, draw)`, in one program."""
    settings, zero = Settings("sjse", curve=False), jnp.zeros((), values.dtype)
    lengths = jnp.full(len(values), values.shape[1], jnp.int32)
    chains = Chains(values, lengths, None, zero, jnp.array([-jnp.inf, jnp.inf], values.dtype))
    plan = plan_for(chains, chains.support, zero, settings)
    full, thin = (
        make_histogram(plan, counts_for(part, plan, settings), zero)
        for part in (chains, thinned(chains, settings.thin))
    )
    analysis, thin = analyse(full, settings), thin._replace(blocks=None)
    smoothed = {name: smooth(full, settings, zero, SELECTORS[name], analysis) for name in SELECTORS}
    smoothed["thin"] = smooth(thin, settings, zero, SELECTORS["sjse"], analyse(thin, settings))
    fits = {k: conclude(thin if k == "thin" else full, s, settings) for k, s in smoothed.items()}
    return {k: fit.h for k, fit in fits.items()}, {k: fit.status for k, fit in fits.items()}
