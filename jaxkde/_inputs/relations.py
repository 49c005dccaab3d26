"""Finding scalars that others fix exactly, as in a simplex or a deterministic site."""

import math
from collections.abc import Iterable

import numpy as np

from jaxkde._inputs.run import Interval

# Rounding in a file may leave this much of an exact relation, in standard deviations.
_LINEAR, _QUADRATIC = 2e-4, 3e-5
_MOST_FOR_PRODUCTS = 40  # Quadratic relations are sought among at most this many scalars.
# If a combination of the scalars has a smaller sd than this, quadratic relations are not sought,
# since a product of two such combinations would pass for an exact one.
_THIN = 0.01


def _standardised(table: np.ndarray) -> np.ndarray:
    centred = table - table.mean(axis=0)
    return centred / np.maximum(centred.std(axis=0), 1e-300)


def _relations(features: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
    """Find the linear combinations of standardised columns whose sd is below `tolerance`.

    Returns:
        Those combinations, as `(relation, feature)`; and the least sd of any combination.
    """
    features = _standardised(features)
    variances, directions = np.linalg.eigh(features.T @ features / len(features))
    return directions[:, variances < tolerance**2].T, math.sqrt(max(variances[0], 0))


def _one_for_each(relations: np.ndarray, preferred: Iterable[int]) -> list[int]:
    """Choose one scalar to leave out for each relation, by elimination in order of preference."""
    found = []
    for index in preferred:
        column = relations[:, index]
        if (length := np.linalg.norm(column)) > 0.01:
            relations = relations - np.outer(column, column @ relations) / length**2
            found.append(index)
    return found


def _by_products(x: np.ndarray) -> list[int]:
    """Choose scalars to leave out so as to break the quadratic relations among the columns."""
    count = x.shape[1]
    first, second = np.triu_indices(count)
    relations, _ = _relations(np.hstack([x, x[:, first] * x[:, second]]), _QUADRATIC)
    matters = np.linalg.norm(relations, axis=0) > 0.01
    multiplied = {*first[matters[count:]].tolist(), *second[matters[count:]].tolist()}
    # A computed scalar, such as mu + tau z, usually comes late and is in no product, so those are
    # preferred. On a sphere every scalar is in a product, and the last is taken.
    found = _one_for_each(
        relations, (index for index in reversed(range(count)) if index not in multiplied)
    )
    return found or sorted(multiplied)[-1:]


def determined_scalars(table: np.ndarray) -> list[int]:
    """Choose columns to leave out of a table `(distinct row, scalar)`, to break exact relations.

    It finds relations that are linear in the scalars or their logarithms, monotone in one scalar,
    or, among a few dozen scalars, quadratic.
    """
    rows, count = table.shape
    ranks = table.argsort(axis=0).argsort(axis=0)
    logs = np.log(
        np.where((table > 0).all(axis=0), table, np.exp(_standardised(table).clip(-30, 30)))
    )
    thinnest = 1.0
    for features in (table, logs, ranks):
        relations, least = _relations(features.astype(float), _LINEAR)
        if len(relations):
            return sorted(_one_for_each(relations, reversed(range(count))))
        thinnest = min(thinnest, least) if features is table else thinnest
    enough_rows = rows > 2 * count * (count + 3)
    distinct = min(len(np.unique(column)) for column in table.T) > 2  # a binary x has x^2 = x
    if 1 < count <= _MOST_FOR_PRODUCTS and enough_rows and distinct and thinnest > _THIN:
        return sorted(_by_products(_standardised(table)))
    return []


def bounds_under(constraint: str, shape: tuple[int, ...]) -> Interval:
    """Return the `(low, high)` that a constraint on an array's last axes puts on each element."""
    diagonal = np.eye(shape[-1] if shape else 1)
    positive_diagonal = np.where(diagonal, 0, -np.inf), None
    bounds: dict[str, Interval] = {
        "simplex": (0.0, 1.0),
        "positive_ordered": (0.0, None),
        "corr_matrix": (-1.0, 1.0),
        "corr_cholesky": (diagonal - 1, 1.0),
        "lower_cholesky": positive_diagonal,
        "positive_definite": positive_diagonal,
    }
    return bounds.get(constraint, (None, None))


def fixed_under(constraint: str | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """Mark the flattened elements that an array's constraint fixes; None if there are none."""
    if len(shape) < 2:
        return None
    row, column = np.indices(shape)[-2:].reshape(2, -1)
    fixed = {
        "corr_matrix": row == column,
        "corr_cholesky": (row < column) | (row == 0),
        "lower_cholesky": row < column,
    }
    return fixed.get(constraint or "")
