"""The tables that `summary` returns: of densities, of models' evidence, and of comparisons."""

import html
import itertools
import math
import string
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from statistics import NormalDist
from typing import Literal, NamedTuple, TypeAlias

from tabulate import tabulate

from jaxkde._core.placement import fetch
from jaxkde._core.status import ADVICE, Status, printable
from jaxkde._core.types import Foreign, PyTree
from jaxkde._inputs.frames import without_dollars
from jaxkde._inputs.names import Variables, chosen_names, element_names, listed
from jaxkde._joint.evidence import Evidence, advice_on_evidence
from jaxkde._report.compare import Comparison, Unmatched, unmatched_notes
from jaxkde._report.markup import (
    Entry,
    latex_table,
    latex_tabular,
    latex_text,
    markdown_grid,
    markdown_table,
    markdown_text,
)
from jaxkde._report.rounding import (
    Centre,
    Quote,
    Style,
    checked_style,
    position,
    probability_text,
    to_its_error,
)
from jaxkde._report.runs import named_apart

Row: TypeAlias = dict[str, PyTree]

_POSITIONS = ("mean", "sd", "median", "mode", "hdi_low", "hdi_high", "low", "high")
# These columns come last, in this order, and are left out if they hold no number.
_CHECKS = "p_above p_inside p_mcse mean_mcse h ess ess_bulk ess_tail gain r_hat status".split()
# These flags describe a distribution, and cast no doubt on its numbers.
_NO_DOUBT = "CONSTANT", "DISCRETE", "POINT_MASS"
_EXPORTED_CHECKS = {
    "mean_mcse": "MCSE of mean",
    "ess_bulk": "Bulk ESS",
    "ess_tail": "Tail ESS",
    "r_hat": "R-hat",
}
_FORMATS = {"r_hat": ".2f", "h": ".3g", "gain": ".3g", "mean_mcse": ".2g", "p_mcse": ".2g"}


def laid_out_table(
    rows: Sequence[Sequence[str]], header: Sequence[str], style: str = "simple"
) -> str:
    """Lay out cells with `tabulate`, with text aligned left and figures right.

    The `"html"` style escapes every cell.
    """
    align = [
        "left" if name in ("name", "run", "verdict", "status", "") else "right" for name in header
    ]
    return str(tabulate(rows, header, tablefmt=style, disable_numparse=True, colalign=align))


class RowDetail(NamedTuple):
    """What a `Table` needs to print a row, beyond the figures that the row shows the user."""

    label: str | None
    quote: Quote | None
    widths: dict[str, float]  # the kernel's width near each of the row's positions, for rounding
    title: str | None = None  # the user's own text, in place of the name
    # The last four are missing from a table of format 3 or older.
    errors: dict[str, float] | None = None  # of the row's positions; they overrule `widths`
    interval: Quote | None = None
    is_fixed: bool = False  # by a constraint, so that a paper has no use for the row
    event: str | None = None  # whose probability the row gives, such as "> 0"
    divergences: int | None = None  # of its run, if the sampler recorded them
    lesser: tuple[tuple[Quote, Quote], ...] = ()  # `quote` and `interval` at each lesser mass


def _cell(row: Row, detail: RowDetail, key: str) -> str:
    """Format one value of a row."""
    value = row.get(key, math.nan)
    if key in ("name", "run", "status"):
        return ", ".join(value) or "ok" if key == "status" else printable(value)
    if key in ("mean", "sd") and math.isfinite(value) and row.get("mean_mcse") == math.inf:
        return "unknown"
    if key in (detail.errors or {}):
        return to_its_error(value, (detail.errors or {})[key])
    if key in _POSITIONS or math.isnan(value):
        return position(value, detail.widths.get(key, float(row["h"])))
    if key in ("p_above", "p_inside"):
        return probability_text(value, row["p_mcse"])
    return format(value, _FORMATS.get(key, ".0f"))


