"""The learned rule: from features to each candidate's share, and to the error, at every knot.

It is a small residual network. A block sees a knot, the sum of two neighbours, and the whole curve.
Since it cannot tell left from right, negated draws give exactly the mirrored curve. `training/`
makes its weights.
"""

from functools import cache
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Numbers, matmul
from jaxkde._density.features import Features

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
