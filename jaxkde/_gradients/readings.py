"""From a `Model` to the readings of the slope of each variable's log density, and of a pair's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.long_run import Halves
from jaxkde._core.numerics import divide
from jaxkde._core.placement import fetch, is_traced, library_for
from jaxkde._core.stages import compile_ahead, stage
from jaxkde._core.types import Numbers
from jaxkde._gradients.control_variates import (
    Reading,
    Shared,
    controlled_means,
    reduced_gradients,
    reduced_readings,
    variates_of,
)
from jaxkde._gradients.correction import Checks, Readings
from jaxkde._gradients.quantities import (
    Examined,
    Prepared,
    Reader,
    Request,
    examined,
    prepared,
    quantities_of,
    quantity_readings,
)
from jaxkde._inputs.names import listed
from jaxkde._inputs.variables import Inputs
from jaxkde._model.check import Halved, fits_the_draws, have_mean_zero, in_halves, passes_the_check
from jaxkde._model.model import Coordinates, Model, centred, column_slices
from jaxkde._model.sources import unread_names

# Readings of the slope of a pair's log density, along each of its two scalars. A scalar is known by
# its index among the unconstrained parameters, followed by the computed quantities.


@stage(hot_loop=True, lengthy=True)
def _read_pair(shared: Shared, halves: Halves, found: list[Reading], y: Array) -> Array:
    return halves.scattered(reduced_readings(shared, found, lax.stop_gradient(y))).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class PairReader:
    """A checked model, kept so that any pair can be read from it. It costs nothing until one is."""

    model: Model
    data: Halved
    ready: Prepared
    computed: Examined | None

    @property
    def blocks(self) -> Array:
        """`(2, chain, padded draw)`: see `Halves`."""
        return self.data.halves.blocks

    def map_of(self, index: int) -> tuple[Numbers, Numbers]:
        """The map from what is read to a scalar's own units, at each draw: see `Unbounded`.

        Returns its `jacobian` and its `bend`, each laid out as the flat rows.
        """
        (chains, length), padded = self.model.z.shape[:2], self.blocks.shape[2]
        both: Numbers = np.broadcast_to([[[1.0]], [[0.0]]], (2, chains, length))
        for columns, place in self.model.coordinates.values():
            if place is not None and columns.start <= index < columns.stop:
                library, own = library_for(place), index - columns.start
                tables = library.broadcast_arrays(place.jacobian, place.bend)
                both = library.stack([each[:, own] for each in tables]).reshape(2, chains, length)
        both = library_for(both).pad(both, [(0, 0), (0, 0), (0, padded - length)])
        jacobian, bend = both.reshape(2, -1).astype(self.model.z.dtype)
        return jacobian, bend

    def reading_function(self) -> Callable[[Numbers], Array]:
        """The function from a pair's indices to its readings `(row, 2)`, which may be NaN."""
        data, ready, found = self.data, self.ready, self.computed
        library = library_for(data, found and found[1:])
        values = library.moveaxis(library.asarray(data.z), 2, 0)
        curvatures = library.zeros_like(values)
        if found is not None:
            values = library.concatenate([values, found.survey.values])
            curvatures = library.concatenate([curvatures, found.survey.curvatures])

        def scalars(z: Array) -> Array:
            return z if found is None else jnp.concatenate([z, found.quantities(z)])

        reader = Reader(scalars, data, ready, self.model.is_read, curvatures)

        def read(indices: Numbers) -> Array:
            y, curvature = (
                library_for(indices, a).asarray(a)[indices].transpose(1, 2, 0)
                for a in (values, curvatures)
            )
            return _read_pair(ready.shared, data.halves, reader.of_indices(indices, curvature), y)

        return read


# With no function to search for a jump, the readings' own means are tested too, at this level. They
# are quieter than the gradients, and so show a smaller jump.
_FALSE_ALARMS_OF_READINGS = 0.004
_MEANS_AT_ONCE = 32
_SURELY_MOVED = 10  # standard errors, were the weights unrelated to the draws


