"""Tables for a paper or a report, in LaTeX and Markdown. Users' names stay text in both."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence

from jaxkde._output.naming import printable
from jaxkde._output.rounding import Quote

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",  # after a line's end, a bracket or a star would be read as its option
    "]": "{]}",
    "*": "{*}",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_CAPITALS = {
    "GAMMA",
    "DELTA",
    "THETA",
    "LAMDA",
    "XI",
    "PI",
    "SIGMA",
    "UPSILON",
    "PHI",
    "PSI",
    "OMEGA",
}
# A label comes from a file, and must not make someone's LaTeX run read or write others.
_UNSAFE = re.compile(
    r"\\(input|include|open|read|write|def|let|csname|catcode|immediate|end|begin)|\^\^"
)

Entry = tuple[str, str | None, Sequence[Quote | None]]  # a name, a label, and each run's quote


def _latex_character(character: str) -> str:
    greek = _GREEK.fullmatch(unicodedata.name(character, ""))
    if greek and (greek[2] in _CAPITALS if greek[1] == "CAPITAL" else greek[2] != "OMICRON"):
        word = greek[2].replace("LAMDA", "LAMBDA").lower()
        return f"$\\{word.capitalize() if greek[1] == 'CAPITAL' else word}$"
    return _LATEX.get(character, character)


def latex_text(name: str) -> str:
    return "".join(map(_latex_character, printable(name)))


def markdown_text(name: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", printable(name))


def is_sound(label: str) -> bool:
    """Whether a label can stand between dollar signs in a table's cell."""
    bare = re.sub(r"\\[{}%&#$_]", "", label)
    depths = list(itertools.accumulate((c == "{") - (c == "}") for c in bare))
    balanced = bool(depths) and min(depths) >= 0 and depths[-1] == 0
    stray = re.search(r"[$%&#]|\\\\|[\\_^]\s*$", bare)
    return balanced and label.isprintable() and not stray and not _UNSAFE.search(label)


def latex_table(entries: Sequence[Entry], header: Sequence[str]) -> str:
    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    def row(name: str, label: str | None, quotes: Sequence[Quote | None]) -> str:
        first = f"${label}$" if label and is_sound(label) else latex_text(name)
        return line(
            [
                first,
                *("" if q is None else f"${q.latex()}$" if q.relation else "---" for q in quotes),
            ]
        )

    return "\n".join(
        [
            r"{\renewcommand{\arraystretch}{1.3}",
            rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}",
            r"\hline",
            line(map(latex_text, header)),
            r"\hline",
            *(row(*entry) for entry in entries),
            r"\hline",
            r"\end{tabular}}",
        ]
    )


def markdown_table(entries: Sequence[Entry], header: Sequence[str]) -> str:
    def row(name: str, label: str | None, quotes: Sequence[Quote | None]) -> list[str]:
        first = (
            f"${label}$"
            if label and is_sound(label) and not re.search("[|<]", label)
            else markdown_text(name)
        )
        return [
            first,
            *("" if q is None else q.text() if q.relation else "\N{EM DASH}" for q in quotes),
        ]

    rows = [
        list(map(markdown_text, header)),
        ["---"] * len(header),
        *(row(*entry) for entry in entries),
    ]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in rows)
