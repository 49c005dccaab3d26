"""Keeps the pickles of earlier releases loading. They name those releases' private modules.

A class that has only moved is found under its old name. One whose fields have changed is
replaced by a function, which pickle calls with the old fields.
"""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._binning.coordinate import Coordinate
from jaxkde._binning.grid import Grid
from jaxkde._binning.plan import Plan
from jaxkde._core.numerics import divide
from jaxkde._core.status import JaxKDEError, JaxKDEWarning, Status
from jaxkde._density.assembly import moments
from jaxkde._density.curve import Curve
from jaxkde._density.tails import kernel_tail, sides, towards_each_end
from jaxkde._files.saving import RECORDS
from jaxkde._fitting.kde import kde, select_bandwidth
from jaxkde._fitting.quantities import autocorr_time, kernel_autocorr_time, objective, zeta
from jaxkde._fitting.stream import Bins, Stream, StreamLayout, Tally
from jaxkde._inputs.run import Run
from jaxkde._joint.joint import joint
from jaxkde._joint.priors import Ratio, sample_prior, savage_dickey, to_numpyro
from jaxkde._pairs.pairs import kde2d, pairs


def _converted(convert: Callable[..., object]) -> type:
    """Pickle rebuilds a named tuple by `cls.__new__`, so the stand-in must be a class."""
    return type(convert.__name__, (), {"__new__": lambda _, *fields: convert(*fields)})


def _linear(batch: tuple[int, ...], dtype: np.dtype) -> Coordinate:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, batch + a.shape), Coordinate.linear(dtype))


def _curve(nodes: Array, values: Array, errors: Array, support: Array, h: Array) -> Curve:
    """The same piecewise linear curve, with the steep tails that its `logpdf` had."""

    def one(nodes: Array, values: Array, errors: Array, support: Array, h: Array) -> Curve:
        coordinate = Coordinate.linear(nodes.dtype)
        ends = sides(coordinate, nodes, nodes, jnp.zeros_like(nodes), support)
        tails = jax.vmap(kernel_tail, (0, 0, None))(ends, towards_each_end(values), h)
        mass = values * (jnp.append(nodes[1:], nodes[-1]) - jnp.append(nodes[0], nodes[:-1]))
        # Only a periodic curve has the two extra nodes at its seam.
        period = support if len(nodes) % 2 == 0 else None
        mean, sd = moments(nodes, divide(mass, mass.sum()), period)
        mean = jnp.where(h > 0, mean, nodes[0])
        return Curve(nodes, values, errors, nodes, values, coordinate, tails, support, h, mean, sd)

    for _ in np.shape(h):
        one = jax.vmap(one)
    return jax.jit(one)(nodes, values, errors, support, h)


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
    batch = np.shape(step)
    return Plan(_linear(batch, step.dtype), grid, support, extremes, step, rows, status)


def _distribution(name: str) -> type:
    if name not in ("DensityDistribution", "JointLatent"):
        raise AttributeError(name)
    return cast(type, getattr(importlib.import_module("jaxkde._priors.distributions"), name))


# Functions are pickled by name too, as when one is sent to a worker with its arguments.
_UNSAVED: dict[str, object] = {
    function.__name__: function
    for function in (
        *(autocorr_time, joint, kde, kde2d, kernel_autocorr_time, objective, pairs),
        *(sample_prior, savage_dickey, select_bandwidth, to_numpyro, zeta),
    )
}
# Its `_results` and `_tables` held classes that the packages of those names still offer.
_FORMAT_0: dict[str, dict[str, object]] = {
    "_curve": {"Curve": _converted(_curve)},
    "_grid": {"Grid": Grid},
    "_plan": {"Plan": _converted(_plan)},
    "_prior": {"__getattr__": _distribution},
    "_run": {"Run": Run},
    "_status": {"Status": Status, "JaxKDEError": JaxKDEError, "JaxKDEWarning": JaxKDEWarning},
    "_stream": {"Stream": Stream, "_Layout": StreamLayout},
    "_tally": {"Tally": Tally, "Bins": Bins},
    "_uses": {"Ratio": Ratio},
}

_FORMAT_1: dict[str, dict[str, object]] = {
    module: {name: (RECORDS | _UNSAVED)[name] for name in names.split()}
    for module, names in {
        "_api.density": "Density",
        "_api.density2d": "Density2D",
        "_api.estimators": "kde select_bandwidth",
        "_api.joint_density": "Joint JointLayout",
        "_api.jointly": "joint",
        "_api.pairwise": "Pairs kde2d pairs",
        "_api.quantities": "autocorr_time kernel_autocorr_time objective zeta",
        "_api.results": "Selection",
        "_density.curve": "Curve",
        "_density.tails": "Tail",
        "_joint": "",
        "_joint.axis": "Edge",
        "_joint.chart": "Chart",
        "_joint.copula": "Copula Margin",
        "_joint.frame": "Frame",
        "_joint.mixture": "Mixture",
        "_joint.selection": "JointFit",
        "_output.uses": "Ratio sample_prior savage_dickey to_numpyro",
        "_summary": "",
        "_summary.coordinate": "Coordinate",
        "_summary.grid": "Grid",
        "_summary.plan": "Plan",
        "_summary.tally": "Bins Tally",
    }.items()
} | {"_output.prior": {"__getattr__": _distribution}}


# Modules that have only moved. They are imported when a pickle asks, since one needs NumPyro.
_FORMAT_2 = {
    f"_output.{module}": f"{package}.{module}"
    for package, modules in {
        "_tables": "rounding summary tables verdict",
        "_priors": "bayes_factor distributions priors",
        "_storage": "storage",
    }.items()
    for module in modules.split()
}


# Format 3 kept each feature's parts in packages of their kind.
_FORMAT_3 = {
    "_api.stream": "_streaming.stream",
    "_api.stream_start": "_streaming.start",
    "_histogram.tally": "_streaming.tally",
    "_results.comparison": "_comparison.comparison",
    "_results.density2d": "_pairs.density2d",
    "_results.evidence": "_evidence.evidence",
    "_results.joint": "_mixture.joint",
    "_results.joint_layout": "_mixture.joint_layout",
    "_results.pairs": "_pairs.pairs",
}


def _moved(module: str, name: str) -> object:
    if name.startswith("__"):  # tools ask every module for these
        raise AttributeError(name)
    return getattr(importlib.import_module(f"jaxkde.{module}"), name)


def register_old_modules() -> None:
    moved: dict[str, dict[str, object]] = {
        old: {"__getattr__": partial(_moved, new)} for old, new in (_FORMAT_2 | _FORMAT_3).items()
    }
    moved["_output"] = {}
    for name, members in (_FORMAT_0 | _FORMAT_1 | moved).items():
        module = sys.modules[f"jaxkde.{name}"] = ModuleType(f"jaxkde.{name}")
        vars(module).update(members)