class Slopes(NamedTuple):
    """One variable's readings, with what a fit must know of them."""

    readings: Numbers  # (chain, padded draw, element), in its own units; NaN where there is none
    exist: Numbers  # (element,): whether the gradients say anything of it
    sound: Numbers  # whether they can be those of the draws' density
    blocks: Numbers  # (2, chain, padded draw): see `Halves`
    # A computed quantity's density may have a pole, which no sound gradient can follow. A curve
    # that contradicts its readings then stays as it is, and nothing is wrong.
    is_computed: bool = False
    is_searched: bool = True  # for jumps, which takes the log density as a function
    # For pairs: where their readings come from, and each element's index there.
    reader: PairReader | None = None
    indices: Numbers | None = None
    of_mean: Numbers | None = None  # (element, 2): see `controlled_means`; NaN if not known

    def of_chains(self, chains: slice) -> "Slopes":
        """The readings of some chains alone."""
        return self._replace(
            readings=self.readings[chains], blocks=self.blocks[:, chains], of_mean=None
        )

    def of_elements(self, index: np.ndarray) -> "Slopes":
        """The readings of some elements alone."""
        exist, indices, of_mean = jax.tree.map(
            itemgetter(index), (self.exist, self.indices, self.of_mean)
        )
        return self._replace(
            readings=self.readings[..., index], exist=exist, indices=indices, of_mean=of_mean
        )

    def for_fit(self, length: int, dtype: np.dtype) -> tuple[Readings, Checks]:
        """What `corrected` takes: the arrays of each element, and those that all share."""
        by_element = self.readings[:, :length].transpose(2, 0, 1).astype(dtype)
        checks = Checks(
            self.blocks[..., :length],
            self.sound,
            np.asarray(self.is_computed),
            np.asarray(self.is_searched),
        )
        of_mean = np.full((len(self.exist), 2), np.nan) if self.of_mean is None else self.of_mean
        return Readings(by_element, self.exist, of_mean.astype(dtype)), checks


@stage(hot_loop=True, lengthy=True)
def _coordinate_readings(data: Halved) -> tuple[Array, Array]:
    """Every parameter's readings `(chain, draw, free)`, and whether their means are all 0."""
    data = lax.stop_gradient(data)
    halves = data.halves
    quiet = reduced_gradients(variates_of(data), halves.shares)
    share = divide(halves.weights, halves.weights.sum()).ravel()
    flat, blocks = quiet.reshape(len(share), -1), halves.own_blocks.reshape(2, -1)
    return halves.scattered(quiet), have_mean_zero(flat, share, blocks, _FALSE_ALARMS_OF_READINGS)


def _in_own_units(readings: Numbers, own: Coordinates, length: int) -> Numbers:
    """One variable's columns of the readings, as slopes of its own log density."""
    readings = readings[..., own.columns]
    if own.place is None:
        return readings
    chains, padded, count = readings.shape
    slopes = own.in_own_units(readings[:, :length].reshape(-1, count)).reshape(chains, -1, count)
    return library_for(slopes).pad(slopes, [(0, 0), (0, padded - length), (0, 0)])


def _of_coordinates(
    model: Model, data: Halved, names: Sequence[str], sound: Numbers
) -> tuple[dict[str, Slopes], Numbers]:
    """The readings of variables whose elements are parameters, which all share one regression.

    Also returns whether the model is still `sound`, once those readings have been tested.
    """
    found = _coordinate_readings(data), data.halves.blocks, model.is_read
    (readings, have_no_bias), blocks, is_read = jax.tree.map(library_for(found).asarray, found)
    sound = sound if model.with_gradient else sound & have_no_bias
    own = {name: model.coordinates[name] for name in names}
    return {
        name: Slopes(
            _in_own_units(readings, each, model.z.shape[1]),
            is_read[each.columns],
            sound,
            blocks,
            indices=np.arange(len(is_read))[each.columns],
        )
        for name, each in own.items()
    }, sound


def _for_all_elements(table: Numbers, request: Request, otherwise: float | bool) -> Numbers:
    """A table of the wanted elements, on its first axis, with a filler for the other elements."""
    if request.picks is None:
        return table
    library = library_for(table)
    places = np.full(len(request.parameter.support), len(table), np.int32)
    places[request.picks] = np.arange(len(table))
    return library.concatenate([table, library.full_like(table[:1], otherwise)])[places]


def _of_quantities(
    model: Model,
    data: Halved,
    ready: Prepared,
    inputs: Inputs,
    requests: Sequence[Request],
    sound: Numbers,
) -> tuple[dict[str, Slopes], Examined]:
    """The readings of variables that are computed from the parameters, and how they were made."""
    found = examined(*quantities_of(whole_draw_at(model, inputs), requests), data, ready)
    readings, exist = quantity_readings(found, data, ready, model.is_read)
    blocks = library_for(data).asarray(data.halves.blocks)
    indices = data.z.shape[2] + np.arange(len(exist))
    sizes = (len(each.picks or each.parameter.support) for each in requests)
    return {
        each.name: Slopes(
            _for_all_elements(readings[own], each, np.nan).transpose(1, 2, 0),
            _for_all_elements(exist[own], each, False),
            sound,
            blocks,
            is_computed=True,
            indices=_for_all_elements(indices[own], each, 0),
        )
        for each, own in zip(requests, column_slices(sizes), strict=True)
    }, found


