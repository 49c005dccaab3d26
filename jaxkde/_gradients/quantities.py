"""Readings for variables that are functions of the parameters: checking each, and reading it.

A quantity gets none if it has no gradient, if it jumps or has a kink, if it reads a column that is
no parameter, or if the model does not give the draws that were kept of it.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.coordinate import wrap
from jaxkde._binning.long_run import Halves
from jaxkde._core.batching import for_each_index
from jaxkde._core.numerics import IQR_PER_SD, matmul, spaced_rows, take
from jaxkde._core.placement import fetch, is_traced, library_for
from jaxkde._core.row_function import RowFunction
from jaxkde._core.stages import stage
from jaxkde._core.types import Numbers, PyTree
from jaxkde._gradients.control_variates import (
    Quantities,
    Reading,
    Shared,
    Survey,
    as_levels,
    covariance_root,
    derivatives_along,
    field_at,
    reduced_readings,
    shared_parts,
    single_index_field,
    survey_at,
    variates_of,
)
from jaxkde._model.check import (
    FOLLOWED,
    POINTS_ON_STEP,
    Along,
    Halved,
    jumps_on,
    short_steps,
    suspicion,
    widened,
)
from jaxkde._model.model import Parameter, joined
from jaxkde._model.unconstraining import Unconstraining

_SUSPECTS = 4  # steps of each quantity that are searched for a jump
_LEAST_JUMP = 0.01  # of the quantity's sd: in its value, or in its change over a step
_SAMPLED = 512  # draws from which a quantity's range is read
_OUTER = 0.005  # of the draws at each end; a jump out there, as at a ratio's pole, does no harm
# Rebuilt values may differ from the kept ones by this many sds, in so great a share of the draws.
_SAME_VALUE, _MOST_CHANGED = 0.05, 0.05
# Differentiating one quantity computes them all. With so many, those that depend on the parameters
# through one linear function are found, and are read from the survey alone.
_MANY = 64


class Request(NamedTuple):
    """A variable whose readings are wanted."""

    parameter: Parameter
    picks: list[int] | None  # the flat positions of the wanted elements; None for all

    @property
    def name(self) -> str:
        return self.parameter.variable.name

    def picked(self, table: Numbers, axis: int = -1) -> Numbers:
        """The wanted elements of a table that has them all along one axis."""
        return table if self.picks is None else table.take(np.array(self.picks, np.int32), axis)


class Prepared(NamedTuple):
    """What every quantity's derivatives are taken with. Tables are by half."""

    shared: Shared
    factors: Array  # L from the other half: see `covariance_root`
    covariances: Array  # M likewise
    steps: Array  # a short one from each draw


@stage(hot_loop=True)
def prepared(data: Halved) -> Prepared:
    """Make the covariances, the steps and the regressions' shared parts."""
    data = lax.stop_gradient(data)
    shares, variates = data.halves.shares, variates_of(data)
    factors = lax.map(lambda half: covariance_root(*half), (variates.offsets, shares))[::-1]
    covariances = factors**2 if factors.ndim == 2 else matmul(factors, factors.swapaxes(1, 2))
    steps = short_steps(data.z.reshape(shares.size, -1), shares.ravel() / 2, shares.size)
    return Prepared(
        shared_parts(variates, shares), factors, covariances, steps.reshape(data.z.shape)
    )


def _on_one_turn(request: Request) -> Callable[[Numbers], Numbers]:
    """What moves an angle's wanted elements `(row, element)` onto the turn around its draws."""
    variable, support, periodic = request.parameter
    if not periodic:
        return lambda x: x
    rows = variable.values.reshape(-1, len(support))
    low, high = request.picked(Unconstraining.around(rows, variable.shape, support).bounds.T)
    return lambda x: wrap(x, low[None], high[None], library_for(x, low))


def quantities_of(
    draw_at: Callable[[Array], dict[str, Array]], requests: Sequence[Request]
) -> tuple[Quantities, Numbers]:
    """The function of all the wanted elements, and their kept draws `(element, chain, draw)`."""
    turns = [_on_one_turn(request) for request in requests]

    def quantities(z: Array) -> Array:
        draw = draw_at(z)
        parts = [
            turn(own.picked(draw[own.name].reshape(1, -1)))
            for own, turn in zip(requests, turns, strict=True)
        ]
        return joined(parts)[0].astype(z.dtype)

    values = [request.parameter.variable.values for request in requests]
    kept = [
        turn(own.picked(x.reshape(-1, x.shape[2])))
        for own, turn, x in zip(requests, turns, values, strict=True)
    ]
    return quantities, joined(kept).T.reshape(-1, *values[0].shape[:2])


