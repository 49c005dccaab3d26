"""Tables for a paper or a report, in LaTeX and Markdown. Users' names stay text in both."""

import re
from collections.abc import Iterable, Sequence

from jaxkde._inputs import without_dollars
from jaxkde._tables.latex import as_label, latex_text
from jaxkde._tables.naming import printable
from jaxkde._tables.rounding import Quote

Entry = tuple[str, str | None, Sequence[Quote | None]]  # a name, a label, and each run's quote


def markdown_text(name: str) -> str:
    """Escape a name so that Markdown shows it as it is."""
    return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", printable(name))


def _label(name: str, label: str | None) -> str | None:
    """Return a row's label as safe mathematics, or None.

    Without a usable label, a name that has mathematics between dollar signs serves as one.
    """
    return as_label(label) or as_label(without_dollars(name) if name.count("$") % 2 == 0 else None)


def latex_tabular(rows: Iterable[Sequence[str]], header: Sequence[str]) -> str:
    """Lay out a `tabular`. The cells must be LaTeX already, while the header is escaped here."""

    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    return "\n".join(
        [
            r"{\renewcommand{\arraystretch}{1.3}",
            rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}",
            r"\hline",
            line(map(latex_text, header)),
            r"\hline",
            *map(line, rows),
            r"\hline",
            r"\end{tabular}}",
        ]
    )


def latex_table(entries: Sequence[Entry], header: Sequence[str]) -> str:
    """Write a `tabular` with a row for each entry, and a column of quotes for each run."""

    def row(name: str, label: str | None, quotes: Sequence[Quote | None]) -> list[str]:
        first = f"${sound}$" if (sound := _label(name, label)) else latex_text(name)
        cells = ("" if q is None else f"${q.latex()}$" if q.relation else "---" for q in quotes)
        return [first, *cells]

    return latex_tabular((row(*entry) for entry in entries), header)


def markdown_grid(rows: Iterable[Sequence[str]], header: Sequence[str]) -> str:
    """Lay out a Markdown table. The cells must be Markdown already, while the header is escaped."""
    lines = [list(map(markdown_text, header)), ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def markdown_table(entries: Sequence[Entry], header: Sequence[str]) -> str:
    """Write a Markdown table with a row for each entry, and a column of quotes for each run."""

    def row(name: str, label: str | None, quotes: Sequence[Quote | None]) -> list[str]:
        sound = _label(name, label)
        first = f"${sound}$" if sound and not re.search("[|<]", sound) else markdown_text(name)
        cells = ("" if q is None else q.text() if q.relation else "\N{EM DASH}" for q in quotes)
        return [first, *cells]

    return markdown_grid((row(*entry) for entry in entries), header)
