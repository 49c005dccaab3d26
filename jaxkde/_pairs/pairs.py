"""`pairs` and `kde2d`: the density of every scalar of a run, and of every pair of them."""

import math
import numbers
from collections.abc import Callable, Sequence
from itertools import combinations
from operator import itemgetter
from typing import Literal, Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._core.batching import for_each_index, is_at_hand, map_in_chunks
from jaxkde._core.numerics import spaced_rows
from jaxkde._core.placement import (
    fetch,
    in_host_memory,
    is_traced,
    library_for,
    placed,
    seconds_to_fit,
)
from jaxkde._core.stages import stage
from jaxkde._core.status import Status
from jaxkde._core.types import Foreign, Numbers, Tree
from jaxkde._density.empirical import Empirical
from jaxkde._density.results import Density, local_position
from jaxkde._fitting.columns import Column, Columns, Rows, fit_columns
from jaxkde._fitting.flags import Diagnosis, announce
from jaxkde._fitting.tasks import DensityOptions, inputs_of
from jaxkde._gradients.correction import NO_SLOPE
from jaxkde._inputs.arrays import ArrayDraws, ChainAxis, Default, Weights
from jaxkde._inputs.names import Variables, chosen_names
from jaxkde._inputs.run import Interval, Run
from jaxkde._inputs.variables import Inputs, Supports, scalar_names
from jaxkde._model.sources import GradientsOption
from jaxkde._pairs.axis import Axis, change_of_slope, make_axis
from jaxkde._pairs.fit import Copula, PairSlopes, pair_copula
from jaxkde._pairs.results import Density2D, Pairs, Tie

MOST_SCALARS = 200  # whose 19,900 pairs take minutes, and most of a gigabyte
_CHUNK_ROWS = 2**22  # rows times pairs that are binned at once
_SCALARS_PER_PAIR = 3  # so many take as long to fit as one pair
_CHUNK, _GPU_CHUNK = 4, 32  # the most pairs in a batch, off a GPU and on one


@stage()
def _axis(
    density: Density, table: Empirical | None, draws: Numbers, rows: Rows
) -> tuple[Array, Axis]:
    x = local_position(density._curve, density._origin, draws)
    if table is not None:  # The curve was fitted without its point masses, and so is the pair.
        x = jnp.where((table.area < 1) & (table.cdf(x) - table.cdf(x, False) > 5e-4), np.nan, x)
    return make_axis(density._curve, x, rows, density.ess, density.status, density._periodic)


@stage("periodic", "size", lengthy=True)
def _in_chunks(
    axes: list[tuple[Array, Axis]], rows: Rows, indices: Numbers, periodic: bool, size: int
) -> Copula:
    """Fit the copulas of the pairs in `indices` in one program, a batch at a time."""

    def one(pair: Array) -> Copula:
        return pair_copula(*_two_of(axes, pair), rows, periodic)

    return map_in_chunks(one, jnp.asarray(indices), min(size, _CHUNK), size)


def _two_of(items: list[Tree], pair: Numbers) -> tuple[Tree, Tree]:
    """Two entries of a list, by indices that may be traced."""
    if not is_traced(pair):
        return items[pair[0]], items[pair[1]]
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *items)
    return jax.tree.map(itemgetter(pair[0]), stacked), jax.tree.map(itemgetter(pair[1]), stacked)


@stage()
def _change_to_z(density: Density, draws: Numbers, jacobian: Numbers, bend: Numbers) -> Array:
    """`(2, row)`: the scale and the shift that turn a scalar's readings into slopes in its z."""
    density, draws, jacobian, bend = lax.stop_gradient((density, draws, jacobian, bend))
    x = local_position(density._curve, density._origin, draws)
    scale, shift = change_of_slope(density._curve, x, density._periodic)
    return jnp.stack([scale / jacobian, shift - bend * scale / jacobian])


