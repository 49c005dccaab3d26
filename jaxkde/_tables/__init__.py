"""`summary` and the tables that it returns, as text, HTML, Markdown and LaTeX.

There is a table for densities (`tables`), for comparisons (`verdict`) and for models' evidence
(`models`). The plots also use this package to gather runs and to quote rounded values.
"""

from jaxkde._tables.chain_diagnostics import diagnostics_of
from jaxkde._tables.models import EvidenceTable, evidence_table
from jaxkde._tables.naming import named_comparisons, named_results, printable
from jaxkde._tables.reference import Reference, ReferenceOption, references_by_name
from jaxkde._tables.rounding import Centre, Quote, checked_centre, position, quote
from jaxkde._tables.runs import (
    Gathered,
    by_element,
    digests_of,
    gather_runs,
    looks_like_latex,
    run_names,
)
from jaxkde._tables.summary import summary
from jaxkde._tables.tables import Row, RowDetail, Table, text_table
from jaxkde._tables.verdict import ComparisonTable, comparison_table

__all__ = [
    "Centre",
    "ComparisonTable",
    "EvidenceTable",
    "Gathered",
    "Quote",
    "Reference",
    "ReferenceOption",
    "Row",
    "RowDetail",
    "Table",
    "by_element",
    "checked_centre",
    "comparison_table",
    "diagnostics_of",
    "digests_of",
    "evidence_table",
    "gather_runs",
    "looks_like_latex",
    "named_comparisons",
    "named_results",
    "position",
    "printable",
    "quote",
    "references_by_name",
    "run_names",
    "summary",
    "text_table",
]
