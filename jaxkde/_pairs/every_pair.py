"""Fitting every pair of a run's columns."""

from itertools import combinations
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Numbers, fetch, in_host_memory, is_traced
from jaxkde._columns import Columns, Rows, fit_columns
from jaxkde._execution import in_parallel, map_in_chunks, stacked_on_host, stage
from jaxkde._fitting import DensityOptions, Finding
from jaxkde._inputs import Inputs, Variables
from jaxkde._pairs.axis import Axis, make_axis
from jaxkde._pairs.copula import Copula
from jaxkde._pairs.fit import pair_copula
from jaxkde._pairs.pairs import Pairs
from jaxkde._results import Density, local_position

_CHUNK_ROWS = 2**22  # rows times pairs that are binned at once


_CHUNK, _GPU_CHUNK = 4, 32  # the most pairs in a batch, off a GPU and on one


@stage()
def _axis(density: Density, draws: Numbers, rows: Rows) -> tuple[Array, Axis]:
    x = local_position(density._curve, density._origin, draws)
    return make_axis(density._curve, x, rows, density.ess, density.status, density._periodic)


@stage("periodic", "size", lengthy=True)
def _in_chunks(
    axes: list[tuple[Array, Axis]], rows: Rows, indices: Numbers, periodic: bool, size: int
) -> Copula:
    """Fit the copulas of the pairs in `indices` in one program, a batch at a time."""
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *axes)

    def one(pair: Array) -> Copula:
        first, second = (jax.tree.map(itemgetter(index), stacked) for index in pair)
        return pair_copula(first, second, rows, periodic)

    return map_in_chunks(one, jnp.asarray(indices), min(size, _CHUNK), size)


def _copulas(table: Columns) -> Copula | None:
    """Fit every pair's copula, and stack them in the order of `combinations`.

    The result is None if there is only one column.
    """
    axes = [
        _axis(column.density._bare(), table.flat(column), table.rows) for column in table.columns
    ]
    indices = list(combinations(range(len(axes)), 2))
    periodic = any(column.density._periodic for column in table.columns)
    if not indices:
        return None
    if in_host_memory(axes[0][0]) and not is_traced(axes, table.rows):
        # A CPU gains nothing from batching, so this avoids compiling a batched program.
        found = in_parallel(
            lambda pair: pair_copula(axes[pair[0]], axes[pair[1]], table.rows, periodic),
            indices,
            "pair",
        )
        return stacked_on_host(found, (len(found),))
    size = int(np.clip(_CHUNK_ROWS // len(table.rows.weights), 1, _GPU_CHUNK))
    return _in_chunks(axes, table.rows, np.array(indices, np.int32), periodic, size)


def fit_pairs(
    inputs: Inputs, variables: Variables, options: DensityOptions
) -> tuple[Pairs, list[Finding]]:
    """Fit the density of each chosen scalar of a run, and of each pair of them.

    Returns:
        The `Pairs`, and the flags to announce to the user.
    """
    table = fit_columns(inputs, variables, options)
    names = tuple(column.name for column in table.columns)
    result = Pairs(names, tuple(column.density for column in table.columns), _copulas(table))
    if is_traced(result) or len(names) < 2:
        return result, table.findings
    # For a pair, report only the flags that neither of its variables has raised.
    status, (i, j) = fetch(result.status), np.triu_indices(len(names), 1)
    news = status[i, j] & ~(status[i, i] | status[j, j])
    titles = [f"({names[a]}, {names[b]})" for a, b in zip(i, j, strict=True)]
    return result, [*table.findings, Finding("", None, news, names=titles)]
