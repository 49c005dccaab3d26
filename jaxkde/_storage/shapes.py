"""The shapes of every result's arrays, against which a file is checked when it is loaded."""

import math

import numpy as np
from jax import Array

from jaxkde._base import Foreign, Numbers
from jaxkde._comparison import Comparison
from jaxkde._curve import Atoms, Curve, Tail
from jaxkde._dependence import LEVELS, Precision
from jaxkde._direct import gaussian_kde
from jaxkde._evidence import Evidence
from jaxkde._histogram import CELLS, COARSENING, STRETCHES, Coordinate, Grid, Plan
from jaxkde._inputs import Run
from jaxkde._mixture import Chart, Joint, JointFit, Mixture
from jaxkde._pairs import NODES, Copula, Density2D, Edge, Frame, Margin, Pairs
from jaxkde._results import Density, Selection
from jaxkde._streaming import Bins, Stream, Tally, blocks_for

# The axes of each field, after those of the batch. A word or letter stands for one size throughout
# a result. For a field that holds records, they are the axes along which those are stacked.
_ESTIMATE = dict.fromkeys(("h", "zeta", "ess", "status"), "")
_AXES: dict[type, dict[str, str]] = {
    Selection: _ESTIMATE,
    Density: _ESTIMATE
    | {"_curve": "", "_origin": "2"}
    | dict.fromkeys(("_gain", "_precision", "_is_fixed"), ""),
    Precision: dict.fromkeys(Precision._fields, "")
    | dict.fromkeys(("covariance", "of_one_draw"), f"{len(LEVELS)} {len(LEVELS)}"),
    Comparison: dict.fromkeys(
        (
            "js",
            "js_mcse",
            "overlap",
            "overlap_mcse",
            "pvalue",
            "status",
            "_shift_mcse",
            "shift",
            "scale",
        ),
        "",
    ),
    Curve: dict.fromkeys(("nodes", "values", "errors", "grid", "heights"), "n")
    | {"coordinate": "", "tails": "2", "support": "2", "h": "", "mean": "", "sd": "", "atoms": ""},
    Evidence: dict.fromkeys(("log_z", "mcse", "status"), ""),
    gaussian_kde: {"_data": "d n", "_origin": "d 2", "weights": "n", "_root": "d d"}
    | {"factor": "", "status": "", "_shear": "d d"},
    Atoms: {"mass": "n", "step": ""},
    Coordinate: dict.fromkeys(("logged", "poles", "resolution", "hill_index"), "2") | {"unit": ""},
    Tail: dict.fromkeys(Tail._fields, ""),
    Density2D: {"ess": "", "status": "", "_margins": "", "_copula": ""},
    Pairs: {"_margins": "", "_copulas": "pairs"},
    Copula: {
        "frame": "",
        "surface": f"{NODES} {NODES}",
        "margins": "",
        "ess": "",
        "status": "",
        "calibration": "2 levels",
        "gain": "",
    },
    Frame: dict.fromkeys(Frame._fields, "")
    | {"mean": "4", "log_sd": "3"}
    | dict.fromkeys(("corner", "step", "wraps"), "2"),
    Margin: {"knots": "k", "heights": "k", "cdf": "k", "edge": ""},
    Edge: {"seam": "", "clip": "2"},
    Joint: {"ess": "", "status": "", "_margins": "", "_fit": "", "_origin": "free 2"},
    JointFit: {"charts": "free", "mixture": "c", "ess": "", "status": ""},
    Chart: dict.fromkeys(Chart._fields, "") | {"window": "2", "period": "2"},
    Mixture: {"log_weights": "", "means": "free", "factors": "free free"},
    Stream: {"count": "chains", "_span": "chains", "_tallies": "elements", "_warped": "elements"},
    Tally: dict.fromkeys(("origin", "support", "limits", "extremes"), "2")
    | {"plan": "", "pooled": f"{CELLS + 3}", "blocks": f"chains blocks {CELLS // COARSENING}"}
    | {"population": f"{STRETCHES} {CELLS // COARSENING}", "trace": f"chains {STRETCHES}"},
    Bins: dict.fromkeys(Bins._fields, ""),
    Plan: dict.fromkeys(Plan._fields, "") | {"support": "2", "extremes": "2"},
    Grid: dict.fromkeys(Grid._fields, "cores")
    | {"origin": "", "growth": "", "extent": "2", "walls": "2"},
}
_RESULTS = (Selection, Density, Density2D, Pairs, Joint, Comparison, Evidence, Stream, gaussian_kde)

Sizes = dict[str, object]  # The size found for each named axis. The key "" holds the batch's shape.


def _counts(result: Foreign) -> Sizes:
    """Return the sizes of the axes that a result's variable names or chains already fix."""
    if isinstance(result, Pairs | Joint):
        names = getattr(result, "_elements", ()) or result.names
        if len(result._margins) != len(names):
            raise ValueError(f"it has {len(names)} names for {len(result._margins)} densities")
    if isinstance(result, Pairs):
        return {"pairs": math.comb(len(result.names), 2)}
    if isinstance(result, Joint):
        return {"free": sum(result._layout.sizes(free=True))}
    return {"blocks": blocks_for(result.count.shape[-1])} if isinstance(result, Stream) else {}


def _check_array(array: Numbers, axes: list[str], sizes: Sizes, name: str) -> None:
    """Check an array's shape against `axes`, and record in `sizes` each axis that is new."""
    split = array.ndim - len(axes)
    fits = split >= 0 and sizes.setdefault("", array.shape[:split]) == array.shape[:split]
    for axis, size in zip(axes, array.shape[max(split, 0) :], strict=False):
        fits &= size == (int(axis) if axis.isdigit() else sizes.setdefault(axis, size))
    if not fits:
        raise ValueError(f"{name} has the shape {array.shape}, which does not fit the rest")


def _check(node: Foreign, axes: list[str], sizes: Sizes, name: str) -> None:
    """Check every array under a node. `axes` are those along which the node is stacked."""
    if isinstance(node, Array | np.ndarray):
        _check_array(node, axes, sizes, name)
    elif type(node) in _AXES:
        # A margin has nodes of its own, and a stream's variable has elements of its own.
        own = dict(sizes) if isinstance(node, Density | Tally) else sizes
        for field, more in _AXES[type(node)].items():
            _check(getattr(node, field), axes + more.split(), own, f"{type(node).__name__}.{field}")
        sizes.setdefault("", own.get(""))
    elif isinstance(node, tuple | dict):
        for item in node.values() if isinstance(node, dict) else node:
            _check(item, axes, sizes, name)
    elif node is not None:
        raise ValueError(f"{name} is not an array")


def _check_run(run: Run) -> None:
    lengths = [[len(chain) for chain in chains] for chains in run.values()]
    series = run.weights, run.divergent, run.logdensity, *run._sampler_stats.values()
    marks = [[len(chain) for chain in each] for each in series if each is not None]
    if marks and any(own != marks[0] for own in lengths + marks):
        raise ValueError("a Run's weights, divergences or log density do not fit its draws")


def check_shapes(record: object) -> None:
    """Raise a ValueError if a result's arrays do not fit together."""
    if isinstance(record, Run):
        _check_run(record)
    elif isinstance(record, _RESULTS):
        _check(record, [], _counts(record), type(record).__name__)
    if isinstance(record, Stream):
        for tally, layout in zip(record._tallies, record._layouts, strict=True):
            if tally.origin.shape[-2] != math.prod(layout.shape):
                raise ValueError(f"the counts of {layout.name} do not fit its shape")
