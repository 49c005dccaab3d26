"""A pair's log density, fitted to its counts and to its gradients together.

It is the frame's normal density plus a sum of cosines in both directions. Their coefficients have a
normal prior, whose size in each band of frequency is chosen by its marginal likelihood (MacKay,
1992, "Bayesian interpolation", Neural Computation 4). The counts are multinomial, and the readings
are normal about the fit's slope, with a variance that is measured near each node. Newton's method
finds the mode. Every sum over the grid is a matrix product along each side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxkde._core.numerics import divide, even_steps, matmul, outer, smoothstep, take
from jaxkde._core.stages import stage
from jaxkde._fitting.columns import Rows
from jaxkde._gradients.update import PARTS, variance_inflation
from jaxkde._pairs.frame import NODES, Frame
from jaxkde._pairs.surface import WAVES, Plane, Smoothed2D, node_areas, spectrum_of

# A pair's readings of its log density's slope, binned on its frame's grid. A *miss* is a reading
# along u or v, less the slope of the frame's own normal density.

_NORMAL_TO = 5  # sds; beyond them the frame's density falls exponentially, to suit a heavy tail
_NEARBY = 3.0  # nodes, over which a miss is compared with its neighbours
_WILDEST = 1e3  # a miss beyond this is round-off, at a bound


class SlopeTables(NamedTuple):
    """The weighted sums of a pair's misses at each node."""

    share: Array  # (NODES, NODES): of the readings' whole weight
    misses: Array  # (2, NODES, NODES): along u and along v
    squares: Array  # (2, NODES, NODES)
    size: Array  # (2,): the number of independent readings that they are worth


def frames_normal(frame: Frame, u: Array, v: Array) -> Array:
    """The log density of u and v, up to a constant, if the frame were all there is to the pair."""
    sds = jnp.stack(jnp.broadcast_arrays(u, frame.residual(u, v)))
    inner = jnp.clip(sds, -_NORMAL_TO, _NORMAL_TO)
    return -(inner * (sds - inner / 2)).sum(axis=0)


def blurred(tables: Array, nodes: float) -> Array:
    """Smooth the last two axes by a Gaussian kernel of height 1, and of this many nodes' width."""
    apart = np.subtract.outer(*[np.arange(NODES)] * 2) / nodes
    kernel = np.exp(-np.minimum(apart**2 / 2, 20)).astype(tables.dtype)
    return matmul(matmul(tables, kernel).swapaxes(-1, -2), kernel).swapaxes(-1, -2)


def _misses(frame: Frame, i: Array, j: Array, in_z: Array) -> Array:
    """`(2, row)`: the misses at node numbers (i, j), from the readings along z1 and z2."""

    def whose_slope_is_the_miss(u: Array, v: Array) -> Array:
        z1, z2, log_jacobian = frame.from_standardised(u, v)
        return (in_z[0] * z1 + in_z[1] * z2 + log_jacobian - frames_normal(frame, u, v)).sum()

    return jnp.stack(jax.grad(whose_slope_is_the_miss, (0, 1))(*frame.unsquashed(i, j)))


def _binned(i: Array, j: Array, terms: Array) -> Array:
    """Bin terms `(term, row)` linearly, as `(term, NODES, NODES)`."""
    row, column = i.astype(jnp.int32), j.astype(jnp.int32)
    down, right = (jnp.stack([1 - a, a]) for a in (i - row, j - column))
    corners = (row * NODES + column)[None] + np.array([[0], [1], [NODES], [NODES + 1]], np.int32)
    parts = (down[:, None] * right[None]).reshape(4, -1, 1) * terms.T[None]
    table = jnp.zeros((NODES**2, len(terms)), terms.dtype).at[corners].add(parts)
    return table.T.reshape(-1, NODES, NODES)


