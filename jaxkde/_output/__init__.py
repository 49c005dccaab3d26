"""What is made from results: tables, priors and Bayes factors."""

from jaxkde._output.naming import as_results, element_labels, named_results, printable
from jaxkde._output.rounding import position
from jaxkde._output.tables import Table, summary, text_table
from jaxkde._output.uses import Ratio, savage_dickey, to_numpyro

__all__ = [
    "Ratio",
    "Table",
    "as_results",
    "element_labels",
    "named_results",
    "position",
    "printable",
    "savage_dickey",
    "summary",
    "text_table",
    "to_numpyro",
]