def _probability(row: Row, detail: RowDetail) -> Quote | None:
    """The probability that a row gives for its reference, as a paper would quote it."""
    if detail.event is None:
        return None
    key = "p_above" if detail.event.startswith(">") else "p_inside"
    relation, _, value = _cell(row, detail, key).rpartition(" ")
    return Quote("") if value == "-" else Quote(relation or "=", value)


@dataclass(frozen=True, repr=False)
class Table:
    """What `summary` returns. It prints itself, and `pandas.DataFrame(table.rows)` converts it.

    Attributes:
        rows: a dict for each scalar variable: `name`, `h`, `ess`, `r_hat` and `status` (a list of
            flag names). A density adds `mean`, `sd`, `median`, `mode`, `hdi_low`, `hdi_high`,
            the equal tails' `low` and `high`, `mean_mcse`, `ess_bulk` and `ess_tail`. The last two
            and `r_hat` are ArviZ's; from a result they are estimated from its binned draws. Several
            runs add `run`, gradients add `gain`, and a reference adds `p_above` or `p_inside`, and
            `p_mcse`.
        prob: the mass of the intervals.
    """

    rows: list[Row]
    prob: float
    _details: tuple[RowDetail, ...] = ()  # for each row; a pickle of format 0 has none
    _centre: Centre = field(default="median", kw_only=True)
    _lesser: tuple[float, ...] = field(default=(), kw_only=True)  # any other masses, rising
    _shows_bandwidth: bool = field(default=False, kw_only=True)

    def _printed_keys(self) -> list[str]:
        """The columns to print. Our `h` and `ess` are shown only if a bandwidth was the point."""
        keys = list(dict.fromkeys(key for row in self.rows for key in row))
        has_usual_checks = all(
            not math.isnan(row.get("mean_mcse", math.nan)) for row in self.rows if row["h"] > 0
        )
        hidden = (
            ["h", "ess"]
            if "mean" in keys and has_usual_checks and not self._shows_bandwidth
            else []
        )
        hidden += [
            key
            for key in ("mean_mcse", "p_mcse", "ess_bulk", "ess_tail", "r_hat")
            if all(math.isnan(row.get(key, math.nan)) for row in self.rows)
        ]
        first: list[str] = [
            key for key in ("name", "run", "chains", "draws", "mean", "sd") if key in keys
        ]
        first += [key for key in (self._centre, *self._interval_titles()) if key in keys]
        return first + [key for key in _CHECKS if key in keys and key not in hidden]

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        """Return the formatted cells, row by row, and the header."""
        keys = self._printed_keys()
        titles = self._interval_titles()
        cells = [[_cell(*row, key) for key in keys] for row in self._detailed()]
        return cells, [titles.get(key, key) for key in keys]

    def _detailed(self) -> Iterator[tuple[Row, RowDetail]]:
        return zip(
            self.rows, self._details or itertools.repeat(RowDetail(None, None, {})), strict=False
        )

    def _header(self, runs: list[str], style: Style, extra: list[str]) -> list[str]:
        """Name the columns for a paper: each run's intervals, and then the `extra` ones."""
        point, kind = (
            ("Median", "equal-tailed interval") if self._centre == "median" else ("Mode", "HDI")
        )
        quotes = (own.interval if style == "interval" else own.quote for own in self._details)
        relations = {quote.relation[:1] for quote in quotes if quote}
        kind += " or one-tailed limit" * bool(relations & {"<", ">"})
        kind += " or highest-density region" * ("i" in relations and self._centre == "median")
        form = "{} [{:g}% {}]" if style == "interval" else "{}, {:g}% {}"
        header = ["Parameter"]
        for run in runs:
            start = f"{run}: {point.lower()}" if run else point
            header += [
                form.format(start, 100 * p, kind) for p in (*self._lesser, self.prob)
            ] + extra
        return header

    def _entries(self, style: Style, diagnostics: bool) -> tuple[list[Entry], list[str]]:
        """Return an entry for each scalar, with each run's quotes, and the header for them."""
        if not any(detail.quote for detail in self._details):
            raise ValueError(
                "only densities have limits to quote; pass draws or kde's result to summary"
            )
        if style == "interval" and not any(detail.interval for detail in self._details):
            raise ValueError(
                "a table from a jaxkde before 0.5 has no intervals; call summary again"
            )
        wanted = [pair for pair in self._detailed() if not pair[1].is_fixed] or [*self._detailed()]
        runs = list(dict.fromkeys(row.get("run", "") for row in self.rows))
        events = list(dict.fromkeys(detail.event for _, detail in wanted if detail.event))
        by_name: dict[str, dict[str, tuple[Row, RowDetail]]] = {}
        for row, detail in wanted:
            by_name.setdefault(row["name"], {})[row.get("run", "")] = row, detail

        extra = [f"P({events[0]})" if len(events) == 1 else "P"] * bool(events)
        extra, marks = extra + [*_EXPORTED_CHECKS.values()] * diagnostics, self._marks()

        def quotes(row: Row, detail: RowDetail) -> list[Quote | None]:
            pairs = *detail.lesser, (detail.quote, detail.interval)
            cells = [pair[style == "interval"] for pair in pairs]
            if cells[-1] and (
                own := ",".join(marks[name] for name in row["status"] if name in marks)
            ):
                cells[-1] = cells[-1]._replace(marks=own)
            if events:
                chance = _probability(row, detail)
                event = (detail.event or "") * (len(events) > 1)
                cells.append(chance and chance._replace(event=event))
            for key in _EXPORTED_CHECKS if diagnostics else ():
                is_known = math.isfinite(row.get(key, math.nan))
                cells.append(Quote("=", _cell(row, detail, key)) if is_known else Quote(""))
            return cells

        entries: list[Entry] = []
        absent: list[Quote | None] = [None] * (len(self._lesser) + 1 + len(extra))
        for name, own in by_name.items():
            details = [detail for _, detail in own.values()]
            label = next((detail.label for detail in details if detail.label), None)
            if (title := details[-1].title) and title.count("$") % 2 == 0:
                label = without_dollars(title) or label
            cells = [cell for run in runs for cell in (quotes(*own[run]) if run in own else absent)]
            entries.append((title or name, label, cells))
        return entries, self._header(runs, style, extra)

    def to_latex(self, *, style: Style = "errors", diagnostics: bool = False) -> str:
        """A `tabular` of quoted values and limits, with a column for each run. It needs no package.

        Args:
            style: `"errors"` gives a value with its distances to the interval's ends, or else a
                one-tailed limit or an interval for each mode. `"interval"` always gives
                `median [low, high]`. Either has a column for the probability of any reference.
            diagnostics: add the mean's Monte Carlo error, both ESS and R-hat. A flagged row is
                marked in any case, and a note says why.
        """
        return latex_table(
            *self._entries(checked_style(style), diagnostics), self._notes(diagnostics)
        )

    def to_markdown(self, *, style: Style = "errors", diagnostics: bool = False) -> str:
        """The same table as `to_latex`, in Markdown."""
        table = markdown_table(*self._entries(checked_style(style), diagnostics))
        return "\n\n".join([table, *map(markdown_text, self._notes(diagnostics))])

    def __repr__(self) -> str:
        return "\n".join([laid_out_table(*self._cells()), *self._divergences()])

    def _repr_html_(self) -> str:
        table = laid_out_table(*self._cells(), style="html")
        table += "".join(f"<p>{html.escape(line)}</p>" for line in self._divergences())
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}</div>'

    def _interval_titles(self) -> dict[str, str]:
        """The keys of the quoted intervals' ends, with their printed titles."""
        is_hdi = self._centre == "mode" or "low" not in self.rows[0]  # as in a table before 0.6
        titles = {}
        for mass in *self._lesser, self.prob:
            low, high = (
                "hdi_" * is_hdi + end + f"_{100 * mass:g}" * (mass != self.prob)
                for end in ("low", "high")
            )
            tails = f"{50 * (1 - mass):g}%", f"{50 * (1 + mass):g}%"
            titles[low], titles[high] = (f"{100 * mass:g}% HDI from", "to") if is_hdi else tails
        return titles

    def _divergences(self) -> list[str]:
        """A sentence for each run whose sampler recorded its divergences."""
        counts = {row.get("run", ""): own.divergences for row, own in self._detailed()}
        return [
            f"Divergent transitions{f' in {printable(run)}' * bool(run)}: {count}."
            for run, count in counts.items()
            if count is not None
        ]

    def _notes(self, diagnostics: bool) -> list[str]:
        """What goes under an exported table: the meaning of its marks, and any divergences."""
        notes = [
            f"({mark}) Flagged {name}: {ADVICE[Status[name]].partition(';')[0]}."
            for name, mark in self._marks().items()
        ]
        has_any = any(own.divergences for own in self._details)
        return notes + self._divergences() * (diagnostics or has_any)

    def _marks(self) -> dict[str, str]:
        """A letter for each flag that casts doubt on some row's numbers."""
        flags = (name for row in self.rows for name in row["status"] if name not in _NO_DOUBT)
        return dict(zip(dict.fromkeys(flags), string.ascii_lowercase, strict=False))


