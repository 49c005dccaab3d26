"""The check that a pair's regions hold their stated share of the draws, and their correction."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import divide, matmul, sorted_where, take

_SHARES = np.array(
    [0.05, 0.2, 0.35, 0.5, 0.6, 0.68, 0.75, 0.82, 0.87, 0.91, 0.95, 0.97, 0.985, 0.995]
)
# Discrepancies are measured in units of sqrt(p (1 - p)). The fit is a little higher at its own
# draws than it would be at fresh ones, so a discrepancy is left alone up to this size, plus this
# many sds of its noise.
_HARMLESS, _HARMLESS_SDS = 0.04, 1.5
_POOR, _POOR_SDS = 0.25, 3  # Beyond this size, the density itself is not to be trusted.


def check_coverage(
    at_draws: Array, weights: Array, at_nodes: Array, mass: Array, ess: Array, gain: Array | None
) -> tuple[Array, Array]:
    """Compare the share of the draws in each highest-density region with its fitted mass.

    Counting the draws is Hyndman's (1996) way to such a region. Here the correction that it gives
    is shrunk by its noise.

    Args:
        at_draws: the fitted log density at the sampled draws.
        weights: those draws' weights.
        at_nodes: the fitted log density at the grid's nodes.
        mass: the fitted mass at each node.
        ess: the pair's effective sample size.
        gain: that from gradients, if any. The counts are then the noisier, and correct less.

    Returns:
        The calibration `(2, level)`, and whether the fit is poor. The calibration's rows are the
        share that each region really holds, and its mass under the density.
    """
    ordered, count = sorted_where(-at_draws, weights > 0)
    levels = -take(
        ordered, (_SHARES.astype(mass.dtype) * count.astype(mass.dtype)).astype(jnp.int32)
    )
    held, claimed = (
        divide(matmul((heights[None] >= levels[:, None]).astype(w.dtype), w), w.sum())
        for heights, w in ((at_draws, weights), (at_nodes, mass))
    )
    unit, noise = jnp.sqrt(held * (1 - held) + 1e-3), lax.rsqrt(jnp.clip(ess, 1, len(weights)))
    miss = held - claimed
    believed = jnp.maximum(
        1 - divide((unit * (_HARMLESS + _HARMLESS_SDS * noise)) ** 2, miss**2, 1.0), 0
    )
    poor = (abs(miss) > unit * (_POOR + _POOR_SDS * noise)) & (_SHARES >= 0.5) & (_SHARES <= 0.95)
    believed = believed if gain is None else believed / gain
    table = jnp.stack([lax.cummax(claimed + believed * miss), claimed])
    return jnp.pad(
        jnp.pad(table, [(0, 0), (1, 0)]), [(0, 0), (0, 1)], constant_values=1
    ), poor.any()
