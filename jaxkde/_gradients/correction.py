"""Correcting the default curve, its moments and its errors, by the gradients."""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.chains import Chains
from jaxkde._binning.histogram import Binned, Histogram, cell_widths, make_histogram, quantile_cells
from jaxkde._binning.plan import Plan
from jaxkde._binning.precision import LEVELS, Precision, below_each_level
from jaxkde._core.numerics import divide, matmul, outer, root, running_sum, smoothstep, sums, take
from jaxkde._core.stages import stage
from jaxkde._core.status import Status, flag, has
from jaxkde._core.types import Numbers
from jaxkde._density.adaptive import CellDensity
from jaxkde._density.candidates import NODE_LENGTHS
from jaxkde._density.fit import Smoothed
from jaxkde._density.methods import Settings
from jaxkde._gradients.update import BINS, Rises, Update, bin_rises, updated

# The mean and the sd of a curve that gradients have corrected. Between the outermost few draws, the
# corrected curve is better than the draws' histogram. Beyond them it only extrapolates, so there
# each draw keeps its own distance. With heavy tails those few draws rule the mean, which is then
# the draws' own. Where the curve's mean is not clearly the more precise, the draws' own stands too.

_OUTER_DRAWS, _OUTER_SHARE = 2, 0.001  # whichever is more, at each end
_SPACED = 10.0  # times as many draws show the length of a tail
_HEAVIER = 4  # the mean square of a distance beyond them, in such lengths; 2 if exponential
_LEAST_LEFT = 1e-3  # of the mean's variance, for what binning and float32 leave unknown


def _folded_inwards(change: Array, low: Array, high: Array) -> Array:
    """A change of mass at each node, with what lies beyond two nodes moved onto them."""
    node = jnp.arange(len(change))
    below, above = sums(jnp.where(node < low, change, 0), jnp.where(node > high, change, 0))
    inside = jnp.where((node >= low) & (node <= high), change, 0)
    return inside + jnp.where(node == low, below, 0) + jnp.where(node == high, above, 0)


def mass_for_moments(
    histogram: Histogram, corrected: Array, update: Update, mean_size: Array, periodic: bool
) -> tuple[Array, Array]:
    """The masses at the nodes whose mean and sd are reported. A few may be a little below 0.

    `corrected` is the curve's own mass at each node, and `mean_size` the effective size of the
    draws for their mean. The second result is that size for the new mean.
    """
    drawn, fixed = lax.stop_gradient((histogram.mass, corrected))
    outer = jnp.maximum(divide(_OUTER_DRAWS, histogram.size), _OUTER_SHARE)
    ends = quantile_cells(drawn, jnp.stack([outer, 1 - outer]))
    low, high = jnp.round(ends).astype(jnp.int32)
    x = lax.stop_gradient(histogram.nodes.x)
    x = divide(x - take(x, low), take(x, high) - take(x, low))  # its own squares may overflow
    inner = jnp.clip(x, 0, 1)
    beyond = jnp.where(drawn > 0, jnp.clip(x - inner, -1e12, 1e12), 0)
    inner -= matmul(drawn, inner)

    # These are variances of the mean: of its inner part in two ways, and of the rest.
    of_draws, of_outer = (divide(matmul(drawn, part**2), mean_size) for part in (inner, beyond))
    # The outermost few draws often fall short, so the spacing before them says how far they may go.
    before = quantile_cells(drawn, jnp.stack([_SPACED * outer, 1 - _SPACED * outer]))
    reach = (take(x, jnp.round(before).astype(jnp.int32)) - np.arange(2, dtype=x.dtype)) / np.log(
        _SPACED
    )
    of_outer = jnp.maximum(of_outer, divide(_HEAVIER * outer * (reach**2).sum(), mean_size))
    of_curve = jnp.maximum(update.covariance_of(fixed * inner), 0)
    trust = smoothstep((divide(of_draws, of_curve) - 1) / 2)
    left = of_draws + trust * (of_curve - of_draws) + of_outer
    change = fixed - drawn if periodic else _folded_inwards(fixed - drawn, low, high)
    size = mean_size * divide(of_draws + of_outer, left, 1.0)
    return histogram.mass + lax.stop_gradient(trust * change), lax.stop_gradient(size)


