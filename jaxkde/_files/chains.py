"""Reading tables of chains: Stan CSV, CODA, trace logs and plain tables.

A plain table says nothing of itself, so it is checked for signs that it is no chain.
"""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxkde._files.source import Source
from jaxkde._files.table import TextTable, is_comment, is_empty, read_table
from jaxkde._inputs.frames import CHAIN, from_named_columns
from jaxkde._inputs.run import Run, Suggestion
from jaxkde._inputs.weights import unused_weights_note

_LEAST_ROWS = 30
# The rows that are looked at are spread over the table, so that local shuffles do not show.
_ROWS_LOOKED_AT = 200
# A column is in order if more than this share of its steps go one way. It is below 1 because a
# nested run's last live points come in any order.
_IN_ORDER = 0.85
_LIKE_A_CLOCK = 0.995  # A column this correlated with the row number is a counter or a clock.
_WEIGHT_RANGE = 1e4  # a nested run's heaviest row outweighs its lightest by far more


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
            Suggestion(
                f"the rows are in order of {ordered}, as a nested sampler's are by likelihood, "
                "but are read as a chain; if they are none, pass independent=True (--independent)",
                "independent",
            )
        )
    if run.weights is None and len(columns) > 1 and not unused_weights_note(run):
        weights = (
            name for name in columns if looks_like_weights(columns[name], ordered is not None)
        )
        notes += [
            Suggestion(
                f"read without weights, though {name} looks like them; if it is, pass "
                f"weights={name!r} (--weights {name})",
                "weights",
            )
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


_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")
_INDEX = re.compile(r"\.(\d+)(?=$|[.:])")
_NOT_DRAWS = {"optimize": "optimiser", "optim": "optimiser", "diagnose": "gradient test"}


def _settings(table: TextTable) -> dict[str, str]:
    """Collect the `key = value` settings in the comments. The first mention of a key wins."""
    found = (_SETTING.search(comment) for _, comment in reversed(table.comments))
    return {match[1]: match[2].lower() for match in found if match}


def is_stan(table: TextTable) -> bool:
    """Whether a table is as Stan wrote it.

    One with a column of chains was tidied from Stan's output, unless it has Stan's comments.
    """
    one_chain = not any(name.lower() in CHAIN for name in table.names)
    adapted = any("Adaptation terminated" in comment for _, comment in table.comments)
    by_stan = "stan_version_major" in _settings(table)
    if one_chain:
        return by_stan or "lp__" in table.names
    chain = table.values[:, [name.lower() in CHAIN for name in table.names].index(True)]
    numbers_chains = (np.diff(chain) >= 0).all() and chain[0] < chain[-1]
    return (by_stan or adapted) and "lp__" in table.names[: 1 if numbers_chains else None]


def _method(table: TextTable, settings: dict[str, str]) -> str:
    """Name the Stan method that wrote the table, such as "sample" or "variational"."""
    banner = " ".join(comment.lower() for _, comment in table.comments[:3])
    if "point estimate" in banner:
        return "optimize"
    if "variational" in banner and "method" not in settings:
        return "variational"
    if "lp_approx__" in table.names:
        return "pathfinder"
    advi = {"lp__", "log_g__"} <= set(table.names)
    return settings.get("method", "variational" if advi else "sample")


def _warm_up_rows(table: TextTable, settings: dict[str, str]) -> int:
    """Count the rows of warm-up that were saved at the top of the table."""
    marks = [rows for rows, comment in table.comments if "Adaptation terminated" in comment]
    if len(marks) > 1:
        raise table.source.error("holds several chains; give each in a file of its own")
    if marks:
        return marks[0]
    fixed = "fixed_param" in (settings.get("algorithm"), settings.get("sampler_t"))
    if fixed or settings.get("save_warmup") not in ("1", "true"):
        return 0
    warm_up, thin = (
        settings.get("num_warmup", settings.get("warmup", "")),
        settings.get("thin", "1"),
    )
    if not (warm_up.isdigit() and thin.isdigit() and int(thin)):
        raise table.source.error("warm-up was saved, but the comments do not say how much")
    return math.ceil(int(warm_up) / int(thin))


def _containers(names: list[str], values: np.ndarray) -> Run:
    """Gather columns such as `Z.2.1` into arrays. Each slot of a tuple is its own variable."""
    groups: dict[str, dict[tuple[int, ...], int]] = defaultdict(dict)
    for column, name in enumerate(names):
        if not name.endswith("__"):
            groups[_INDEX.sub("", name)][tuple(map(int, _INDEX.findall(name)))] = column
    draws, coords = {}, {}
    for name, columns in groups.items():
        shape = tuple(map(max, zip(*columns, strict=False)))
        whole = math.prod(shape) == len(columns) and len(set(map(len, columns))) == 1
        if not whole or any(0 in index for index in columns):
            draws.update({names[column]: values[None, :, column] for column in columns.values()})
            continue
        # Stan varies the first index fastest. Columns in that order can be viewed without a copy.
        order = [columns[index] for index in sorted(columns, key=lambda index: index[::-1])]
        together = order == list(range(order[0], order[0] + len(order)))
        flat = values[:, order[0] : order[-1] + 1] if together else values[:, order]
        draws[name] = flat.T.reshape(*shape[::-1], len(values), 1).T
        coords[name] = tuple(tuple(str(i + 1) for i in range(size)) for size in shape)
    return Run(draws, coords=coords)


def _is_diagnostic_file(names: list[str]) -> bool:
    """Whether the columns are some positions, then their momenta, and then their gradients."""
    own = [name for name in names if not name.endswith("__")]
    positions = own[: len(own) // 3]
    expected = [prefix + name for prefix in ("", "p_", "g_") for name in positions]
    return bool(own) and own == expected


def read_stan(table: TextTable) -> Run:
    """Convert a Stan table to a `Run`, without its warm-up or the sampler's own columns."""
    settings = _settings(table)
    method = _method(table, settings)
    if method in _NOT_DRAWS:
        raise table.source.error(f"is {_NOT_DRAWS[method]} output (method = {method}), not draws")
    if _is_diagnostic_file(table.names):
        raise table.source.error(
            "is Stan's diagnostic_file, whose values are unconstrained (a scale is there by its "
            "logarithm); give the run's output file"
        )
    table.drop_text()
    first = 1 if method == "variational" else 0  # ADVI's first row is its mean
    if method in ("sample", "sampling"):
        first = _warm_up_rows(table, settings)
    values = table.values[first:]
    if table.unended_line and settings:  # Stan ends every row, so its last number may be cut
        values, table.cut_line = values[:-1], table.unended_line
    table.forgive_cut()
    if not len(values):
        raise table.source.error("holds no draws after warm-up")
    run = _containers(table.names, values)
    if not run:
        raise table.source.error("holds only the sampler's own columns")
    independent = method in ("variational", "pathfinder", "laplace")
    marks = (
        values[None, :, table.names.index("divergent__")] > 0
        if "divergent__" in table.names
        else None
    )
    return replace(run, independent=independent, divergent=marks)


_ENTRY = re.compile(r'\s*"?([^\W\d][^\s"]*|\.\S+)"?\s+(\d+)\s+(\d+)\s*')
Index = dict[str, tuple[int, int]]


def read_index(source: Source) -> Index | None:
    """Read a CODA index as each variable's `(start, stop)` rows; None if the file is not one."""
    index, end = {}, 0
    for _, line in source.lines():
        if is_empty(line) or is_comment(line):
            continue
        entry = _ENTRY.fullmatch(line)
        if not entry or int(entry[2]) != end + 1 or int(entry[3]) <= end:
            return None
        index[entry[1]], end = (end, int(entry[3])), int(entry[3])
    return index or None


def lacks_its_index(table: TextTable) -> bool:
    """Whether a table is a CODA chain, whose variables would be misread as one."""
    if table.named or table.values.shape[1] != 2:
        return False
    steps = np.diff(table.values[:, 0])
    counts = np.mean(steps == steps[:1]) > 0.8 if len(steps) > 4 else False
    named_so = re.search(r"coda|\.out$", table.source.path.name, re.IGNORECASE)
    return bool(counts and steps[0] >= 1 and (named_so or (steps < 0).any()))


def _chain(source: Source, index: Index) -> Run:
    table = read_table(source)
    table.require_numbers()
    source.is_chain = True
    rows = max(end for _, end in index.values())
    if table.values.shape != (rows, 2):
        raise source.error(
            f"its CODA index describes {rows} rows of `iteration value`, "
            f"but it has {len(table.values)} rows of {table.values.shape[1]} cells"
        )
    for name, (start, end) in index.items():
        if not (np.diff(table.values[start:end, 0]) > 0).all():
            raise source.error(f"the iterations of {name} do not rise; is this the right index?")
    return Run({name: table.values[None, start:end, 1] for name, (start, end) in index.items()})


def read_coda(indexes: Sequence[tuple[Source, Index]], chains: Sequence[Source]) -> list[Run]:
    """Read each chain file as a `Run`, with the index that all share or the one of its own name."""
    if not chains:
        raise indexes[0][0].error("is a CODA index; give its chain files with it")
    by_stem = {source.path.with_suffix(""): index for source, index in indexes}
    shared = all(index == indexes[0][1] for _, index in indexes)
    runs = []
    for chain in chains:
        index = indexes[0][1] if shared else by_stem.get(chain.path.with_suffix(""))
        if index is None:
            raise chain.error("the CODA indexes differ, and none has this file's name")
        runs.append(_chain(chain, index))
    return runs


def _is_trace_log(table: TextTable) -> bool:
    """Whether the first column counts the sampler's steps, as in BEAST's and MrBayes's logs."""
    counter = table.values[:, 0]
    steps = np.diff(counter)  # a run that was resumed repeats a state, or goes back a few
    rising = 2 * (steps > 0).sum() >= len(steps) and 10 * (steps < 0).sum() <= len(steps)
    rising = rising and (counter == np.round(counter)).all()
    return table.names[0].lower() in ("sample", "state", "gen") and bool(rising)


def _looks_weighted(table: TextTable) -> bool:
    """Whether the first column of a table without a proper header looks like weights."""
    numbered = re.search(r"[._]\d+\.txt$", table.source.path.name)
    first = table.values[:, 0]
    counts = ((first >= 1) & (first == np.round(first))).all()
    unnamed = not table.named or table.commented
    return bool(
        len(table.names) > 2
        and ((numbered and counts and not table.named) or (unnamed and are_normalised(first)))
    )


def read_plain(table: TextTable) -> Run:
    """Convert a table of no more specific format to a `Run`."""
    columns = table.columns()
    if lacks_its_index(table):
        raise table.source.error("looks like a CODA chain; give its index file with it")
    if _is_trace_log(table):
        columns = columns[1:]
        table.forgive_cut()
        table.source.is_chain = True
    elif table.cut_line:
        raise table.source.error("the last row is cut short", table.cut_line)
    if _looks_weighted(table):
        first = table.names[0]
        table.notes.append(
            Suggestion(
                f"read without weights; if the first column holds them, pass weights={first!r} "
                f"(--weights {first}), or put a GetDist chain's .paramnames beside it",
                "weights",
            )
        )
    if "lp__" in table.names:  # a Stan run, tidied by R's posterior or by CmdStanPy
        index = ("chain__", "iter__", "draw__")
        columns = [c for c in columns if not c[0].endswith("__") or c[0] in index]
    try:
        run = from_named_columns(columns)
    except ValueError as error:
        raise table.source.error(str(error)) from None
    # MultiNest and UltraNest also write their draws resampled to equal weights.
    return replace(run, independent=run.independent or "equal_weight" in table.source.path.name)
