"""Results as a table with a row for each scalar variable."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias, Unpack

import jax
import numpy as np

from jaxkde._api import Density, DensityOptions, Selection, kde
from jaxkde._base import Foreign, PyTree, Status, require
from jaxkde._inputs import element_names, path_name

Row: TypeAlias = dict[str, PyTree]


def _is_result(node: object) -> bool:
    return isinstance(node, Density | Selection)


def named_results(tree: PyTree, prefix: str = "") -> list[tuple[str, Density | Selection]]:
    """The results in a tree, in the user's order; none if it holds anything else."""
    if type(tree) is dict:
        groups = [named_results(value, f"{prefix}{key}.") for key, value in tree.items()]
        return [entry for group in groups for entry in group] if all(groups) else []
    if isinstance(tree, list) and not (tree and _is_result(tree[0])):
        return []
    leaves = jax.tree.flatten_with_path(tree, is_leaf=_is_result)[0]
    if not all(_is_result(leaf) for _, leaf in leaves):
        return []
    return [(prefix[:-1] if prefix and not p else prefix + path_name(p), r) for p, r in leaves]


def as_results(data: Foreign, options: DensityOptions) -> list[tuple[str, Density | Selection]]:
    """Results by name, estimated first if `data` is draws."""
    results = named_results(data)
    if results and options:
        raise TypeError(f"{', '.join(options)} can only be given with draws, not with a result")
    return results or named_results(kde(data, **options))


def printable(name: str) -> str:
    """A name with its control characters spelled out, so that a terminal cannot obey them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)


def render(rows: Sequence[Sequence[str]], header: Sequence[str], style: str = "simple") -> str:
    """Text on the left and figures on the right. The `"html"` style escapes every cell."""
    align = ["left" if name in ("name", "status", "") else "right" for name in header]
    tabulate = require("tabulate", "display").tabulate
    return str(tabulate(rows, header, tablefmt=style, disable_numparse=True, colalign=align))


def text_table(rows: Sequence[Sequence[str]], header: Sequence[str]) -> str:
    try:
        return render(rows, header)
    except ImportError as error:
        return "\n".join(
            [*("\t".join(row) for row in (header, *rows)), f"(To align columns, {error})"]
        )


def position(x: float, h: float) -> str:
    """A position with the digits that a curve of width h can resolve."""
    if not (math.isfinite(x) and h > 0):
        return "-" if math.isnan(x) else f"{x:.7g}"
    decimals = 2 - math.floor(math.log10(h))
    if decimals <= 8 and abs(x) < 1e12:
        return f"{x:z.{max(decimals, 0)}f}"
    return f"{x:.{min(max(math.floor(math.log10(abs(x) or h)) + decimals, 1), 15)}e}"


@dataclass(frozen=True, repr=False)
class Table:
    """What `summary` returns. It prints itself, and `pandas.DataFrame(table.rows)` converts it.

    Attributes:
        rows: a dict for each scalar variable: `name`, `h`, `ess`, `status` (a list of flag
            names) and, for a density, `mode`, `hdi_low` and `hdi_high`.
        prob: the mass of the HDI.
    """

    rows: list[Row]
    prob: float

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        def cell(row: Row, key: str) -> str:
            value = row.get(key, math.nan)
            if key in ("name", "status"):
                return printable(value) if key == "name" else ", ".join(value) or "ok"
            if key in ("mode", "hdi_low", "hdi_high") or math.isnan(value):
                return position(value, row["h"])
            return f"{value:.3g}" if key == "h" else f"{value:.0f}"

        keys = [*max(self.rows, key=len)]
        titles = {"hdi_low": f"{100 * self.prob:g}% HDI from", "hdi_high": "to"}
        return [[cell(row, k) for k in keys] for row in self.rows], [titles.get(k, k) for k in keys]

    def __repr__(self) -> str:
        return text_table(*self._cells())

    def _repr_html_(self) -> str | None:
        try:
            html = render(*self._cells(), style="html")
        except ImportError:  # a notebook then shows the text, which names the extra
            return None
        return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def _rows(name: str, result: Density | Selection, prob: float) -> Iterator[Row]:
    columns = {"h": result.h, "ess": result.ess}
    if isinstance(result, Density):
        low, high = result.hdi(prob)
        columns |= {"mode": result.mode(), "hdi_low": low, "hdi_high": high}
    flat = {key: np.ravel(column).tolist() for key, column in columns.items()}
    status = np.ravel(result.status).tolist()
    for i, label in enumerate(element_names(name, result.batch_shape, result._coords)):
        values = {key: column[i] for key, column in flat.items()}
        yield {"name": label, **values, "status": Status(status[i]).names}


def summary(data: Foreign, *, prob: float = 0.9, **options: Unpack[DensityOptions]) -> Table:
    """A table of h, ess, mode, HDI and status, for a terminal or a notebook.

    `data` is a result, a tree of results, or draws, to which `kde` is applied with `options`.
    """
    results = as_results(data, options)
    return Table([row for name, result in results for row in _rows(name, result, prob)], prob)