def with_controlled_mean(
    histogram: Histogram, mass: Array, size: Array, drawn_size: Array, of_mean: Array
) -> tuple[Array, Array]:
    """Tilt the masses towards the mean of plain control variates, if that is the more precise.

    `of_mean` is from `controlled_means`, and the sizes are effective ones, with and without the
    curve's correction. Returns the new masses and size.
    """
    drawn, fixed, x = lax.stop_gradient((histogram.mass, mass, histogram.nodes.x))
    x = jnp.where((drawn > 0) | (fixed != 0), x - matmul(drawn, jnp.where(drawn > 0, x, 0)), 0)
    x = divide(x, abs(x).max())
    x = divide(x, root(matmul(drawn, x**2)))
    is_known = jnp.isfinite(of_mean).all()
    change, left = jnp.where(is_known, of_mean, np.array([0, 1], x.dtype))  # or else no gain
    # Each half's error holds the other's coefficients, which can double the variance.
    left = jnp.minimum(left, 1) * (2 - jnp.minimum(left, 1)) + _LEAST_LEFT
    of_curve = divide(drawn_size, size, 1.0)
    trust = smoothstep(of_curve / left - 1)
    tilt = trust * (change - matmul(fixed, x)) * drawn * x
    error = (1 - trust) + trust * root(left / of_curve)
    return mass + lax.stop_gradient(tilt), lax.stop_gradient(size / error**2)


# A change of over twice the curve's error contradicts the draws. It stops 1% of sound margins.
_MOST_DISCREPANCY = 5
_UNSEEN_DRAWS = 1.7  # the mass beyond each end of the readings is known to about so many draws
# Readings that gain little are heavy-tailed, and promise too much: on horseshoes and hierarchies,
# bands would cover up to 20 points less than the default's. With this they mostly lose under 8.
_GAIN_DISCOUNT = 10
_CUSP = 2.5  # a peak over the mean height at a draw: 1.4 for a normal, and 2 for a Laplace
NO_SLOPE = Status.DISCRETE | Status.POINT_MASS | Status.CONSTANT
_NOT_WHOLE = Status.NONFINITE | Status.OUT_OF_BOUNDS | Status.CONSTANT


def _unseen_mass(mass: Array, rises: Rises, ess: Array) -> Array:
    """`(2,)`: the error of the mass beyond the readings, at each end.

    It is that of a draw or two, and more if the corrected curve shows that the draws stop short.
    """
    u = jnp.arange(len(mass))
    beyond = jnp.stack([u < rises.edges[0], u > rises.edges[-1]]).astype(mass.dtype)
    of_curve = divide(matmul(beyond, mass), mass.sum()) / 2
    return lax.stop_gradient(jnp.maximum(_UNSEEN_DRAWS / jnp.maximum(ess, 1), of_curve))


def _cdf_covariance(mass: Array, update: Update, unseen: Array, of_draws: Array) -> Array:
    """The covariance of the corrected cdf's errors at `LEVELS`, but no more than the draws' own."""
    mass = lax.stop_gradient(mass)
    from_each_end = unseen[:, None] * np.stack([1 - LEVELS, -LEVELS]).astype(mass.dtype)
    covariance = update.covariance_of(mass[:, None] * below_each_level(mass))
    covariance += matmul(from_each_end.T, from_each_end)
    shrinkage = root(jnp.minimum(divide(jnp.diag(of_draws), jnp.diag(covariance)), 1))
    return covariance * outer(shrinkage, shrinkage)


def _relative_error(update: Update, rises: Rises, default: Array, unseen: Array) -> Array:
    """The corrected curve's error over its height. Beyond the draws it returns to the `default`."""
    u, bin_length = jnp.arange(len(default)), (rises.edges[-1] - rises.edges[0]) / BINS
    beyond = jnp.maximum(rises.edges[0] - u, u - rises.edges[-1]) / bin_length
    sd = jnp.hypot(update.sd, jnp.hypot(*unseen))
    return jnp.maximum(sd, jnp.clip(beyond / 4, 0, 1) * default)


def _promised_gain(plan: Plan, mass: Array, before: Array, after: Array) -> Array:
    """The factor by which the squared error falls, given the errors before and after."""
    log_widths = cell_widths(plan.grid, plan.coordinate, len(mass) - 1)[1]
    # As in the training's loss, the cells beside a spike count for no more than typical ones.
    per_x = jnp.exp(-jnp.maximum(log_widths - matmul(mass, log_widths), -1))
    return divide(matmul(per_x, before**2), matmul(per_x, after**2), 1.0)


def _has_a_cusp(histogram: Histogram, density: Array) -> Array:
    """Whether a curve has a peak that is too sharp for readings to tell the masses on its sides."""
    mass = lax.stop_gradient(density / density.sum())
    heights = mass * jnp.exp(-histogram.nodes.log_widths(histogram.grid.cell[0])[0])
    is_inside = abs(running_sum(mass) - 0.5) < 0.4
    return lax.stop_gradient(jnp.where(is_inside, heights, 0).max() > _CUSP * matmul(mass, heights))


