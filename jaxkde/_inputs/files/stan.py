"""Reading Stan CSV from CmdStan and RStan, which has one chain in each file."""

import math
import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from jaxkde._inputs.containers.tidy import CHAIN
from jaxkde._inputs.files.table import Table
from jaxkde._inputs.run import Run

_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")
_INDEX = re.compile(r"\.(\d+)(?=$|[.:])")
_NOT_DRAWS = {"optimize": "optimiser", "optim": "optimiser", "diagnose": "gradient test"}


def _settings(table: Table) -> dict[str, str]:
    """Collect the `key = value` settings in the comments. The first mention of a key wins."""
    found = (_SETTING.search(comment) for _, comment in reversed(table.comments))
    return {match[1]: match[2].lower() for match in found if match}


def is_stan(table: Table) -> bool:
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


def _method(table: Table, settings: dict[str, str]) -> str:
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


def _warm_up_rows(table: Table, settings: dict[str, str]) -> int:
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


def read_stan(table: Table) -> Run:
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
