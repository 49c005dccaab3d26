"""Reading CosmoSIS's text output: a line of names, `#key=value` settings, and then the rows.

The setting `sampler` says what the rows are. Parameters are called `section--name`, and every other
column is the sampler's own.
"""

import configparser
import itertools
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxkde._inputs.containers.frames import plain_name
from jaxkde._inputs.files.cells import is_comment, is_empty, split
from jaxkde._inputs.files.layout import find_layout
from jaxkde._inputs.files.source import Source, from_code_page
from jaxkde._inputs.files.table import Table, read_table
from jaxkde._inputs.run import Run, bounds_and_periods
from jaxkde._inputs.weights import from_logs

_SETTING = re.compile(r'[\s"]*#\s*(\w+)\s*=\s*([^\s#,;"]*)')
_OWN_COLUMNS = "prior post like weight log_weight component distance".split()
_ENSEMBLES = ("emcee", "zeus", "kombine")
_CHAINS = (*_ENSEMBLES, "metropolis", "pymc")
_NOT_DRAWS = {
    **dict.fromkeys(("maxlike", "pmaxlike", "minuit", "gridmax"), "a best fit"),
    "fisher": "a Fisher matrix",
    "star": "slices along each axis",
    "list": "a list of chosen points",
    "test": "one evaluation",
}
_TITLES = 6  # An editor may have put this many lines above the comments.
_GRIDS = ("grid", "snake")
_NOT_OF_POST = (*_GRIDS, "apriori", "abc")  # samplers whose rows are no draws from `post`
_DOUBT = "CosmoSIS normalises its priors, but a likelihood module may leave out its constants"


def _head(source: Source) -> list[str]:
    """Return the comment lines above the rows, and any title above those."""
    lines = ((number, line) for number, line in source.lines() if not is_empty(line))
    above = itertools.takewhile(lambda each: each[0] <= _TITLES or is_comment(each[1]), lines)
    return [line for _, line in above]


def _settings(comments: list[str]) -> dict[str, str]:
    return {found[1]: found[2].lower() for found in map(_SETTING.match, comments) if found}


def is_cosmosis(source: Source) -> bool:
    """Whether a file's opening comments hold CosmoSIS's settings."""
    head = _head(source)
    marks = {"sampler", "n_varied"} & _settings(head).keys()
    return len(marks) == 2 or (bool(marks) and "--" in head[0])


def _kind(name: str) -> str:
    """A column's name without the prefixes that mark it as an earlier run's."""
    return re.sub("^(old_)+", "", name)


def _told_apart(names: list[str]) -> list[str]:
    """Put `old_` before each column of the sampler's own that a later one repeats.

    Importance sampling writes the earlier run's columns before its own, most under the same names.
    """
    from_the_end: list[str] = []
    for name in reversed(names):
        while name in from_the_end and _kind(name) in _OWN_COLUMNS:
            name = f"old_{name}"
        from_the_end.append(name)
    return from_the_end[::-1]


def _table(source: Source, head: list[str]) -> Table:
    """Read the rows, with the column names from the line above the settings."""
    layout = find_layout(source)
    above = list(itertools.takewhile(lambda line: not _SETTING.match(line), head))
    line = from_code_page(([*filter(is_comment, above)] or [head[0], *above])[-1])
    cells = split(line, layout.delimiter)
    names = [name for cell in (cells if cells[1:] else line.split()) if (name := cell.strip("# "))]
    names = _told_apart(
        [plain_name(name) if _kind(plain_name(name)) in _OWN_COLUMNS else name for name in names]
    )
    if len(names) != layout.width and layout.width != len(names) + 1:  # a delimiter may end a row
        raise source.error(f"names {len(names)} columns, but its rows have {layout.width} cells", 1)
    table = read_table(source, layout._replace(header=names, commented=False))
    table.drop_text()
    if table.unended_line:  # CosmoSIS ends every row, so the last number may be cut
        table.values, table.cut_line = table.values[:-1], table.unended_line
    table.forgive_cut()
    return table


def _ranges(head: list[str], names: list[str]) -> list[tuple[str, object, object, bool]]:
    """Read each parameter's `(name, low, high, periodic)` from the copy of the values file.

    That copy is in the comments, and gives a varied parameter as `low [start] high`.
    """
    text = "\n".join(line.strip('#",; \t') for line in head)
    values, ranges = configparser.ConfigParser(strict=False, interpolation=None), []
    with suppress(configparser.Error):
        values.read_string("".join(re.findall(r"(?s)START_OF_VALUES_INI(.*)END_OF_VALUES", text)))
    given = {f"{s}--{key}".lower(): v for s in values.sections() for key, v in values[s].items()}
    for name in names:
        with suppress(ValueError, IndexError):
            numbers = [float(word) for word in given.get(name.lower(), "").split()]
            ranges.append((name, numbers[0], numbers[-1], False))
    return list(ranges)


