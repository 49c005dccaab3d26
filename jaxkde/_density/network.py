"""The learned rule: from features of the candidates to each one's share, and to the error."""

from functools import cache
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.dependence import Dependence
from jaxkde._binning.grid import CELLS
from jaxkde._binning.histogram import COARSENING, Histogram
from jaxkde._core.numerics import decay, even_steps, matmul, stacked, take
from jaxkde._core.types import Numbers
from jaxkde._density.candidates import GLOBAL_FITS, MIXTURE_FITS, NODE_LENGTHS, WIDTHS

# The network's inputs: features of the candidates, at each of a few knots along the grid. Densities
# are compared by their square roots, whose noise is the same at any height, and every difference is
# in units of that noise. No feature changes if the draws are shifted or scaled, and negating them
# only reverses the knots.

KNOTS_ALONG = 33
_STRIDE = 4  # candidates are compared at every so many nodes, for speed
_LIMIT = 8  # Features are clipped here, so that no input can drive the network's output far.

_RUNGS = len(WIDTHS)  # A rung is one of the widths. The indices below are those of the candidates.
_CORRECTED, _QUADRATIC = np.arange(2 * _RUNGS).reshape(2, -1)
_WHOLE = 2 * _RUNGS + np.arange(len(GLOBAL_FITS + MIXTURE_FITS))  # fits to the whole histogram
_MIDDLE = _RUNGS // 2
CANDIDATE_NAMES = [
    *(f"{family} {width:.0f}" for family in ("corrected", "quadratic") for width in WIDTHS),
    *GLOBAL_FITS,
    *MIXTURE_FITS,
]
# The pairs of candidates that are compared, and the rung whose width sets each pair's noise.
_FIRST, _SECOND, _RUNG = np.concatenate(
    [
        [_CORRECTED[1:], _CORRECTED[:-1], _CORRECTED[:-1]],
        [_QUADRATIC[1:], _QUADRATIC[:-1], _CORRECTED[:-1]],
        [_QUADRATIC, _CORRECTED, _CORRECTED],
        [_WHOLE, np.full(len(_WHOLE), _CORRECTED[-4]), np.full(len(_WHOLE), _RUNGS - 4)],
        [_WHOLE[:-1], _WHOLE[1:], np.full(len(_WHOLE) - 1, _RUNGS - 2)],
    ],
    axis=1,
    dtype=np.int32,
)

_COMPARED = [
    f"{CANDIDATE_NAMES[a]} less {CANDIDATE_NAMES[b]}" for a, b in zip(_FIRST, _SECOND, strict=True)
]
_NAMES = {
    "difference": _COMPARED,
    "squared difference": _COMPARED,
    "misfit": CANDIDATE_NAMES,
    "roughness": ["histogram"],
    "draws under kernel": CANDIDATE_NAMES[:_RUNGS:3],
    "height": CANDIDATE_NAMES[:_RUNGS:3],
    "local tau": ["over zeta"],
    "grid": [
        "widening in y",
        "widening in x",
        "distance inside the draws",
        "nearness of a bound",
        "nearness of a bent bound",
    ],
    "run": [
        *("draws", "step", "bounds", "poles", "angle"),
        *(f"{kind}-run zeta at {width:.0f}" for kind in ("long", "short") for width in WIDTHS[::2]),
    ],
}
FEATURE_NAMES = [f"{group}: {name}" for group, names in _NAMES.items() for name in names]


class Features(NamedTuple):
    """The inputs of the network for one scalar."""

    table: Array  # (knot, feature)
    # (knot, candidate): each candidate's chi-squared from the narrowest one. It is a few if the
    # candidate is unbiased.
    misfit: Array
    noise: Array  # a typical sd of the density's square root


@cache
def spline_basis(periodic: bool) -> np.ndarray:
    """`(knot, node)`: quadratic B-splines, which sum to 1 at every node."""
    apart = abs(np.arange(KNOTS_ALONG)[:, None] - np.linspace(0, KNOTS_ALONG - 1, CELLS + 1))
    apart = np.minimum(apart, KNOTS_ALONG - 1 - apart) if periodic else apart
    basis = np.where(apart < 0.5, 0.75 - apart**2, np.maximum(1.5 - apart, 0) ** 2 / 2)
    basis[[0, -1]] *= 0.5 if periodic else 1  # On a circle the two end knots are one.
    return basis / basis.sum(axis=0)