def _ranges(kept: Numbers) -> tuple[Numbers, Numbers]:
    """Each quantity's central range `(quantity, 2)`, and its sd by its quartiles."""
    rows = spaced_rows(kept.reshape(len(kept), -1).T, _SAMPLED)
    some = library_for(kept).sort(rows.T, axis=1)
    ranks = (np.array([_OUTER, 0.25, 0.75, 1 - _OUTER]) * some.shape[1]).astype(np.int32)
    quantiles = some[:, ranks]
    return quantiles[:, ::3], (quantiles[:, 2] - quantiles[:, 1]) / IQR_PER_SD


def _surveyed(
    quantities: Quantities, z: Numbers, ready: Prepared, *shared: Numbers | None
) -> Survey:
    """The survey of every draw, with tables `(quantity, 2, row)`. See `survey_at`."""
    survey = RowFunction(partial(survey_at, quantities))
    serials = np.arange(2 * z.shape[1], dtype=np.int32).reshape(2, -1)
    halves = [survey((z[h], ready.steps[h], serials[h]), ready.factors[h], *shared) for h in (0, 1)]
    return jax.tree.map(lambda *both: library_for(both).stack([a.T for a in both], axis=1), *halves)


def _lacks_jumps(
    quantities: Quantities,
    z: Numbers,
    steps: Numbers,
    misses: Numbers,
    allowed: Numbers,
    least: Numbers,
) -> Numbers:
    """Whether each quantity is free of jumps and kinks of the `least` size that matters."""
    library, together = library_for(z, misses), FOLLOWED // _SUSPECTS
    z, steps, misses = (
        z.reshape(-1, z.shape[2]),
        steps.reshape(-1, z.shape[2]),
        misses.reshape(len(misses), -1),
    )
    suspects = library.argpartition(-suspicion(misses), _SUSPECTS, axis=1)[:, :_SUSPECTS]

    def along(row: tuple[Array, Array, Array]) -> Along:
        point, step, index = row
        return as_levels(
            *(take(each, index) for each in derivatives_along(quantities, point, step))
        )

    function, worst = RowFunction(along), misses.max(axis=1)

    def of_group(group: Numbers) -> Numbers:
        members = library.minimum(
            group * together + np.arange(together, dtype=np.int32), len(misses) - 1
        )
        if library is np and not is_traced(members) and (worst < least / 2)[members].all():
            return np.zeros(together, z.dtype)  # No step has room for one.
        rows, owners = suspects[members].ravel(), members.repeat(_SUSPECTS)
        indices = owners.repeat(POINTS_ON_STEP)
        found = jumps_on(
            lambda *at: function.in_one_call((*at, indices)),
            z[rows],
            steps[rows],
            library.asarray(allowed)[owners],
        )
        return found.reshape(together, -1).max(axis=1)

    groups = math.ceil(len(misses) / together)
    jumps = for_each_index(of_group, groups, "search", is_traced(z, misses))
    return jumps.ravel()[: len(misses)] < least


@stage(hot_loop=True, lengthy=True)
def _read(
    shared: Shared, halves: Halves, found: list[Reading], y: Numbers, kept: Numbers, sd: Numbers
) -> tuple[Array, Array]:
    """One quantity's readings `(chain, draw)`, and whether it is one that can have them."""
    readings = reduced_readings(shared, found, jnp.asarray(y)[..., None])[..., 0]
    allowed = _SAME_VALUE * sd + 4 * jnp.finfo(y.dtype).eps * abs(y)
    unusable = ~(abs(y - halves.gathered(kept)) <= allowed) | jnp.isnan(readings)
    return halves.scattered(readings), (unusable * shared.shares / 2).sum() < _MOST_CHANGED


class Examined(NamedTuple):
    """Some quantities, surveyed and searched for jumps."""

    quantities: Quantities
    survey: Survey
    kept: Numbers  # (quantity, chain, padded draw)
    sd: Numbers
    is_smooth: Numbers
    directions: Numbers | None  # (quantity, free): see `survey_at`


