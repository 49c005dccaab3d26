"""The mean and the sd of a curve that gradients have corrected.

Between the outermost few draws, the corrected curve is better than the draws' histogram. Beyond
them it only extrapolates, so there each draw keeps its own distance. With heavy tails those few
draws rule the mean, which is then the draws' own. Where the curve's mean is not clearly the more
precise, the draws' own stands too.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base import divide, matmul, smoothstep, sums, take
from jaxkde._gradients.update import Update
from jaxkde._histogram import Histogram, quantile_cells

_OUTER_DRAWS, _OUTER_SHARE = 2, 0.001  # whichever is more, at each end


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
    of_curve = jnp.maximum(update.covariance_of(fixed * inner), 0)
    trust = smoothstep((divide(of_draws, of_curve) - 1) / 2)
    left = of_draws + trust * (of_curve - of_draws) + of_outer
    change = fixed - drawn if periodic else _folded_inwards(fixed - drawn, low, high)
    size = mean_size * divide(of_draws + of_outer, left, 1.0)
    return histogram.mass + lax.stop_gradient(trust * change), lax.stop_gradient(size)
