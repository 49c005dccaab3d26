"""`kde2d` and `pairs`."""

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from operator import itemgetter
from typing import Literal, Unpack, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._api.columns import Columns, Variables, fit_columns
from jaxkde._api.density import Density, local_position
from jaxkde._api.density2d import Density2D
from jaxkde._api.problems import inputs_of
from jaxkde._api.report import Finding, announce
from jaxkde._api.results import picked
from jaxkde._api.signatures import ArrayDraws, DensityOptions, Weights
from jaxkde._base import (
    NO_ESTIMATE,
    Foreign,
    Numbers,
    Status,
    fetch,
    has,
    in_host_memory,
    in_parallel,
    is_traced,
    library_for,
    map_in_chunks,
    stacked_on_host,
    stage,
)
from jaxkde._inputs import Inputs, Interval, Supports, unstarred
from jaxkde._joint import Axis, Copula, Rows, make_axis, pair_copula

_CHUNK_ROWS = 2**22  # rows times pairs that are binned at once
_CHUNK, _GPU_CHUNK = 4, 32  # pairs


@stage()
def _axis(density: Density, draws: Numbers, sampled: Array) -> tuple[Array, Axis]:
    x = local_position(density._curve, density._origin, draws)
    return make_axis(density._curve, x, sampled, density.ess, density.status, density._periodic)


@stage("periodic", "size")
def _in_chunks(
    axes: list[tuple[Array, Axis]], rows: Rows, indices: Numbers, periodic: bool, size: int
) -> Copula:
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *axes)

    def one(pair: Array) -> Copula:
        first, second = (jax.tree.map(itemgetter(index), stacked) for index in pair)
        return pair_copula(first, second, rows, periodic)

    return map_in_chunks(one, jnp.asarray(indices), min(size, _CHUNK), size)


