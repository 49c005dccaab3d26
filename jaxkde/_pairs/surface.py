"""The adaptive density of a pair on its frame's grid. Widths are in the frame's sds.

Two bias-corrected estimators are computed at a ladder of widths, and averaged
at each point by their estimated risks. Every smoothing is a matrix product along each side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import decay, divide, even_steps, matmul, outer
from jaxkde._density import NARROWEST
from jaxkde._execution import stage
from jaxkde._pairs.frame import NODES, Frame
from jaxkde._pairs.plane import Plane, Spectrum, spectrum_of

_RUNGS = 5
_NARROWEST_RUNG, _WIDEST_RUNG = 0.9, 8  # in pilot widths
_WIDEST = 3.0  # sds
_SEARCH = 16, 1.2  # how many widths are tried for the pilot, and the widest of them
_SIGNAL_THRESHOLD = 2.0  # power counts as signal for the pilot only above this many times the noise
_INVERSE_TEMPERATURE = 10  # a candidate's share goes as its risk to minus this power
_WINDOW = 0.8  # risks are averaged over this many sds
_PATCHES = 20  # along each side: where risks are compared
# A local normal fit has at least this variance, in squared kernel widths, and at most this
# correlation, so that it cannot collapse to a point or a line.
_LEAST_VARIANCE, _MOST_CORRELATION = 0.04, 0.95
# The log-quadratic estimator's share of the pilot density. It spills less into empty places.
_QUADRATIC_SHARE = 0.85
_FLOOR = 1e-7  # of the peak


class _Kernels(NamedTuple):
    """Smoothing matrices `(width, node, node)` for one side of the grid.

    They hold the Gaussian kernel times 1, t and t^2, where t is the distance in kernel widths.
    """

    plain: Array
    first: Array
    second: Array


def _width_ladder(low: Array, high: Array, rungs: int) -> Array:
    return low * (jnp.maximum(high, low) / low) ** even_steps(rungs, 1, low.dtype)


def _kernels(widths: Array, step: Array, wraps: Array, periodic: bool) -> _Kernels:
    """Build one side's smoothing matrices at each width. They go round the circle if it `wraps`."""
    # A kernel wider than a third of the circle would need more images, and is level already.
    nodes = jnp.clip(widths / step, NARROWEST, jnp.where(wraps, NODES / 3, np.inf))
    index = np.arange(NODES)
    images = np.array([0, -1, 1] if periodic else [0]) * (NODES - 1)
    apart = (index[None, :] - index[:, None])[None] + images[:, None, None]
    t = outer(1 / nodes, apart.astype(widths.dtype))
    counted = jnp.where((images == 0) | wraps, 1, 0)[None, :, None, None]
    gaussian = counted * decay(-(t**2) / 2) / (nodes * (2 * np.pi) ** 0.5)[:, None, None, None]
    return _Kernels(gaussian.sum(axis=1), (gaussian * t).sum(axis=1), (gaussian * t**2).sum(axis=1))


def node_areas(dtype: np.dtype) -> np.ndarray:
    """Return the area that each node stands for, in cells: the trapezium rule's weights."""
    lengths = np.r_[0.5, np.ones(NODES - 2), 0.5]
    return np.outer(lengths, lengths).astype(dtype)


def _candidates(mass: Array, along: _Kernels, across: _Kernels) -> Array:
    """Compute the multiplicatively corrected and the log-quadratic estimates at one width.

    The result is `(2, node, node)`, and each estimate has unit mass.
    """
    level, sloped, bent = (matmul(kernel, mass) for kernel in along)
    plain = matmul(level, across.plain.T)
    floor = _FLOOR * lax.stop_gradient(plain.max())
    inverse = 1 / (plain + floor)
    missed = matmul(matmul(along.plain, mass * inverse), across.plain.T)

    # Local log-quadratic likelihood: the normal density that has these local moments.
    a, b = matmul(sloped, across.plain.T) * inverse, matmul(level, across.first.T) * inverse
    aa = (matmul(bent, across.plain.T) + floor) * inverse - a**2
    bb = (matmul(level, across.second.T) + floor) * inverse - b**2
    aa, bb = jnp.clip(aa, _LEAST_VARIANCE, 20), jnp.clip(bb, _LEAST_VARIANCE, 20)
    limit = _MOST_CORRELATION * jnp.sqrt(aa * bb)
    ab = jnp.clip(matmul(sloped, across.first.T) * inverse - a * b, -limit, limit)
    determinant = aa * bb - ab**2
    distance = (bb * a**2 - 2 * ab * a * b + aa * b**2) / determinant
    both = plain[None] * jnp.stack([missed, decay(-distance / 2) * lax.rsqrt(determinant)])
    return (
        both * divide(1, matmul(both.reshape(2, -1), node_areas(mass.dtype).ravel()))[:, None, None]
    )


