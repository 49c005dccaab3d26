"""Tables in LaTeX and Markdown, in which users' names stay text."""

import itertools
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache

from jaxkde._core.status import printable
from jaxkde._report.rounding import Quote

# Names as LaTeX text, and labels as LaTeX mathematics, which compile with no package. A label may
# come from a stranger's file. So it is parsed, and only known commands of mathematics pass.

_ESCAPES = {
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",  # after a line's end, a bracket or a star would be read as its option
    "]": "{]}",
    "*": "{*}",
}
_NEEDS_T1 = re.compile(r"\\(k|th|dh|dj|ng|guil\w+|quote\w+base)\b", re.IGNORECASE)
_GREEK = """
    alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau
    upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega
""".split()
_SIGNS = dict(
    zip(
        "\xb1\xd7\xb7\u2212\u221e\u2202\u210f\u2113\u2299\u2248\u2264\u2265\xb0",
        r"\pm \times \cdot - \infty \partial \hbar \ell \odot \approx \leq \geq {}^\circ".split(),
        strict=True,
    )
)
_SYMBOLS = (
    _GREEK
    + r"""
    varepsilon vartheta varpi varrho varsigma varphi ell hbar infty partial nabla prime odot
    oplus otimes star ast circ bullet dagger perp parallel times cdot pm mp div sim simeq approx
    propto equiv neq ne leq le geq ge ll gg in to rightarrow leftarrow uparrow downarrow langle
    rangle mid vert Vert lbrace rbrace sum prod int ldots cdots dots log ln lg exp sin cos tan
    sinh cosh tanh arcsin arccos arctan min max det Re Im top quad qquad rm it bf cal sf tt
    displaystyle textstyle scriptstyle , ; : ! % & # _ $ { } |
""".split()
)
_WITH_ARGUMENT = """
    mathrm mathit mathbf mathsf mathtt mathcal ensuremath sqrt hat widehat bar overline
    underline tilde widetilde vec dot ddot check
""".split()
_SINGLE = _GREEK + "odot circ star ast ell prime infty perp pm mathrm mathbf mathcal mathit".split()
_ARGUMENTS = dict.fromkeys([*_SYMBOLS, " "], 0) | dict.fromkeys(_WITH_ARGUMENT, 1) | {"frac": 2}
# Commands that need a package, or that leave mathematics mode, and their plain substitutes.
_PLAINER = dict.fromkeys(("text", "textrm", "mbox", "operatorname"), "mathrm") | dict.fromkeys(
    ("boldsymbol", "bm", "mathbb"), "mathbf"
)
_TOKEN = re.compile(r"\\[a-zA-Z]+|\\.|\S")
_LONGEST = 400  # characters of a label


def _as_mathematics(character: str) -> str | None:
    """Return the LaTeX for a Greek letter, a sign, a subscript or a superscript, or else None."""
    plain, form = unicodedata.normalize("NFKC", character), unicodedata.decomposition(character)
    if character in _SIGNS:
        return _SIGNS[character]
    if form.startswith(("<sub>", "<super>")) and (plain.isascii() and plain.isalnum()):
        return ("_" if form.startswith("<sub>") else "^") + plain[0]
    greek = re.fullmatch(
        r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)", unicodedata.name(plain[0], "")
    )
    word = greek[2].replace("LAMDA", "LAMBDA").lower() if greek else ""
    word = word.capitalize() if greek and greek[1] == "CAPITAL" else word
    return f"\\{word}" if word in _GREEK else None


@cache
def _as_text(character: str) -> str:
    """Return one character as LaTeX text. A letter that plain LaTeX cannot build stays as it is."""
    from pylatexenc.latexencode import unicode_to_latex

    name = unicodedata.name(character, "")
    is_usual_latin = name.startswith("LATIN") and character < "\u0180" and "H WITH" not in name
    if character in _ESCAPES or character == '"':
        return _ESCAPES.get(character, character)
    if character.isascii() or is_usual_latin or name.endswith(("DASH", "QUOTATION MARK")):
        text = unicode_to_latex(
            character, replacement_latex_protection="braces-after-macro", unknown_char_warning=False
        )
        return rf"{{\fontencoding{{T1}}\selectfont{text}}}" if _NEEDS_T1.match(text) else str(text)
    is_letter = unicodedata.category(character)[0] in "LMN"
    return character if is_letter else rf"\textless{{}}U+{ord(character):04X}\textgreater{{}}"


def latex_text(name: str) -> str:
    """Escape a name as LaTeX text. A symbol that LaTeX lacks is shown by its code point."""
    parts: list[str] = []
    characters = unicodedata.normalize("NFC", printable(name))
    for in_mathematics, run in itertools.groupby(characters, lambda c: bool(_as_mathematics(c))):
        if not in_mathematics:
            parts += map(_as_text, run)
            continue
        text = "".join(str(_as_mathematics(character)) + " " for character in run)
        text = re.sub(r"([_^])\w( \1\w)+", lambda m: f"{m[1]}{{{re.sub('[_^ ]', '', m[0])}}}", text)
        text = re.sub(r" (?=[\\_^]|$)", "", text)
        parts.append(
            f"${text if is_sound(text) else text.replace('_', '{}_').replace('^', '{}^')}$"
        )
    return re.sub(r"-(?=-)|[!?](?=`)", r"\g<0>{}", "".join(parts))  # or they would be ligatures


