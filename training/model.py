"""The network's starting weights, and the loss that it is trained on."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._density.candidates import WIDTHS
from jaxkde._density.network import DILATIONS, NetworkWeights, apply_network, spline_basis
from training.examples import Example

CHANNELS = 64
_KERNELS = 2 * len(WIDTHS)  # the first candidates are kernel estimates
_RARE = 0.002  # of the mass: further out, the cdf counts for less
_COVERAGE, _NORMAL_SCORE = 0.9, 1.645  # the error is fitted so that this band is calibrated


def initial_weights(key: Array, features: int, candidates: int) -> NetworkWeights:
    blocks = len(DILATIONS)
    shapes = {
        "input": ((features, CHANNELS), 0.7),
        "local": ((blocks, 2 * CHANNELS, CHANNELS), 0.8),
        "context": ((blocks, 2 * CHANNELS, CHANNELS), 0.3),
        "mixing": ((blocks, CHANNELS, CHANNELS), 0.4),
        "output": ((CHANNELS, candidates + 1), 0.2),
    }
    keys = jax.random.split(key, len(shapes))
    return {
        name: gain * jax.random.normal(own, shape) / np.sqrt(shape[-2])
        for own, (name, (shape, gain)) in zip(keys, shapes.items(), strict=True)
    } | {
        "input_bias": jnp.zeros(CHANNELS),
        "bias": jnp.zeros((blocks, CHANNELS)),
        "output_bias": jnp.zeros(candidates + 1),
    }


def _errors(weights: NetworkWeights, run: Example) -> dict[str, Array]:
    """One run's errors, with densities in units of its noise."""
    log_shares, log_sd = apply_network(weights, run.features, unroll=True)
    noise, shares = run.features.noise, jnp.exp(log_shares)
    splines = jnp.asarray(spline_basis(False).T, jnp.float32)[run.nodes]
    excess = noise * (shares * run.excess_mass).sum()  # which normalising the blend takes away
    miss = (((splines @ shares) * run.misses).sum(axis=1) - run.truth * excess / noise) / (
        1 + excess
    )

    def in_roots(miss: Array, truth: Array) -> Array:
        return miss / (
            jnp.sqrt(jnp.maximum(truth + noise * miss, 0) + 1e-8) + jnp.sqrt(truth + 1e-8)
        )

    root_miss, root_misses = in_roots(miss, run.truth), in_roots(run.misses, run.truth[:, None])
    mass = run.lengths * run.truth
    mass_near, around = mass @ splines + 1e-4, splines.T * run.lengths
    # Each candidate's own error near each knot, with the neighbouring knots' to steady it.
    blur = np.exp(-0.5 * np.subtract.outer(*[np.arange(len(shares))] * 2) ** 2).astype(np.float32)
    local = blur @ around @ root_misses**2 + 1e-3
    ideal = jax.nn.softmax(-3 * jnp.log(local))

    # The pinball loss is least at a quantile. A bound's height counts as 15% of the mass.
    beyond = (
        jnp.log(abs(jax.lax.stop_gradient(root_miss)) * noise / _NORMAL_SCORE + 1e-7)
        - splines @ log_sd
    )
    at_bound = jnp.zeros_like(mass).at[:2].set(run.walls * (run.truth[:2] > 1e-5))
    scored = mass + 0.15 * at_bound + 0.1 * run.lengths * jnp.sqrt(run.truth) / 25
    # The cdf's miss past each knot, on the scale of its own noise. The narrowest candidate's is
    # that of the draws themselves, which quantiles far out and small modes should be no worse than.
    below = jnp.cumsum(run.true_mass)
    per_variance = 1 / (jnp.maximum(below * (1 - below), 0) + _RARE)
    cdf_miss = (jnp.cumsum((shares * run.excess_mass).sum(axis=1)) - below * excess / noise) / (
        1 + excess
    )
    return {
        "cdf": blur @ (per_variance * cdf_miss**2),
        "draws' cdf": blur @ (per_variance * jnp.cumsum(run.excess_mass[:, 0]) ** 2),
        "squared": (run.lengths * run.per_x) @ miss**2,
        "best squared": ((run.lengths * run.per_x) @ run.misses[:, :_KERNELS] ** 2).min(),
        "Hellinger": run.lengths @ root_miss**2,
        "best Hellinger": (run.lengths @ root_misses[:, :_KERNELS] ** 2).min(),
        "at bounds": run.walls @ root_miss[:2] ** 2,
        "local": mass_near @ jnp.log(blur @ around @ root_miss**2 + local.min(axis=1)),
        "cross-entropy": -mass_near @ (ideal * log_shares).sum(axis=1),
        "pinball": scored @ (beyond * (_COVERAGE - (beyond < 0))),
        "coverage": mass @ (beyond < 0) / (mass.sum() + 1e-9),
    }


def loss(
    weights: NetworkWeights, batch: Example, guidance: Array
) -> tuple[Array, dict[str, Array]]:
    """The loss on examples `(density, replicate, ...)`, and some figures to watch.

    Logarithms make every density count alike, however hard it is. The best single kernel's error is
    added inside them, or else a gamble on a parametric fit would pay too well when it came off.
    The square of that ratio makes it dear to lose badly on a few densities for small gains on many.
    `guidance` weighs a cross-entropy towards each candidate's true local error. Without it, widths
    that are seldom needed fall out of use.
    """
    batch = jax.tree.map(lambda a: a.astype(jnp.float32) if a.dtype == jnp.float16 else a, batch)
    each = jax.vmap(jax.vmap(_errors, (None, 0)), (None, 0))(weights, batch)
    mean = {name: values.mean(axis=1) for name, values in each.items()}
    squared = mean["squared"] / (mean["best squared"] + 1e-12)
    hellinger = mean["Hellinger"] / (mean["best Hellinger"] + 1e-12)
    own = mean["draws' cdf"]
    cdf = (mean["cdf"] / (own + 0.1 * own.mean(axis=1, keepdims=True) + 1e-12)).mean(axis=1)
    total = (
        0.4 * jnp.log1p(cdf**2)
        + 0.3 * jnp.log(squared + 0.3)
        + 0.35 * jnp.minimum(squared, 4) ** 2
        + 0.25 * jnp.log(hellinger + 0.3)
        + 0.35 * jnp.log1p(20 * mean["at bounds"] / (mean["best Hellinger"] + 1e-12))
        + 0.1 * mean["local"]
        + 0.4 * mean["pinball"]
        + guidance * mean["cross-entropy"]
    )
    watched = {
        "log squared": jnp.log(squared + 1e-3),
        "log Hellinger": jnp.log(hellinger + 1e-3),
        "cdf": cdf.clip(0, 10),
        "coverage": mean["coverage"],
    }
    return total.mean(), jax.tree.map(jnp.mean, watched)