def _slope_finder(table: Columns) -> Callable[[Numbers], PairSlopes] | None:
    """The function from a pair of columns to its `PairSlopes`; None if no pair has gradients."""
    readers = [column.slopes.reader for column in table.columns if column.slopes]
    if len(readers) < 2 or (reader := readers[0]) is None:
        return None

    def of_column(column: Column) -> tuple[Numbers, Array, Numbers]:
        slopes, status = column.slopes, column.density.status
        index = 0 if slopes is None or slopes.indices is None else int(slopes.indices[0])
        change = _change_to_z(column.density._bare(), table.flat(column), *reader.map_of(index))
        library = library_for(status, slopes and slopes[:3])
        is_smooth = library.asarray(status) & (NO_SLOPE | Status.BAD_GRADIENTS).value == 0
        has_readings = slopes is not None and slopes.exist[0] & slopes.sound
        return np.asarray(index, np.int32), change, library.asarray(is_smooth & has_readings)

    read, columns = reader.reading_function(), list(map(of_column, table.columns))

    def slopes_of(pair: Numbers) -> PairSlopes:
        indices, changes, usable = zip(*_two_of(columns, pair), strict=True)
        readings = read(library_for(indices).stack(indices))
        return PairSlopes(readings, (changes[0], changes[1]), reader.blocks, usable[0] & usable[1])

    return slopes_of


