"""A table with a row for each draw, split into chains by its `chain` and `draw` columns."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxkde._inputs.run import Run, stack_chains

CHAIN = ("chain", ".chain", "chain__")
# In order of preference: `.draw` counts through all the chains, and `.iteration` within each.
DRAW = (".iteration", "iteration", "iter__", "draw", ".draw", "draw__")


def _labels(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise ValueError(f"the {name} column is empty in row {np.isnan(values).argmax() + 1}")
    return values if values.dtype.kind in "biuf" else values.astype(str)


def _chain_rows(columns: dict[str, np.ndarray], count: int) -> list[np.ndarray] | None:
    """The rows of each chain in time order, or None if that is all the rows as they stand."""
    chain = next((_labels(name, columns[name]) for name in CHAIN if name in columns), None)
    draw = next((_labels(name, columns[name]) for name in DRAW if name in columns), None)
    if draw is not None and draw.dtype.kind not in "iuf":
        draw = None
    if chain is None and draw is None:
        return None
    if chain is None:
        assert draw is not None
        if len(np.unique(draw)) == count:
            return [np.argsort(draw)]
        chain = np.cumsum(np.r_[False, draw[1:] < draw[:-1]])  # the count restarts with each chain
    _, label = np.unique(chain, return_inverse=True)
    order = np.lexsort((np.arange(count) if draw is None else draw, label))
    if draw is not None:
        twice = (np.diff(label[order]) == 0) & (np.diff(draw[order]) == 0)
        if twice.any():
            raise ValueError(
                f"draw {draw[order][twice.argmax()]:g} appears twice in one chain; "
                "the table needs one row for each draw and one column for each variable"
            )
    return np.split(order, np.flatnonzero(np.diff(label[order])) + 1)


def from_columns(columns: Sequence[tuple[str, np.ndarray]]) -> Run:
    repeated = [name for name, count in Counter(name for name, _ in columns).items() if count > 1]
    if repeated:
        raise ValueError(f"two columns are named {repeated[0]!r}")
    index = {name.lower(): values for name, values in columns if name.lower() in CHAIN + DRAW}
    rest = {name: values for name, values in columns if name.lower() not in index}
    text = [name for name, values in rest.items() if values.dtype.kind not in "biuf"]
    numbers = {name: values for name, values in rest.items() if name not in text}
    if not numbers:
        raise ValueError("no column holds draws: real numbers are needed")
    rows = _chain_rows(index, len(columns[0][1]))
    return Run(
        {
            name: stack_chains([values] if rows is None else [values[chain] for chain in rows])
            for name, values in numbers.items()
        },
        notes=(f"skipped columns that are not numbers: {', '.join(text)}",) if text else (),
    )
