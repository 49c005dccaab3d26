"""One-dimensional solvers: scan for a bracket, refine inside it, differentiate implicitly."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkde._core.numerics import divide, take
from jaxkde._core.types import Foreign, PyTree

Function = Callable[[Array], Array]
Optimizer: TypeAlias = Foreign  # one of optax's, which is slow to import
_MAX_STEPS, _MAX_USERS_STEPS = 24, 2000
_USERS_TOLERANCE = 1e-4  # in x; a first-order optimiser would take too long to reach our own


class Solution(NamedTuple):
    """A solver's answer, and what became of the search."""

    x: Array
    on_edge: Array  # whether it is only an edge of the search, for want of a true answer
    converged: Array


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    last_x: Array
    last_value: Array
    slope: Array
    steps: Array


class _Descent(NamedTuple):
    x: Array
    state: PyTree  # the optimiser's
    low: Array  # the slope has been seen to be negative here, and positive at `high`
    high: Array
    converged: Array
    steps: Array


def _tolerance(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps) ** 0.6


def _as_root_of(
    f: Function, guess: Array, solve: Callable[[Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Call `solve` for a root of f and whether it converged. Differentiate the root implicitly."""

    def solved(_: Function, x: Array) -> tuple[Array, Array]:
        root, converged = solve(x)
        return root, converged.astype(x.dtype)

    def linear_solve(g: Function, y: Array) -> Array:
        return y * divide(1, g(jnp.ones_like(y)))

    root, converged = lax.custom_root(f, guess, solved, linear_solve, has_aux=True)
    return root, converged > 0


def _secant_root(
    f: Function, guess: Array, bracket: Array, slope: Array, found: Array
) -> tuple[Array, Array]:
    """Find the root of a rising `f` by secants, halving the bracket when one would leave it.

    Unless a bracket was `found`, nothing moves. Also returns whether the search converged.
    """

    def is_moving(s: _Search) -> Array:
        return found & ((s.steps == 0) | (jnp.abs(s.x - s.last_x) > _tolerance(guess)))

    def advance(s: _Search) -> _Search:
        value = f(s.x)
        low, high = jnp.where(value < 0, s.x, s.low), jnp.where(value < 0, s.high, s.x)
        slope = jnp.where(s.steps > 0, (value - s.last_value) / (s.x - s.last_x), s.slope)
        proposal = s.x - value / slope
        x = jnp.where((proposal >= low) & (proposal <= high), proposal, (low + high) / 2)
        return _Search(x, low, high, s.x, value, slope, s.steps + 1)

    start = _Search(guess, bracket[0], bracket[1], guess, guess, slope, jnp.int32(0))
    end = lax.while_loop(lambda s: is_moving(s) & (s.steps < _MAX_STEPS), advance, start)
    return end.x, ~is_moving(end)


def _descend(
    f: Function,
    guess: Array,
    bracket: Array,
    curvature: Array,
    found: Array,
    users: Optimizer | None,
) -> tuple[Array, Array]:
    """Minimise `f` inside a bracket, by the user's optimiser or else by L-BFGS.

    L-BFGS needs no line search here: a step that passes a slope of the other sign is replaced by
    halving. A user's optimiser is only kept inside the bracket. Also returns whether it converged.
    """
    import optax  # slow to import, and only the minimisers need it

    own = optax.lbfgs(memory_size=1, linesearch=None)
    optimizer = optax.with_extra_args_support(own if users is None else users)
    tolerance = _tolerance(guess) if users is None else _USERS_TOLERANCE
    most_steps = _MAX_STEPS if users is None else _MAX_USERS_STEPS

    def advance(s: _Descent) -> _Descent:
        value, slope = jax.jvp(f, (s.x,), (jnp.ones_like(s.x),))
        low = jnp.where(slope < 0, jnp.maximum(s.x, s.low), s.low)
        high = jnp.where(slope > 0, jnp.minimum(s.x, s.high), s.high)
        updates, state = optimizer.update(slope, s.state, s.x, value=value, grad=slope, value_fn=f)
        x = jnp.asarray(optax.apply_updates(s.x, updates), s.x.dtype)
        if users is None:
            x = jnp.where((x > low) & (x < high), x, (low + high) / 2)
        x = jnp.clip(jnp.where(jnp.isnan(x), s.x, x), *bracket)
        newton = slope / curvature
        converged = (abs(newton) < tolerance) | (high - low < tolerance)
        x = jnp.where(converged, jnp.clip(s.x - newton, low, high), x)
        return _Descent(x, state, low, high, converged, s.steps + 1)

    start = _Descent(guess, optimizer.init(guess), bracket[0], bracket[1], ~found, jnp.int32(0))
    end = lax.while_loop(lambda s: ~s.converged & (s.steps < most_steps), advance, start)
    return end.x, end.converged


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
    guess, bracket, slope = lax.stop_gradient((guess, bracket, slope))
    x, converged = _as_root_of(f, guess, lambda x: _secant_root(f, x, bracket, slope, found))
    edge = jnp.where(values[-1] < 0, scan[-1], scan[0])
    return Solution(jnp.where(found, x, edge), ~found, converged)


def lowest_minimum(
    f: Function, scan: Array, values: Array, preferred: Array, optimizer: Optimizer | None = None
) -> Solution:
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
    guess, bracket, curvature = lax.stop_gradient((guess, points[::2], bend / spacing**2))
    x, converged = _as_root_of(
        jax.grad(f), guess, lambda x: _descend(f, x, bracket, curvature, found, optimizer)
    )
    return Solution(jnp.where(found, x, points[1]), ~found, converged)
