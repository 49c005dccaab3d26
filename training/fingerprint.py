"""What ties weights and kept examples to the code: its features for a few fixed runs."""

import json
import sys
from functools import partial
from importlib import metadata
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import signal

import jaxkde._density
from jaxkde._binning.assessment import count_draws, plan_for
from jaxkde._binning.chains import Chains
from jaxkde._binning.histogram import make_histogram
from jaxkde._density.adaptive import candidates_and_features
from jaxkde._density.methods import ADAPTIVE, Settings, analyse
from jaxkde._density.network import FEATURE_NAMES, NetworkWeights

WEIGHTS = Path(jaxkde._density.__file__).with_name("weights.npz")
# A feature's mean change over the knots. Another processor or version of JAX gives under 0.005.
_TOLERANCE = 0.02
_OPEN = -np.inf, np.inf


@partial(jax.jit, static_argnames="periodic")
def _features(values: Array, support: Array, periodic: bool) -> Array:
    transform = "linear" if periodic else "auto"
    settings, zero = Settings(ADAPTIVE, True, periodic=periodic, transform=transform), jnp.zeros(())
    chains = Chains(values, jnp.full(len(values), values.shape[1]), None, zero, support)
    plan = plan_for(chains, settings.binning, np.float32(0))
    histogram = make_histogram(plan, count_draws(chains, plan, settings.binning), zero)
    dependence = analyse(histogram, settings).dependence
    return candidates_and_features(histogram, dependence, periodic)[1].table


def reference_features() -> np.ndarray:
    """`(run, knot, feature)`, for a bell, two modes, an edge, a spike and counts."""
    noise = np.random.RandomState(0).standard_normal((4, 1000))  # NumPy keeps this stream for good
    z = signal.lfilter([0.6], [1, -0.8], noise)
    runs = [
        (noise, _OPEN),
        (z + 2 * np.tanh(3 * z), _OPEN),
        (abs(z), (0, np.inf)),
        (z**4, (0, np.inf)),
        (np.round(3 * z), _OPEN),
    ]
    return np.stack([_features(x, np.array(ends, np.float32), False) for x, ends in runs])


def changed_features(reference: np.ndarray) -> list[str]:
    """The names of the features that the code no longer gives as `reference` has them."""
    now = reference_features()
    if now.shape != reference.shape:
        return FEATURE_NAMES
    changes = abs(now - reference).mean(axis=1).max(axis=0)
    return [
        name for name, change in zip(FEATURE_NAMES, changes, strict=True) if change > _TOLERANCE
    ]


def write_weights(path: Path, weights: NetworkWeights, recipe: dict[str, int]) -> None:
    """`recipe` holds the seed and the sizes of the training."""
    versions = {name: metadata.version(name) for name in ("jax", "numpy", "optax", "scipy")}
    about = recipe | {"python": sys.version.split()[0], **versions, "features": FEATURE_NAMES}
    np.savez_compressed(
        path,
        about=np.frombuffer(json.dumps(about).encode(), np.uint8),
        about_reference=reference_features().astype(np.float16),
        **{name: np.asarray(array, np.float16) for name, array in weights.items()},
    )
