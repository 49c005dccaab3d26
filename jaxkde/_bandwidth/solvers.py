"""One-dimensional solvers: scan for a bracket, refine inside it, differentiate implicitly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base import divide, take

Function = Callable[[Array], Array]
Step = Callable[[Array, Array, Array], Array]
_MAX_STEPS = 24


class Solution(NamedTuple):
    """A solver's answer, and whether it is only an edge of the search, for want of a true one."""

    x: Array
    on_edge: Array


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    last_x: Array
    last_value: Array
    slope: Array
    steps: Array


def _secant_step(x: Array, value: Array, slope: Array) -> Array:
    return x - value / slope


def _descent_step(x: Array, gradient: Array, curvature: Array) -> Array:
    """Gradient descent at the Barzilai-Borwein rate, which needs no line search."""
    import optax  # slow to import, and only the minimisers need it

    descent = optax.sgd(1 / curvature)
    updates, _ = descent.update(gradient, descent.init(x))
    return jnp.asarray(optax.apply_updates(x, updates))


def _refine(
    f: Function, step: Step, guess: Array, bracket: Array, slope: Array, found: Array
) -> Array:
    """Find the root of a rising `f` in a bracket, with an implicit derivative.

    `step` proposes each move from the latest secant slope, starting from `guess` and `slope`. The
    bracket is halved when a move would leave it. Unless a bracket was `found`, nothing moves.
    """
    tolerance = jnp.finfo(guess.dtype).eps ** 0.6

    def solve(f: Function, x: Array) -> Array:
        def unfinished(s: _Search) -> Array:
            moving = (s.steps == 0) | (jnp.abs(s.x - s.last_x) > tolerance)
            return found & moving & (s.steps < _MAX_STEPS)

        def advance(s: _Search) -> _Search:
            value = f(s.x)
            low, high = jnp.where(value < 0, s.x, s.low), jnp.where(value < 0, s.high, s.x)
            slope = jnp.where(s.steps > 0, (value - s.last_value) / (s.x - s.last_x), s.slope)
            proposal = step(s.x, value, slope)
            x = jnp.where((proposal >= low) & (proposal <= high), proposal, (low + high) / 2)
            return _Search(x, low, high, s.x, value, slope, s.steps + 1)

        start = _Search(x, bracket[0], bracket[1], x, x, slope, jnp.int32(0))
        return lax.while_loop(unfinished, advance, start).x

    guess, bracket, slope = lax.stop_gradient((guess, bracket, slope))
    return lax.custom_root(f, guess, solve, lambda g, y: y * divide(1, g(jnp.ones_like(y))))


def largest_root(f: Function, scan: Array, values: Array) -> Solution:
    """Find the last place where `f` rises through 0, given its values on an even scan."""
    values = lax.stop_gradient(values)
    rising = (values[:-1] < 0) & (values[1:] >= 0)
    last = jnp.where(rising, jnp.arange(len(rising)), -1).max()
    found = last >= 0
    around = jnp.maximum(last, 0) + jnp.arange(2)
    bracket, (below, above) = take(scan, around), take(values, around)
    slope = jnp.where(found, above - below, 1) / (scan[1] - scan[0])
    guess = bracket[0] - jnp.where(found, below / slope, 0)
    x = _refine(f, _secant_step, guess, bracket, slope, found)
    return Solution(jnp.where(found, x, jnp.where(values[-1] < 0, scan[-1], scan[0])), ~found)


def lowest_minimum(f: Function, scan: Array, values: Array, preferred: Array) -> Solution:
    """Find the lowest interior minimum of `f`, in the scan's `preferred` part if that has one.

    With no interior minimum at all, the answer is the lowest preferred point.
    """
    values = lax.stop_gradient(values)
    padded = jnp.pad(values, 1, constant_values=-jnp.inf)
    dip = (values < padded[:-2]) & (values <= padded[2:])
    # The objectives are logarithms, so 1000 outranks any difference between their values.
    best = jnp.argmin(values - jnp.where(dip, 2000, 0) - jnp.where(preferred, 1000, 0))
    found = take(dip, best)
    around = jnp.clip(best + jnp.arange(-1, 2), 0)
    points, (left, middle, right) = take(scan, around), take(values, around)
    spacing = scan[1] - scan[0]
    bend = jnp.where(found, left - 2 * middle + right, 1)
    guess = points[1] + jnp.where(found, spacing * (left - right) / (2 * bend), 0)
    x = _refine(jax.grad(f), _descent_step, guess, points[::2], bend / spacing**2, found)
    return Solution(jnp.where(found, x, points[1]), ~found)
