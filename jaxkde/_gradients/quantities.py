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
from jaxkde._core.numerics import IQR_PER_SD, divide, matmul, outer, root, spaced_rows, take
from jaxkde._core.placement import fetch, is_traced, library_for
from jaxkde._core.row_function import RowFunction
from jaxkde._core.stages import stage
from jaxkde._core.types import Numbers, PyTree
from jaxkde._gradients.control_variates import (
    MOST_DENSE,
    Reading,
    Shared,
    Variates,
    reduced_readings,
    shared_parts,
    variates_of,
)
from jaxkde._model.check import (
    FOLLOWED,
    POINTS_ON_STEP,
    Along,
    Halved,
    jumps_on,
    misses_between,
    short_steps,
    suspicion,
    widened,
)
from jaxkde._model.model import Parameter, joined, with_its_gradient
from jaxkde._model.unconstraining import Unconstraining

# The derivatives of quantities y = phi(z), from which the slopes of their densities are read.
#
# Take any vector field v with v . grad phi = 1. The slope of y's log density is then the mean,
# given y, of r = v . g + div v, where g is the gradient of the log density of z. This is the "mean
# force" of Ciccotti, Kapral and Vanden-Eijnden (2005), "Blue moon sampling, vectorial reaction
# coordinates, and unbiased constrained dynamics", ChemPhysChem 6. With J and H the gradient and the
# Hessian of phi, and M the draws' covariance, we take::
#
#     v = M J / (J' M J),   div v = tr(M H) / (J' M J) - 2 v' H v
#
# With over `MOST_DENSE` parameters, M is diagonal and tr(M H) is estimated.
#
# For an unconstrained parameter itself we take M = I, so v is its axis, and H is 0. For a pair of
# quantities, J has two rows, and the two fields are those of (J M J')^-1 J M, so that each leaves
# the other quantity alone.

_LEAST_UNSHARED = 1e-5  # 1 - correlation^2, below which float32 cannot part two gradients
_DEPENDENCE = 2  # the autocorrelation time that is assumed for the draws' products
_PROBES = 32  # directions for the estimate of tr(M H)
_SAME_DIRECTION = 1e-3  # of a slope; more than rounding, and less than any turn that matters

Quantities = Callable[[Array], Array]  # from one row of z to the vector of all the quantities


class Field(NamedTuple):
    """The fields of one quantity or of a pair, at one draw."""

    gradient: Array  # (quantity, free): J
    v: Array  # (quantity, free)
    bend: Array  # (free,): the sum over the quantities of H v
    inverse: Array  # (quantity, quantity): of J M J'; 0 if that is singular
    twist: Array  # (quantity,): with that quantity's H, the sum over the fields of (M J)' H v

    def reading(self, own: Variates, curvature: Array, is_read: Numbers) -> Reading:
        """Read the draw whose variates these are, given each quantity's tr(M H).

        There is no reading where a quantity depends on a column that is no parameter.
        """
        raw = (self.v * (own.gradient - self.bend)[None]).sum(axis=1)
        raw += (self.inverse * (curvature - self.twist)[None]).sum(axis=1)
        slowness = jnp.diag(self.inverse)
        exists = ((slowness > 0) & jnp.isfinite(raw + slowness)).all()
        exists &= ~((self.gradient != 0) & ~is_read[None]).any()
        across = (self.gradient * raw[:, None]).sum(axis=0) + self.bend
        second = own.scale - own.offsets * across - (self.v * self.gradient).sum(axis=0)
        variates = jnp.where(exists, jnp.concatenate([own.gradient - across, second]), 0)
        return Reading(jnp.where(exists, raw, np.nan), slowness, variates)