def _atom(tokens: list[str], as_argument: bool = False) -> None:
    """Parse a character, a group, or a command with its arguments, off the end of `tokens`.

    The tokens are in reverse order. Anything that is not allowed raises `KeyError`.
    """
    token = tokens.pop()
    if token == "{":
        _formula(tokens, "}")
    elif token == r"\left" and not as_argument:
        _delimiter(tokens)
        _formula(tokens, r"\right")
        _delimiter(tokens)
    elif token.startswith("\\"):
        count = _ARGUMENTS[token[1:]]
        if as_argument and token[1:] not in _SINGLE:
            raise KeyError(token)  # it would need braces around it
        if token == r"\sqrt" and tokens[-1] == "[":
            raise KeyError(token)
        for _ in range(count):
            if tokens[-1].startswith(r"\math"):
                raise KeyError(token)
            _atom(tokens, as_argument=True)
    elif token in "}_^$%&#" or (as_argument and token in "'~"):
        raise KeyError(token)


def _delimiter(tokens: list[str]) -> None:
    if tokens.pop() not in (*"()[]|.", r"\{", r"\}", r"\|", r"\langle", r"\rangle"):
        raise KeyError


def _formula(tokens: list[str], closer: str) -> None:
    """Parse atoms, with their subscripts and superscripts, up to and including `closer`."""
    scripts: list[str] = []  # an atom may have one of each kind
    while tokens[-1] != closer:
        if tokens[-1] not in ("_", "^", "'"):
            scripts = []
            _atom(tokens)
            continue
        script = tokens.pop()
        after_prime = scripts[-1:] == ["'"]
        raised = "^" in scripts or ("'" in scripts and not after_prime)
        if "_" in scripts if script == "_" else raised:
            raise KeyError(script)
        scripts.append(script)
        if script != "'":
            _atom(tokens, as_argument=True)
    tokens.pop()


def is_sound(label: str) -> bool:
    """Test whether a label is well-formed mathematics that uses only the known commands."""
    if not (label.strip() and label.isascii() and label.isprintable() and len(label) < _LONGEST):
        return False
    try:
        _formula(["end", *_TOKEN.findall(label)[::-1]], "end")
    except (KeyError, IndexError, RecursionError):
        return False
    return True


def as_label(label: str | None) -> str | None:
    """Return a label as mathematics that is safe between dollar signs in a cell, or else None."""
    text = "".join(c if c.isascii() else f"{_as_mathematics(c) or c} " for c in label or "")
    text = re.sub(r"\\([a-zA-Z]+)", lambda m: "\\" + _PLAINER.get(m[1], m[1]), text)
    return text if is_sound(text) else None


_LONG_TITLE = 20  # characters
Entry = tuple[str, str | None, Sequence[Quote | None]]  # a name, a label, and each run's quote


def markdown_text(name: str) -> str:
    """Escape a name so that Markdown shows it as it is."""
    return re.sub(r"([\\`*_\[\]<>|$&~])", r"\\\1", printable(name))


def _marked(cell: str, quote: Quote) -> str:
    return f"{cell} ({quote.marks})" if quote.marks else cell


def latex_tabular(
    rows: Iterable[Sequence[str]], header: Sequence[str], notes: Sequence[str] = ()
) -> str:
    """Lay out a `tabular`. The cells must be LaTeX already, while the header is escaped here."""

    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    def title(text: str) -> str:
        is_long = len(text) > _LONG_TITLE  # It would push a table off the page.
        return (
            rf"\parbox[b]{{7em}}{{\centering {latex_text(text)}}}" if is_long else latex_text(text)
        )

    return "\n".join(
        [
            r"{\renewcommand{\arraystretch}{1.3}",
            rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}",
            r"\hline",
            line(map(title, header)),
            r"\hline",
            *map(line, rows),
            r"\hline",
            *(
                line([rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {latex_text(part)}}}"])
                for note in notes
                for part in textwrap.wrap(note, 72)
            ),
            r"\end{tabular}}",
        ]
    )


def latex_table(entries: Sequence[Entry], header: Sequence[str], notes: Sequence[str]) -> str:
    """Write a `tabular` with a row for each entry, and a column of quotes for each run."""

    def row(name: str, label: str | None, quotes: Sequence[Quote | None]) -> list[str]:
        first = f"${sound}$" if (sound := as_label(label)) else latex_text(name)
        cells = (
            "" if q is None else _marked(f"${q.latex()}$" if q.relation else "---", q)
            for q in quotes
        )
        return [first, *cells]

    return latex_tabular((row(*entry) for entry in entries), header, notes)


def markdown_grid(rows: Iterable[Sequence[str]], header: Sequence[str]) -> str:
    """Lay out a Markdown table. The cells must be Markdown already, while the header is escaped."""
    lines = [list(map(markdown_text, header)), ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def markdown_table(entries: Sequence[Entry], header: Sequence[str]) -> str:
    """Write a Markdown table with a row for each entry, and a column of quotes for each run."""

    def row(name: str, label: str | None, quotes: Sequence[Quote | None]) -> list[str]:
        sound = as_label(label)
        first = f"${sound}$" if sound and not re.search("[|<]", sound) else markdown_text(name)
        cells = (
            "" if q is None else _marked(q.text() if q.relation else "\N{EM DASH}", q)
            for q in quotes
        )
        return [first, *cells]

    return markdown_grid((row(*entry) for entry in entries), header)