def examined(quantities: Quantities, kept: Numbers, data: Halved, ready: Prepared) -> Examined:
    """Do for some quantities all that they can share."""
    library = library_for(data, kept)
    z, steps, factors = (library.asarray(a) for a in (data.z, ready.steps, ready.factors))
    kept = library.asarray(kept, z.dtype)
    z, kept = lax.stop_gradient((z, kept)) if is_traced(z, kept) else (z, kept)
    allowed, sd = _ranges(kept)
    ready, directions = ready._replace(steps=steps, factors=factors), None
    if len(kept) >= _MANY and library is np:
        directions = np.asarray(RowFunction(jax.jacfwd(quantities)).in_one_call(z[0, :1]))[0]
    survey = _surveyed(quantities, z, ready, allowed, directions)
    present = library.asarray(data.halves.weights)[None] > 0
    misses = library.where(present, survey.misses, 0)
    is_smooth = _lacks_jumps(quantities, z, steps, misses, allowed, _LEAST_JUMP * sd) & (sd > 0)

    spare = [(0, 0), (0, 0), (0, data.halves.blocks.shape[2] - kept.shape[2])]
    return Examined(quantities, survey, library.pad(kept, spare), sd, is_smooth, directions)


class Reader:
    """Reads a quantity or a pair at every draw, and gives a `Reading` for each half."""

    def __init__(
        self,
        quantities: Quantities,
        data: Halved,
        ready: Prepared,
        is_read: Numbers,
        curvatures: Numbers,
    ) -> None:
        forwards = not (is_traced(curvatures) or library_for(curvatures).isfinite(curvatures).all())

        def of_indices(row: PyTree, covariance: Array, indices: Array) -> Reading:
            (z, variates), curvature = row
            field = field_at(quantities, z, indices, covariance, forwards=forwards)
            return field.reading(variates, curvature, is_read)

        def of_single_index(row: PyTree, covariance: Array, direction: Array) -> Reading:
            (_, variates), curvature, rate = row
            field = single_index_field(direction, rate, curvature, covariance)
            return field.reading(variates, curvature, is_read)

        is_read = widened(is_read, data.z.shape[2])
        tables = (data.z, ready.shared.variates), ready.covariances
        tables = lax.stop_gradient(tables) if is_traced(tables) else tables
        tables = jax.tree.map(library_for(tables).asarray, tables)
        self._halves = jax.device_put([jax.tree.map(itemgetter(h), tables) for h in (0, 1)])
        self._functions = RowFunction(of_indices), RowFunction(of_single_index)

    def __call__(self, which: Numbers, *tables: Numbers) -> list[Reading]:
        """Take indices and curvatures `(2, row, quantity)`; or a direction, those and rates."""
        function = self._functions[len(tables) - 1]
        return [
            function.in_one_call((rows, *(table[half] for table in tables)), covariance, which)
            for half, (rows, covariance) in enumerate(self._halves)
        ]


def quantity_readings(
    found: Examined, data: Halved, ready: Prepared, is_read: Numbers
) -> tuple[Numbers, Numbers]:
    """The quantities' readings `(quantity, chain, padded draw)`, and which of them have any."""
    traced, (values, curvatures, _, rates) = is_traced(found[1:], data), found.survey
    read = Reader(found.quantities, data, ready, is_read, curvatures)
    is_smooth = found.is_smooth if traced else fetch(found.is_smooth)

    def one(index: Numbers) -> tuple[Numbers, Numbers]:
        if not traced and not is_smooth[index]:
            return np.full(found.kept.shape[1:], np.nan, found.kept.dtype), np.asarray(False)
        y, curvature, kept, sd = (
            jnp.asarray(a)[index] if traced else a[index]
            for a in (values, curvatures, found.kept, found.sd)
        )
        if found.directions is None or traced or np.isnan(rate := cast(Array, rates)[index]).any():
            halves = read(index[None], curvature[..., None])
        else:
            halves = read(found.directions[index], curvature[..., None], rate)
        return _read(ready.shared, data.halves, halves, y, kept, sd)

    readings, usable = for_each_index(one, len(found.kept), "quantity", traced)
    return readings, usable & is_smooth
