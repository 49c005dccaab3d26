"""Models' evidence as a table, with Bayes factors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from jaxkde._base import Status
from jaxkde._evidence import Evidence, advice_on_evidence
from jaxkde._tables.latex import latex_text
from jaxkde._tables.markup import latex_tabular, markdown_grid, markdown_text
from jaxkde._tables.naming import printable
from jaxkde._tables.rounding import Style
from jaxkde._tables.tables import Row, Table

_FIGURES = "log_z", "mcse", "log_bayes_factor", "log_bayes_factor_mcse"


@dataclass(frozen=True, repr=False)
class EvidenceTable(Table):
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

    def to_latex(self, *, style: Style = "errors") -> str:
        """The same table as a `tabular`, which is alike in every style."""
        cells, header = self._cells()
        return latex_tabular([list(map(latex_text, row)) for row in cells], header)

    def to_markdown(self, *, style: Style = "errors") -> str:
        """The same table in Markdown."""
        cells, header = self._cells()
        return markdown_grid([list(map(markdown_text, row)) for row in cells], header)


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
