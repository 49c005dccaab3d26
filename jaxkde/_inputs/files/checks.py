"""Signs that a table is not what it is being read as. None of them knows any format."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxkde._inputs.files.source import Source
from jaxkde._inputs.run import Run
from jaxkde._inputs.weights import unused_weights_note

_LEAST_ROWS = 30
# The rows that are looked at are spread over the table, so that local shuffles do not show.
_ROWS_LOOKED_AT = 200
# A column is in order if more than this share of its steps go one way. It is below 1 because a
# nested run's last live points come in any order.
_IN_ORDER = 0.85
_LIKE_A_CLOCK = 0.995  # A column this correlated with the row number is a counter or a clock.
_WEIGHT_RANGE = 1e4  # a nested run's heaviest row outweighs its lightest by far more

UNWEIGHTED_NOTE = "read without weights"


def are_normalised(weights: np.ndarray) -> bool:
    """Whether a column is non-negative and sums to about 1."""
    return bool((weights >= 0).all() and abs(weights.sum() - 1) < 2e-3 and len(weights) > 2)


def is_in_order(column: np.ndarray) -> bool:
    """Whether a column keeps rising or falling, as no chain does, and is no counter or clock."""
    few = column[:: max(len(column) // _ROWS_LOOKED_AT, 1)]
    few = few[np.isfinite(few)]
    steps = np.diff(few)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if len(few) < _LEAST_ROWS or max(rises, falls) <= max(
        _IN_ORDER * (rises + falls), len(few) / 2
    ):
        return False
    trend = np.corrcoef(few / abs(few).max(), np.arange(len(few)))[0, 1]
    return bool((few % 1).any() and abs(trend) < _LIKE_A_CLOCK)


def looks_like_weights(column: np.ndarray, beside_an_order: bool) -> bool:
    """Whether a column looks like weights.

    It does if it sums to 1. If another column is in order (`beside_an_order`), it is enough that
    this one spans several orders of magnitude and is not in order itself.
    """
    if not (column[:_ROWS_LOOKED_AT] >= 0).all() or len(column) < _LEAST_ROWS:
        return False
    spans = beside_an_order and 0 <= _WEIGHT_RANGE * column.min() < column.max()
    return are_normalised(column) or bool(spans and not is_in_order(column))


def doubts_about_chains(run: Run) -> tuple[str, ...]:
    """Return notes on signs that a table read as chains is a nested run, or has weights.

    Each note names the option that settles the doubt.
    """
    columns = {name: np.asarray(run[name][0], float) for name in run if run[name][0].ndim == 1}
    ordered = (
        None if run.independent else next(filter(lambda n: is_in_order(columns[n]), columns), None)
    )
    notes = []
    if ordered is not None:
        notes.append(
            f"the rows are in order of {ordered}, as a nested sampler's are by likelihood, "
            "but are read as a chain; if they are none, pass independent=True (--independent)"
        )
    if run.weights is None and len(columns) > 1 and not unused_weights_note(run):
        weights = (
            name for name in columns if looks_like_weights(columns[name], ordered is not None)
        )
        notes += [
            f"{UNWEIGHTED_NOTE}, though {name} looks like them; if it is, pass weights={name!r} "
            f"(--weights {name})"
            for name in itertools.islice(weights, 1)
        ]
    return tuple(notes)


def _rows(run: Run) -> np.ndarray:
    """Return a few scalars of a run's first chain, as an array `(row, scalar)`."""
    chains = [np.asarray(chains[0], float) for chains in itertools.islice(run.values(), 8)]
    count = min(map(len, chains))
    return np.hstack([chain[:count].reshape(count, -1)[:, :8] for chain in chains])


def _share_rows(fuller: np.ndarray, other: np.ndarray) -> bool:
    """Whether most of the other's rows are in the fuller table, and not by chance."""
    ours, theirs = ([hash(row.tobytes()) for row in rows[:100_000]] for rows in (fuller, other))
    moves = 1 + sum(a != b for a, b in itertools.pairwise(ours))
    # A chain of continuous draws never returns to a row that it has left, but rounded numbers do.
    never_returns = len(set(ours)) > max(0.98 * moves, _LEAST_ROWS)
    return never_returns and 2 * len(set(ours) & set(theirs)) > len(set(theirs))


def _are_views(first: Run, second: Run) -> bool:
    """Whether two files hold the same draws, as judged by their weights or their rows."""
    if first.weights is not None and second.weights is not None:
        ours, theirs = np.asarray(first.weights[0]), np.asarray(second.weights[0])
        if first.independent and np.ptp(ours) > 0 and np.array_equal(ours, theirs):
            return True
    rows = _rows(first), _rows(second)
    return rows[0].shape[1] == rows[1].shape[1] and (_share_rows(*rows) or _share_rows(*rows[::-1]))


def _have_nothing_in_common(first: Run, second: Run) -> bool:
    """Whether the ranges of every scalar that varies lie apart."""
    if min(*first.lengths, *second.lengths) < _LEAST_ROWS:
        return False
    apart = []
    for name in first:
        (low, high), (other_low, other_high) = (
            (np.fmin.reduce(run[name][0]), np.fmax.reduce(run[name][0])) for run in (first, second)
        )
        varies = (low < high) & (other_low < other_high)
        apart += np.ravel((high < other_low) | (other_high < low))[np.ravel(varies)].tolist()
        if not all(apart):
            break
    return bool(apart) and all(apart)


def refuse_what_is_not_one_run(sources: Sequence[Source], runs: Sequence[Run]) -> None:
    """Raise a `ReadError` if two files repeat the same draws, or have no range in common.

    Each file is compared with the one before it. They must have the same variables.
    """
    for (earlier, first), (source, second) in itertools.pairwise(zip(sources, runs, strict=True)):
        if _are_views(first, second):
            fuller = source if sum(second.lengths) > sum(first.lengths) else earlier
            raise source.error(
                f"holds the same draws as {earlier.name}, so they are two views of one run, "
                f"and not two chains; give only one, such as {fuller.name}"
            )
        if _have_nothing_in_common(first, second):
            raise source.error(
                f"no variable's draws overlap those in {earlier.name}, so these do not look like "
                f"chains of one run; give only {earlier.name}, or read each file by itself"
            )