class _PlainTable(Table):
    """A table that is exported as it is printed, with no quotes and alike in every style."""

    def to_latex(self, *, style: Style = "errors", diagnostics: bool = False) -> str:
        """The same table as a `tabular`."""
        cells, header = self._cells()
        return latex_tabular([list(map(latex_text, row)) for row in cells], header)

    def to_markdown(self, *, style: Style = "errors", diagnostics: bool = False) -> str:
        """The same table in Markdown."""
        cells, header = self._cells()
        return markdown_grid([list(map(markdown_text, row)) for row in cells], header)


_FIGURES = "log_z", "mcse", "log_bayes_factor", "log_bayes_factor_mcse"


@dataclass(frozen=True, repr=False)
class EvidenceTable(_PlainTable):
    """What `summary` returns for a dict of `Evidence`, with the best model first.

    Attributes:
        rows: a dict for each model: `name`, `log_z`, `mcse`, `status`, and its `log_bayes_factor`
            against the best, with `log_bayes_factor_mcse`.
    """

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        cells = [
            [
                printable(row["name"]),
                *(f"{row[key]:.3f}" for key in _FIGURES),
                ", ".join(row["status"]) or "ok",
            ]
            for row in self.rows
        ]
        return cells, ["name", "log Z", "±", "log Bayes factor", "±", "status"]

    def __repr__(self) -> str:
        flags = Status(sum({Status[name] for row in self.rows for name in row["status"]}))
        return "\n".join([super().__repr__(), *advice_on_evidence(flags)])


