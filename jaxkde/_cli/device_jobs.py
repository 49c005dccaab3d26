"""The jobs of `jaxkde device`: one use of each feature, on standard normal draws.

Each gives a few numbers by which two devices can be compared, and can also be traced.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import stats

from jaxkde._api import evidence, kde, pairs, select_bandwidth
from jaxkde._direct import gaussian_kde
from jaxkde._streaming import Stream

_POINTS = np.linspace(-2, 2, 9, dtype=np.float32)
_PEER_GRID = np.linspace(-4, 4, 512, dtype=np.float32)  # as many points as a plotted curve needs


class DeviceJob(NamedTuple):
    """A use of one feature, the shape of its draws, and the like of it in `jax.scipy`, if any."""

    function: Callable[[Array], Array]
    shape: tuple[int, ...]
    peer: Callable[[Array], Array] | None = None


def _heights(draws: Array) -> Array:
    return kde(draws, chain_axis=0).pdf(_POINTS.reshape(-1, *[1] * (draws.ndim - 2)))


def _bandwidths(draws: Array) -> Array:
    return jnp.stack([select_bandwidth(draws, name).h for name in ("mbcv", "msjse", "msjmin")])


@jax.jit
def _streamed(draws: Array) -> Array:
    empty = Stream.from_range(-6, 6, chains=len(draws))
    stream, _ = lax.scan(lambda stream, x: (stream.update(x), None), empty, draws.T)
    return stream.kde().pdf(_POINTS)


def _pair_heights(draws: Array) -> Array:
    return pairs(draws)[0, 1].pdf(_POINTS[:, None], _POINTS[None])


def _log_density(x: Array) -> Array:
    return -jnp.sum(x**2) / 2


def _from_gradients(draws: Array) -> Array:
    return kde(draws, gradients=_log_density).pdf(_POINTS[:, None])


def _of_a_contrast(draws: Array) -> Array:
    def contrast(draw: dict[str, Array]) -> dict[str, Array]:
        return {"contrast": draw["x"][0] - draw["x"][1]}

    found = kde(
        {"x": draws},
        gradients=lambda draw: _log_density(draw["x"]),
        derived=contrast,
        variables=["contrast"],
    )
    return jnp.asarray(found["contrast"].pdf(_POINTS))


def _log_z(draws: Array) -> Array:
    return evidence(draws, _log_density).log_z


def _at_own_points(dataset: Array) -> Array:
    return gaussian_kde(dataset).logpdf(dataset)


@jax.jit
def _peer_curves(draws: Array) -> Array:
    by_variable = draws.reshape(draws.shape[0] * draws.shape[1], -1).T
    return jnp.asarray(lax.map(lambda x: stats.gaussian_kde(x)(_PEER_GRID), by_variable))


@jax.jit
def _peer_at_own_points(dataset: Array) -> Array:
    # In batches, since it would otherwise hold every pair at once.
    estimate = stats.gaussian_kde(dataset)
    return jnp.asarray(lax.map(estimate.logpdf, dataset.T, batch_size=1000))


JOBS = {
    "kde": DeviceJob(_heights, (4, 1000), _peer_curves),
    "kde-jit": DeviceJob(jax.jit(_heights), (4, 1000), _peer_curves),
    "many-variables": DeviceJob(_heights, (4, 1000, 1000), _peer_curves),
    "many-draws": DeviceJob(_heights, (4, 25_000_000)),
    "many-chains": DeviceJob(_heights, (1024, 200, 10), _peer_curves),
    "selectors": DeviceJob(_bandwidths, (4, 2500)),
    "streams": DeviceJob(_streamed, (100, 1000)),
    "pairs": DeviceJob(_pair_heights, (4, 1000, 4)),
    "gradients": DeviceJob(_from_gradients, (4, 25_000, 10)),
    "derived": DeviceJob(_of_a_contrast, (4, 25_000, 10)),
    "evidence": DeviceJob(_log_z, (4, 25_000, 10)),
    "gaussian_kde": DeviceJob(_at_own_points, (3, 100_000), _peer_at_own_points),
}
