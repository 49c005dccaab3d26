"""Comparisons as a table, with a verdict that allows for the number of variables."""

import html
import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from statistics import NormalDist
from typing import Literal, TypeAlias

from jaxkde._base import Foreign, Status, fetch
from jaxkde._comparison import Comparison, Unmatched, unmatched_notes
from jaxkde._inputs import Variables, chosen_names, element_names, listed
from jaxkde._tables.latex import latex_text
from jaxkde._tables.markup import latex_tabular, markdown_grid, markdown_text
from jaxkde._tables.naming import printable
from jaxkde._tables.rounding import Style
from jaxkde._tables.tables import Row, Table

Verdict: TypeAlias = Literal["agree", "differ", "unsure"]

_LEVEL, _POWER = 0.05, 0.8
_CLEAR = 1e-4  # A flagged row has this stricter level, since its p-value may be too small.
# The smooth test needs a shift this many times larger than a test of shifts alone would.
_COST_OF_BREADTH = 1.12
_TITLES = {"js_mcse": "±", "overlap_mcse": "±", "unseen_shift": "unseen shift"}


def _text(key: str, value: Foreign) -> str:
    if key == "status":
        return ", ".join(value) or "ok"
    if isinstance(value, str):
        return printable(value)
    if math.isnan(value):
        return "-"
    if key == "pvalue":
        return "< 1e-06" if value < 1e-6 else f"{value:.2g}"
    if key in ("shift", "scale"):
        return f"{value:+z.2f} sd" if key == "shift" else f"{value:.2f}"
    if key == "unseen_shift":
        return f"{value:.2g} sd"
    return f"{value:.4f}" if key.startswith("js") else f"{value:.3f}"


@dataclass(frozen=True, repr=False)
class ComparisonTable(Table):
    """What `summary` returns for comparisons, with those that differ most first.

    Attributes:
        rows: a dict for each scalar: `name`, `verdict`, the fields of `Comparison`, and
            `unseen_shift`. A shift of that many sds would have been found four times in five.
        verdict: `"differ"` if any row does, at 5% for all rows together, or at 0.01% if it is
            flagged. Else `"unsure"` if any row is flagged, and else `"agree"`.
        unmatched: the variables that only the first run has, and those that only the second has.
    """

    verdict: Verdict = "unsure"
    unmatched: Unmatched = ((), ())

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        cells = [list(itertools.starmap(_text, row.items())) for row in self.rows]
        return cells, [_TITLES.get(key, key) for key in self.rows[0]]

    def _conclusion(self) -> list[str]:
        """Write the sentences under the table: the verdict, and what only one run has."""

        def named(verdict: Verdict) -> list[str]:
            return [printable(row["name"]) for row in self.rows if row["verdict"] == verdict]

        lines = []
        if differing := named("differ"):
            lines.append(f"The runs differ in {listed(differing)}.")
        if unsure := named("unsure"):
            lines.append(f"The runs cannot be judged in {listed(unsure)}: see the flags.")
        if shifts := [row["unseen_shift"] for row in self.rows if row["verdict"] == "agree"]:
            rest = "Elsewhere no difference shows" if lines else "The runs agree"
            lines.append(
                f"{rest}, though a shift of up to {max(shifts):.2g} sd could have gone unseen."
            )
        return lines + list(map(printable, unmatched_notes(self.unmatched, most=None)))

    def to_latex(self, *, style: Style = "errors") -> str:
        """The same table as a `tabular`, which is alike in every style."""
        cells, header = self._cells()
        return latex_tabular([list(map(latex_text, row)) for row in cells], header)

    def to_markdown(self, *, style: Style = "errors") -> str:
        """The same table in Markdown, with the verdict under it."""
        cells, header = self._cells()
        table = markdown_grid([list(map(markdown_text, row)) for row in cells], header)
        return "\n\n".join([table, *map(markdown_text, self._conclusion())])

    def __repr__(self) -> str:
        lines = (textwrap.fill(line, 100) for line in self._conclusion())
        return "\n".join([super().__repr__(), "", *lines])

    def _repr_html_(self) -> str | None:
        table, text = super()._repr_html_(), html.escape(" ".join(self._conclusion()))
        return table and f'{table}<p class="tex2jax_ignore mathjax_ignore">{text}</p>'


def _rows(name: str, comparison: Comparison) -> Iterator[Row]:
    keys = ["js", "js_mcse", "overlap", "overlap_mcse", "pvalue", "_shift_mcse", "status"]
    keys[5:5] = [] if comparison.shift is None else ["shift", "scale"]
    columns = [fetch(getattr(comparison, key)).ravel().tolist() for key in keys]
    names = element_names(name, comparison.batch_shape, comparison._coords)
    for element, *values in zip(names, *columns, strict=True):
        yield {"name": element, "verdict": "unsure", **dict(zip(keys, values, strict=True))}


def comparison_table(
    named: Sequence[tuple[str, Comparison]], variables: Variables
) -> ComparisonTable:
    """Judge named comparisons, and tabulate them with those that differ most first.

    Rows without flags are tested together by Holm's rule. A flagged row is "unsure" unless its
    p-value is very small. `variables` chooses the rows; None takes them all.
    """
    every = {row["name"]: row for entry in named for row in _rows(*entry)}
    rows = [every[name] for name in chosen_names(list(every), variables)]
    judged = [row for row in rows if not row["status"] & ~Status.CONSTANT.value]
    # Holm's step-down rule: the chance of any false alarm is at most the level.
    found = True
    for done, row in enumerate(sorted(judged, key=itemgetter("pvalue"))):
        found &= row["pvalue"] <= _LEVEL / (len(judged) - done)
        row["verdict"] = "differ" if found else "agree"
    for row in rows:
        if row["verdict"] == "unsure" and row["pvalue"] < _CLEAR / len(rows):
            row["verdict"] = "differ"
    normal_score = NormalDist().inv_cdf
    reach = normal_score(1 - _LEVEL / 2 / max(len(judged), 1)) + normal_score(_POWER)
    for row in rows:
        row["unseen_shift"] = _COST_OF_BREADTH * reach * row.pop("_shift_mcse")
        row["status"] = Status(row.pop("status")).names
    rows.sort(
        key=lambda row: (
            row["verdict"] != "differ",
            math.isnan(row["js"]),
            -row["js"],
            row["pvalue"],
        )
    )
    verdicts = {row["verdict"] for row in rows}
    verdict: Verdict = (
        "differ" if "differ" in verdicts else "unsure" if "unsure" in verdicts else "agree"
    )
    return ComparisonTable(rows, 1 - _LEVEL, (), verdict, named[0][1]._unmatched)
