"""Reading the weighted tables of GetDist's family, and those of anesthetic and CosmoSIS."""

import configparser
import itertools
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxkde._files.chains import are_normalised, is_in_order
from jaxkde._files.sidecars import LOG_PARAM, Metadata, beside, read_metadata, read_paramnames
from jaxkde._files.source import ReadError, Source
from jaxkde._files.table import (
    Layout,
    TextTable,
    find_layout,
    is_comment,
    is_empty,
    is_number,
    read_table,
    split,
)
from jaxkde._inputs.frames import from_named_columns, plain_name
from jaxkde._inputs.run import Run, Suggestion, bounds_and_periods, temperature_note
from jaxkde._inputs.weights import from_logs

# Reading tables whose columns are a weight, a log posterior or likelihood, and the parameters.
# GetDist, Cobaya, CosmoMC, MontePython, MultiNest, PolyChord and UltraNest all write them.

_SECOND_COLUMNS = ("minuslogpost", "like", "minusloglike", "logl", "loglike")
_COBAYAS_OWN = re.compile(r"(minuslogprior|chi2)(__.+)?")  # the parts of its log posterior
_COBAYAS_DOUBT = (
    "Cobaya normalises each parameter's own prior, but an external prior or a likelihood may leave "
    "out its constants"
)
_FLAT_PRIORS = (
    "the file's values may lack constants: CosmoMC and MontePython add nothing for a flat prior, "
    "so subtract the log of its volume, in the chain's units, from log Z"
)


def _has_weight_header(table: TextTable) -> bool:
    leading = [name.lower() for name in table.names[:2]]
    return len(leading) == 2 and leading[0] == "weight" and leading[1] in _SECOND_COLUMNS


def _is_nested(table: TextTable) -> bool:
    """Whether rows with fractional weights are in order of likelihood, as no chain's are."""
    if len(table.names) < 3:
        return False
    weights = table.values[:, 0]
    return is_in_order(table.values[:, 1]) and bool((weights >= 0).all() and (weights % 1).any())


def is_cosmology(table: TextTable) -> bool:
    """Whether a table is of this kind, by its header, its weights or the files beside it."""
    path = table.source.path
    if _has_weight_header(table):
        return True
    # A comment may only look like a header. If a `.paramnames` file disagrees, it is believed.
    if table.named:
        names = beside(path, ".paramnames") if table.commented else None
        return names is not None and [name for name, _ in read_paramnames(names)] != table.names
    described = any(beside(path, suffix) for suffix in (".paramnames", ".ranges", LOG_PARAM))
    if described or path.name.endswith(("post_equal_weights.dat", "post_separate.dat")):
        return True
    weights = table.values[:, 0]
    return _is_nested(table) and (are_normalised(weights) or weights.max() == 1)


def _parameters(table: TextTable, known: Metadata, columns: list[str]) -> list[tuple[str, str]]:
    """Return the `(name, label)` of each parameter, which the table itself calls `columns`."""
    own = [(name.rstrip("*"), "") for name in columns]
    path = beside(table.source.path, ".paramnames")
    if path is None:
        listed = not table.named and len(known.order) == len(columns)
        return [(name, "") for name in known.order] if listed else own
    entries = read_paramnames(path)
    if _has_weight_header(table):
        return [(name, dict(entries).get(name, "")) for name, _ in own]
    if len(dict(entries)) != len(entries) or len(entries) != len(columns):
        raise ReadError(
            f"{path}: has {len(dict(entries))} different names, "
            f"but {table.source.name} has {len(columns)} parameters"
        )
    return entries


def _holds_minus_log_posterior(table: TextTable, independent: bool) -> bool:
    """Whether the second column is minus the log posterior.

    A chain's is, though GetDist calls it `like`. A nested sampler's is the likelihood alone, unless
    Cobaya wrote it.
    """
    title = table.names[1].lower() if _has_weight_header(table) else "like"
    return title == "minuslogpost" or (title == "like" and not independent)


def _described(
    table: TextTable, columns: slice, weights: np.ndarray | None, independent: bool
) -> Run:
    """Make a `Run` of these columns, with the names and limits from the files beside the table."""
    known = read_metadata(table.source.path)
    parameters = dict(_parameters(table, known, table.names[columns]))
    if len(parameters) != len(table.names[columns]):
        raise table.source.error("two columns have the same name, but for a star")
    bounds, periods = bounds_and_periods(
        known.ranges[name] for name in parameters if name in known.ranges
    )
    labels = {name: label or known.labels.get(name) for name, label in parameters.items()}
    derived = known.derived | {name.rstrip("*") for name in table.names if name.endswith("*")}
    by_cobaya = table.names[1:2] == ["minuslogpost"]
    derived |= {name for name in parameters if by_cobaya and _COBAYAS_OWN.fullmatch(name)}
    independent = independent or known.independent
    has_posterior = weights is not None and _holds_minus_log_posterior(table, independent)
    has_posterior &= not temperature_note(known.temperature)
    return Run(
        dict(zip(parameters, table.values[:, columns].T[:, None], strict=True)),
        weights=None if weights is None else weights[None],
        bounds=bounds,
        period=periods,
        independent=independent,
        notes=tuple(known.notes),
        labels={name: label for name, label in labels.items() if label},
        burn_removed=known.burn_removed,
        deterministic=tuple(name for name in parameters if name in derived),
        logdensity=-table.values[None, :, 1] if has_posterior else None,
        _caveats=(_COBAYAS_DOUBT if by_cobaya else _FLAT_PRIORS,),
        _starred=_has_weight_header(table) and any(name.endswith("*") for name in table.names),
    )