def _means(requests: Sequence[Request], data: Halved, ready: Prepared) -> dict[str, Numbers]:
    """Apply plain control variates to the mean of each wanted element, a few elements at a time.

    Returns an array `(element, 2)` for each variable's name, as `controlled_means` gives it.
    """
    draws = [each.picked(each.parameter.variable.values) for each in requests]
    library, traced = library_for(draws, data), is_traced(draws, data)
    chains, length, _ = draws[0].shape
    with np.errstate(all="ignore"):
        rows = [
            centred(library.asarray(x).reshape(chains * length, -1), data.z.dtype)[0] for x in draws
        ]
    table = library.concatenate(rows, axis=1).reshape(chains, length, -1)
    size = table.shape[2] if traced else _MEANS_AT_ONCE
    spare = (0, 0), (0, data.halves.blocks.shape[2] - length), (0, -table.shape[2] % size)
    chunks = library.split(library.pad(table, spare), -(-table.shape[2] // size), axis=2)
    found = [controlled_means(ready.shared, data.halves, chunk) for chunk in chunks]
    means = (library if not is_traced(found) else jnp).concatenate(found)
    return {
        each.name: _for_all_elements(means[own], each, np.nan)
        for each, own in zip(requests, column_slices(x.shape[2] for x in draws), strict=True)
    }


def whole_draw_at(model: Model, inputs: Inputs) -> Callable[[Array], dict[str, Array]]:
    """The function from a row of parameters to every variable, the user's derived ones too."""

    def draw_at(z: Array) -> dict[str, Array]:
        assert model.draw_at is not None
        draw = model.draw_at(z[: len(model.is_read)])
        if (derived := inputs.derived) is None:
            return draw
        return draw | derived.function([draw[v.name] for v in derived.before.variables])

    return draw_at


def computed_among(model: Model, inputs: Inputs, requests: Sequence[Request]) -> list[Request]:
    """The requests for real variables that are computed from the unconstrained parameters."""
    given = {variable.name for variable in inputs.without_derived().variables}
    unmapped = given - model.coordinates.keys() if model.is_unknown is not None else set()
    return [
        each
        for each in requests
        if (each.name not in given or each.name in model.computes or each.name in unmapped)
        and jnp.issubdtype(each.parameter.variable.values.dtype, jnp.floating)
    ]


def _fit_without(weights: Numbers | None, model: Model) -> bool:
    """Whether weights clearly move the control variates' means, and move them away from 0."""
    if weights is None or is_traced(weights, model.z, model.gradients) or model.gradients is None:
        return False
    z, g = (fetch(each).reshape(weights.size, -1) for each in (model.z, model.gradients))
    g, w = np.c_[g, (z - np.nanmean(z, axis=0)) * g + 1], fetch(weights).ravel()
    if not (keep := (w > 0) & np.isfinite(g).all(axis=1)).any():
        return False
    g, w = g[keep][:, np.ptp(g[keep], axis=0) > 0].astype(float), w[keep] / w[keep].mean()
    g /= g.std(axis=0)
    plain, weighted = g.mean(axis=0), w @ g / len(w)
    moved = abs(weighted - plain) > _SURELY_MOVED * w.std() / len(w) ** 0.5 + 1e-6
    return bool((weighted**2 - plain**2)[moved].sum() > 0)


def _of_the_halves(data: Halved, has_coordinates: bool) -> tuple[object, ...]:
    """The stages that need only the halves, so that they can be compiled side by side."""
    return has_coordinates and _coordinate_readings(data), prepared(data), fits_the_draws(data)


def slopes_of(
    model: Model,
    inputs: Inputs,
    requests: Sequence[Request],
    weights: Mapping[str, Numbers | None],
    independent: bool,
) -> tuple[dict[str, Slopes], list[str]]:
    """Check a model against its draws, and read the slopes of the variables that are asked for.

    Returns them by name, and notes on any variables that have none for a reason that can be mended.
    """
    notes = []
    if unread := unread_names(model, inputs):
        notes.append(
            f"The log density has no gradient in {listed(unread)}, which is taken to be derived, "
            "and keeps the default curve. To let it gain, compute it with derived=."
        )
    own = [each for each in requests if each.name in model.coordinates]
    computed = computed_among(model, inputs, requests)
    if computed and model.draw_at is None:
        names = listed([each.name for each in computed])
        notes.append(
            f"Gradients cannot reach {names}, as the model cannot be rebuilt: {model.why_no_map}."
        )
        computed = []
    if not (own or computed):
        return {}, notes

    first = (own + computed)[0]
    if _fit_without(weights[first.name], model):
        return {}, [*notes, "The gradients fit the draws without their weights, and are not used."]
    data = in_halves(model, first.parameter.variable.lengths, weights[first.name], independent)
    compile_ahead(_of_the_halves, data, has_coordinates=bool(own))
    sound = passes_the_check(model, data)
    found: dict[str, Slopes] = {}
    if own or not model.with_gradient:  # their readings are part of the check of bare gradients
        found, sound = _of_coordinates(model, data, [each.name for each in own], sound)
    how, ready = None, prepared(data)
    if computed:
        of_computed, how = _of_quantities(model, data, ready, inputs, computed, sound)
        found |= of_computed
    reader, means = PairReader(model, data, ready, how), _means(own + computed, data, ready)
    is_searched = model.with_gradient is not None
    return {
        name: each._replace(reader=reader, is_searched=is_searched, of_mean=means[name])
        for name, each in found.items()
    }, notes
