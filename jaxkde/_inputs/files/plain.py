"""Reading tables with a column for each variable, such as the trace logs of BEAST and MrBayes."""

import re
from dataclasses import replace

import numpy as np

from jaxkde._inputs.containers.frames import from_named_columns
from jaxkde._inputs.files.checks import UNWEIGHTED_NOTE, are_normalised
from jaxkde._inputs.files.coda import lacks_its_index
from jaxkde._inputs.files.table import Table
from jaxkde._inputs.run import Run


def _is_trace_log(table: Table) -> bool:
    """Whether the first column counts the sampler's steps, as in BEAST's and MrBayes's logs."""
    counter = table.values[:, 0]
    steps = np.diff(counter)  # a run that was resumed repeats a state, or goes back a few
    rising = 2 * (steps > 0).sum() >= len(steps) and 10 * (steps < 0).sum() <= len(steps)
    rising = rising and (counter == np.round(counter)).all()
    return table.names[0].lower() in ("sample", "state", "gen") and bool(rising)


def _looks_weighted(table: Table) -> bool:
    """Whether the first column of a table without a proper header looks like weights."""
    numbered = re.search(r"[._]\d+\.txt$", table.source.path.name)
    first = table.values[:, 0]
    counts = ((first >= 1) & (first == np.round(first))).all()
    unnamed = not table.named or table.commented
    return bool(
        len(table.names) > 2
        and ((numbered and counts and not table.named) or (unnamed and are_normalised(first)))
    )


def read_plain(table: Table) -> Run:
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
        table.notes.append(
            f"{UNWEIGHTED_NOTE}; if the first column holds them, pass weights={table.names[0]!r} "
            f"(--weights {table.names[0]}), or put a GetDist chain's .paramnames beside it"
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