@stage(hot_loop=True)
def bin_slopes(
    z1: Array,
    z2: Array,
    readings: Array,
    changes: tuple[Array, Array],
    blocks: Array,
    frame: Frame,
    rows: Rows,
) -> SlopeTables:
    """Bin a pair's readings `(row, 2)`, and measure their dependence.

    `changes` holds each variable's `(scale, shift)`, which turn its readings into slopes in z.
    """
    z1, z2, readings, changes, frame, rows = lax.stop_gradient(
        (z1, z2, readings, changes, frame, rows)
    )
    in_z = [scale * own + shift for (scale, shift), own in zip(changes, readings.T, strict=True)]
    i, j, _ = frame.to_nodes(*frame.ordered(z1, z2))
    misses = _misses(frame, i, j, jnp.stack(frame.ordered(*in_z)))
    on_grid = (jnp.minimum(i, j) >= 0) & (jnp.maximum(i, j) < NODES - 1)
    usable = on_grid & (abs(misses) < _WILDEST).all(axis=0)
    i, j, weights = (jnp.where(usable, each, 0) for each in (i, j, rows.weights))
    misses, share = jnp.where(usable[None], misses, 0), divide(weights, weights.sum())
    tables = _binned(
        i, j, jnp.concatenate([share[None], share[None] * misses, share[None] * misses**2])
    )

    near = blurred(tables, _NEARBY).reshape(5, -1)
    nearest = jnp.round(i).astype(jnp.int32) * NODES + jnp.round(j).astype(jnp.int32)
    mean, square = take(divide(near[1:], near[:1]).T, nearest).T.reshape(2, 2, -1)
    standard = share[None] * (misses - mean) * lax.rsqrt(jnp.maximum(square - mean**2, 1e-6))
    u, v = frame.unsquashed(i, j)
    part = ((jnp.arctan2(v, u) / (2 * np.pi) + 0.5) * PARTS).astype(jnp.int32)
    tau = jax.vmap(variance_inflation, (0, None, None))(standard, part, blocks)
    return SlopeTables(tables[0], tables[1:3], tables[3:], divide(1, matmul(share, share) * tau))


_WAVES = 18  # along each side
# The cosines span this many times the grid, so that the fit need not be level at the grid's edge.
_SPAN = 1.3
_BAND_STARTS = np.array([2.5, 4.5, 7, 10.5, 15])  # in half turns over that span
_DECAY = 6  # the power of the frequency by which the prior variance falls within a band
_FIRST_SIZE, _LEAST_SIZE = 300.0, 1e-3  # of the prior variance, before that decay
_ITERATIONS = 10
_STEPS = np.array([1, 0.5, 0.2, 0.05, 0])  # the shares of Newton's step that are tried
_DAMPING = 1e-5  # of the curvature's diagonal, which float32 needs
_NEAR, _PRIOR_READINGS = 4.0, 6  # as in `update.py`, but in nodes
_NOISE_ALLOWANCE = 1.5  # on the variance: heavy-tailed readings understate their own
_LEAST_VARIANCE = 1e-4  # of a reading, for what binning leaves unknown
# The fit starts to replace the plain estimate at the first promised gain, and has at the second.
_LEAST_GAIN, _FULL_GAIN = 2.0, 4.0
# It contradicts the draws if its squared distance from that estimate is so many times the
# estimate's own error.
_SURPRISING, _CONTRADICTING = 6.0, 9.0
_FINE_WAVES = 10, 20  # half turns over the grid; from each to twice that, detail is looked for
_SOME_DETAIL, _CLEAR_DETAIL = 2.5, 3.5  # sds


