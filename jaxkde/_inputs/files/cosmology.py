"""Reading tables whose columns are a weight, a log posterior or likelihood, and the parameters.

GetDist, Cobaya, CosmoMC, MontePython, MultiNest, PolyChord and UltraNest all write them.
"""

import re

import numpy as np

from jaxkde._inputs.files.checks import are_normalised, is_in_order
from jaxkde._inputs.files.sidecars import (
    LOG_PARAM,
    Metadata,
    beside,
    read_metadata,
    read_paramnames,
)
from jaxkde._inputs.files.source import ReadError
from jaxkde._inputs.files.table import Table
from jaxkde._inputs.run import Run, bounds_and_periods, temperature_note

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


def _has_weight_header(table: Table) -> bool:
    leading = [name.lower() for name in table.names[:2]]
    return len(leading) == 2 and leading[0] == "weight" and leading[1] in _SECOND_COLUMNS


def _is_nested(table: Table) -> bool:
    """Whether rows with fractional weights are in order of likelihood, as no chain's are."""
    if len(table.names) < 3:
        return False
    weights = table.values[:, 0]
    return is_in_order(table.values[:, 1]) and bool((weights >= 0).all() and (weights % 1).any())


def is_cosmology(table: Table) -> bool:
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


def _parameters(table: Table, known: Metadata, columns: list[str]) -> list[tuple[str, str]]:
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


def _holds_minus_log_posterior(table: Table, independent: bool) -> bool:
    """Whether the second column is minus the log posterior.

    A chain's is, though GetDist calls it `like`. A nested sampler's is the likelihood alone, unless
    Cobaya wrote it.
    """
    title = table.names[1].lower() if _has_weight_header(table) else "like"
    return title == "minuslogpost" or (title == "like" and not independent)


def _described(table: Table, columns: slice, weights: np.ndarray | None, independent: bool) -> Run:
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
        _doubts=(_COBAYAS_DOUBT if by_cobaya else _FLAT_PRIORS,),
        _starred=_has_weight_header(table) and any(name.endswith("*") for name in table.names),
    )


def _note_adaptation(table: Table) -> None:
    """Add a note if the rows before MontePython's last change of proposal look like burn-in."""
    rows = max((row for row, text in table.comments if "update proposal" in text), default=0)
    early, late = table.values[:rows, 2:], table.values[rows:, 2:]
    if rows and (
        len(late) < 2
        or (abs(early.mean(0) - late.mean(0)) > 2 * late.std(0) + 1e-9 * abs(late[0])).any()
    ):
        table.notes.append(
            f"the {rows} rows before the proposal's last update lie apart from the rest; "
            f"drop them with burn_in({rows}) (--burn-in {rows})"
        )


def read_cosmology(table: Table) -> Run:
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