def _copulas(table: Columns) -> Copula | None:
    """Those of all pairs, stacked in the order of `combinations`."""
    axes = [
        _axis(column.density._bare(), table.flat(column), table.rows.sampled)
        for column in table.columns
    ]
    indices = list(combinations(range(len(axes)), 2))
    periodic = any(column.density._periodic for column in table.columns)
    if not indices:
        return None
    if in_host_memory(axes[0][0]) and not is_traced(axes, table.rows):
        # A CPU gains nothing from a batch, and so is spared compiling one.
        found = in_parallel(
            lambda pair: pair_copula(axes[pair[0]], axes[pair[1]], table.rows, periodic),
            indices,
            "pair",
        )
        return stacked_on_host(found, (len(found),))
    size = int(np.clip(_CHUNK_ROWS // len(table.rows.weights), 1, _GPU_CHUNK))
    return _in_chunks(axes, table.rows, np.array(indices, np.int32), periodic, size)


@stage()
def _oriented(
    copula: Copula, backwards: Numbers, first: Array, second: Array
) -> tuple[Copula, Array, Array]:
    """The copula for its variables in either order; and the pair's ess and status."""
    frame = copula.frame._replace(swapped=copula.frame.swapped ^ backwards)
    status = (
        first
        | second
        | jnp.where(has(first | second, Status.CONSTANT | NO_ESTIMATE), 0, copula.status)
    )
    return (
        copula._replace(frame=frame),
        jnp.where(has(status, NO_ESTIMATE), np.nan, copula.ess),
        status,
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Pairs:
    """The density of each scalar of a run, and of each pair of them.

    `result["mu"]` is a `Density`, and `result["mu", "theta[0]"]` a `Density2D`, in either order.
    A position in `names` serves in place of a name.

    Attributes:
        names: those of the scalars.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 2))
    >>> jaxkde.pairs({"theta": draws}).names
    ('theta[0]', 'theta[1]')
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    _margins: tuple[Density, ...]
    _copulas: Copula | None

    def _position(self, key: str | int) -> int:
        if isinstance(key, int | np.integer):
            return range(len(self.names))[key]
        if (name := unstarred(key, self.names)) not in self.names:
            raise KeyError(f"{key!r} is not one of the scalars: {', '.join(self.names[:20])}")
        return self.names.index(name)

    @overload
    def __getitem__(self, key: str | int) -> Density: ...
    @overload
    def __getitem__(self, key: tuple[str | int, str | int]) -> Density2D: ...
    def __getitem__(self, key: str | int | tuple[str | int, str | int]) -> Density | Density2D:
        if not isinstance(key, tuple):
            return self._margins[self._position(key)]
        i, j = map(self._position, key)
        if i == j or self._copulas is None:
            raise KeyError(f"a pair needs two different variables, not {key!r}")
        low, high = sorted((i, j))
        place = low * (2 * len(self.names) - low - 1) // 2 + high - low - 1
        margins = self._margins[i], self._margins[j]
        copula, ess, status = _oriented(
            picked(self._copulas, 1, place), np.asarray(i > j), *(m.status for m in margins)
        )
        return Density2D(ess, status, margins, copula, (self.names[i], self.names[j]))

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def status(self) -> Array:
        """`(scalar, scalar)`: each pair's `Status` flags, and each scalar's on the diagonal."""
        return _status_table(
            [m.status for m in self._margins],
            None if self._copulas is None else self._copulas.status,
        )

    def __repr__(self) -> str:
        return f"Pairs({', '.join(self.names[:8])}{', ...' if len(self) > 8 else ''})"


def _status_table(scalars: list[Array], own: Array | None) -> Array:
    library = library_for(scalars, own)
    each = library.stack(scalars)
    table = each[:, None] | each[None]
    if own is not None:
        places = np.zeros(table.shape, int)
        places[np.triu_indices(len(each), 1)] = 1 + np.arange(len(own))
        own = library.pad(own, (1, 0))[places + places.T]
        table |= library.where(has(table, Status.CONSTANT | NO_ESTIMATE), 0, own)
    return jax.device_put(table)


def fit_pairs(
    inputs: Inputs, variables: Variables, options: DensityOptions
) -> tuple[Pairs, list[Finding]]:
    table = fit_columns(inputs, variables, options)
    names = tuple(column.name for column in table.columns)
    result = Pairs(names, tuple(column.density for column in table.columns), _copulas(table))
    if is_traced(result) or len(names) < 2:
        return result, table.findings
    # Tell of a pair only what its variables have not told already.
    status, (i, j) = fetch(result.status), np.triu_indices(len(names), 1)
    news = status[i, j] & ~(status[i, i] | status[j, j])
    titles = [f"({names[a]}, {names[b]})" for a, b in zip(i, j, strict=True)]
    return result, [*table.findings, Finding("", None, news, names=titles)]


def pairs(
    draws: Foreign,
    variables: Variables = None,
    **options: Unpack[DensityOptions],
) -> Pairs:
    """Estimate the density of every scalar, and of every pair of them, allowing for dependence.

    Args:
        draws: anything that `kde` takes.
        variables: names of variables or of elements, such as `"theta"` or `"theta[0]"`, in the
            order wanted; by default, all.
        **options: those of `kde`.

    Returns:
        A `Pairs`. A row with a NaN is left out of the pairs that it touches, with a flag.

    >>> x, y = jax.random.normal(jax.random.key(0), (2, 4, 1000))
    >>> round(float(jaxkde.pairs({"a": x, "b": x + y})["a", "b"].pdf(0, 0)), 2)  # truly 0.159
    0.15
    """
    result, findings = fit_pairs(inputs_of(draws, options), variables, options)
    announce(findings, bool(options.get("strict")), stacklevel=2)
    return result


def _for_each(option: object, argument: str) -> Supports:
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
    independent: bool = False,
    strict: bool = False,
) -> Density2D:
    """Estimate the joint density of two scalars from MCMC draws, with no smoothing to tune.

    Args:
        x: `(draw,)`, `(chain, draw)` or a list of chains.
        y: the same rows of the other variable.
        bounds: `(x's, y's)`, each as in `kde`, or None.
        period: the same, for angles.
        weights: as in `kde`.
        log_weights: as in `kde`.
        independent: as in `kde`.
        strict: as in `kde`.

    Returns:
        A `Density2D`, whose margins are `kde(x)` and `kde(y)`.

    >>> x, y = jax.random.normal(jax.random.key(0), (2, 4, 1000))
    >>> round(float(jaxkde.kde2d(abs(x), y, bounds=((0, None), None)).pdf(0.5, 0)), 1)
    0.3
    """
    options: DensityOptions = {
        "bounds": _for_each(bounds, "bounds"),
        "period": _for_each(period, "period"),
        "weights": weights,
        "log_weights": log_weights,
        "independent": independent,
    }
    if any(
        np.ndim(draws[0] if isinstance(draws, list) and draws else draws)
        > 2 - isinstance(draws, list)
        for draws in (x, y)
    ):
        raise ValueError("x and y must each be draws of one scalar; for more, use pairs")
    result, findings = fit_pairs(inputs_of({"x": x, "y": y}, options), None, options)
    announce(findings, strict, stacklevel=2)
    return result["x", "y"]
