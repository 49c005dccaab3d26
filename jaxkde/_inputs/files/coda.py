"""Reading CODA from JAGS and BUGS: an index of `name first last`, and `iteration value` files."""

import re
from collections.abc import Sequence

import numpy as np

from jaxkde._inputs.files.cells import is_comment, is_empty
from jaxkde._inputs.files.source import Source, from_code_page
from jaxkde._inputs.files.table import Table, read_table
from jaxkde._inputs.run import Run

_ENTRY = re.compile(r'\s*"?([^\W\d][^\s"]*|\.\S+)"?\s+(\d+)\s+(\d+)\s*')
Index = dict[str, tuple[int, int]]


def read_index(source: Source) -> Index | None:
    """Read a CODA index as each variable's `(start, stop)` rows; None if the file is not one."""
    index, end = {}, 0
    for _, line in source.lines():
        if is_empty(line) or is_comment(line):
            continue
        entry = _ENTRY.fullmatch(from_code_page(line))
        if not entry or int(entry[2]) != end + 1 or int(entry[3]) <= end:
            return None
        index[entry[1]], end = (end, int(entry[3])), int(entry[3])
    return index or None


def lacks_its_index(table: Table) -> bool:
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
