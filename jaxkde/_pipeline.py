"""The stages from draws to a fit, each compiled on its own.

Only `_look` and `_summarise` see the number of draws, so a new chain length compiles nothing else.
Every stage takes a batch of variables: on the last axis of the draws, and the first of the rest.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxkde._autocorr import Series
from jaxkde._estimate import Fit, estimate
from jaxkde._grid import Reach
from jaxkde._options import THINNED, Settings
from jaxkde._plan import Plan, make_plan
from jaxkde._probe import Chains, Probe, in_value_order, probe
from jaxkde._status import Status
from jaxkde._summary import Summary, summarise, thinned

KERNEL_REACH = 4.5  # bandwidths
BY_VARIABLE = Chains(values=2, lengths=None, weights=None, repeats=None, support=0)  # type: ignore[arg-type]


def each_variable(f: Callable[..., Any], in_axes: Any = 0) -> Callable[..., Any]:
    """`vmap`, except that a batch of one is squeezed: that traces and compiles much faster."""

    def mapped(*arguments: Any) -> Any:
        axes = jax.tree.broadcast(in_axes, arguments, is_leaf=lambda axis: axis is None)
        leaves, tree = jax.tree.flatten(arguments)
        pairs = list(zip(leaves, tree.flatten_up_to(axes), strict=True))
        if any(axis is not None and leaf.shape[axis] != 1 for leaf, axis in pairs):
            return jax.vmap(f, in_axes)(*arguments)
        single = [leaf if axis is None else jnp.squeeze(leaf, axis) for leaf, axis in pairs]
        return jax.tree.map(lambda leaf: leaf[None], f(*tree.unflatten(single)))

    return mapped


def each_of(f: Callable[..., Any], chains: Chains, *rest: Any) -> Any:
    """f(one variable's chains, ...) over the batch; the weights are shared or by variable."""
    own = chains.weights is not None and chains.weights.ndim == 3
    axes = BY_VARIABLE._replace(weights=2 if own else None)  # type: ignore[arg-type]
    return each_variable(f, (axes, *[0] * len(rest)))(chains, *rest)


@jax.jit
def _sorted(chains: Chains) -> Chains:
    ordered = each_of(in_value_order, chains)
    values, weights = jax.tree.map(
        lambda a: jnp.moveaxis(a, 0, 2), (ordered.values, ordered.weights)
    )
    return chains._replace(values=values, weights=weights, lengths=ordered.lengths[0])


@partial(jax.jit, static_argnames="periodic")
def _look(chains: Chains, periodic: bool) -> Probe:
    return each_of(partial(probe, periodic=periodic), jax.lax.stop_gradient(chains))


@partial(jax.jit, static_argnames=("reach", "cells", "periodic", "independent"))
def _plan(looked: Probe, support: Array, h: Array, reach: Reach, **static: Any) -> Plan:
    room = jnp.where((h > 0) & (h < jnp.inf), KERNEL_REACH * h, 0)
    return each_variable(partial(make_plan, reach=reach, **static))(looked, support, room)


@partial(jax.jit, static_argnames=("thin", "cells", "periodic", "independent"))
def _summarise(chains: Chains, plan: Plan, thin: int = 1, **static: Any) -> Summary:
    def one(chains: Chains, plan: Plan) -> Summary:
        return summarise(thinned(chains, thin) if thin > 1 else chains, plan, **static)

    return each_of(one, chains, plan)


@partial(jax.jit, static_argnames="settings")
def finish(summary: Summary, h: Array, settings: Settings) -> Fit:
    return each_variable(lambda summary, h: estimate(summary, settings, h))(summary, h)


@partial(jax.jit, static_argnames=("settings", "thin"))
def _finish_exactly(
    chains: Chains, summary: Summary, h: Array, settings: Settings, thin: int = 1
) -> Fit:
    def one(chains: Chains, summary: Summary, h: Array) -> Fit:
        series = Series.of(thinned(chains, thin) if thin > 1 else chains, settings.periodic)
        return estimate(summary, settings, h, series)

    return each_of(one, chains, summary, h)


def plan_for(chains: Chains, h: Array, settings: Settings, cells: int) -> Plan:
    """`h` is the widest kernel that the grid must hold, or 0 if the draws decide."""
    return _plan(
        _look(chains, settings.periodic),
        chains.support,
        h,
        settings.reach,
        cells=cells,
        periodic=settings.periodic,
        independent=settings.independent,
    )


def summary_of(
    chains: Chains, plan: Plan, settings: Settings, cells: int, thin: int = 1
) -> Summary:
    return _summarise(
        chains,
        plan,
        thin,
        cells=cells,
        periodic=settings.periodic,
        independent=settings.independent,
    )


def fit(chains: Chains, h: Array, settings: Settings) -> Fit:
    """`h` is the bandwidth of each variable if the method is `FIXED`, and otherwise 0."""
    if settings.independent:
        chains = _sorted(chains)
    plan = plan_for(chains, h, settings, settings.cells)

    def conclude(h: Array, settings: Settings, thin: int = 1) -> Fit:
        summary = summary_of(chains, plan, settings, settings.cells, thin)
        if settings.exact:
            return _finish_exactly(chains, summary, h, settings, thin)
        return finish(summary, h, settings)

    if settings.method != "thin":
        return conclude(h, settings)
    chosen = conclude(h, settings._replace(method="sjse", curve=False, thin=1), settings.thin)
    final = conclude(chosen.h, settings._replace(method=THINNED, thin=1))
    searched = Status.AT_EDGE | Status.DISCRETE | Status.COARSE_GRID
    return final._replace(status=final.status | (chosen.status & int(searched)))
