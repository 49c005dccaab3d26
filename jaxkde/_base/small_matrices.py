"""Linear algebra for matrices with a few rows, in plain operations that every device shares."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base.numerics import outer, take


def small_cholesky(matrix: Array) -> Array:
    """Compute the lower Cholesky factor of a small matrix, with its pivots held above 0."""
    columns, rest, index = [], matrix, np.arange(len(matrix))
    for k in index:
        pivot = jnp.sqrt(jnp.maximum(rest[k, k], 1e-20))
        columns.append(jnp.where(index > k, rest[k] / pivot, jnp.where(index == k, pivot, 0)))
        rest = rest - outer(columns[-1], columns[-1])
    return jnp.stack(columns, axis=1)


def forward_solve(factor: Array, vector: Array) -> Array:
    """Solve `factor @ x = vector` for a lower triangular factor."""
    solution = []
    for k in range(len(vector)):
        solution.append(vector[k] / factor[k, k])
        vector = vector - solution[-1] * factor[:, k]
    return jnp.stack(solution)


def backward_solve(factor: Array, vector: Array) -> Array:
    """Solve `factor.T @ x = vector` for a lower triangular factor."""
    return forward_solve(factor.T[::-1, ::-1], vector[::-1])[::-1]


def small_solve(matrix: Array, columns: Array, least_pivot: float) -> Array:
    """Solve `matrix @ x = columns` for a positive definite matrix, by Gauss-Jordan elimination.

    A pivot below `least_pivot` is raised to it.
    """

    def eliminate(k: Array, table: Array) -> Array:
        row = take(table, k) / jnp.maximum(take(take(table, k), k), least_pivot)
        is_pivot = (jnp.arange(len(table)) == k)[:, None]
        return jnp.where(is_pivot, row[None], table - outer(take(table.T, k), row))

    return lax.fori_loop(0, len(matrix), eliminate, jnp.hstack([matrix, columns]))[:, len(matrix) :]


def small_whiten(matrix: Array, columns: Array, least_pivot: float) -> tuple[Array, Array]:
    """Solve `L @ x = columns` for the matrix's Cholesky factor L. Returns x and L's diagonal.

    JAX's own batched factorisation can deadlock on a CPU, when as many run at once as it has cores.
    """

    def eliminate(table: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        row = take(table, k)
        diagonal = jnp.sqrt(jnp.maximum(take(row, k), least_pivot))
        row = row / diagonal
        return table - outer(row[: len(matrix)], row), (row[len(matrix) :], diagonal)

    return lax.scan(eliminate, jnp.hstack([matrix, columns]), jnp.arange(len(matrix)))[1]
