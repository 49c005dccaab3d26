"""Splitting a table with a row for each draw into chains, by its `chain` and `draw` columns."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxkde._inputs.run import ByChain, Run, stack_chains
from jaxkde._inputs.weights import Weighting, weighted_by

CHAIN = ("chain", ".chain", "chain__")
# In order of preference: `.draw` counts through all the chains, and `.iteration` within each.
DRAW = (".iteration", "iteration", "iter__", "draw", ".draw", "draw__")


def _labels(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise ValueError(f"the {name} column is empty in row {np.isnan(values).argmax() + 1}")
    return values if values.dtype.kind in "biuf" else values.astype(str)


def chain_rows(columns: dict[str, np.ndarray], count: int) -> list[np.ndarray] | None:
    """Return the row numbers of each chain in time order, from the columns that index the rows.

    The result is None if no column does, and then all `count` rows are one chain as they stand.
    """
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


def _is_index(name: str, values: np.ndarray) -> bool:
    """Whether a column numbers chains or draws.

    A column of mostly distinct fractions is a variable, even if it is called `chain`.
    """
    if name.lower() in CHAIN and values.dtype.kind == "f":
        return not (np.nan_to_num(values) % 1).any() or 2 * len(np.unique(values)) <= len(values)
    return name.lower() in CHAIN + DRAW


def from_columns(
    columns: Sequence[tuple[str, np.ndarray]], weights: np.ndarray | None = None
) -> Run:
    """Convert `(name, values)` columns to a `Run`, skipping any that do not hold numbers."""
    repeated = [name for name, count in Counter(name for name, _ in columns).items() if count > 1]
    if repeated:
        raise ValueError(f"two columns are named {repeated[0]!r}")
    index = {name.lower(): values for name, values in columns if _is_index(name, values)}
    rest = {name: values for name, values in columns if name.lower() not in index}
    text = [name for name, values in rest.items() if values.dtype.kind not in "biuf"]
    numbers = {name: values for name, values in rest.items() if name not in text}
    if not numbers:
        raise ValueError("no column holds draws: real numbers are needed")
    rows = chain_rows(index, len(columns[0][1]))

    def by_chain(values: np.ndarray) -> ByChain:
        return stack_chains([values] if rows is None else [values[chain] for chain in rows])

    run = Run(
        {name: by_chain(values) for name, values in numbers.items()},
        weights=None if weights is None else by_chain(weights),
        notes=(f"skipped columns that are not numbers: {', '.join(text)}",) if text else (),
    )
    # R's posterior package reserves this name for the logarithms of the weights.
    return (
        weighted_by(run, Weighting(".log_weight", logarithms=True)) if ".log_weight" in run else run
    )
