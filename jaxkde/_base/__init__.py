"""Safe arithmetic, status flags, compilation and optional imports: what every layer uses."""

from jaxkde._base.broadcasting import as_columns, map_points
from jaxkde._base.numerics import (
    FAR,
    IQR_PER_SD,
    ahead,
    column_sums,
    decay,
    divide,
    fetch,
    is_traced,
    library_for,
    matmul,
    outer,
    pile,
    ramp,
    root,
    sorted_where,
    stretch,
    sums,
    take,
    wrap,
)
from jaxkde._base.optional import require
from jaxkde._base.progress import bar, with_progress
from jaxkde._base.staging import runner, stage
from jaxkde._base.status import ADVICE, NO_ESTIMATE, JaxKDEError, JaxKDEWarning, Status, flag, has
from jaxkde._base.types import Foreign, Numbers, PyTree

__all__ = [
    "ADVICE",
    "FAR",
    "IQR_PER_SD",
    "NO_ESTIMATE",
    "Foreign",
    "JaxKDEError",
    "JaxKDEWarning",
    "Numbers",
    "PyTree",
    "Status",
    "ahead",
    "as_columns",
    "bar",
    "column_sums",
    "decay",
    "divide",
    "fetch",
    "flag",
    "has",
    "is_traced",
    "library_for",
    "map_points",
    "matmul",
    "outer",
    "pile",
    "ramp",
    "require",
    "root",
    "runner",
    "sorted_where",
    "stage",
    "stretch",
    "sums",
    "take",
    "with_progress",
    "wrap",
]
