"""What is made from results: tables, priors, Bayes factors and saved files."""

from jaxkde._output.bayes_factor import Ratio, numpyro_density, savage_dickey
from jaxkde._output.encoding import RECORDS
from jaxkde._output.naming import named_comparisons, named_results, printable
from jaxkde._output.priors import sample_prior, to_numpyro
from jaxkde._output.rounding import Centre, checked_centre, position, quote
from jaxkde._output.runs import by_element, gather_runs, looks_like_latex, readouts_of, run_names
from jaxkde._output.storage import load, save
from jaxkde._output.summary import summary
from jaxkde._output.tables import Row, Table, text_table
from jaxkde._output.verdict import comparison_table

__all__ = [
    "RECORDS",
    "Centre",
    "Ratio",
    "Row",
    "Table",
    "by_element",
    "checked_centre",
    "comparison_table",
    "gather_runs",
    "load",
    "looks_like_latex",
    "named_comparisons",
    "named_results",
    "numpyro_density",
    "position",
    "printable",
    "quote",
    "readouts_of",
    "run_names",
    "sample_prior",
    "savage_dickey",
    "save",
    "summary",
    "text_table",
    "to_numpyro",
]
