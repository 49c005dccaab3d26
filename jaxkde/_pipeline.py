"""The stages from one variable's draws to its fit: probe, plan, count and finish.

NumPy runs the first three on draws in host memory. Otherwise each is compiled on its own, and only
the probe and the count see the number of draws, so a new length compiles nothing else.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxkde._arrays import namespace, on_host
from jaxkde._autocorr import Series
from jaxkde._binning import Counts, count, thinned
from jaxkde._estimate import Fit, analyse, estimate
from jaxkde._grid import Reach
from jaxkde._host_binning import count_on_host
from jaxkde._options import THINNED, Settings
from jaxkde._parcel import Parcel, opened
from jaxkde._plan import Plan, make_plan
from jaxkde._probe import Chains, Probe, in_value_order, probe
from jaxkde._selectors import SELECTORS
from jaxkde._staging import stage
from jaxkde._status import Status
from jaxkde._summary import summarise

_KERNEL_REACH = 4.5  # bandwidths


def _plan(
    looked: Probe,
    support: Array,
    h: Array,
    reach: Reach,
    cells: int,
    periodic: bool,
    independent: bool,
) -> Plan:
    room = namespace(looked.sample).where((h > 0) & (h < jnp.inf), _KERNEL_REACH * h, 0)
    return make_plan(
        looked, support, room, reach=reach, cells=cells, periodic=periodic, independent=independent
    )


_compiled_plan = stage("reach", "cells", "periodic", "independent")(_plan)


def counts_for(chains: Chains, plan: Plan, settings: Settings) -> Counts:
    counter = count_on_host if on_host(chains.values) else count
    return counter(chains, plan, **settings.binning)


def plan_for(chains: Chains, h: Array, settings: Settings) -> Plan:
    """`h` is the widest kernel that the grid must hold, or 0 if the draws decide."""
    looked = probe(chains, settings.periodic)
    lay_out = _plan if on_host(chains.values) else _compiled_plan
    return lay_out(looked, chains.support, h, reach=settings.reach, **settings.binning)


@stage("settings")
def _finish(known: Any, exact: Chains | None, settings: Settings) -> Fit:
    plan, counts, repeats, h, selector = opened(known)
    series = None if exact is None else Series.of(exact, settings.periodic)
    return estimate(summarise(plan, counts, repeats), settings, h, selector, series)


def finish(
    plan: Plan, counts: Counts, repeats: Array, h: Array, exact: Chains | None, settings: Settings
) -> Fit:
    selector, settings = settings.split()
    known: Any = plan, counts, repeats, h, selector
    return _finish(
        Parcel.of(known, plan.step.dtype) if on_host(plan.step) else known, exact, settings
    )


def fit(chains: Chains, h: Array, settings: Settings) -> Fit:
    """`h` is the bandwidth if the method is `FIXED`, and otherwise 0."""
    if settings.independent:
        chains = in_value_order(chains)
    plan = plan_for(chains, h, settings)

    def conclude(chains: Chains, h: Array, settings: Settings) -> Fit:
        counts = counts_for(chains, plan, settings)
        exact = chains if settings.exact else None
        return finish(plan, counts, chains.repeats, h, exact, settings)

    if settings.method != "thin":
        return conclude(chains, h, settings)
    chosen = conclude(thinned(chains, settings.thin), h, settings._replace(method="sjse"))
    final = conclude(chains, chosen.h, settings._replace(method=THINNED))
    searched = Status.AT_EDGE | Status.DISCRETE | Status.COARSE_GRID
    return final._replace(status=final.status | (chosen.status & int(searched)))


def every_selector(values: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """The h and the status of the paper's seven selectors on `(chain, draw)`, in one program."""
    settings, zero = Settings("sjse", curve=False), jnp.zeros((), values.dtype)
    lengths = jnp.full(len(values), values.shape[1], jnp.int32)
    chains = Chains(values, lengths, None, zero, jnp.array([-jnp.inf, jnp.inf], values.dtype))
    plan = plan_for(chains, zero, settings)
    full, thin = (
        summarise(plan, counts_for(part, plan, settings), zero)
        for part in (chains, thinned(chains, settings.thin))
    )
    seen = analyse(full, settings)
    fits = {name: estimate(full, settings, zero, SELECTORS[name], seen=seen) for name in SELECTORS}
    fits["thin"] = estimate(thin._replace(blocks=None), settings, zero, SELECTORS["sjse"])
    return {k: fit.h for k, fit in fits.items()}, {k: fit.status for k, fit in fits.items()}
