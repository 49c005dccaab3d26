"""What the readings say of a curve's error, and the update that follows. Lengths are in cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.chains import Chains, usable
from jaxkde._binning.grid import CELLS
from jaxkde._binning.histogram import Binning, cell_widths, locate
from jaxkde._binning.long_run import variance_of_sums
from jaxkde._binning.plan import Plan
from jaxkde._core.numerics import (
    column_sums,
    decay,
    divide,
    even_steps,
    matmul,
    outer,
    root,
    running_sum,
    safe_log,
    small_whiten,
    smoothstep,
    t_as_normal,
    take,
)
from jaxkde._core.stages import stage

# What the gradients say of a curve's error: how its logarithm rises across each of some bins. A
# *miss* is a reading of the slope of the log density, less the default curve's own slope there. In
# each bin a line is fitted to the misses. Its height gives the rise, and its tilt the parabola in
# the bin's middle. Lengths are in cells.

BINS = 64
_BY_MASS = 0.5  # of the bins are spaced by the curve's mass, so that a heavy tail does not take all
PARTS = 8  # groups of bins, in each of which dependence is measured
_SLOW_WAVES = 3
_LAST_DRAWS = 1
_GAP = 0.01  # of the peak
_NEAR, _WIDE = 2.0, 8.0  # bins, over which the readings' variance is averaged
_PRIOR_READINGS = 20  # with fewer near by, the variance is taken to be no less than the wide one
_SURE_TILT = 3  # as a normal score; a lesser tilt is taken to be noise
_LEAST_FOR_TILT = 6  # readings in a bin
_SPARSE, _FULL = 8, 32  # readings, between which a bin comes to be judged by its own line


class Rises(NamedTuple):
    """The error of a curve's logarithm, as the readings show it bin by bin."""

    edges: Array  # (BINS + 1,)
    rise: Array  # (BINS,): from each edge to the next
    variance: Array  # (BINS,): of the rise; infinite where there is no reading
    parabola: Array  # (BINS,): how far the middle lies above the line between the edges


class _Binned(NamedTuple):
    """The draws' readings, placed in their bins. Each field has an entry for each draw."""

    bin: Array
    place: Array  # from -0.5 to 0.5 across its bin
    weight: Array  # 0 for a draw that gives no reading

    def totals(self, *terms: Array) -> Array:
        return jax.ops.segment_sum(jnp.stack(terms, axis=1), self.bin, BINS).T


def _blur(width: float, dtype: np.dtype) -> np.ndarray:
    return np.exp(
        -np.minimum(np.subtract.outer(*[np.arange(BINS)] * 2) ** 2 / width**2 / 2, 40)
    ).astype(dtype)


def _misses(readings: Array, u: Array, plan: Plan, density: Array) -> Array:
    """Each reading of the slope of the log density, less the curve's own, for each cell."""
    log_widths = cell_widths(plan.grid, plan.coordinate, CELLS)[1] + jnp.log(plan.grid.cell[0])
    slopes = jnp.diff(safe_log(density) - log_widths)
    cell, along = u.astype(jnp.int32), u - jnp.floor(u)
    width = jnp.exp(take(log_widths, cell) + along * take(jnp.diff(log_widths), cell))
    return readings * width - take(slopes, cell)


def _edges(density: Array, low: Array, high: Array) -> Array:
    """The bins' edges from `low` to `high`, which are closer where the curve has its mass."""
    nodes, below = even_steps(CELLS + 1, CELLS, density.dtype), running_sum(density)
    progress = _BY_MASS * below / below[-1] + (1 - _BY_MASS) * nodes / (high - low)
    first, last = jnp.interp(jnp.stack([low, high]), nodes, progress)
    return jnp.interp(
        first + (last - first) * even_steps(BINS + 1, 1, nodes.dtype), progress, nodes
    )


