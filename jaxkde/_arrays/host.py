"""NumPy, and the twins of the helpers in `device`, which says what each one means.

At these sizes a call costs more than its arithmetic, and ten times more on an array than on a
scalar. So scalars stay scalars, and an axis of length 1 may be left out.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy import generic, ndarray


def __getattr__(name: str) -> Any:
    return globals().setdefault(name, getattr(np, name))


def where(condition: Any, yes: Any, no: Any) -> Any:
    if type(condition) is ndarray:
        return np.where(condition, yes, no)
    chosen, other = (yes, no) if condition else (no, yes)
    if type(other) is ndarray:
        return chosen if type(chosen) is ndarray else np.full_like(other, chosen)
    return chosen if isinstance(chosen, (generic, ndarray)) else type(other)(0) + chosen


def maximum(a: Any, b: Any) -> Any:
    if type(a) is ndarray or type(b) is ndarray:
        return np.maximum(a, b)
    chosen, other = (b, a) if a < b else (a, b)
    return chosen if isinstance(chosen, generic) else type(other)(0) + chosen


def minimum(a: Any, b: Any) -> Any:
    if type(a) is ndarray or type(b) is ndarray:
        return np.minimum(a, b)
    chosen, other = (b, a) if a > b else (a, b)
    return chosen if isinstance(chosen, generic) else type(other)(0) + chosen


def clip(x: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(x, low), high)


def stop_gradient(tree: Any) -> Any:
    return tree


def surely(condition: Any) -> bool:
    return bool(np.count_nonzero(condition) == condition.size if condition.ndim else condition)


def each(f: Callable[..., Any], *arrays: Any) -> Any:
    if not arrays[0].ndim:
        return f(*arrays)
    results = [f(*row) for row in zip(*arrays, strict=True)]
    if isinstance(results[0], tuple):
        return tuple(map(np.array, zip(*results, strict=True)))
    return np.array(results)


def divide(top: Any, bottom: Any, otherwise: Any = 0.0) -> Any:
    return where(bottom > 0, top / bottom, otherwise)


def sums(*terms: ndarray) -> list[Any]:
    return [np.int32(np.count_nonzero(t)) if t.dtype == bool else np.add.reduce(t) for t in terms]


def take(table: ndarray, index: Any) -> Any:
    return table.take(index, mode="clip")


def ahead(x: ndarray, steps: Any) -> ndarray:
    moved = np.empty_like(x)
    moved[: len(x) - steps], moved[len(x) - steps :] = x[steps:], np.inf
    return moved


def best(scores: ndarray, count: int) -> ndarray:
    found = (scores > 0).nonzero()[0]
    if len(found) > 1:
        found = np.sort(found[np.argsort(-scores[found], kind="stable")[:count]])
    return found


def widened(table: ndarray, columns: int) -> ndarray:
    return table.reshape(len(table), -1).take(np.arange(columns), axis=1, mode="clip")


def by_interval(at: Any, cuts: Any, fields: Sequence[Any]) -> Sequence[Any]:
    if cuts[1] == np.inf:
        return [field[0] for field in fields]
    index = np.add.reduce([at > cut for cut in cuts[1:]], dtype=np.uint8).astype(np.intp)
    return [field.take(index) for field in fields]


def in_order(x: ndarray) -> tuple[ndarray, Any]:
    ordered = x.copy()
    ordered.sort()
    count = ordered.searchsorted(x.dtype.type(np.nan))
    ordered[count:] = np.inf
    return ordered, np.int32(count)


def only(ordered: ndarray, keep: ndarray) -> tuple[ndarray, Any]:
    kept = ordered[keep]
    return kept, np.int32(len(kept))


def nanmin(x: ndarray) -> Any:
    return np.fmin.reduce(x, None)  # `np.nanmin` warns if there is nothing but NaN


def nanmax(x: ndarray) -> Any:
    return np.fmax.reduce(x, None)


stack = np.array
