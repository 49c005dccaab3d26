"""`use_in_arviz`, which makes ArviZ ask jaxkde for its densities."""

import importlib.metadata
import re
import sys
from contextlib import AbstractContextManager, ExitStack
from typing import Unpack

from jaxkde._arviz.options import checked_options
from jaxkde._base import require
from jaxkde._fitting import DensityOptions

# The supported versions of arviz-stats. 1.3 is the oldest that we test.
_OLDEST, _TOO_NEW = (1, 3), (2, 0)


def _check_version() -> None:
    try:
        version = importlib.metadata.version("arviz-stats")
    except importlib.metadata.PackageNotFoundError:
        version = None
    if not version or not _OLDEST <= tuple(map(int, re.findall(r"\d+", version)[:2])) < _TOO_NEW:
        found = f"arviz-stats is {version}" if version else "arviz-stats is not installed"
        raise ImportError(
            f"use_in_arviz needs ArviZ 1.3 or a later 1.x, and so Python 3.12 or later, but "
            f"{found}; install jaxkde's 'arviz' extra (in a clone: pip install '.[arviz]')"
        )
    plots = sys.modules.get("arviz")
    if plots is not None and plots.__version__.startswith("0."):
        raise ImportError(
            f"ArviZ {plots.__version__} cannot take another library's curves; upgrade it with "
            "jaxkde's 'arviz' extra (in a clone: pip install '.[arviz]')"
        )


def use_in_arviz(**options: Unpack[DensityOptions]) -> AbstractContextManager[object]:
    """From now on, ArviZ's plots draw jaxkde's curves and contours.

    Its mode and its multimodal HDI follow them. The flags of a figure come as one warning.

    Args:
        **options: those of `kde`, but for weights and axes. Each may be a dict by variable name.
            `bounds` is `"auto"` for every variable that is given none.

    Returns:
        A context manager, at the end of which ArviZ goes back to what it had.

    Raises:
        ImportError: if ArviZ is missing, or is not of a version that can take our curves.
    """
    checked = checked_options(options)
    _check_version()
    from jaxkde._arviz.stats import stats_module

    settings, undo = require("arviz_base", "arviz").rcParams, ExitStack()
    undo.callback(settings.__setitem__, "stats.module", settings["stats.module"])
    settings["stats.module"] = stats_module(checked)
    return undo
