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
    params: PyTree  # this field and the next are the optimiser's
    state: PyTree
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
    f: Function, guess: Array, bracket: Array, curvature: Array, found: Array, users: Optimizer
) -> tuple[Array, Array]:
    """Minimise `f` by the user's optimiser, inside a bracket. Also return whether it converged."""
    import optax  # slow to import, and only a user's optimiser needs it

    optimizer = optax.with_extra_args_support(users)
    # `optax.lookahead` keeps a fast and a slow copy of what it moves.
    has_two = isinstance(
        jax.eval_shape(users.init, optax.LookaheadParams(guess, guess)), optax.LookaheadState
    )

    def advance(s: _Descent) -> _Descent:
        x = s.params.fast if has_two else s.params
        value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
        low = jnp.where(slope < 0, jnp.maximum(x, s.low), s.low)
        high = jnp.where(slope > 0, jnp.minimum(x, s.high), s.high)
        # A line search hands `value_fn` every other extra, and refuses any that it does not name.
        extras = {"value": value, "grad": slope, "value_fn": lambda x, obj_fn=f: f(x), "obj_fn": f}
        updates, state = optimizer.update(slope, s.state, s.params, **extras)
        params = jax.tree.map(
            lambda new: jnp.clip(jnp.where(jnp.isnan(new), x, new), *bracket).astype(x.dtype),
            optax.apply_updates(s.params, updates),
        )
        newton = slope / curvature
        converged = (abs(newton) < _USERS_TOLERANCE) | (high - low < _USERS_TOLERANCE)
        x = jnp.where(converged, jnp.clip(x - newton, low, high), x)
        return _Descent(x, params, state, low, high, converged, s.steps + 1)

    params = optax.LookaheadParams(guess, guess) if has_two else guess
    start = _Descent(
        guess, params, users.init(params), bracket[0], bracket[1], ~found, jnp.int32(0)
    )
    end = lax.while_loop(lambda s: ~s.converged & (s.steps < _MAX_USERS_STEPS), advance, start)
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

    def slope(x: Array) -> Array:
        return jax.jvp(f, (x,), (jnp.ones_like(x),))[1]

    def solve(x: Array) -> tuple[Array, Array]:
        if optimizer is None:  # In one dimension, L-BFGS is the secant method on the slope.
            return _secant_root(slope, x, bracket, curvature, found)
        try:
            return _descend(f, x, bracket, curvature, found, optimizer)
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                "this optimizer cannot minimise a function of one number, given its value and "
                f"slope; try optax.lbfgs() or optax.adam(0.02). It said: {error}"
            ) from error

    x, converged = _as_root_of(slope, guess, solve)
    return Solution(jnp.where(found, x, points[1]), ~found, converged)
