"""Results as a table with a row for each scalar variable."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from jaxkde._base import PyTree, require
from jaxkde._tables.markup import Entry, latex_table, markdown_table
from jaxkde._tables.naming import printable
from jaxkde._tables.rounding import Quote, position

Row: TypeAlias = dict[str, PyTree]

_LAST = {key: place for place, key in enumerate(("h", "ess", "gain", "r_hat", "status"), 1)}


def render(rows: Sequence[Sequence[str]], header: Sequence[str], style: str = "simple") -> str:
    """Lay out cells with `tabulate`, with text aligned left and figures right.

    The `"html"` style escapes every cell.
    """
    align = [
        "left" if name in ("name", "run", "verdict", "status", "") else "right" for name in header
    ]
    tabulate = require("tabulate", "display").tabulate
    return str(tabulate(rows, header, tablefmt=style, disable_numparse=True, colalign=align))


def text_table(rows: Sequence[Sequence[str]], header: Sequence[str]) -> str:
    """Lay out cells in aligned columns, or between tabs if `tabulate` is not installed."""
    try:
        return render(rows, header)
    except ImportError as error:
        return "\n".join(
            [*("\t".join(row) for row in (header, *rows)), f"(To align columns, {error})"]
        )


class RowDetail(NamedTuple):
    """What a `Table` needs to print a row, beyond the figures that the row shows the user."""

    label: str | None
    quote: Quote | None
    widths: dict[str, float]  # the kernel's width near each of the row's positions, for rounding
    title: str | None = None  # the user's own text, in place of the name


@dataclass(frozen=True, repr=False)
class Table:
    """What `summary` returns. It prints itself, and `pandas.DataFrame(table.rows)` converts it.

    Attributes:
        rows: a dict for each scalar variable: `name`, `h`, `ess`, `r_hat`, `status` (a list of
            flag names) and, for a density, `mean`, `sd`, `mode`, `hdi_low` and `hdi_high`.
            `r_hat` is ArviZ's, and is NaN unless `summary` was given the draws of several chains.
            With several runs, each row also has its `run`, and with gradients, its `gain`.
        prob: the mass of the HDI.
    """

    rows: list[Row]
    prob: float
    _details: tuple[RowDetail, ...] = ()  # for each row; a pickle of format 0 has none

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        """Return the formatted cells, row by row, and the header."""

        def cell(row: Row, detail: RowDetail, key: str) -> str:
            value = row.get(key, math.nan)
            if key in ("name", "run", "status"):
                return ", ".join(value) or "ok" if key == "status" else printable(value)
            if key in ("mean", "sd", "mode", "hdi_low", "hdi_high") or math.isnan(value):
                return position(value, detail.widths.get(key, float(row["h"])))
            if key == "r_hat":
                return f"{value:.2f}"
            return f"{value:.3g}" if key in ("h", "gain") else f"{value:.0f}"

        fullest = max(self.rows, key=len)
        keys = sorted(fullest, key=lambda key: _LAST.get(key, 0))
        if all(math.isnan(row.get("r_hat", math.nan)) for row in self.rows):
            keys = [key for key in keys if key != "r_hat"]
        titles = {"hdi_low": f"{100 * self.prob:g}% HDI from", "hdi_high": "to"}
        cells = [[cell(*row, key) for key in keys] for row in self._detailed()]
        return cells, [titles.get(key, key) for key in keys]

    def _detailed(self) -> Iterator[tuple[Row, RowDetail]]:
        return zip(
            self.rows, self._details or itertools.repeat(RowDetail(None, None, {})), strict=False
        )

    def _entries(self) -> tuple[list[Entry], list[str]]:
        """Return an entry for each scalar, with each run's quote, and the header for them."""
        if not any(detail.quote for detail in self._details):
            raise ValueError(
                "only densities have limits to quote; pass draws or kde's result to summary"
            )
        runs = list(dict.fromkeys(row.get("run", "") for row in self.rows))
        quotes = {
            (row["name"], row.get("run", "")): detail.quote for row, detail in self._detailed()
        }
        labels: dict[str, str | None] = {}
        for row, detail in self._detailed():
            labels[row["name"]] = labels.get(row["name"]) or detail.label
        titles = {row["name"]: detail.title for row, detail in self._detailed()}
        entries: list[Entry] = [
            (titles[name] or name, label, [quotes.get((name, run)) for run in runs])
            for name, label in labels.items()
        ]
        share = f"{100 * self.prob:g}%"
        return entries, [
            "Parameter",
            *(f"{run} ({share})" if run else f"{share} limits" for run in runs),
        ]

    def to_latex(self) -> str:
        """A `tabular` of quoted values and limits, with a column for each run.

        Errors get two figures, and values the same decimals. It needs no LaTeX package.
        """
        return latex_table(*self._entries())

    def to_markdown(self) -> str:
        """The same table as `to_latex`, in Markdown."""
        return markdown_table(*self._entries())

    def __repr__(self) -> str:
        return text_table(*self._cells())

    def _repr_html_(self) -> str | None:
        try:
            html = render(*self._cells(), style="html")
        except ImportError:  # a notebook then shows the text, which names the extra
            return None
        return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'
