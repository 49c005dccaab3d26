"""Gaussian smoothing on the grid by FFT, and the plain KDE. Lengths are in cells.

Beyond a bound the draws are mirrored, and tilted by exp(-2 s d) at distance d, where s is the
slope of the log density at the bound. That continues any truncated normal or exponential density
exactly, so the estimate has the right height and slope there and is never negative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxkde._bandwidth.kernels import GAUSSIAN, KERNELS
from jaxkde._binning.histogram import Histogram
from jaxkde._core.numerics import decay, divide, even_steps, irfft, matmul, outer, rfft, root

_WINDOW = 4.5  # the width of the window in which the slope is fitted, in bandwidths
_NODES = 32  # the number of quadrature points over a window
_NEWTON_STEPS = 6
# This many draws are spread evenly over a window, so that an empty one has a level slope.
_PRIOR_DRAWS = 0.3
_LEVEL_ODDS = 3  # a slope is halved when its square is this many times its variance
_STEEPEST = -8, 20  # the range allowed for the slope, in e-folds over the window


def _local_slope(mass: Array, window: Array, ess: Array) -> tuple[Array, Array]:
    """Fit the log density's slope at node 0, and its variance, by a local log-quadratic fit."""
    t = even_steps(len(mass), len(mass) - 1, mass.dtype) / window
    seen = (mass + _PRIOR_DRAWS / (ess * window)) * decay(-(t**2) / 2)
    weight, first, second = jnp.stack([seen, seen * t, seen * t**2]).sum(axis=1)
    t = jnp.minimum(t[-1], 5) * (even_steps(_NODES, _NODES - 1, mass.dtype) + 0.5) / _NODES
    powers, taper = jnp.stack([t, t**2, t**3, t**4]), jnp.exp(-(t**2) / 2)

    def newton(_step: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slope, bend, _ = state
        p = jax.nn.softmax(slope * t + bend * powers[1])
        m1, m2, m3, m4 = matmul(powers, p)
        # The covariance of t and t^2, kept positive definite.
        a, b, c = m2 - m1**2 + 1e-4, m3 - m1 * m2, m4 - m2**2 + 1e-3
        determinant = jnp.maximum(a * c - b**2, 1e-8)
        score = first / weight - m1, second / weight - m2
        step = (
            (c * score[0] - b * score[1]) / determinant,
            (a * score[1] - b * score[0]) / determinant,
        )
        damping = jnp.maximum(step[0] * score[0] + step[1] * score[1], 1) ** -0.5
        influence = (c * (t - m1) - b * (powers[1] - m2)) / determinant
        variance = matmul(p * taper, influence**2) / (ess * weight)
        return slope + damping * step[0], bend + damping * step[1], variance

    start = 0 * weight, 0 * weight - 0.5, 0 * weight
    slope, _, variance = lax.fori_loop(0, _NEWTON_STEPS, newton, start)
    return slope / window, variance / window**2


def steady_slope(mass: Array, h: Array, ess: Array, level: Array) -> tuple[Array, Array]:
    """Estimate the log density's slope at node 0, and its standard error.

    It is shrunk towards `level`, the slope in cells of a density that is level in x. Most scale
    parameters are level at their bound, and the fit then adds little noise to them.
    """
    window = h * _WINDOW
    slope, variance = _local_slope(mass, window, ess)
    tilt = slope - level
    kept = divide(tilt**2, tilt**2 + _LEVEL_ODDS * variance)
    slope = jnp.clip(level + kept * tilt, *(bound / window for bound in _STEEPEST))
    # Shrinking leaves about 0.4 of the noise in a slope that is truly level.
    return slope, jnp.minimum(root((0.4 + 0.6 * kept) ** 2 * variance), 8 / window)


NARROWEST = 0.8  # below this a Gaussian is not resolved by the grid
STEP_WIDTH = 0.7  # a kernel this many steps wide shows no comb on discrete draws
NOISE_FLOOR = 1e-6  # of the peak: the round-off of a float32 FFT
_MOST_GAIN = 0.03  # Tilting the images may add at most this share of the mass.
_MOST_TILT = 5  # Tilting may raise an image's weight by at most this many e-folds.
_CORRELATION = 0.7  # the correlation between the estimate at a bound and its fitted slope

SlopeFit = Callable[[Array, Array, Array, Array], tuple[Array, Array]]


class Smoother(NamedTuple):
    """Gaussian smoothing by FFT, on a circle that holds the grid and its mirror image."""

    walls: Array | None  # (2,): whether each end is a bound; None if no bound was declared at all
    cells: int
    periodic: bool
    mirror: Array  # (cells + 1,): the weight of each node's image in the nearer end
    level_slopes: Array  # (2,): the slope, inwards from each end, of a density that is level in x
    slope_errors: Array | None = None  # (2,): the fitted slopes' standard errors; 0 at an open end

    @classmethod
    def plain(cls, histogram: Histogram, bounded: bool, periodic: bool) -> "Smoother":
        """Make a smoother for this histogram, whose images are not yet tilted."""
        walls = histogram.grid.walls if bounded else None
        cells, dtype = histogram.cells, histogram.mass.dtype
        y, widths = histogram.grid.from_cells(jnp.array([[0, cells], [1, cells - 1]], dtype))
        at_end, next_in = jnp.log(widths) - histogram.coordinate.log_slope(y)
        return cls(walls, cells, periodic, jnp.ones(cells + 1, dtype), next_in - at_end)

    @property
    def frequencies(self) -> Array:
        return even_steps(self.cells + 1, np.pi, self.mirror.dtype)

    @property
    def node_lengths(self) -> Array:
        """The length that each node stands for; times a density, it gives a mass."""
        return jnp.asarray(np.r_[0.5, np.ones(self.cells - 1), 0.5], self.mirror.dtype)

    def _by_end(self, values: Array) -> tuple[Array, Array]:
        """The nearer end's value at each node, and the distance to that end."""
        u = jnp.arange(self.cells + 1, dtype=self.mirror.dtype)
        return jnp.where(2 * u < self.cells, values[0], values[1]), jnp.minimum(u, self.cells - u)

    def tilted(self, mass: Array, h: Array, ess: Array, fit_slope: SlopeFit) -> "Smoother":
        """Tilt the images by the log density's slope at each bound, fitted at width h.

        An open end gets a fixed steep slope, so it mirrors only an outlier that sits right at it.
        """
        slopes, errors = jnp.full(2, 32 / self.cells, mass.dtype), None
        if self.walls is not None:
            both = jnp.stack([mass, mass[::-1]])
            fitted = jax.vmap(fit_slope, (0, None, None, 0))(both, h, ess, self.level_slopes)
            slopes = jnp.where(self.walls, fitted[0], slopes)
            # A slope's error matters in proportion to the weight of the images that it tilts.
            errors = jnp.where(self.walls, fitted[1], 0) * jnp.exp(jnp.minimum(-slopes * h, 0.5))
        slope, distance = self._by_end(slopes)
        mirror = jnp.exp(jnp.clip(-2 * slope * distance, -30, _MOST_TILT))
        return self._replace(mirror=mirror, slope_errors=errors)

    def conserving(self, mass: Array, h: Array) -> "Smoother":
        """Weaken the tilt until it adds little mass to an estimate of width h.

        On a spike at a bound the images would outweigh the draws, and take mass from all the rest.
        """
        if self.walls is None:
            return self
        distance = self._by_end(self.walls)[1]
        gained = matmul(mass * (self.mirror - 1), ndtr(-distance / h))
        kept = _MOST_GAIN / jnp.maximum(gained, _MOST_GAIN)
        return self._replace(
            mirror=jnp.where(self.mirror > 1, 1 + kept * (self.mirror - 1), self.mirror)
        )

    def crowding(self, h: Array) -> Array | float:
        """The factor on the variance near a bound, where a draw and its image both count."""
        if self.walls is None:
            return 1.0
        wall, distance = self._by_end(self.walls)
        return 1 + wall * decay(-((distance / h) ** 2))

    def with_slope_noise(self, variance: Array, density: Array, h: Array) -> Array:
        """An estimate's variance, allowing for the noise in the slopes that tilt its images."""
        if self.slope_errors is None:
            return variance
        error, distance = self._by_end(self.slope_errors)
        # The estimate's derivative in the slope: 2 f h (phi(t) - t Phi(-t)), nearly.
        t = distance / h
        added = error * 0.8 * density * h * decay(-t * (1.25 + 0.25 * t))
        # The draws that raise the estimate also steepen the slope.
        return jnp.maximum(variance, 0) + added * (added + 2 * _CORRELATION * root(variance))

    def extend(self, mass: Array) -> Array:
        """Continue node masses round the circle: with their images, or again for an angle."""
        if self.periodic:
            return jnp.tile(mass[:-1].at[0].add(mass[-1]), 2)
        image = mass * self.mirror
        return jnp.concatenate([mass / self.node_lengths, image[-2:0:-1]])

    def kernel(self, h: Array) -> Array:
        """The frequency response of one width, or of each of several."""
        return decay(outer(h**2, -(self.frequencies**2) / 2))


def without_noise(density: Array) -> Array:
    """Set to 0 the heights that are no more than the FFT's round-off."""
    return jnp.where(density > NOISE_FLOOR * density.max(), density, 0)


def _responses(smoother: Smoother, h: Array, kernel: str) -> Array:
    """The frequency responses of a kernel and of its square, each scaled to unit mass."""
    if kernel == GAUSSIAN:
        return smoother.kernel(jnp.stack([h, h / 2**0.5]))
    # A kernel with corners is transformed from its values at the nodes, so that it cannot ring.
    distance = smoother.cells - abs(jnp.arange(-smoother.cells, smoother.cells, dtype=h.dtype))
    heights = jnp.exp(KERNELS[kernel].log_height(distance / h))
    both = jnp.stack([heights, heights**2])
    return rfft(both / both.sum(axis=1, keepdims=True)).real


def plain_kde(
    smoother: Smoother, mass: Array, h: Array, ess: Array, scale: Array, kernel: str
) -> tuple[Array, Array]:
    """Compute the plain KDE at each node, and its variance from `ess` independent draws.

    `scale` is the draws' spread, which sets the least width for fitting the slope at a bound.
    """
    # Linear binning has already smoothed by a variance of 1/6.
    h = jnp.sqrt(jnp.maximum(h, NARROWEST) ** 2 - 1 / 6)
    # A narrow kernel sees too few draws to fit a slope, so a wider one may be used for that.
    slope_width = jnp.maximum(h, scale * ess**-0.2)
    smoother = smoother.tilted(mass, slope_width, ess, steady_slope).conserving(mass, h)
    spectrum = rfft(smoother.extend(mass))
    density, narrower = irfft(spectrum[None] * _responses(smoother, h, kernel))[:, : len(mass)]
    density = without_noise(density)
    variance = (KERNELS[kernel].roughness / h * smoother.crowding(h) * narrower - density**2) / ess
    return density, jnp.where(density > 0, smoother.with_slope_noise(variance, density, h), 0)