def _pilot_width(spectrum: Spectrum, least: Array) -> Array:
    """Find the width at which the multiplicative estimator has the least estimated error."""
    widths = _width_ladder(least, jnp.full_like(least, _SEARCH[1]), _SEARCH[0])
    lost = (1 - decay(outer(widths**2, -spectrum.squared_frequency.ravel() / 2))) ** 2
    noise = spectrum.noise.ravel()
    variance = matmul((1 - lost) ** 2, noise)
    total = matmul(lost**2, spectrum.power.ravel() - _SIGNAL_THRESHOLD * noise) + variance
    # A soft minimum lies between the rungs, and is smooth in the draws.
    loss = (total - total.min()) / (0.2 * variance[total.argmin()] + 1e-20)
    return jnp.exp(matmul(jax.nn.softmax(-loss), jnp.log(widths)))


def _variances(spectrum: Spectrum, widths: Array) -> Array:
    """Estimate each candidate's variance divided by the density, as `(width, 2)`.

    It comes from the estimator's first-order response to each frequency.
    """
    exponent = outer(widths**2, spectrum.squared_frequency.ravel() / 2)
    kernel = decay(-exponent)
    responses = kernel[:, None] * jnp.stack([2 - kernel, 1 + exponent], axis=1)
    return matmul(responses**2, spectrum.noise.ravel())


def _shares(risk: Array, step: Array) -> Array:
    """Turn risks `(candidate, node, node)` into each candidate's share at each node."""
    nodes, patches = np.arange(NODES), np.linspace(0, NODES - 1, _PATCHES)
    apart = (patches[:, None] - nodes[None]).astype(risk.dtype)
    along, across = jnp.exp(-jnp.minimum(outer(step / _WINDOW, apart) ** 2 / 2, 25))
    risk = matmul(along, matmul(risk / risk.max(), across.T))
    shares = jax.nn.softmax(-_INVERSE_TEMPERATURE * jnp.log(risk + 1e-15), axis=0)
    tents = np.maximum(1 - abs(apart) / patches[1], 0).astype(risk.dtype)
    return matmul(tents.T, matmul(shares, tents))


class Smoothed2D(NamedTuple):
    """A pair's density on its frame's grid."""

    density: Array  # (NODES, NODES), per unit of node numbers
    ess: Array
    error: Array  # its estimated squared error, summed over the nodes
    gain: Array | None = None  # the factor by which gradients have cut that, if they were tried


@stage("periodic", hot_loop=True)
def smooth_plane(plane: Plane, frame: Frame, periodic: bool) -> Smoothed2D:
    """Smooth a pair's histogram by blending candidates according to their local risks.

    A candidate's risk is the squared bias that it would give a pilot density, plus its variance.
    """
    spectrum, least = spectrum_of(plane, frame.lengths), NARROWEST * frame.lengths.min()
    pilot = _pilot_width(spectrum, least)
    narrowest = jnp.maximum(_NARROWEST_RUNG * pilot, least)
    widths = _width_ladder(narrowest, jnp.minimum(_WIDEST, _WIDEST_RUNG * pilot), _RUNGS)
    kernels = [
        _kernels(jnp.append(widths, pilot), frame.lengths[k], frame.wraps[k], periodic)
        for k in (0, 1)
    ]
    at_each_width = jax.vmap(_candidates, (None, 0, 0))

    estimates = at_each_width(plane.mass, *kernels)
    guide, estimates = (
        (1 - _QUADRATIC_SHARE) * estimates[-1, 0] + _QUADRATIC_SHARE * estimates[-1, 1],
        estimates[:-1].reshape(-1, NODES, NODES),
    )
    rungs = jax.tree.map(lambda table: table[:-1], kernels)
    smoothed = at_each_width(guide * node_areas(guide.dtype), *rungs).reshape(estimates.shape)
    variance = _variances(spectrum, widths).ravel()
    risk = (smoothed - guide[None]) ** 2 + outer(variance, guide)
    shares = _shares(risk, frame.lengths)
    density = (shares * estimates).sum(axis=0)

    seen = decay(-(pilot**2) * spectrum.squared_frequency / 2) * spectrum.noise
    ess = plane.size * divide((seen / spectrum.inflation).sum(), seen.sum(), 1.0)
    return Smoothed2D(density, ess, lax.stop_gradient((shares * risk).sum()))
