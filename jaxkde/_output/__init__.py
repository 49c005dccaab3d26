"""What is made from results: tables, priors, Bayes factors and saved files."""

from jaxkde._output.bayes_factor import Ratio, numpyro_density, savage_dickey
from jaxkde._output.encoding import RECORDS
from jaxkde._output.naming import as_results, element_labels, named_results, printable
from jaxkde._output.priors import sample_prior, to_numpyro
from jaxkde._output.rounding import position, quote
from jaxkde._output.storage import load, save
from jaxkde._output.tables import Row, Table, run_names, summary, text_table

__all__ = [
    "RECORDS",
    "Ratio",
    "Row",
    "Table",
    "as_results",
    "element_labels",
    "load",
    "named_results",
    "numpyro_density",
    "position",
    "printable",
    "quote",
    "run_names",
    "sample_prior",
    "savage_dickey",
    "save",
    "summary",
    "text_table",
    "to_numpyro",
]
