"""The optax loop."""

from functools import partial
from operator import itemgetter

import jax
import numpy as np
import optax
from jax import Array

from jaxkde._density.network import NetworkWeights
from training.examples import Example
from training.model import initial_weights, loss

_BATCH = 16  # densities


_HELD_OUT = 256  # densities, whose errors are only printed: the last step's weights are the result


def optimiser_for(steps: int) -> optax.GradientTransformation:
    """Muon on each matrix, and Adam on the biases."""
    rate = optax.linear_onecycle_schedule(steps, 4e-3, 0.02, 0.98, 50, 1e3)

    def axes(weights: NetworkWeights) -> dict[str, optax.contrib.MuonDimensionNumbers | None]:
        matrix = optax.contrib.MuonDimensionNumbers(-2, -1)
        return {name: None if name.endswith("bias") else matrix for name in weights}

    muon = optax.contrib.muon(rate, weight_decay=0.02, muon_weight_dimension_numbers=axes)
    return optax.chain(optax.clip_by_global_norm(1), optax.zero_nans(), muon)


def train(shards: list[Example], seed: int, steps: int) -> NetworkWeights:
    rng, optimiser = np.random.default_rng(seed), optimiser_for(steps)
    sizes = shards[0].features.table.shape[-1], shards[0].misses.shape[-1]
    weights = initial_weights(jax.random.key(seed), *sizes)
    state, spare = optimiser.init(weights), min(_HELD_OUT, len(shards[0].nodes) // 2)
    held_out = jax.tree.map(lambda a: a[:spare], shards[0])
    shards = [jax.tree.map(lambda a: a[spare:], shards[0]), *shards[1:]]
    errors = jax.jit(lambda weights, examples: loss(weights, examples, 0.0))

    @partial(jax.jit, donate_argnums=(0, 1))
    def update(
        weights: NetworkWeights, state: optax.OptState, batch: Example, guidance: Array
    ) -> tuple[NetworkWeights, optax.OptState]:
        gradient, _ = jax.grad(loss, has_aux=True)(weights, batch, guidance)
        change, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, change), state

    for step in range(1, steps + 1):
        shard = shards[rng.integers(len(shards))]
        batch = jax.tree.map(itemgetter(rng.integers(len(shard.nodes), size=_BATCH)), shard)
        guidance = np.float32(0.01 + 0.3 * max(1 - 3 * step / steps, 0))
        weights, state = update(weights, state, batch, guidance)
        if step % max(steps // 10, 1) == 0:
            total, figures = errors(weights, held_out)
            shown = ", ".join(f"{name} {value:.3f}" for name, value in figures.items())
            print(f"step {step}: held-out loss {total:.3f}, {shown}", flush=True)
    return weights