def _doubted(own: Precision, histogram: Histogram, mass: Array, periodic: bool) -> Precision:
    """The draws' `own` errors with the whole correction added, since a jump may have caused it."""
    drawn, change, x = lax.stop_gradient((histogram.mass, mass - histogram.mass, histogram.nodes.x))
    of_cdf = matmul(change, below_each_level(drawn))
    x = jnp.where(drawn > 0, x - matmul(drawn, x), 0) * (not periodic)
    x = divide(x, abs(x).max())
    in_variances = divide(matmul(change, x) ** 2, matmul(drawn, x**2))
    return own._replace(
        covariance=own.covariance + outer(of_cdf, of_cdf),
        mean_size=own.mean_size / (1 + own.mean_size * in_variances),
    )


class Readings(NamedTuple):
    """One scalar's readings: see `Slopes`."""

    slopes: Numbers | None  # (chain, draw)
    exist: Numbers
    of_mean: Numbers  # (2,)


class Checks(NamedTuple):
    """What is known of all a variable's readings before they meet its curves: see `Slopes`."""

    blocks: Numbers | None
    sound: Numbers
    is_computed: Numbers
    is_searched: Numbers


@stage("periodic", lengthy=True)
def _correct(
    smoothed: Smoothed,
    binned: Binned,
    rises: Rises,
    own: Readings,
    checks: Checks,
    periodic: bool,
) -> Smoothed:
    """Correct the default curve by the rises, unless they contradict it or would gain nothing."""
    assert smoothed.on_cells is not None
    fit, (density, error) = smoothed.fit, smoothed.on_cells
    update = updated(*lax.stop_gradient((density, error, rises)), periodic)
    lengths, after = NODE_LENGTHS.astype(density.dtype), density * jnp.exp(update.change)
    after *= divide(matmul(lengths, density), matmul(lengths, after))

    unseen = _unseen_mass(after * lengths, rises, smoothed.ess)
    relative = _relative_error(update, rises, divide(error, density), unseen)
    promised = _promised_gain(binned.plan, lengths * density, error, relative * after)
    # This takes up to half off a modest promise, and leaves a great one all but alone.
    gain = (promised**2 + _GAIN_DISCOUNT) / (promised + _GAIN_DISCOUNT)
    relative *= root(promised / gain)
    update = update._replace(covariance=update.covariance * lax.stop_gradient(promised / gain))

    has_slope = own.exist & ~has(binned.plan.status, NO_SLOPE)
    agrees = update.discrepancy < _MOST_DISCREPANCY
    histogram = make_histogram(*binned)
    used = has_slope & checks.sound & agrees & (gain > 1) & ~_has_a_cusp(histogram, density)
    is_bad = has_slope & ~(checks.sound & (agrees | checks.is_computed))

    own_mass = divide(lengths * after, matmul(lengths, after))
    drawn = cast(Precision, fit.precision)
    mass, size = mass_for_moments(histogram, own_mass, update, drawn.mean_size, periodic)
    mass, size = jnp.where(used, mass, histogram.mass), jnp.where(used, size, drawn.mean_size)
    is_whole = checks.sound & ~is_bad & ~has(histogram.status, _NOT_WHOLE) & (not periodic)
    of_mean = jnp.where(is_whole, own.of_mean, np.nan)
    mass, size = with_controlled_mean(histogram, mass, size, drawn.mean_size, of_mean)
    covariance = _cdf_covariance(own_mass, update, unseen, drawn.covariance)
    precision = drawn._replace(covariance=covariance, mean_size=size)
    doubted = _doubted(drawn, histogram, mass, periodic)
    precision = jax.tree.map(partial(jnp.where, checks.is_searched), precision, doubted)
    band = jnp.where(checks.is_searched, relative * after, root(error**2 + (after - density) ** 2))
    return smoothed._replace(
        fit=fit._replace(
            status=fit.status | flag(is_bad, Status.BAD_GRADIENTS),
            gain=jnp.where(used, gain, 1),
            precision=precision._replace(
                covariance=jnp.where(used, precision.covariance, drawn.covariance)
            ),
        ),
        on_cells=CellDensity(jnp.where(used, after, density), jnp.where(used, band, error)),
        mass_for_moments=mass,
    )


def corrected(
    smoothed: Smoothed,
    chains: Chains,
    binned: Binned,
    gradients: tuple[Readings, Checks],
    settings: Settings,
) -> Smoothed:
    """Bin a scalar's readings against its default curve, and correct that curve by them."""
    assert smoothed.on_cells is not None
    own, checks = gradients
    density = smoothed.on_cells.density
    rises = bin_rises(
        chains,
        cast(Array, own.slopes),
        cast(Array, checks.blocks),
        binned.plan,
        density,
        settings.binning.for_counting(),
    )
    own, checks = own._replace(slopes=None), checks._replace(blocks=None)
    return _correct(smoothed, binned, rises, own, checks, settings.periodic)