def _lines(binned: _Binned, miss: Array) -> tuple[Array, Array]:
    """The misses' height in the middle of each bin, and their tilt across it if that is clear."""
    w, x = binned.weight, binned.place
    size, count, *sums = binned.totals(
        w, jnp.sign(w), w * x, w * miss, w * x * x, w * x * miss, w * miss**2
    )
    mean_x, mean, xx, xy, yy = (divide(each, size) for each in sums)
    spread, covariance = xx - mean_x**2, xy - mean_x * mean
    tilt = divide(covariance, spread)
    left = jnp.maximum(yy - mean**2 - tilt * covariance, 0)
    t_squared = divide(tilt * covariance * (count - 2), left + 1e-6 * yy)
    is_known = (count >= _LEAST_FOR_TILT) & (spread > 0.02)
    # With few readings, a great t comes often by chance, and would put a bump on the curve.
    score = t_as_normal(t_squared, jnp.maximum(count - 2, 1))
    tilt *= jnp.where(is_known, jnp.maximum(1 - divide(_SURE_TILT**2, score**2, 1.0), 0), 0)
    return mean - tilt * mean_x, tilt


def _noise(binned: _Binned, miss: Array, height: Array, tilt: Array) -> Array:
    """Each miss's weighted departure from its bin's line, or from the mean of the bins near by.

    A sparse bin's own line would hide its noise. At a steep edge the bins near by would add to it.
    """
    w, near = binned.weight, _blur(_NEAR, miss.dtype)
    size, count, total = binned.totals(w, jnp.sign(w), w * miss)
    nearby = divide(matmul(near, total), matmul(near, size))
    own = smoothstep((count - _SPARSE) / (_FULL - _SPARSE))
    unbiasing = lax.rsqrt(1 - divide(own, count))
    level, slope, factor = (
        take(each, binned.bin) for each in (nearby + own * (height - nearby), own * tilt, unbiasing)
    )
    return w * factor * (miss - level - slope * binned.place)


def _variances(binned: _Binned, noise: Array) -> Array:
    """The variance of one reading in each bin, from their weighted noise."""
    squares, spread, count = binned.totals(binned.weight**2, noise**2, jnp.sign(binned.weight))
    near, wide = _blur(_NEAR, noise.dtype), _blur(_WIDE, noise.dtype)
    local, broad = (divide(matmul(blur, spread), matmul(blur, squares)) for blur in (near, wide))
    seen = matmul(near, count)
    return (seen * local + _PRIOR_READINGS * jnp.maximum(local, broad)) / (seen + _PRIOR_READINGS)


def variance_inflation(standard: Array, part: Array, blocks: Array) -> Array:
    """The factor by which sums of standardised noise vary more than their terms' squares suggest.

    `part` numbers the region of each draw, below `PARTS`. Dependence is measured on each region's
    sum, and on the slowest waves across the regions, where a slow chain's noise adds up most.
    """
    by_part = standard[:, None] * (part[:, None] == np.arange(PARTS)[None])
    waves = np.cos(np.pi * np.outer(np.arange(PARTS) + 0.5, np.arange(_SLOW_WAVES)) / PARTS)
    sums = jnp.concatenate([by_part, matmul(by_part, waves.astype(standard.dtype))], axis=1)
    long_run, if_independent = variance_of_sums(sums, blocks.reshape(2, -1)), column_sums(sums**2)
    of_parts = divide(long_run[:PARTS].sum(), if_independent[:PARTS].sum())
    of_waves = divide(long_run[PARTS:].sum(), if_independent[PARTS:].sum())
    return jnp.maximum(jnp.maximum(of_parts, of_waves), 1)


