"""Keeps the pickles of release 0.1 loading. They name that release's private modules.

A class that has only moved is found under its old name. One whose fields have changed is
replaced by a function, which pickle calls with the old fields.
"""

import sys
from collections.abc import Callable
from types import ModuleType

from jax import Array

from jaxkde._api import Density, Selection, Stream, StreamLayout
from jaxkde._base import JaxKDEError, JaxKDEWarning, Status
from jaxkde._density import Curve
from jaxkde._inputs import Run
from jaxkde._output import Ratio, Table
from jaxkde._summary import Bins, Grid, Plan, Tally


def _converted(convert: Callable[..., object]) -> type:
    """Pickle rebuilds a named tuple by `cls.__new__`, so the stand-in must be a class."""
    return type(convert.__name__, (), {"__new__": lambda _, *fields: convert(*fields)})


def _plan(
    grid: Grid,
    support: Array,
    extremes: Array,
    step: Array,
    rows: Array,
    _first_block: Array,
    _block_chain: Array,
    status: Array,
) -> Plan:
    return Plan(grid, support, extremes, step, rows, status)


def _prior_module(name: str) -> type:
    if name != "DensityDistribution":
        raise AttributeError(name)
    from jaxkde._output.prior import DensityDistribution  # imports NumPyro

    return DensityDistribution


_OLD_MODULES: dict[str, dict[str, object]] = {
    "_curve": {"Curve": Curve},
    "_grid": {"Grid": Grid},
    "_plan": {"Plan": _converted(_plan)},
    "_prior": {"__getattr__": _prior_module},
    "_results": {"Density": Density, "Selection": Selection},
    "_run": {"Run": Run},
    "_status": {"Status": Status, "JaxKDEError": JaxKDEError, "JaxKDEWarning": JaxKDEWarning},
    "_stream": {"Stream": Stream, "_Layout": StreamLayout},
    "_tables": {"Table": Table},
    "_tally": {"Tally": Tally, "Bins": Bins},
    "_uses": {"Ratio": Ratio},
}


def register_old_modules() -> None:
    for name, members in _OLD_MODULES.items():
        module = sys.modules[f"jaxkde.{name}"] = ModuleType(f"jaxkde.{name}")
        vars(module).update(members)