def _final_rows(table: Table, settings: dict[str, str], weights: np.ndarray | None) -> int:
    """Count the rows at the end of the table that are the final sample.

    Some samplers write each stage's sample after that of the stage before.
    """
    rows = len(table.values)
    if settings.get("nsample", "").isdigit() and 0 < int(settings["nsample"]) <= rows:
        return int(settings["nsample"])
    if weights is not None and weights.sum() > 1.5 and abs(weights.sum() % 1 - 0.5) > 0.49:
        from_the_end = np.cumsum(weights[::-1])  # each stage's weights sum to 1
        return int(np.searchsorted(from_the_end, 1 + 1e-6, "right"))
    return rows


def _weights(table: Table, sampler: str) -> np.ndarray | None:
    """Return each row's weight, or None if the run has none.

    Importance sampling's weights multiply those of the run that it started from. A grid's points
    are weighted by their posterior density.
    """
    columns = dict(table.columns())
    plain, logs = (
        [values for name, values in columns.items() if _kind(name) == kind]
        for kind in ("weight", "log_weight")
    )
    if sampler in _GRIDS:
        logs = [columns.get("post", columns.get("like", np.full(1, np.nan)))]
    if not plain and not logs:
        return None
    weights = np.prod(plain, axis=0) if plain else np.ones(len(table.values))
    if logs:
        total = np.sum(logs, axis=0)
        if failed := np.count_nonzero(np.isnan(total)):
            table.notes.append(f"gave no weight to {failed} rows at which the likelihood failed")
        if not np.isfinite(top := np.fmax.reduce(total)):
            raise table.source.error(f"has no usable weights: the greatest logarithm is {top}")
        weights = weights * from_logs(np.where(np.isnan(total), -np.inf, total))
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise table.source.error(f"the weight of row {bad.argmax() + 1} is {weights[bad][0]}")
    return weights


def _by_walker(table: Table, walkers: str) -> np.ndarray:
    """Reshape rows that hold each step's walkers in turn to `(walker, step, column)`."""
    if not walkers.isdigit() or not 0 < int(walkers) <= len(table.values):
        raise table.source.error(f"has no whole step of its walkers (walkers={walkers})")
    steps, left = divmod(len(table.values), int(walkers))
    if left:
        table.notes.append(f"left out the last {left} rows, which are only part of a step")
    return table.values[: steps * int(walkers)].reshape(steps, int(walkers), -1).swapaxes(0, 1)


def read_cosmosis(source: Source) -> Run:
    """Read a CosmoSIS output file as a `Run`, in the way that its sampler calls for."""
    head = _head(source)
    sampler = _settings(head).get("sampler", "")
    if sampler in _NOT_DRAWS:
        raise source.error(f"holds {_NOT_DRAWS[sampler]} (sampler={sampler}), not draws")
    table = _table(source, head)
    settings = _settings([comment for _, comment in table.comments])
    columns = dict(table.columns())
    if sampler not in (*_CHAINS, *_GRIDS):
        rows = _final_rows(table, settings, columns.get("weight", columns.get("old_weight")))
        if earlier := len(table.values) - rows:
            table.notes.append(f"left out the first {earlier} rows, which are of earlier stages")
        table.values = table.values[earlier:]
    if not len(table.values):
        raise source.error("holds no draws")
    weights = _weights(table, sampler)
    in_steps = sampler in _ENSEMBLES and weights is None
    values = _by_walker(table, settings.get("walkers", "")) if in_steps else table.values[None]

    own = [name for name in table.names if _kind(name) in _OWN_COLUMNS]
    if unused := [name for name in own if "weight" not in name]:
        table.notes.append(f"left out the sampler's own columns: {', '.join(unused)}")
    if sampler == "apriori":
        table.notes.append("these are draws of the prior (sampler=apriori), not of the posterior")
    # Importance sampling keeps the order of the run that it started from.
    from_a_chain = sampler == "importance" and not {"old_weight", "old_log_weight"} & set(own)
    source.is_chain = sampler in _CHAINS or from_a_chain
    by_name = {name: values[..., i] for i, name in enumerate(table.names)}
    # The varied parameters come first, and then the pipeline's extra outputs.
    varied = int(settings["n_varied"]) if settings.get("n_varied", "").isdigit() else len(by_name)
    draws = {name: column for name, column in by_name.items() if name not in own}
    run = Run(
        draws,
        weights=None if weights is None else weights[None],
        independent=not source.is_chain and (weights is not None or sampler == "apriori"),
        notes=tuple(table.notes),
        deterministic=tuple(draws)[varied:],
        logdensity=None if sampler in _NOT_OF_POST else by_name.get("post"),
        _doubts=(_DOUBT,),
    )
    return replace(run, bounds=bounds_and_periods(_ranges(head, list(run)))[0])
