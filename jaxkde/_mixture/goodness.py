"""The checks of whether a mixture describes its draws, which raise `POOR_FIT`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxkde._base import even_steps, matmul, outer, take
from jaxkde._dependence import long_run_variance
from jaxkde._mixture.em import Training
from jaxkde._mixture.mixture import Mixture, normal_scores

# A fit is poor if its normal scores have a skew, a kurtosis or a dependence of this size beyond
# their noise, or if its own draws' mean log density exceeds new ones' by this many nats.
_WORST_MOMENT, _NOISE_SDS = 0.15, 5
_WORST_OPTIMISM, _OPTIMISM_PER_SCALAR = 1.0, 0.05
# It is also poor if a margin's cdf is this far from the held-out draws', beyond their noise.
_WORST_GAP, _GAP_NOISE_SDS = 0.03, 3.5


def misshapen(mixture: Mixture, data: Training) -> Array:
    """Test whether the draws' normal scores are clearly not independent standard normals."""
    scores = jax.vmap(normal_scores, (None, 0))(mixture, data.z)
    hermite = (
        (scores**2 - 1) / 2**0.5,
        (scores**3 - 3 * scores) / 6**0.5,
        (scores**4 - 6 * scores**2 + 3) / 24**0.5,
    )
    second, third, fourth = (jnp.where(data.varies[None], term, 0) for term in hermite)
    weighted, apart = second.T * data.share[None], 1 - np.eye(len(data.varies), dtype=scores.dtype)
    moments = (
        matmul(data.share, third),
        matmul(data.share, fourth),
        matmul(weighted, scores) * apart,
        matmul(weighted, second) * apart,
    )
    # Dependence that is spread over many pairs, as on a thin shell, shows in the radius.
    radius = second.sum(axis=1) / jnp.sqrt(jnp.maximum(data.varies.sum(), 1).astype(scores.dtype))
    spread = jnp.sqrt(matmul(data.share, radius**2) - matmul(data.share, radius) ** 2)
    worst = jnp.stack([abs(moment).max() for moment in (*moments, (spread - 1) / 2)]).max()
    return worst > _WORST_MOMENT + _NOISE_SDS / jnp.sqrt(data.ess)


def overfitted(optimism: Array, varies: Array) -> Array:
    """Test whether `optimism`, the fit's gain in nats on its own draws, is too great."""
    return optimism > _WORST_OPTIMISM + _OPTIMISM_PER_SCALAR * varies.sum()


def margins_miss(by_fold: Mixture, fold: Array, data: Training, blocks: Array) -> Array:
    """Test whether some scalar's held-out draws are clearly not uniform under the fitted cdf.

    Args:
        by_fold: for each fold, the mixture that was fitted without it.
        fold: each row's fold.
        data: the rows, in the same coordinates as the mixtures.
        blocks: `(block, row)`, 1 where a row is in a time block. The blocks' scatter gives the
            noise.
    """

    def add_component(total: Array, component: Mixture) -> tuple[Array, None]:
        sds = jnp.sqrt((component.factors**2).sum(axis=-1))
        below = ndtr((data.z - take(component.means, fold)) / take(sds, fold))
        return total + jnp.exp(take(component.log_weights, fold))[:, None] * below, None

    by_component = jax.tree.map(lambda a: a.swapaxes(0, 1), by_fold)
    cdf = lax.scan(add_component, jnp.zeros_like(data.z), by_component)[0]

    def gap_and_noise(level: Array) -> tuple[Array, Array]:
        by_block = matmul(blocks * data.share[None], (cdf < level) - level)
        gap = by_block.sum(axis=0)
        return abs(gap), long_run_variance(by_block - outer(matmul(blocks, data.share), gap))

    gaps, variances = lax.map(gap_and_noise, even_steps(33, 1, cdf.dtype)[1:-1])
    allowed = _WORST_GAP + _GAP_NOISE_SDS * jnp.sqrt(variances.max(axis=0))
    return ((gaps.max(axis=0) > allowed) & data.varies).any()