def _copulas(table: Columns) -> Copula | None:
    """Fit every pair's copula, and stack them in the order of `combinations`.

    The result is None if there is only one column.
    """
    axes = [
        _axis(
            column.density._bare(),
            column.density._to_read.empirical,
            table.flat(column),
            table.rows,
        )
        for column in table.columns
    ]
    indices = np.array(list(combinations(range(len(axes)), 2)), np.int32)
    periodic = any(column.density._periodic for column in table.columns)
    if not len(indices):
        return None
    slopes_of, traced = _slope_finder(table), is_traced(axes, table.rows)

    def one(index: Numbers) -> Copula:
        pair = library_for(index).asarray(indices)[index]
        return pair_copula(
            *_two_of(axes, pair), table.rows, periodic, slopes_of and slopes_of(pair)
        )

    # A CPU gains nothing from batching, and the fit to gradients has large matrices of its own.
    if slopes_of or (in_host_memory(axes[0][0]) and not traced):
        found = for_each_index(one, len(indices), "pair", traced)
        return found if traced else jax.device_put(found)
    size = int(np.clip(_CHUNK_ROWS // len(table.rows.weights), 1, _GPU_CHUNK))
    return _in_chunks(axes, table.rows, indices, periodic, size)


def _ties(table: Columns, run: Run) -> tuple[Tie | None, ...]:
    """For each column, any simplex or ordered vector that it is an element of."""
    kinds = dict(run.constraints)
    for variable in {column.variable.name: column.variable for column in table.columns}.values():
        if variable.shape and variable.shape[-1] > 2 and is_at_hand(variable.values):
            vectors = spaced_rows(np.reshape(variable.values, (-1, variable.shape[-1])), 1000)
            if (vectors >= 0).all() and np.allclose(vectors.sum(axis=1), 1, atol=1e-4):
                kinds.setdefault(variable.name, "simplex")

    def tie(column: Column) -> Tie | None:
        variable, kind = (
            column.variable,
            kinds.get(column.variable.name, "").removeprefix("positive_"),
        )
        if kind != "ordered" and (kind != "simplex" or variable.shape[-1] < 3):
            return None
        vector, place = divmod(variable.element_names.index(column.name), variable.shape[-1])
        return kind, f"{variable.name} {vector}", place

    return tuple(map(tie, table.columns))


def fit_pairs(
    inputs: Inputs, variables: Variables, options: DensityOptions
) -> tuple[Pairs, list[Diagnosis]]:
    """Fit the density of each chosen scalar of a run, and of each pair of them.

    Returns:
        The `Pairs`, and the flags to announce to the user.
    """
    names = tuple(chosen_names(scalar_names(inputs), variables))
    if len(names) > MOST_SCALARS:
        raise ValueError(
            f"{len(names)} scalars are over the limit of {MOST_SCALARS} for pairs; "
            "choose some with variables="
        )
    values = [variable.values for variable in inputs.variables]
    fits = len(names) + _SCALARS_PER_PAIR * math.comb(len(names), 2)
    with placed(seconds_to_fit(fits, math.prod(values[0].shape[:2])), values):
        table = fit_columns(inputs, variables, options)
        margins, ties = tuple(column.density for column in table.columns), _ties(table, inputs.run)
        result = Pairs(names, margins, _copulas(table), ties)
    if is_traced(result) or len(names) < 2:
        return result, table.diagnoses
    # For a pair, report only the flags that neither of its variables has raised.
    status, (i, j) = fetch(result.status), np.triu_indices(len(names), 1)
    news = status[i, j] & ~(status[i, i] | status[j, j])
    titles = [f"({names[a]}, {names[b]})" for a, b in zip(i, j, strict=True)]
    return result, [*table.diagnoses, Diagnosis("", None, news, names=titles)]


def pairs(
    draws: Foreign,
    variables: Variables = None,
    **options: Unpack[DensityOptions],
) -> Pairs:
    """Estimate the density of every scalar, and of every pair of them, allowing for dependence.

    Args:
        draws: anything that `kde` takes.
        variables: names of variables or of elements, such as `"theta"` or `"theta[0]"`, in the
            order wanted; by default, all. They may hold at most 200 scalars.
        **options: those of `kde`.

    Returns:
        A `Pairs`. A row with a NaN is left out of the pairs that it touches, with a flag.

    >>> x, y = jax.random.normal(jax.random.key(0), (2, 4, 1000))
    >>> round(float(jaxkde.pairs({"a": x, "b": x + y})["a", "b"].pdf(0, 0)), 2)  # truly 0.159
    0.15
    """
    result, diagnoses = fit_pairs(inputs_of(draws, options, variables), variables, options)
    announce(diagnoses, options.get("strict"))
    return result


def _for_each(option: object, argument: str) -> Supports:
    """Convert an option given as `(x's, y's)` to a dict by name. None and strings pass through."""
    if option is None or isinstance(option, str):
        return cast(Supports, option)
    if (
        not isinstance(option, Sequence)
        or len(option) != 2
        or any(isinstance(part, numbers.Real) for part in option)
    ):
        raise ValueError(f"{argument} must be (x's, y's), such as ((0, 1), None), not {option!r}")
    return {"x": option[0], "y": option[1]}


def kde2d(
    x: ArrayDraws,
    y: ArrayDraws,
    *,
    bounds: tuple[Supports, Supports] | Literal["auto"] | None = None,
    period: tuple[Interval | None, Interval | None] | None = None,
    weights: Weights | None = None,
    log_weights: Weights | None = None,
    gradients: GradientsOption = "auto",
    independent: bool = False,
    strict: bool = False,
    chain_axis: ChainAxis = Default.AXIS,
) -> Density2D:
    """Estimate the joint density of two scalars from MCMC draws, with no smoothing to tune.

    Args:
        x: `(draw,)`, `(chain, draw)` or a list of chains.
        y: the same rows of the other variable.
        bounds: `(x's, y's)`, each as in `kde`, or None.
        period: the same, for angles.
        weights: as in `kde`.
        log_weights: as in `kde`.
        gradients: as in `kde`, for the draws `{"x": x, "y": y}`, if those are all the model's
            parameters.
        independent: as in `kde`.
        strict: as in `kde`.
        chain_axis: as in `kde`.

    Returns:
        A `Density2D`, whose margins are `kde(x)` and `kde(y)`.

    References:
        Hyndman (1996), "Computing and graphing highest density regions", Am. Stat. 50, 120-126.

    >>> x, y = jax.random.normal(jax.random.key(0), (2, 4, 1000))
    >>> round(float(jaxkde.kde2d(abs(x), y, bounds=((0, None), None)).pdf(0.5, 0)), 1)
    0.3
    """
    options: DensityOptions = {
        "bounds": _for_each(bounds, "bounds"),
        "period": _for_each(period, "period"),
        "weights": weights,
        "log_weights": log_weights,
        "gradients": gradients,
        "independent": independent,
        "chain_axis": chain_axis,
    }
    if any(
        np.ndim(draws[0] if isinstance(draws, list) and draws else draws)
        > 2 - isinstance(draws, list)
        for draws in (x, y)
    ):
        raise ValueError("x and y must each be draws of one scalar; for more, use pairs")
    result, diagnoses = fit_pairs(inputs_of({"x": x, "y": y}, options), None, options)
    announce(diagnoses, strict)
    return result["x", "y"]