def covariance_root(offsets: Array, share: Array) -> Array:
    """A factor L of M = L L', from one half's centred rows. It is a vector if M is diagonal.

    M need only be roughly right, and its noise would bias the readings, since each half's
    regression sees the other's M. So the eigenvalues of the correlations are set to 1 wherever
    noise alone could have given them, by the law of Marchenko and Pastur.
    """
    count, sd = offsets.shape[1], root(matmul(share, offsets**2))
    if count > MOST_DENSE:
        return sd
    unit = divide(offsets, sd[None])
    correlation = jnp.where(np.eye(count, dtype=bool), 1, matmul(unit.T * share[None], unit))
    values, vectors = jnp.linalg.eigh(correlation)
    reach = jnp.sqrt(_DEPENDENCE * (sd > 0).sum(dtype=sd.dtype) * matmul(share, share))
    is_noise = abs(root(values) - 1) < jnp.where(reach < 0.8, reach, jnp.maximum(reach, 1.01))
    return sd[:, None] * vectors * jnp.sqrt(jnp.where(is_noise, 1, jnp.maximum(values, 1e-5)))[None]


def _inverse(matrix: Array) -> Array:
    """Invert a covariance of one or two quantities, or give 0 if it is singular."""
    unit = divide(1, root(jnp.diag(matrix)))
    if len(matrix) == 1:
        return outer(unit, unit)
    correlation = matrix[0, 1] * unit[0] * unit[1]
    adjugate = jnp.where(np.eye(2, dtype=bool), 1, -correlation)
    left = 1 - correlation**2
    return divide(adjugate * outer(unit, unit), jnp.where(left > _LEAST_UNSHARED, left, 0))


def field_at(
    quantities: Quantities, z: Array, indices: Array, covariance: Array, *, forwards: bool = False
) -> Field:
    """The fields of the one or two quantities at these indices, at one draw.

    Going `forwards` is slower, but then one quantity's infinite slope cannot spoil another's.
    """

    def gradient_of(z: Array, index: Array) -> Array:
        if forwards:
            return jax.jacfwd(lambda z: take(quantities(z), index))(z)
        return with_its_gradient(lambda z: take(quantities(z), index), z)[1]

    gradient, times_hessians = jax.linearize(
        lambda z: jnp.stack([gradient_of(z, index) for index in indices]), z
    )
    pushed = gradient * covariance[None] if covariance.ndim == 1 else matmul(gradient, covariance)
    inverse = _inverse((gradient[:, None] * pushed[None]).sum(axis=2))
    v = (inverse[..., None] * pushed[None]).sum(axis=1)
    bent = jnp.stack([times_hessians(each) for each in v])  # (field, quantity, free)
    return Field(gradient, v, jnp.trace(bent), inverse, (pushed[:, None] * bent).sum(axis=(0, 2)))


def single_index_field(direction: Array, rate: Array, curvature: Array, covariance: Array) -> Field:
    """The field of a quantity f(direction . z), as a prediction is, where f' is `rate`."""
    pushed = direction * covariance if covariance.ndim == 1 else matmul(direction, covariance)
    size = matmul(direction, pushed)
    v, bend = pushed / (rate * size), direction * curvature / (rate * size)
    inverse = divide(1, rate**2 * size).reshape(1, 1)
    return Field((rate * direction)[None], v[None], bend, inverse, curvature)


def derivatives_along(quantities: Quantities, z: Array, step: Array) -> tuple[Array, Array, Array]:
    """Every quantity at z, with its first and its second derivative along a step."""
    (value, first), (_, second) = jax.jvp(
        lambda z: jax.jvp(quantities, (z,), (step,)), (z,), (step,)
    )
    return value, first, second


def as_levels(value: Array, first: Array, second: Array) -> Along:
    """What the search for jumps follows. The slope is a level too, since a kink is its jump."""
    return Along(jnp.stack([value, first], axis=-1), jnp.stack([first, second], axis=-1))


