"""The log density's slope at a bound, for a plain KDE's height there. Lengths are in cells."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base import decay, divide, even_steps, matmul, root

_WINDOW = 4.5  # the width of the window in which the slope is fitted, in bandwidths
_NODES = 32  # the number of quadrature points over a window
_NEWTON_STEPS = 6
# This many draws are spread evenly over a window, so that an empty one has a level slope.
_PRIOR_DRAWS = 0.3
_LEVEL_ODDS = 3  # a slope is halved when its square is this many times its variance
_STEEPEST = -8, 20  # the range allowed for the slope, in e-folds over the window


def _local_slope(mass: Array, window: Array, ess: Array) -> tuple[Array, Array]:
    """Fit the log density's slope at node 0, and its variance, by a local log-quadratic fit."""
    t = even_steps(len(mass), len(mass) - 1, mass.dtype) / window
    seen = (mass + _PRIOR_DRAWS / (ess * window)) * decay(-(t**2) / 2)
    weight, first, second = jnp.stack([seen, seen * t, seen * t**2]).sum(axis=1)
    t = jnp.minimum(t[-1], 5) * (even_steps(_NODES, _NODES - 1, mass.dtype) + 0.5) / _NODES
    powers, taper = jnp.stack([t, t**2, t**3, t**4]), jnp.exp(-(t**2) / 2)

    def newton(_step: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slope, bend, _ = state
        p = jax.nn.softmax(slope * t + bend * powers[1])
        m1, m2, m3, m4 = matmul(powers, p)
        # The covariance of t and t^2, kept positive definite.
        a, b, c = m2 - m1**2 + 1e-4, m3 - m1 * m2, m4 - m2**2 + 1e-3
        determinant = jnp.maximum(a * c - b**2, 1e-8)
        score = first / weight - m1, second / weight - m2
        step = (
            (c * score[0] - b * score[1]) / determinant,
            (a * score[1] - b * score[0]) / determinant,
        )
        damping = jnp.maximum(step[0] * score[0] + step[1] * score[1], 1) ** -0.5
        influence = (c * (t - m1) - b * (powers[1] - m2)) / determinant
        variance = matmul(p * taper, influence**2) / (ess * weight)
        return slope + damping * step[0], bend + damping * step[1], variance

    start = 0 * weight, 0 * weight - 0.5, 0 * weight
    slope, _, variance = lax.fori_loop(0, _NEWTON_STEPS, newton, start)
    return slope / window, variance / window**2


def steady_slope(mass: Array, h: Array, ess: Array, level: Array) -> tuple[Array, Array]:
    """Estimate the log density's slope at node 0, and its standard error.

    It is shrunk towards `level`, the slope in cells of a density that is level in x. Most scale
    parameters are level at their bound, and the fit then adds little noise to them.
    """
    window = h * _WINDOW
    slope, variance = _local_slope(mass, window, ess)
    tilt = slope - level
    kept = divide(tilt**2, tilt**2 + _LEVEL_ODDS * variance)
    slope = jnp.clip(level + kept * tilt, *(bound / window for bound in _STEEPEST))
    # Shrinking leaves about 0.4 of the noise in a slope that is truly level.
    return slope, jnp.minimum(root((0.4 + 0.6 * kept) ** 2 * variance), 8 / window)
