"""What is made from results: tables, priors and Bayes factors."""

from jaxkde._output.tables import (
    Table,
    as_results,
    named_results,
    position,
    printable,
    summary,
    text_table,
)
from jaxkde._output.uses import Ratio, savage_dickey, to_numpyro

__all__ = [
    "Ratio",
    "Table",
    "as_results",
    "named_results",
    "position",
    "printable",
    "savage_dickey",
    "summary",
    "text_table",
    "to_numpyro",
]