class _Basis(NamedTuple):
    """The cosines at the nodes, `(node, wave)`, with their slopes along u and along v."""

    waves: Array
    along_u: Array
    along_v: Array
    offset: Array  # (NODES, NODES): the log of each node's mass under the frame's normal

    @classmethod
    def of(cls, frame: Frame) -> "_Basis":
        nodes = even_steps(NODES, NODES - 1, frame.step.dtype)
        (u, v), widths = jax.jvp(frame.unsquashed, (nodes, nodes), (jnp.ones_like(nodes),) * 2)
        rates = np.pi * np.arange(_WAVES) / (_SPAN * (NODES - 1))
        angles = np.outer(np.arange(NODES) + (_SPAN - 1) * (NODES - 1) / 2, rates)
        slopes = (-rates * np.sin(angles)).astype(u.dtype)
        areas = outer(*widths) * node_areas(u.dtype)
        along_u, along_v = (slopes / width[:, None] for width in widths)
        return cls(
            jnp.asarray(np.cos(angles), u.dtype),
            along_u,
            along_v,
            frames_normal(frame, u[:, None], v[None]) + jnp.log(areas),
        )

    @property
    def sides(self) -> tuple[Array, Array]:
        """The factors, along each side, of the fit's height and of its two slopes."""
        waves = self.waves
        return jnp.stack([waves, self.along_u, waves]), jnp.stack([waves, waves, self.along_v])

    def evaluate(self, coefficients: Array) -> Array:
        """`(3, NODES, NODES)`: the sum of cosines, and its two slopes."""
        left, right = self.sides
        return matmul(matmul(left, coefficients.reshape(1, _WAVES, _WAVES)), right.swapaxes(1, 2))

    def project(self, tables: Array) -> Array:
        """The transpose of `evaluate`, for its first few tables."""
        left, right = (side[: len(tables)] for side in self.sides)
        return matmul(matmul(left.swapaxes(1, 2), tables), right).sum(axis=0).ravel()

    def gram(self, weights: Array) -> Array:
        """The products of every two terms, summed with weights for the first few tables."""
        left, right = (
            (side[..., None] * side[:, :, None])[: len(weights)].reshape(len(weights), NODES, -1)
            for side in self.sides
        )
        products = matmul(
            left.reshape(-1, _WAVES**2).T, matmul(weights, right).reshape(-1, _WAVES**2)
        )
        return products.reshape((_WAVES,) * 4).swapaxes(1, 2).reshape(_WAVES**2, -1)

    def mass(self, height: Array) -> Array:
        """Each node's share of the mass, given the sum of cosines."""
        return jax.nn.softmax(self.offset + height, axis=(0, 1))


class _State(NamedTuple):
    """The fit, after some of Newton's steps."""

    coefficients: Array
    sizes: Array  # (band,): of the prior variance
    used: Array  # the number of coefficients that the data, and not the prior, have decided
    root: Array  # R, where R' R is the coefficients' covariance


