"""A run as a table of scalar columns, from which pairs and joint densities are fitted."""

from jaxkde._columns.columns import Column, Columns, fit_columns
from jaxkde._columns.rows import FOLDS, SAMPLED_ROWS, TIME_BLOCKS, Rows, flat_rows

__all__ = [
    "FOLDS",
    "SAMPLED_ROWS",
    "TIME_BLOCKS",
    "Column",
    "Columns",
    "Rows",
    "fit_columns",
    "flat_rows",
]
