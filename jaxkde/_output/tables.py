"""Results as a table with a row for each scalar variable."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, Unpack

from jaxkde._base import Foreign, PyTree, Status, fetch, require
from jaxkde._fitting import DensityOptions
from jaxkde._output.markup import Entry, latex_table, markdown_table
from jaxkde._output.naming import as_results, element_labels, printable
from jaxkde._output.rounding import Quote, position, quote
from jaxkde._results import Density, Selection, read_out

Row: TypeAlias = dict[str, PyTree]


def render(rows: Sequence[Sequence[str]], header: Sequence[str], style: str = "simple") -> str:
    """Text on the left and figures on the right. The `"html"` style escapes every cell."""
    align = ["left" if name in ("name", "run", "status", "") else "right" for name in header]
    tabulate = require("tabulate", "display").tabulate
    return str(tabulate(rows, header, tablefmt=style, disable_numparse=True, colalign=align))


def text_table(rows: Sequence[Sequence[str]], header: Sequence[str]) -> str:
    try:
        return render(rows, header)
    except ImportError as error:
        return "\n".join(
            [*("\t".join(row) for row in (header, *rows)), f"(To align columns, {error})"]
        )


class RowDetail(NamedTuple):
    label: str | None
    quote: Quote | None
    widths: dict[str, float]  # the kernel's, near each of the row's positions


@dataclass(frozen=True, repr=False)
class Table:
    """What `summary` returns. It prints itself, and `pandas.DataFrame(table.rows)` converts it.

    Attributes:
        rows: a dict for each scalar variable: `name`, `h`, `ess`, `status` (a list of flag
            names) and, for a density, `mode`, `hdi_low` and `hdi_high`.
            With several runs, each row also has its `run`.
        prob: the mass of the HDI.
    """

    rows: list[Row]
    prob: float
    _details: tuple[RowDetail, ...] = ()  # for each row; a pickle of format 0 has none

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        def cell(row: Row, detail: RowDetail, key: str) -> str:
            value = row.get(key, math.nan)
            if key in ("name", "run", "status"):
                return ", ".join(value) or "ok" if key == "status" else printable(value)
            if key in ("mode", "hdi_low", "hdi_high") or math.isnan(value):
                return position(value, detail.widths.get(key, float(row["h"])))
            return f"{value:.3g}" if key == "h" else f"{value:.0f}"

        keys = [*max(self.rows, key=len)]
        titles = {"hdi_low": f"{100 * self.prob:g}% HDI from", "hdi_high": "to"}
        cells = [[cell(*row, key) for key in keys] for row in self._detailed()]
        return cells, [titles.get(key, key) for key in keys]

    def _detailed(self) -> Iterator[tuple[Row, RowDetail]]:
        return zip(
            self.rows, self._details or itertools.repeat(RowDetail(None, None, {})), strict=False
        )

    def _entries(self) -> tuple[list[Entry], list[str]]:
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
        entries: list[Entry] = [
            (name, label, [quotes.get((name, run)) for run in runs])
            for name, label in labels.items()
        ]
        share = f"{100 * self.prob:g}%"
        return entries, [
            "Parameter",
            *(f"{run} ({share})" if run else f"{share} limits" for run in runs),
        ]

    def to_latex(self) -> str:
        """A `tabular` of medians and `Density.limits`, with a column for each run.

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


def _rows(name: str, result: Density | Selection, prob: float) -> Iterator[tuple[Row, RowDetail]]:
    h, ess, status = (fetch(a).ravel().tolist() for a in (result.h, result.ess, result.status))
    readouts = read_out(result, prob) if isinstance(result, Density) else itertools.repeat(None)
    for i, ((element, label), readout) in enumerate(
        zip(element_labels(name, result), readouts, strict=False)
    ):
        places, detail = {}, RowDetail(label, None, {})
        if readout is not None:
            places = {"mode": readout.mode, "hdi_low": readout.hdi[0], "hdi_high": readout.hdi[1]}
            detail = RowDetail(
                label, quote(readout), {k: readout.width_at(x) for k, x in places.items()}
            )
        yield (
            {
                "name": element,
                "h": h[i],
                "ess": ess[i],
                **places,
                "status": Status(status[i]).names,
            },
            detail,
        )


def run_names(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"run {number}" for number in range(1, count + 1)]
    names = [names] if isinstance(names, str) else list(map(str, names))
    if len(names) != count or len(set(names)) != count:
        raise ValueError(
            f"names must hold a different name for each of the {count} runs, not {names}"
        )
    return names


def summary(
    data: Foreign,
    *others: Foreign,
    prob: float = 0.9,
    names: Sequence[str] | None = None,
    **options: Unpack[DensityOptions],
) -> Table:
    """A table of h, ess, mode, HDI and status, for a terminal, a notebook or a paper.

    Args:
        data: a result, a tree of results, or draws, to which `kde` is applied with `options`.
        *others: further runs, to set beside the first.
        prob: the mass of the HDI, and of the limits that `to_latex` and `to_markdown` quote.
        names: a name for each run.
        **options: those of `kde`.

    Returns:
        A `Table`, which prints itself.

    >>> draws = {"mu": 3 + jax.random.normal(jax.random.key(0), (4, 1000))}
    >>> print(jaxkde.summary(draws, prob=0.95).to_markdown())
    | Parameter | 95% limits |
    | --- | --- |
    | mu | 3.0 ± 2.0 |
    """
    rows, details = [], []
    for run, title in zip((data, *others), run_names(names, 1 + len(others)), strict=True):
        for name, result in as_results(run, options):
            for row, detail in _rows(name, result, prob):
                rows.append({"name": row["name"], "run": title} | row if others or names else row)
                details.append(detail)
    return Table(rows, prob, tuple(details))