def _note_adaptation(table: TextTable) -> None:
    """Add a note if the rows before MontePython's last change of proposal look like burn-in."""
    rows = max((row for row, text in table.comments if "update proposal" in text), default=0)
    early, late = table.values[:rows, 2:], table.values[rows:, 2:]
    if rows and (
        len(late) < 2
        or (abs(early.mean(0) - late.mean(0)) > 2 * late.std(0) + 1e-9 * abs(late[0])).any()
    ):
        table.notes.append(
            Suggestion(
                f"the {rows} rows before the proposal's last update lie apart from the rest; "
                f"drop them with burn_in({rows}) (--burn-in {rows})",
                "burn_in",
            )
        )


def read_cosmology(table: TextTable) -> Run:
    """Convert a table of this kind to a weighted `Run`."""
    table.require_numbers()
    table.forgive_cut()
    name = table.source.path.name
    # This file of MultiNest's has the parameters first, and then the log likelihood.
    if "post_equal_weights" in name:
        return _described(table, slice(-1), None, independent=True)
    if len(table.names) < 3:
        raise table.source.error("has a weight and a log posterior, but no parameters")
    _note_adaptation(table)
    weights = table.values[:, 0]
    if "post_separate" in name and weights.sum() > 1.5:
        whole = re.sub(r"post_separate.*", ".txt", table.source.name)
        raise table.source.error(f"gives each mode the same mass; {whole} gives each its own")
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        raise table.source.error(f"the weight of row {bad.argmax() + 1} is {weights[bad][0]}")
    from_ultranest = table.names[1] == "logl" and are_normalised(weights)
    return _described(
        table,
        slice(2, None),
        weights,
        from_ultranest or _is_nested(table) or "equal_weight" in name,
    )


# Reading anesthetic's CSV, which opens with rows of names, of labels, and of the index's names.
# Without labels it is a plain table, whose row numbers are followed by a column `weights`.

_LABELS = re.compile(r' *"?labels"? *([,;\t])')
_UNLABELLED = re.compile(r' *(?:"")?([,;\t]) *"?weights"? *[,;\t]')


def _first_rows(source: Source) -> list[tuple[int, str]]:
    """Return the first three lines that are not empty, with their line numbers."""
    lines = itertools.islice(source.lines(), 10)
    return [(number, line) for number, line in lines if line.strip(" ,;\t\r\n")][:3]


def is_anesthetic(source: Source) -> bool:
    """Whether a file opens as anesthetic's CSV does, with or without labels."""
    head = _first_rows(source)
    found = len(head) == 3 and (_LABELS.match(head[1][1]) or _UNLABELLED.match(head[0][1]))
    return bool(found and not split(head[0][1], found[1])[0].strip())


def _as_run(table: TextTable, weighted: bool, labels: dict[str, str]) -> Run:
    if table.cut_line:
        raise table.source.error("the last row is cut short", table.cut_line)
    columns = dict(table.columns())
    weights = columns.pop("weights") if weighted else None
    try:
        run = from_named_columns(list(columns.items()), weights, labels)
    except ValueError as error:
        raise table.source.error(str(error)) from None
    return replace(run, notes=(*table.notes, *run.notes))


def _read_unlabelled(source: Source, line: int, header: str, delimiter: str) -> Run:
    names = split(header, delimiter)
    table = read_table(source, Layout(delimiter, len(names), line + 1, names, [], False, None))
    weights = table.values[:, table.names.index("weights")]
    # These cannot be weights, so the column is a variable of that name.
    if not (np.isfinite(weights) & (weights >= 0)).all():
        return _as_run(table, weighted=False, labels={})
    table.notes.append("took the column weights for the rows' weights, as anesthetic writes them")
    return _as_run(table, weighted=True, labels={})


def read_anesthetic(source: Source) -> Run:
    """Read anesthetic's CSV as a `Run`, with its weights and labels."""
    numbers, lines = zip(*_first_rows(source), strict=True)
    if not _LABELS.match(lines[1]):
        return _read_unlabelled(source, numbers[0], lines[0], _UNLABELLED.findall(lines[0])[0])
    delimiter = _LABELS.findall(lines[1])[0]
    names, labels, third = (split(line, delimiter) for line in lines)
    # The third row names the index's levels, if they have names. One of them is the weights.
    levels = third if not any(map(is_number, third)) else []
    header = [name or level for name, level in itertools.zip_longest(names, levels, fillvalue="")]
    table = read_table(
        source, Layout(delimiter, len(header), numbers[2] + bool(levels), header, [], False, None)
    )
    return _as_run(table, "weights" in levels, dict(zip(names, labels, strict=False)))


# Reading CosmoSIS's text output: a line of names, `#key=value` settings, and then the rows. The
# setting `sampler` says what the rows are. Parameters are called `section--name`, and every other
# column is the sampler's own.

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


def _table(source: Source, head: list[str]) -> TextTable:
    """Read the rows, with the column names from the line above the settings."""
    layout = find_layout(source)
    above = list(itertools.takewhile(lambda line: not _SETTING.match(line), head))
    line = ([*filter(is_comment, above)] or [head[0], *above])[-1]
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


def _final_rows(table: TextTable, settings: dict[str, str], weights: np.ndarray | None) -> int:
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


def _weights(table: TextTable, sampler: str) -> np.ndarray | None:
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


def _by_walker(table: TextTable, walkers: str) -> np.ndarray:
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
        _caveats=(_DOUBT,),
    )
    return replace(run, bounds=bounds_and_periods(_ranges(head, list(run)))[0])