def evidence_table(named: Sequence[tuple[str, Evidence]]) -> EvidenceTable:
    """Rank named models by their evidence, with each one's log Bayes factor against the best."""
    ranked = sorted(named, key=lambda entry: (math.isnan(entry[1].log_z), -float(entry[1].log_z)))
    best = ranked[0][1]

    def row(name: str, own: Evidence) -> Row:
        error = 0.0 if own is best else math.hypot(own.mcse, best.mcse)
        figures = float(own.log_z), float(own.mcse), float(own.log_z) - float(best.log_z), error
        return {
            "name": name,
            **dict(zip(_FIGURES, figures, strict=True)),
            "status": Status(int(own.status)).names,
        }

    return EvidenceTable([row(*entry) for entry in ranked], math.nan)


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
class ComparisonTable(_PlainTable):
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

    def to_markdown(self, *, style: Style = "errors", diagnostics: bool = False) -> str:
        """The same table in Markdown, with the verdict under it."""
        return "\n\n".join([super().to_markdown(), *map(markdown_text, self._conclusion())])

    def __repr__(self) -> str:
        lines = (textwrap.fill(line, 100) for line in self._conclusion())
        return "\n".join([super().__repr__(), "", *lines])

    def _repr_html_(self) -> str:
        table, text = super()._repr_html_(), html.escape(" ".join(self._conclusion()))
        return f'{table}<p class="tex2jax_ignore mathjax_ignore">{text}</p>'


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
    every = {row["name"]: row for entry in named_apart(named) for row in _rows(*entry)}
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
