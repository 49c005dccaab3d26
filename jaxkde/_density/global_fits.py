"""Exponential families, fitted to the whole histogram by maximum likelihood. Lengths are in cells.

Most posteriors are near one of these, and a few parameters are far less noisy than any kernel.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import decay, even_steps, matmul, small_solve, stacked
from jaxkde._histogram import CELLS

# A row for each model: which of `_terms` it uses, and whether it stops where the draws do.
_MODELS = np.array(
    [
        [1, 1, 0, 0, 0, 0, 0, 0, False],  # normal
        [1, 1, 1, 0, 0, 0, 0, 0, False],  # skewed
        [1, 1, 1, 1, 0, 0, 0, 0, False],  # and with heavy or light tails
        [1, 1, 1, 1, 1, 1, 0, 0, False],  # and with a shoulder
        [0, 0, 0, 0, 0, 0, 0, 0, True],  # uniform
        [1, 0, 0, 0, 0, 0, 0, 0, True],  # exponential
        [1, 1, 1, 1, 0, 0, 0, 0, True],  # cut off, whether or not a bound was declared
        [1, 1, 0, 0, 0, 0, 1, 1, True],  # a power of the distance from each end, as a beta is
    ]
)
GLOBAL_FITS = ("normal", "skewed", "tailed", "shouldered", "uniform", "exponential", "cut", "beta")
_NEWTON_STEPS = 6
_RIDGE = 1e-5  # keeps nearly collinear terms solvable in float32
# Gauss-Legendre nodes and weights on (0, 1). They crowd at the ends, where a power needs them.
_PLACES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(96)) + np.array([[1], [0]])) / 2


def _terms(u: Array, mean: Array, sd: Array, ends: Array, periodic: bool) -> Array:
    """Evaluate the terms of which a log density is a weighted sum, as `(term, *u.shape)`.

    `ends` are where the powers are measured from. An angle has Fourier terms instead.
    """
    if periodic:
        angle = np.pi * (2 * u / CELLS - 1)
        return stacked(
            *(wave(k * angle) for k in (1, 2, 3) for wave in (jnp.sin, jnp.cos)), 0.0, 0.0
        )
    t = (u - mean) / sd
    hyperbola = jnp.sqrt(2 + t**2)
    cosine = t / hyperbola
    # An end node stands for half a cell, whose mass lies a third of a cell from the end.
    powers = (jnp.log(jnp.maximum(distance, 1 / 3) / sd) for distance in (u - ends[0], ends[1] - u))
    chebyshev = 4 * cosine**3 - 3 * cosine, 8 * cosine**4 - 8 * cosine**2
    return stacked(t, t**2, t * hyperbola, hyperbola, *chebyshev, *powers)


def _coefficients(terms: Array, observed: Array, start: Array) -> Array:
    """Fit one model by damped Newton steps, from its terms at `_PLACES` and their observed means.

    No step may lift any place far above the density's present peak.
    """
    ridge = _RIDGE * np.eye(len(terms), dtype=terms.dtype)

    def improve(_: int, coefficients: Array) -> Array:
        logs = matmul(coefficients, terms)
        below_peak = logs.max() - logs
        fitted = _WEIGHTS.astype(terms.dtype) * decay(-below_peak)
        fitted /= fitted.sum()
        expected = matmul(terms, fitted)
        centred = terms - expected[:, None]
        information = matmul(centred * fitted[None], centred.T) + ridge
        step = small_solve(information, (observed - expected)[:, None], _RIDGE)[:, 0]
        return coefficients + step / jnp.maximum(
            (matmul(step, centred) / (below_peak + 2)).max(), 1
        )

    return lax.fori_loop(0, _NEWTON_STEPS, improve, start)


def global_fits(mass: Array, mean: Array, sd: Array, ends: Array, periodic: bool) -> Array:
    """Fit every model to a histogram, giving densities `(model, node)` with peaks of about 1.

    `mean` and `sd` are the histogram's. `ends` holds each bound, or else the extreme draw.
    """
    dtype, u = mass.dtype, even_steps(CELLS + 1, CELLS, mass.dtype)
    used, cut = _MODELS[:, :-1].astype(dtype), _MODELS[:, -1:] > 0
    low, high = jnp.where(cut, ends[0], 0), jnp.where(cut, ends[1], CELLS)
    places = low + (high - low) * _PLACES[None].astype(dtype)
    terms = _terms(jnp.append(u, places), mean, sd, ends, periodic)
    at_nodes, at_places = terms[:, : len(u)], terms[:, len(u) :].reshape(-1, *places.shape)
    start = used * np.eye(used.shape[1], dtype=dtype)[1:2] * (0 if periodic else -0.5)
    coefficients = jax.vmap(_coefficients, (1, 0, 0))(
        at_places * used.T[..., None], used * matmul(at_nodes, mass)[None], start
    )
    inside = jnp.clip(jnp.minimum(u[None] - low, high - u[None]) + 1, 0, 1)
    logs = jnp.where(inside > 0, matmul(coefficients, at_nodes), -1e30)
    return inside * decay(logs - logs.max(axis=1, keepdims=True))