def _curvatures(quantities: Quantities, z: Array, serial: Array, factor: Array) -> Array:
    """tr(M H) for every quantity at once, as a sum of second derivatives along L's columns.

    Where those are too many they are added up in groups, with signs that differ from draw to draw.
    That is Hutchinson's estimate, and has no bias.
    """
    directions = factor.T
    if factor.ndim == 1:
        signs = jax.random.rademacher(
            jax.random.fold_in(jax.random.key(0), serial), z.shape, z.dtype
        )
        in_group = np.arange(len(z))[None] % _PROBES == np.arange(_PROBES)[:, None]
        directions = jnp.where(in_group, (signs * factor)[None], 0)

    def add(total: Array, direction: Array) -> tuple[Array, None]:
        return total + derivatives_along(quantities, z, direction)[2], None

    return lax.scan(add, jnp.zeros_like(jax.eval_shape(quantities, z)), directions)[0]


class Survey(NamedTuple):
    """What one pass over the draws finds of all the quantities at once."""

    values: Array
    curvatures: Array  # tr(M H)
    misses: Array  # on a short step from the draw: see `misses_between`
    rates: Array | None  # the gradient over its direction; NaN if it has turned away from that


def survey_at(
    quantities: Quantities,
    row: tuple[Array, Array, Array],
    factor: Array,
    allowed: Array,
    directions: Array | None,
) -> Survey:
    """Survey one row, which holds z, a short step from it, and a serial number.

    `directions` are the quantities' gradients at a typical draw, if their `rates` are wanted.
    """
    z, step, serial = row
    at_ends = jax.vmap(lambda z: as_levels(*derivatives_along(quantities, z, step)))(
        jnp.stack([z, z + step])
    )
    before, after = (jax.tree.map(itemgetter(end), at_ends) for end in (0, 1))
    misses, rates = misses_between(before, after, 1.0, allowed), None
    if directions is not None:
        mix = np.random.default_rng(0).normal(size=len(z)).astype(z.dtype)
        probe = mix * factor if factor.ndim == 1 else matmul(factor, mix)
        rates = jax.jvp(quantities, (z,), (probe,))[1] / matmul(directions, probe)
        miss = before.slopes[:, 0] - rates * matmul(directions, step)
        leeway = _SAME_DIRECTION * abs(rates) * matmul(abs(directions), abs(step))
        rates = jnp.where(abs(miss) <= leeway, rates, np.nan)
    return Survey(before.levels[:, 0], _curvatures(quantities, z, serial, factor), misses, rates)


# Checking each quantity, and reading it.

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

    function, has_no_room = RowFunction(along), misses.max(axis=1) < least / 2

    def of_group(group: Numbers) -> Numbers:
        members = library.minimum(
            group * together + np.arange(together, dtype=np.int32), len(misses) - 1
        )
        if library is np and not is_traced(members) and has_no_room[members].all():
            return np.zeros(together, z.dtype)  # No step misses by enough to hold a jump.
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
        self._of_indices, self._of_single_index = map(RowFunction, (of_indices, of_single_index))

    def _by_half(self, function: RowFunction, shared: Numbers, *tables: Numbers) -> list[Reading]:
        return [
            function.in_one_call((rows, *(table[half] for table in tables)), covariance, shared)
            for half, (rows, covariance) in enumerate(self._halves)
        ]

    def of_indices(self, indices: Numbers, curvatures: Numbers) -> list[Reading]:
        """Differentiate the quantities at these indices. `curvatures` is `(2, row, quantity)`."""
        return self._by_half(self._of_indices, indices, curvatures)

    def of_single_index(
        self, direction: Numbers, curvatures: Numbers, rates: Numbers
    ) -> list[Reading]:
        """Read a function of `direction . z` from its survey alone."""
        return self._by_half(self._of_single_index, direction, curvatures, rates)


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
            halves = read.of_indices(index[None], curvature[..., None])
        else:
            halves = read.of_single_index(found.directions[index], curvature[..., None], rate)
        return _read(ready.shared, data.halves, halves, y, kept, sd)

    readings, usable = for_each_index(one, len(found.kept), "quantity", traced)
    return readings, usable & is_smooth