@stage("binning", hot_loop=True)
def bin_rises(
    chains: Chains, readings: Array, blocks: Array, plan: Plan, density: Array, binning: Binning
) -> Rises:
    """Bin one variable's readings `(chain, draw)` against its default curve on the cells."""
    chains, readings, plan, density = lax.stop_gradient((chains, readings, plan, density))
    keep = usable(chains, binning.periodic)
    time = lax.broadcasted_iota(jnp.int32, keep.shape, 1)
    u = locate(plan, jnp.where(keep, chains.values, 0), time, binning).ravel()
    miss = _misses(readings.ravel(), u, plan, density)

    # At the last draw or two the curve may be plunging to 0, and its slope is no small error.
    below = running_sum(density)
    rank = take(below, u.astype(jnp.int32)) / below[-1] * keep.sum()
    keep = keep.ravel() & (abs(miss) < 1e3) & (jnp.minimum(rank, keep.sum() - rank) > _LAST_DRAWS)
    miss = jnp.where(keep, miss, 0)
    weight = jnp.where(keep, 1 if chains.weights is None else chains.weights.ravel(), 0)

    low = jnp.where(keep, u, CELLS - 1).min()
    edges = _edges(density, low, jnp.maximum(jnp.where(keep, u, 0).max(), low + 1))
    lengths = jnp.diff(edges)
    index = (u[:, None] >= edges[None, 1:-1]).sum(axis=1, dtype=jnp.int32)
    place = divide(u - take(edges, index), take(lengths, index)) - 0.5
    binned = _Binned(index, jnp.clip(place, -0.5, 0.5), weight.astype(u.dtype))

    height, tilt = _lines(binned, miss)
    size, squares = binned.totals(binned.weight, binned.weight**2)
    noise = _noise(binned, miss, height, tilt)
    variance = _variances(binned, noise)
    part = ((jnp.cumsum(size) - size / 2) * divide(PARTS, size.sum())).astype(jnp.int32)
    standard = noise * take(lax.rsqrt(variance + 1e-30), index)
    tau = variance_inflation(standard, take(part, index), blocks)
    of_mean = divide(tau * variance * squares, size**2, np.inf)
    # A bin that reaches into a gap between modes has its readings at one end, and says nothing.
    at_edges, mass = (take(each, edges.astype(jnp.int32)) for each in (density, below / below[-1]))
    is_gap = (at_edges < _GAP * density.max()) & (abs(mass - 0.5) < 0.48)
    of_mean = jnp.where(is_gap[:-1] | is_gap[1:], np.inf, of_mean)
    return Rises(edges, height * lengths, of_mean * lengths**2, -tilt * lengths / 8)


# Correcting the default curve by what the gradients show. Lengths are in cells. The error of the
# curve's logarithm is taken as a Gaussian process, whose size is the curve's own relative error,
# and whose rises are observed with noise. Where they are noisy, the curve stays as it was. The
# process's length and size are averaged over, by their likelihoods.

_LENGTHS = np.array([0.25, 0.7, 2.0])  # of the curve's own width
_SIZES = np.array([0.5, 3.0])  # of its error's variance
_GREATEST_SD = 2  # of the logarithm; far out, the relative error has no meaning
# Of the mean relative variance, in a part whose size does not follow the curve's error. Without it,
# the slopes within each of two modes would seem to tell their masses.
_EVEN_PART = 0.5
_NOISE_ALLOWANCE = 1.6  # on the variance: heavy-tailed readings understate their own
_UNRESOLVED = 1e-3  # of a rise's prior variance: what binning and float32 leave unknown
_SURE_ROUGHNESS = 16  # times its variance: the square by which a rise must stand out to be rough
_PARABOLA_ERROR = 0.5  # of a parabola, which is a parabola where the truth may have a corner


class Update(NamedTuple):
    change: Array  # (node,): of the logarithm
    sd: Array  # (node,): of the logarithm, afterwards
    discrepancy: Array  # the mean square of the change, in units of the curve's error
    covariance: Array  # (edge, edge): of the logarithm, afterwards
    tents: Array  # (edge, node): the weights that interpolate from the edges

    def covariance_of(self, weights: Array) -> Array:
        """The covariance of weighted sums of the logarithm's errors. Weights are `(node, ...)`."""
        at_edges = matmul(self.tents, weights)
        return matmul(at_edges.T, matmul(self.covariance, at_edges))


def _matern(distance: Array) -> Array:
    """The correlation of a process that is twice differentiable."""
    u = 5**0.5 * distance
    return (1 + u + u**2 / 3) * decay(-u)