def _near_knots(values: Array, periodic: bool) -> Array:
    """Average rows `(..., node)` around each knot, weighted by its spline."""
    basis = (spline_basis(periodic) * NODE_LENGTHS)[:, :: CELLS // (values.shape[-1] - 1)]
    return matmul(values, (basis / basis.sum(axis=1, keepdims=True)).T.astype(values.dtype))


def _of_the_grid(histogram: Histogram, ends: Array, weights: Array) -> Array:
    """The features of the grid: how much its cells widen, and how near the ends and bounds are."""
    u = even_steps(len(weights), CELLS, weights.dtype)
    in_y, in_x = (
        widening[::_STRIDE] for widening in histogram.nodes.log_widths(histogram.grid.cell[0])
    )
    widenings = jnp.arcsinh(stacked(in_y, in_x - matmul(weights / weights.sum(), in_x)))
    from_lower, walls = decay(-u / 64), histogram.grid.walls
    bent = walls & histogram.coordinate.logged  # A bent bound has a pole beyond it.
    return stacked(
        *widenings,
        jnp.tanh(jnp.minimum(u - ends[0], ends[1] - u) / 32),
        *(3 * (at[0] * from_lower + at[1] * from_lower[::-1]) for at in (walls, bent)),
    )


def _of_the_run(histogram: Histogram, n: Array, zetas: Array, periodic: bool) -> Array:
    """The features of the whole run, which are the same at every knot."""
    kinds = jnp.stack(
        [
            jnp.log(n) / 2 - 4,
            jnp.log1p(histogram.step / histogram.grid.cell[0]) / 2,
            sum(histogram.grid.walls.astype(n.dtype)),
            sum(histogram.coordinate.at_pole(histogram.support).astype(n.dtype)),
            jnp.asarray(periodic, n.dtype),
        ]
    )
    return jnp.concatenate([kinds, jnp.log(zetas[:, ::2]).ravel() / 2])


def describe_candidates(
    candidates: Array,
    mass: Array,
    ends: Array,
    histogram: Histogram,
    dependence: Dependence,
    periodic: bool,
) -> Features:
    """Compute the features from which the network chooses the candidates' shares.

    Args:
        candidates: `(candidate, node)`, each of unit mass.
        mass: the masses that they were fitted to, which for discrete draws have been smoothed.
        ends: `(2,)`, where the draws end, in cells.
        histogram: the binned draws.
        dependence: the noise that the time blocks show.
        periodic: whether the variable is an angle.
    """
    dtype, n = mass.dtype, jnp.maximum(histogram.size, 2)
    widths = jnp.asarray(WIDTHS, dtype)
    neighbours = dependence.variances if dependence.short_run is None else dependence.short_run
    # These estimators resolve about as much as a plain kernel of half their width.
    zetas = jax.vmap(lambda variances: dependence._replace(variances=variances).zeta(widths / 2))(
        jnp.stack([dependence.variances, neighbours])
    )
    # Chains that never meet make the long-run noise look huge, and the short-run noise misses it.
    precision = n * lax.rsqrt(zetas[0] * zetas[1])

    rough = jnp.sqrt(mass / NODE_LENGTHS.astype(dtype) + 1e-12) - jnp.sqrt(candidates[0] + 1e-12)
    roughness = _near_knots(rough[None] ** 2, periodic)
    candidates = candidates[:, ::_STRIDE]
    roots = jnp.sqrt(candidates + 1e-12)
    steps = (take(roots, _FIRST) - take(roots, _SECOND)) * jnp.sqrt(64 * precision * widths)[
        _RUNG, None
    ]
    rows = (
        steps,
        steps**2,
        (roots - roots[:1]) ** 2,
        candidates[:_RUNGS:3],
        _of_the_grid(histogram, ends, candidates[_MIDDLE] + 1e-12),
    )
    pooled = _near_knots(jnp.concatenate(rows), periodic)
    signed, squared, misfit, heights, grid = jnp.split(
        pooled, np.cumsum([len(r) for r in rows[:-1]])
    )

    # A density's square root has a variance of 1 / (4 n). So over a knot's nodes, and times the
    # effective size, this is a chi-squared.
    misfit *= 4 * CELLS / (KNOTS_ALONG - 1)
    actual, expected = dependence.local_variances(
        spline_basis(periodic)[:, ::COARSENING].T.astype(dtype), n
    )
    overall = _of_the_run(histogram, n, zetas, periodic)
    groups = {
        "difference": jnp.arcsinh(signed) / 2,
        "squared difference": jnp.log(squared + 0.1) / 2,
        "misfit": jnp.arcsinh((misfit - misfit[_MIDDLE][None]) * precision[0]) / 2,
        "roughness": jnp.log(roughness * precision[0] + 0.01) / 2,
        "draws under kernel": jnp.log(heights * (precision * widths)[::3, None] + 0.01) / 4,
        "height": jnp.sqrt(heights * CELLS + 1e-6) - 1,
        "local tau": jnp.log(
            (jnp.maximum(actual, 0) / zetas[0, _MIDDLE] + 1e-4) / (jnp.maximum(expected, 0) + 1e-4)
        )[None],
        "grid": grid,
        "run": jnp.broadcast_to(overall[:, None], (len(overall), KNOTS_ALONG)),
    }
    table = jnp.concatenate([groups[name] for name in _NAMES])
    noise = lax.rsqrt(precision[_MIDDLE + 2] * CELLS)
    return Features(jnp.clip(table.T, -_LIMIT, _LIMIT), misfit.T * n / zetas[0, 0], noise)


# The learned rule: from features to each candidate's share, and to the error, at every knot. It is
# a small residual network. A block sees a knot, the sum of two neighbours, and the whole curve.
# Since it cannot tell left from right, negated draws give exactly the mirrored curve. `training/`
# makes its weights.

NetworkWeights = dict[str, Numbers]

DILATIONS = (1, 2, 4, 8, 1)  # how far away each block's neighbours are, in knots
# A candidate's log odds fall by its chi-squared over this. The network's own output is bounded, so
# with enough draws this rules out every biased candidate, whatever has been learned.
_MISFIT_SCALE = 200


@cache
def trained_weights() -> NetworkWeights:
    """Load the weights that are shipped with the package."""
    with resources.files(__package__).joinpath("weights.npz").open("rb") as file:
        # The entries "about..." tie the weights to the code: see `training/fingerprint.py`.
        return {
            name: array for name, array in np.load(file).items() if not name.startswith("about")
        }


def _normalised(hidden: Array) -> Array:
    return hidden * lax.rsqrt((hidden**2).mean(axis=-1, keepdims=True) + 1e-3)


def _block(hidden: Array, layer: tuple[Numbers, ...]) -> tuple[Array, None]:
    """Apply one residual block, which sees each knot, its two neighbours and the whole curve."""
    neighbours, local, context, bias, output = layer
    own = _normalised(hidden)
    near = jnp.concatenate([own, matmul(neighbours, own)], axis=1)
    whole = jnp.concatenate([own.mean(axis=0), own.max(axis=0)])
    inner = matmul(near, local) + (matmul(whole, context) + bias)[None]
    return hidden + matmul(jax.nn.silu(inner), output), None


def apply_network(
    weights: NetworkWeights, features: Features, unroll: bool = False
) -> tuple[Array, Array]:
    """Run the network on one scalar's features.

    With `unroll`, the blocks train faster and take longer to compile.

    Returns:
        The log shares `(knot, candidate)`, and the log sd `(knot,)` of the curve's square root.
    """
    dtype, knots = features.table.dtype, np.arange(len(features.table))
    w = {name: array.astype(dtype) for name, array in weights.items()}
    neighbours = abs(knots[:, None] - knots) == np.reshape(DILATIONS, (-1, 1, 1))
    layers = neighbours.astype(dtype), w["local"], w["context"], w["bias"], w["mixing"]
    hidden, _ = lax.scan(
        _block, matmul(features.table, w["input"]) + w["input_bias"][None], layers, unroll=unroll
    )
    output = matmul(_normalised(hidden), w["output"]) + w["output_bias"][None]
    log_shares = jax.nn.log_softmax(output[:, :-1] - features.misfit / _MISFIT_SCALE)
    return log_shares, output[:, -1] + jnp.log(features.noise)