def _bands(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """`(band, term)`: which terms each band has; and how each term's prior variance has decayed."""
    frequency = np.hypot(*np.indices((_WAVES, _WAVES))).ravel()
    members = np.searchsorted(_BAND_STARTS, frequency) == np.arange(len(_BAND_STARTS) + 1)[:, None]
    return members.astype(dtype), ((1 + frequency**2 / 4) ** (-_DECAY / 2)).astype(dtype)


def _precisions(tables: SlopeTables, slopes: Array, used: Array) -> Array:
    """`(2, NODES, NODES)`: a reading's weight at each node, from the fit's residuals near it."""
    left = jnp.maximum(
        tables.squares - 2 * slopes * tables.misses + slopes**2 * tables.share[None], 0
    )
    size = tables.size[:, None, None]
    near, share = blurred(left, _NEAR), blurred(tables.share, _NEAR)[None]
    wide = divide(blurred(left, 3 * _NEAR), blurred(tables.share, 3 * _NEAR)[None])
    prior = _PRIOR_READINGS * jnp.maximum(wide, divide(near, share))
    variance = (size * near + prior) / (size * share + _PRIOR_READINGS)
    unfitted = jnp.maximum(1 - divide(used, tables.size.sum()), 0.2)
    return size * unfitted / (_NOISE_ALLOWANCE * variance + _LEAST_VARIANCE)


def _improved(state: _State, basis: _Basis, counts: Array, tables: SlopeTables) -> _State:
    """Take one of Newton's steps, and then choose the prior's sizes anew."""
    members, decay = _bands(counts.dtype)
    prior = 1 / (matmul(state.sizes, members) * decay)
    fitted = basis.evaluate(state.coefficients)
    mass, size = basis.mass(fitted[0]), counts.sum()
    weights = _precisions(tables, fitted[1:], state.used)

    pulls = jnp.concatenate(
        [(counts - size * mass)[None], weights * (tables.misses - tables.share[None] * fitted[1:])]
    )
    gradient = basis.project(pulls) - prior * state.coefficients
    means = basis.project(mass[None])
    curvature = basis.gram(jnp.concatenate([size * mass[None], weights * tables.share[None]]))
    damped = prior + _DAMPING * jnp.diag(curvature)
    curvature += jnp.diag(damped) - size * outer(means, means)
    identity = jnp.eye(len(prior), dtype=prior.dtype)
    root = solve_triangular(jnp.linalg.cholesky(curvature), identity, lower=True)
    step = matmul(matmul(root, gradient), root)

    change = basis.evaluate(step)
    bend = (weights * tables.share[None] * change[1:] ** 2).sum() + matmul(prior, step**2)
    centred = change[0] - (mass * change[0]).sum()

    def rise(share: Array) -> Array:
        of_counts = size * jnp.log1p((mass * jnp.expm1(jnp.minimum(share * centred, 80))).sum())
        return share * matmul(gradient, step) - share**2 * bend / 2 - of_counts

    steps = jnp.asarray(_STEPS, step.dtype)
    best = take(steps, jnp.nan_to_num(jax.vmap(rise)(steps), nan=-np.inf).argmax())
    coefficients = state.coefficients + best * step
    decided = jnp.clip(1 - damped * (root**2).sum(axis=0), 0, 1)
    sizes = matmul(members, coefficients**2 / decay) / jnp.maximum(matmul(members, decided), 0.3)
    # A size may fall only so fast, since the first steps have not yet found the fine detail.
    return _State(
        coefficients,
        jnp.maximum(jnp.maximum(sizes, state.sizes / 5), _LEAST_SIZE),
        decided.sum(),
        root,
    )


def _squared_error(state: _State, basis: _Basis, mass: Array) -> Array:
    """The fit's squared error, summed over the nodes, from its coefficients' covariance."""
    means, weighted = basis.project(mass[None]), basis.project(mass[None] ** 2)
    moments = basis.gram(mass[None] ** 2) + outer(means, (mass**2).sum() * means - 2 * weighted)
    return (matmul(state.root, moments) * state.root).sum()


def _missed_detail(plane: Plane, mass: Array, frame: Frame) -> Array:
    """Measure, in sds, the counts' detail that is finer than the fit, as at a sharp crest."""
    noise = spectrum_of(plane, frame.lengths).noise.ravel()
    power = spectrum_of(plane._replace(mass=plane.mass - mass), frame.lengths).power.ravel()
    frequency = np.hypot(*np.indices((WAVES, WAVES))).ravel()
    shells = np.array(
        [(frequency >= low) & (frequency < 2 * low) for low in _FINE_WAVES], mass.dtype
    )
    # Neighbouring coefficients move together, since the draws fill only a part of the grid.
    together = NODES**2 * (mass**2).sum()
    sd = jnp.sqrt(2 * together * matmul(shells, noise**2))
    return divide(matmul(shells, power - noise), sd).max()


@stage(hot_loop=True, lengthy=True)
def fit_to_slopes(
    smoothed: Smoothed2D, plane: Plane, tables: SlopeTables, frame: Frame, usable: Array
) -> Smoothed2D:
    """Replace a pair's estimate by the fit, so far as that promises a gain and suits the draws."""
    plain, counts, frame = lax.stop_gradient((smoothed, plane.mass * smoothed.ess, frame))
    basis, dtype, terms = _Basis.of(frame), counts.dtype, _WAVES**2
    sizes = jnp.full(len(_BAND_STARTS) + 1, _FIRST_SIZE, dtype)
    start = _State(
        jnp.zeros(terms, dtype), sizes, jnp.zeros((), dtype), jnp.zeros((terms, terms), dtype)
    )
    state = lax.fori_loop(0, _ITERATIONS, lambda _, s: _improved(s, basis, counts, tables), start)
    mass = basis.mass(basis.evaluate(state.coefficients)[0])
    density = mass / node_areas(dtype)

    promised = divide(plain.error, _squared_error(state, basis, mass))
    discrepancy = divide(((density - plain.density) ** 2).sum(), plain.error, np.inf)
    trust = smoothstep((promised - _LEAST_GAIN) / (_FULL_GAIN - _LEAST_GAIN))
    trust *= smoothstep((_CONTRADICTING - discrepancy) / (_CONTRADICTING - _SURPRISING))
    missed = _missed_detail(lax.stop_gradient(plane), mass, frame)
    trust *= smoothstep((_CLEAR_DETAIL - missed) / (_CLEAR_DETAIL - _SOME_DETAIL))
    used = usable & (trust > 0)
    gain = 1 / ((1 - trust) ** 2 + trust * (2 - trust) / promised)
    # Under `grad`, the fit moves with the draws as the plain estimate does.
    moved = smoothed.density + trust * (density - plain.density)
    return smoothed._replace(
        density=jnp.where(used, moved, smoothed.density), gain=jnp.where(used, gain, 1)
    )
