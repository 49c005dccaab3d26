"""Starting a stream: laying out its empty tallies from a warm-up or from a given range."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Numbers, Status, fetch, flag, is_traced
from jaxkde._density import ADAPTIVE, FIXED
from jaxkde._dependence import take_probe
from jaxkde._execution import Job, stage, step
from jaxkde._fitting import Source, resolved_transform, run_batch, support_for
from jaxkde._histogram import (
    CELLS,
    Coordinate,
    Plan,
    Probe,
    SortedProbe,
    Transform,
    choose_coordinate,
    plan_in,
)
from jaxkde._inputs import Draws, Interval, checked_support
from jaxkde._streaming.tally import Tally

# A stream's range passes the warm-up's by this many times its width, on each side. Far cells are
# wide, so this is cheap.
HEADROOM = 10
_MOST_E_FOLDS = 15  # the most headroom in a logarithmic coordinate
# The other flags would describe only the warm-up.
_KEPT_FLAGS = Status.DISCRETE | Status.BAD_OPTION
# A stream may run long, so its grid gets the narrow margins that suit this many draws.
_LONG_RUN = 1e6


class StreamLayout(NamedTuple):
    """The static facts about one variable of a stream."""

    name: str
    shape: tuple[int, ...]
    bounded: bool
    periodic: bool


def _limits(coordinate: Coordinate, probe: Probe, support: Array, headroom: Array) -> Array:
    """The range of x that a stream will count."""
    low, high = coordinate.forward(probe.extremes)
    margin = headroom * jnp.where(high > low, high - low, jnp.maximum(jnp.abs(low), 1))
    margin = jnp.where(coordinate.logged.any(), jnp.minimum(margin, _MOST_E_FOLDS), margin)
    limits = jnp.clip(coordinate.inverse(jnp.stack([low - margin, high + margin])), *support)
    return jnp.where(coordinate.at_pole(support), coordinate.poles, limits)


@stage("periodic", "transform")
def _lay_out(
    probe: Probe, support: Array, headroom: Array, periodic: bool, transform: Transform
) -> tuple[Plan, Array, Array]:
    """Plan a stream's binning. Return the plan, the support, and the range that is counted."""
    probe = lax.stop_gradient(probe)
    coordinate = choose_coordinate(probe, transform, SortedProbe.of(probe, periodic=False))
    limits = _limits(coordinate, probe, support, headroom)
    probe = probe._replace(extremes=limits, rows=jnp.full_like(probe.rows, _LONG_RUN))
    chosen, no_kernel = None if transform == "linear" else coordinate, jnp.zeros_like(headroom)
    in_order = SortedProbe.of(probe, periodic)
    plan = plan_in(
        chosen, probe, in_order, support, no_kernel, reach="shared", cells=CELLS, periodic=periodic
    )
    measured = headroom > 0  # With no headroom, the draws only stand in for a given range.
    status = plan.status & jnp.where(measured, int(_KEPT_FLAGS), int(Status.BAD_OPTION))
    status |= flag(~(limits[0] < limits[1]), Status.BAD_OPTION)
    return plan._replace(status=status, step=jnp.where(measured, plan.step, 0)), support, limits


def _lay_out_job(periodic: bool, transform: Transform) -> Job:
    """The steps that probe a warm-up and call `_lay_out`. Their input "h" is the headroom."""
    return (
        step("probe", take_probe, "chains", periodic=periodic, independent=False),
        step("layout", _lay_out, "probe", "support", "h", periodic=periodic, transform=transform),
    )


@stage("chains")
def _empty(plan: Plan, origin: Numbers, support: Array, limits: Array, chains: int) -> Tally:
    return jax.vmap(partial(Tally.empty, chains=chains))(plan, jnp.asarray(origin), support, limits)


def start_variable(
    name: str,
    draws: Draws,
    headroom: float,
    chains: int,
    ends: tuple[Interval | None, Interval | None],
    transform: object,
) -> tuple[Tally, Tally | None, StreamLayout]:
    """Make the empty tallies of one variable.

    Args:
        name: the variable's name.
        draws: the warm-up, or evenly spaced values that stand for a range.
        headroom: how far to count past the draws on each side, as a multiple of their range.
        chains: how many chains the stream takes at once.
        ends: the options `(bounds, period)`.
        transform: the option `transform`, not yet checked.

    Returns:
        The tally that any method can use; a second for `"adaptive"` alone, or None if that has no
        coordinate of its own; and the layout.
    """
    if not isinstance(chains, int) or chains < 1:
        raise ValueError(f"chains must be a whole number of at least 1, not {chains!r}")
    periodic = ends[1] is not None
    shared, own = (
        resolved_transform(transform, method, periodic, name) for method in (FIXED, ADAPTIVE)
    )
    support = support_for(shared, checked_support(name, draws.shape, *ends), name, draws.values)
    flat, room = replace(draws, shape=(len(support),)), np.full(len(support), headroom)

    def tally(transform: Transform) -> Tally:
        job = _lay_out_job(periodic, transform)
        (plan, ends, limits), origin = run_batch(
            job, [Source(flat, None, np.zeros(()))], support, room, exact=False
        )
        return _empty(plan, origin, ends, limits, chains)

    layout = StreamLayout(name, draws.shape, ends[0] is not None or shared == "log", periodic)
    warped = tally(own) if own != shared else None
    if (
        warped is not None
        and not is_traced(warped)
        and not fetch(warped.plan.coordinate.logged).any()
    ):
        warped = None
    return tally(shared), warped, layout
