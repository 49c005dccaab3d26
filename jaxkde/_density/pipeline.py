"""The stages from one variable's draws to its fit: probe, plan, count and finish.

Each is compiled on its own. Only the probe and the count see the shape of the draws, so a new size
of run compiles nothing else.
"""

import jax.numpy as jnp
from jax import Array

from jaxkde._bandwidth import SELECTORS, Selector, Series
from jaxkde._base import Status
from jaxkde._density.analysis import analyse
from jaxkde._density.fit import Fit, estimate
from jaxkde._density.settings import THINNED, Settings
from jaxkde._execution import stage
from jaxkde._histogram import (
    Chains,
    Counts,
    Plan,
    count_draws,
    in_value_order,
    make_histogram,
    make_plan,
    take_probe,
    thinned,
)


def counts_for(chains: Chains, plan: Plan, settings: Settings) -> Counts:
    return count_draws(chains, plan, settings.binning)


def plan_for(chains: Chains, support: Array, h: Array, settings: Settings) -> Plan:
    """`h` is the widest kernel that the grid must hold, or 0 if the draws decide."""
    probe = take_probe(chains, settings.periodic, settings.independent)
    return make_plan(
        probe,
        support,
        h,
        transform=settings.transform,
        reach=settings.reach,
        cells=settings.cells,
        periodic=settings.periodic,
    )


@stage("settings")
def _finish(
    plan: Plan,
    counts: Counts,
    repeats: Array,
    h: Array,
    exact: Chains | None,
    selector: Selector | None,
    settings: Settings,
) -> Fit:
    series = None if exact is None else Series.of(exact, settings.periodic)
    if series is not None and settings.transform != "linear":
        series = series._replace(values=plan.coordinate.forward(series.values))
    return estimate(make_histogram(plan, counts, repeats), settings, h, selector, series)


def finish(
    plan: Plan, counts: Counts, repeats: Array, h: Array, exact: Chains | None, settings: Settings
) -> Fit:
    return _finish(plan, counts, repeats, h, exact, *settings.split())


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

    def conclude(chains: Chains, h: Array, settings: Settings) -> Fit:
        counts = counts_for(chains, plan, settings)
        exact = chains if settings.exact else None
        return finish(plan, counts, repeats, h, exact, settings)

    if settings.method != "thin":
        return conclude(chains, h, settings)
    chosen = conclude(thinned(chains, settings.thin), h, settings._replace(method="sjse"))
    final = conclude(chains, _bandwidth_of(chosen), settings._replace(method=THINNED))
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
    analysis = analyse(full, settings)
    fits = {
        name: estimate(full, settings, zero, SELECTORS[name], analysis=analysis)
        for name in SELECTORS
    }
    fits["thin"] = estimate(thin._replace(blocks=None), settings, zero, SELECTORS["sjse"])
    return {k: fit.h for k, fit in fits.items()}, {k: fit.status for k, fit in fits.items()}
