"""Keeps the pickles of release 0.1 loading. They name that release's private modules.

A class that has only moved is found under its old name. One whose fields have changed is
replaced by a function, which pickle calls with the old fields.
"""

import sys
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._api import Density, Selection, Stream, StreamLayout
from jaxkde._base import JaxKDEError, JaxKDEWarning, Status, divide
from jaxkde._density import Curve, kernel_tail, moments, sides, towards_each_end
from jaxkde._inputs import Run
from jaxkde._output import Ratio, Table
from jaxkde._summary import Bins, Coordinate, Grid, Plan, Tally


def _converted(convert: Callable[..., object]) -> type:
    """Pickle rebuilds a named tuple by `cls.__new__`, so the stand-in must be a class."""
    return type(convert.__name__, (), {"__new__": lambda _, *fields: convert(*fields)})


def _linear(batch: tuple[int, ...], dtype: np.dtype) -> Coordinate:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, batch + a.shape), Coordinate.linear(dtype))


def _curve(nodes: Array, values: Array, errors: Array, support: Array, h: Array) -> Curve:
    """The same piecewise linear curve, with the steep tails that its `logpdf` had."""

    def one(nodes: Array, values: Array, errors: Array, support: Array, h: Array) -> Curve:
        coordinate = Coordinate.linear(nodes.dtype)
        ends = sides(coordinate, nodes, nodes, support)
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


def _prior_module(name: str) -> type:
    if name != "DensityDistribution":
        raise AttributeError(name)
    from jaxkde._output.prior import DensityDistribution  # imports NumPyro

    return DensityDistribution


_OLD_MODULES: dict[str, dict[str, object]] = {
    "_curve": {"Curve": _converted(_curve)},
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
