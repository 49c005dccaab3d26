"""Charts, which map each scalar of a joint density to an unbounded, nearly standard normal z.

Bounds are taken away by a log or a logit, and an angle is cut open opposite its draws. Then y =
centre + spread sinh((asinh(z) + skew) / tails), which is Jones and Pewsey's family. It has so few
parameters that its noise cannot bend a thin ridge, as a margin's own cdf would.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.coordinate import Coordinate, turn_around, wrap
from jaxkde._core.numerics import divide, matmul, root, sorted_where, take

# A bound over this many sds from the mean gets no logarithm, which would cost digits and change
# nothing else.
_FAR_BOUND = 200
_SCORES = np.linspace(-2.6, 2.6, 27)  # the normal quantiles at which a margin is matched
_SKEWS, _TAILS = (
    grid.ravel() for grid in np.meshgrid(np.linspace(-0.9, 0.9, 37), np.geomspace(0.35, 1.3, 20))
)
_PENALTY = 12  # The cost of adding `skew` and `tails`, in units of one effective draw's misfit.


class Chart(NamedTuple):
    """The invertible map of one scalar x to an unbounded y, and then to a standardised z.

    A joint density holds a batch of charts, one for each scalar.
    """

    coordinate: Coordinate
    window: Array  # (2,): the bounds, or the turn of the circle that lies around the draws
    period: Array  # (2,), or NaN
    constant: Array  # its value, or NaN if it varies
    centre: Array
    spread: Array
    skew: Array
    tails: Array

    @property
    def varies(self) -> Array:
        return jnp.isnan(self.constant)

    def _inside(self, x: Array) -> Array:
        """Move an angle by whole turns into the window. Any other scalar is left alone."""
        periodic = ~jnp.isnan(self.period[0])
        return jnp.where(periodic, wrap(x, *jnp.where(periodic, self.window, np.arange(2))), x)

    def allows(self, x: Array) -> Array:
        """Test whether x is in the support.

        A constant scalar is no part of the density, so any value is allowed for it.
        """
        bounded = (x >= self.window[0]) & (x <= self.window[1])
        return (jnp.isfinite(x) & (bounded | ~jnp.isnan(self.period[0]))) | ~self.varies

    def unbounded(self, x: Array, jitter: Array | None = None) -> Array:
        """Map x to y, which has no bounds. A value outside the support gets a stand-in."""
        return self.coordinate.forward(
            self._inside(
                jnp.where(self.allows(x) & self.varies, x, self.window.clip(-1, 1).mean())
            ),
            jitter,
        )

    def standardised(self, y: Array) -> tuple[Array, Array]:
        """Map y to z, and return z with log(dz/dy)."""
        w = (y - self.centre) / self.spread
        z = jnp.sinh(self.tails * jnp.arcsinh(w) - self.skew)
        log_slope = jnp.log(self.tails / self.spread) + jnp.log(jnp.hypot(1, z) / jnp.hypot(1, w))
        return jnp.where(self.varies, z, 0), jnp.where(self.varies, log_slope, 0)

    def to_free(self, x: Array) -> tuple[Array, Array]:
        """Map x to z, and return z with log(dz/dx)."""
        y = self.unbounded(x)
        z, log_slope = self.standardised(y)
        return z, log_slope + jnp.where(self.varies, self.coordinate.log_slope(y), 0)

    def from_free(self, z: Array) -> Array:
        """Map z back to x."""
        y = self.centre + self.spread * jnp.sinh((jnp.arcsinh(z) + self.skew) / self.tails)
        x = jnp.clip(self.coordinate.inverse(y), *self.window)
        periodic = ~jnp.isnan(self.period[0])
        x = jnp.where(periodic, wrap(x, *jnp.where(periodic, self.period, np.arange(2))), x)
        return jnp.where(self.varies, x, self.constant)


class MarginShape(NamedTuple):
    """The facts about a scalar's 1-D curve from which its chart is made."""

    coordinate: Coordinate
    support: Array
    mean: Array
    sd: Array
    periodic: Array


def bare_chart(outline: MarginShape) -> Chart:
    """Make the chart that removes a scalar's bounds, and does not yet standardise it."""
    mean, sd, own = outline.mean, outline.sd, outline.coordinate
    turn = turn_around(mean, jnp.where(outline.periodic, outline.support, 0))
    window = jnp.where(outline.periodic, turn, own.domain(outline.support))
    logged = (abs(window - mean) < _FAR_BOUND * sd) & (sd > 0)
    poles, shared = jnp.where(logged, window, 0), own.at_pole(outline.support)
    # A draw on a bound is moved just inside, where its logarithm is not far from the others'.
    resolution = jnp.where(shared, own.resolution, jnp.finfo(sd.dtype).eps * (abs(poles) + sd))
    unit = jnp.where(logged, abs(poles - mean), 0).max()
    coordinate = Coordinate(
        logged, poles, jnp.where(unit > 0, unit, 1), lax.stop_gradient(resolution), own.hill_index
    )
    zero, one = jnp.zeros_like(sd), jnp.ones_like(sd)
    period = jnp.where(outline.periodic, outline.support, np.nan)
    return Chart(coordinate, window, period, jnp.where(sd > 0, np.nan, mean), zero, one, zero, one)


def plain_chart(chart: Chart, y: Array, share: Array) -> Chart:
    """Centre and scale a chart by the mean and sd of y, under weights `share` that sum to 1."""
    centre = matmul(share, y)
    unit = jnp.where(share > 0, abs(y - centre), 0).max()
    spread = unit * root(matmul(share, divide(y - centre, unit) ** 2))
    return chart._replace(centre=centre, spread=jnp.where(spread > 0, spread, 1))


def shaped_chart(plain: Chart, y: Array, present: Array, ess: Array) -> tuple[Chart, Array]:
    """Fit a chart's skew and tails to the quantiles of y, by searching a table of shapes.

    Returns:
        The best chart, and whether it is clearly better than `plain`, given `ess` effective draws.
    """
    ordered, count = sorted_where(plain.standardised(y)[0], present)
    levels = np.array([(1 + math.erf(score / 2**0.5)) / 2 for score in _SCORES], y.dtype)
    quantiles = take(ordered, (levels * (count - 1).astype(y.dtype)).astype(jnp.int32))
    weights = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
    shapes = np.sinh((np.arcsinh(_SCORES)[None] + _SKEWS[:, None]) / _TAILS[:, None])
    means = shapes @ weights
    sds = np.sqrt((shapes - means[:, None]) ** 2 @ weights)
    directions = (shapes - means[:, None]) / sds[:, None] * weights[None]

    # The shapes are standardised, so the one with the largest projection onto the quantiles has the
    # least squared error.
    explained = matmul(directions.astype(y.dtype), quantiles)
    by_normal = matmul(
        (_SCORES * weights / np.sqrt(weights @ _SCORES**2)).astype(y.dtype), quantiles
    )
    best = explained.argmax()
    skew, tails, mean, sd = jnp.asarray(np.stack([_SKEWS, _TAILS, means, sds], axis=1), y.dtype)[
        best
    ]
    spread = explained[best] / sd
    centre = matmul(weights.astype(y.dtype), quantiles) - spread * mean
    better = ess * (1 - divide(by_normal, explained[best], 1.0) ** 2) > _PENALTY
    shaped = plain._replace(
        centre=plain.centre + plain.spread * centre,
        spread=plain.spread * spread,
        skew=skew,
        tails=tails,
    )
    return shaped, better & plain.varies & (spread > 0)