def _posterior(prior: Array, rise: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The log likelihood, and the mean and the covariance at the edges."""
    with_rises = prior[1:] - prior[:-1]
    of_rises = with_rises[:, 1:] - with_rises[:, :-1]
    own = jnp.diag(of_rises)
    seen = variance < np.inf
    # In units of each rise's whole sd, the matrix is well scaled, and an unseen rise drops out.
    unit = jnp.where(seen, jax.lax.rsqrt(variance + (1 + _UNRESOLVED) * own + 1e-30), 0)
    scaled = jnp.where(np.eye(BINS, dtype=bool), 1, of_rises * outer(unit, unit))
    columns = jnp.column_stack([rise, with_rises]) * unit[:, None]
    solved, diagonal = small_whiten(scaled, columns, _UNRESOLVED / 2)
    white, with_edges = solved[:, 0], solved[:, 1:]
    log_volume = jnp.log(diagonal / jnp.where(seen, unit, 1)).sum()
    likelihood = jnp.nan_to_num(-matmul(white, white) / 2 - log_volume, nan=-np.inf)
    return (
        likelihood,
        jnp.nan_to_num(matmul(white, with_edges)),
        jnp.nan_to_num(prior - matmul(with_edges.T, with_edges)),
    )


def _roughness(rises: Rises) -> Array:
    """The variance of each rise that its neighbours do not lead one to expect, beyond its noise.

    At a cusp or a steep edge the curve's error changes faster than a smooth process can.
    """
    seen = rises.variance < np.inf
    per_cell = jnp.pad(divide(rises.rise, jnp.diff(rises.edges)), 1)
    expected = (per_cell[:-2] + per_cell[2:]) / 2 * jnp.diff(rises.edges)
    excess = (rises.rise - expected) ** 2 - _SURE_ROUGHNESS * jnp.where(seen, rises.variance, 0)
    return jnp.where(seen, jnp.maximum(excess, 0), 0)


def _tents(edges: Array) -> tuple[Array, Array]:
    """`(edge, node)` weights that interpolate from the edges; and each node's place in its bin."""
    nodes = even_steps(CELLS + 1, CELLS, edges.dtype)
    position = jnp.interp(nodes, edges, even_steps(BINS + 1, BINS, edges.dtype))
    tents = jnp.maximum(
        1 - abs(position[None] - np.arange(BINS + 1, dtype=edges.dtype)[:, None]), 0
    )
    return tents, position


def updated(density: Array, error: Array, rises: Rises, periodic: bool) -> Update:
    """Find the change in a curve's logarithm that the rises call for, and its remaining error."""
    dtype, edges = density.dtype, rises.edges
    tents, position = _tents(edges)
    mass, errors = matmul(jnp.stack([density, error]), tents.T)
    sd, mass = jnp.minimum(divide(errors, mass, _GREATEST_SD), _GREATEST_SD), mass / mass.sum()
    width = density.sum() ** 2 / (
        2 * np.pi**0.5 * matmul(density, density)
    )  # a normal density's sd
    apart = abs(edges[:, None] - edges[None])
    even = _EVEN_PART * matmul(mass, jnp.minimum(sd, 0.5) ** 2)
    before = np.tri(BINS + 1, BINS, -1, dtype=dtype)
    rough = matmul(before * _roughness(rises)[None], before.T)

    def prior(length: Array, size: Array) -> Array:
        covariance = size * (outer(sd, sd) + even) * _matern(apart / (length * width)) + rough
        # A change keeps the whole mass.
        covariance -= matmul(mass, covariance)[None]
        return covariance - matmul(covariance, mass)[:, None]

    priors = jax.vmap(prior)(*(a.ravel().astype(dtype) for a in np.meshgrid(_LENGTHS, _SIZES)))
    likelihoods, means, covariances = jax.vmap(_posterior, (0, None, None))(
        priors, rises.rise, _NOISE_ALLOWANCE * rises.variance
    )
    shares = jax.nn.softmax(likelihoods)
    change = matmul(shares, means)
    between = matmul((means - change[None]).T * shares[None], means - change[None])
    covariance = (shares[:, None, None] * covariances).sum(axis=0) + between
    after = jax.nn.softmax(safe_log(mass) + change)
    discrepancy = matmul(jnp.maximum(mass, after), change**2 / (sd**2 + even))

    at_nodes = matmul(jnp.stack([change, root(jnp.diag(covariance))]), tents)
    along = position - jnp.floor(position)
    parabola = take(rises.parabola, position.astype(jnp.int32))
    at_nodes = jnp.stack(
        [
            at_nodes[0] + 4 * along * (1 - along) * parabola,
            jnp.hypot(at_nodes[1], _PARABOLA_ERROR * parabola),
        ]
    )
    if periodic:  # the two ends are one point
        at_nodes += outer(at_nodes[:, -1] - at_nodes[:, 0], 0.5 - even_steps(CELLS + 1, 1, dtype))
    return Update(at_nodes[0], at_nodes[1], discrepancy, covariance, tents)
