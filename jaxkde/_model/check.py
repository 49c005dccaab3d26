"""The one check of whether a `Model` fits its draws: Stein's identity, and a search for jumps."""

from collections.abc import Callable
from functools import partial, reduce
from operator import itemgetter
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxkde._binning.long_run import BATCHES, Halves, mean_and_variance, split_in_halves
from jaxkde._core.batching import size_class
from jaxkde._core.numerics import (
    divide,
    even_steps,
    golden_jitter,
    matmul,
    root,
    running_sum,
    t_as_normal,
    take,
)
from jaxkde._core.placement import is_on_accelerator, is_traced, library_for
from jaxkde._core.stages import stage
from jaxkde._core.types import Numbers, PyTree
from jaxkde._model.model import Model

# Whether gradients can be those of the draws' own density, by Stein's identity. If g is the
# gradient of a smooth log density with no wall, then f(z) g + f'(z) has mean 0 under that density,
# for any smooth f. Each such *variate* is tested.

# The share of sound runs that the tests may reject, if the means were normal and none were
# harmless.
_FALSE_ALARMS = 0.002
_HARMLESS_MEAN = 0.02  # sds; a sampler's own slight bias shows in a long run
_LEAST_POINT_MASS = 0.01  # of each half; the rounding of a float32 gives no value so much
_FREQUENCIES = 1.2, 1.8  # per sd, of a cosine and a sine that find a wrong skew and wrong tails


def have_mean_zero(variates: Array, share: Array, blocks: Array, level: float) -> Array:
    """Test whether every column of `(row, variate)` has mean 0, at one level for them all.

    A skewed variate's mean is far from normal in a short run, so each t statistic gets Hall's
    (1992) correction, "On the removal of skewness by transformation", JRSS B 54.
    """
    mean, variance = mean_and_variance(variates, share, blocks)
    centred = variates - mean[None]
    sd = root(matmul(share, centred**2))
    excess = jnp.sign(mean) * jnp.maximum(abs(mean) - _HARMLESS_MEAN * sd, 0)
    t = excess * lax.rsqrt(variance + 1e-30)

    skew_of_mean = matmul(share, divide(centred, sd[None]) ** 3) * divide(root(variance), sd)
    bend = jnp.clip(skew_of_mean * t / 3, -0.5, 0)  # only the side on which t is too great
    corrected = t * (1 + bend + bend**2 / 3)
    score = t_as_normal(corrected**2, jnp.asarray(BATCHES - 1, mean.dtype))
    return (score < -ndtri(level / 2 / jnp.maximum((sd > 0).sum(dtype=sd.dtype), 1))).all()


def _across_coordinates(u: Array, g: Array, shares: Array) -> Array:
    """One variate for all pairs of coordinates: the mean of u_j g_k is 0 wherever j is not k.

    The pairs are weighted by their means in the first half, and the variate is kept for the second.
    A fit that has every margin right and lacks their correlations fails this alone.
    """
    g *= divide(1, root(matmul(shares[0], g[0] ** 2)))[None, None]
    means = matmul(u[0].T * shares[0][None], g[0])
    weights = jnp.where(np.eye(len(means), dtype=bool), 0, means)
    return (matmul(u[1], weights) * g[1]).sum(axis=1, keepdims=True)


def _has_a_point_mass(z: Array, shares: Array, is_placed: Array) -> Array:
    """Whether some parameter keeps returning to one value. Repeated rows are all in one half."""
    z = jnp.where(shares[..., None] > 0, z, np.nan)
    others = jnp.stack([jnp.roll(z[1], shift, axis=0) for shift in range(1, 256, 16)])
    is_tied = (z[0][None] == others).any(axis=0)
    value = jnp.where(is_tied, z[0], -np.inf).max(axis=0)
    masses = matmul(shares[:, None], (z == value[None, None]).astype(z.dtype))[:, 0]
    least = jnp.maximum(_LEAST_POINT_MASS, 4 * shares.max())
    return (is_placed & (masses.min(axis=0) > least)).any()


def gradients_fit(z: Array, g: Array, moves: Array, halves: Halves) -> Array:
    """Whether gradients can belong to the draws. Both are `(2, row, free)`, by half.

    Only the columns that `moves` marks are tested. One whose z is not known is 0 throughout.
    """
    share = divide(halves.weights, halves.weights.sum()).ravel()
    offsets = z - matmul(share, z.reshape(len(share), -1))[None, None]
    # Unlike the sd, the mean deviation is hardly moved by a heavy tail.
    scale = (np.pi / 2) ** 0.5 * matmul(share, abs(offsets).reshape(len(share), -1))
    is_placed = (moves & (scale > 0))[None]
    u = jnp.where(is_placed[None], divide(offsets, scale[None, None]), 0)
    g = jnp.where(moves[None, None], g, 0) * jnp.where(scale > 0, scale, 1)[None, None]
    blocks = halves.own_blocks
    across = _across_coordinates(u, g, halves.shares)
    fits = have_mean_zero(across, halves.shares[1], blocks[:, 1], _FALSE_ALARMS / 4)
    fits &= ~_has_a_point_mass(z, halves.shares, is_placed[0])

    u, g, (a, b) = u.reshape(len(share), -1), g.reshape(len(share), -1), _FREQUENCIES
    of_scale, of_skew, of_tails = (
        jnp.where(is_placed, variate, 0)
        for variate in (
            u * g + 1,
            jnp.cos(a * u) * g - a * jnp.sin(a * u),
            jnp.sin(b * u) * g + b * jnp.cos(b * u),
        )
    )
    of_temperature = of_scale.sum(
        axis=1, keepdims=True
    )  # tempering widens every coordinate a little
    variates = jnp.concatenate([g, of_scale, of_skew, of_tails, of_temperature], axis=1)
    return fits & have_mean_zero(variates, share, blocks.reshape(2, -1), _FALSE_ALARMS)


# Diagnosis a jump or a wall in a function, by short steps from the draws. Along a step, a smooth
# function changes by the integral of its slope. The steps on which the trapezoid rule misses most
# are cut into pieces, again and again, and the worst piece of each is kept. What curvature or a
# kink leaves then vanishes, while a jump keeps its size.

_PIECES, _ROUNDS = 8, 4  # so a step shrinks 4,096 times
POINTS_ON_STEP = _PIECES + 1
FOLLOWED = 56  # steps at once, whose points fill one call of a `RowFunction`
# Lengths of the steps, in sds. Short ones tell a small jump from curvature; long ones reach a wall.
_LENGTHS = np.geomspace(0.05, 1, 7)
_FARTHEST = 3  # mean deviations: no step is as long as a heavy tail's outliers would make it
# A jump must be this many times the typical miss on pieces that are too short for any curvature.
# That miss is the function's own rounding, whose steps would otherwise pass for jumps.
_OVER_ROUNDING = 20


class Along(NamedTuple):
    """What a function gives at some points: `(point, level)` values, and their slopes."""

    levels: Numbers  # the first is the function's value, and any others are its derivatives
    slopes: Numbers  # along each point's own step


class _Search(NamedTuple):
    """The pieces that are still followed, each a part of its own step."""

    starts: Array  # (piece, free)
    steps: Array  # (piece, free)
    allowed: Array  # (piece, 2): the range of values in which a jump matters
    begin: Array  # (piece,), as a share of the step
    length: Array
    misses: Array  # (piece,)
    rounding: Array  # (piece,)


def short_steps(z: Array, share: Array, count: int) -> Array:
    """Make `count` steps of several lengths, in directions that follow the shape of the rows z."""
    along = running_sum(share)
    others = jnp.searchsorted(along, golden_jitter(jnp.arange(count), z.dtype) * along[-1])
    offsets = z - matmul(share, z)[None]
    limit = _FARTHEST * matmul(share, abs(offsets))[None]
    # In many dimensions, a step of an sd in each would leave the mass behind.
    lengths = (
        np.resize(_LENGTHS, count).astype(z.dtype)
        / jnp.maximum((limit > 0).sum(dtype=z.dtype), 1) ** 0.25
    )
    return jnp.clip(take(offsets, others), -limit, limit) * lengths[:, None]


def suspicion(misses: Numbers) -> Numbers:
    """Rank `short_steps` by their misses, on the last axis. A long step must miss by more."""
    lengths = np.resize(_LENGTHS, misses.shape[-1]).astype(misses.dtype)
    return misses / lengths.reshape((1,) * (misses.ndim - 1) + (-1,)) ** 2


def misses_between(before: Along, after: Along, length: Numbers | float, allowed: Numbers) -> Array:
    """Measure how far each change departs from the trapezoid rule. A wall gives infinity.

    It is 0 unless the value at one of the two ends is in the `allowed` range.
    """
    slope = jnp.nan_to_num((before.slopes + after.slopes) / 2, posinf=0, neginf=0)
    misses = abs(after.levels - before.levels - slope * length).max(axis=-1)
    matters = [
        (end.levels[..., 0] >= allowed[..., 0]) & (end.levels[..., 0] <= allowed[..., 1])
        for end in (before, after)
    ]
    return jnp.where(matters[0] | matters[1], jnp.where(misses < np.inf, misses, np.inf), 0)


def _points(search: _Search) -> tuple[Array, Array]:
    """The ends of every piece's own pieces, as rows; and the step that each row lies on."""
    shares = (
        search.begin[:, None]
        + search.length * even_steps(POINTS_ON_STEP, 1, search.begin.dtype)[None]
    )
    points = search.starts[:, None] + shares[..., None] * search.steps[:, None]
    return points.reshape(-1, points.shape[-1]), search.steps.repeat(POINTS_ON_STEP, axis=0)


@stage()
def _whole_steps(
    starts: Numbers, steps: Numbers, allowed: Numbers
) -> tuple[_Search, tuple[Array, Array]]:
    starts, steps, allowed = map(jnp.asarray, (starts, steps, allowed))
    zeros = jnp.zeros(len(steps), steps.dtype)
    search = _Search(starts, steps, allowed, zeros, jnp.ones((), steps.dtype), zeros, zeros)
    return search, _points(search)


@stage()
def _narrowed(search: _Search, found: Along) -> tuple[_Search, tuple[Array, Array]]:
    """Keep the worst part of each piece, given the function at `_points`."""
    found = jax.tree.map(lambda a: jnp.reshape(a, (len(search.begin), POINTS_ON_STEP, -1)), found)
    before, after = (
        jax.tree.map(itemgetter(part), found) for part in (np.s_[:, :-1], np.s_[:, 1:])
    )
    length = search.length / _PIECES
    misses = misses_between(before, after, length, search.allowed[:, None])

    typical = jnp.sort(jnp.where(misses < np.inf, misses, 0))[:, _PIECES // 2]
    size = jnp.nan_to_num(abs(found.levels[..., 0]), posinf=0).min(axis=1)
    rounding = jnp.maximum(_OVER_ROUNDING * typical, 8 * jnp.finfo(size.dtype).eps * size)
    search = search._replace(
        begin=search.begin + length * misses.argmax(axis=1).astype(length.dtype),
        length=length,
        misses=misses.max(axis=1).astype(length.dtype),
        rounding=jnp.maximum(search.rounding, jnp.where(search.length < 1, rounding, 0)).astype(
            length.dtype
        ),
    )
    return search, _points(search)


def jumps_on(
    evaluate: Callable[[Numbers, Numbers], Along], starts: Numbers, steps: Numbers, allowed: Numbers
) -> Numbers:
    """The greatest jump on each of `FOLLOWED` steps, less what rounding explains.

    Args:
        evaluate: gives the function at points, with its slope along the step beside each. Each step
            has `POINTS_ON_STEP` points in a row.
        starts: `(step, free)`, where the steps begin.
        steps: the steps, of the same shape.
        allowed: `(step, 2)`, the range of values in which a jump matters.
    """

    def one_round(_: int, state: tuple[_Search, tuple[Array, Array]]) -> PyTree:
        return _narrowed(state[0], evaluate(*state[1]))

    state = _whole_steps(starts, steps, allowed)
    if is_traced(state):  # the function is then compiled once, and not for each round
        state = lax.fori_loop(0, _ROUNDS, one_round, state)
    else:
        state = reduce(lambda state, turn: one_round(turn, state), range(_ROUNDS), state)
    library = jnp if is_on_accelerator() else library_for(state)
    return library.asarray(state[0].misses) - library.asarray(state[0].rounding)


# The one check of whether a `Model` fits its draws. Gradients are tested against the draws, and a
# function is searched for jumps. Values alone can be tested only against a fitted density, which
# the evidence does: see `_joint/bridge.py`.

_STEPS = 4096
# A step of this size in the log density is about the error of a curve that gradients have
# corrected.
_LEAST_JUMP = 0.004
# A jump matters if the density beside it is within this many e-folds of that at the step's start.
# A density that tapers to 0 at a wall falls further, and does no harm.
_RELEVANT_FALL = 6.0
_MOST_ROUNDED = 0.5  # of the draws


class Halved(NamedTuple):
    """A model's usable draws in two halves. Each table is `(2, row, ...)`, and 0 in empty rows."""

    halves: Halves
    z: Array
    gradients: Array | None
    values: Array | None
    moves: Array  # (free,): the parameters that vary
    usable_share: Array  # of the weight, that of rows with nothing infinite or NaN in them


@stage(hot_loop=True)
def _halve(
    z: Numbers,
    gradients: Numbers | None,
    values: Numbers | None,
    is_read: Numbers,
    is_unknown: Numbers,
    weights: Numbers,
    independent: Numbers,
) -> Halved:
    ignored = ~jnp.asarray(is_read)[None, None]
    usable = (jnp.isfinite(z) | ignored).all(axis=2)
    if gradients is not None:
        gradients = jnp.where(ignored, 0, gradients)
        usable &= jnp.isfinite(gradients).all(axis=2)
    if values is not None:
        usable &= jnp.isfinite(values)
    z, kept = jnp.where(jnp.isfinite(z), z, 0), jnp.where(usable, weights, 0)
    # Unconstrained parameters that are not known are all 0, and rows are then told apart by their
    # gradients.
    identity = z if gradients is None else jnp.where(is_unknown[None, None], gradients, z)
    halves = split_in_halves(identity, kept, jnp.asarray(independent))

    z, gradients, values = jax.tree.map(halves.gathered, (z, gradients, values))
    present = (halves.weights > 0)[..., None]
    low, high = (
        jnp.where(present, z, np.inf).min((0, 1)),
        jnp.where(present, z, -np.inf).max((0, 1)),
    )
    moves = jnp.asarray(is_read) & ((low < high) | is_unknown)
    return Halved(halves, z, gradients, values, moves, divide(kept.sum(), jnp.sum(weights)))


def width_class(free: int) -> int:
    """Round a number of parameters up to a standard one, so that models share programs."""
    return max(1 << (free - 1).bit_length(), 16) if free <= 64 else -(-free // 64) * 64


def widened(table: Numbers, width: int) -> Numbers:
    """Add columns of zeros, which are no parameters, up to this width."""
    spare = [(0, 0)] * (table.ndim - 1) + [(0, width - table.shape[-1])]
    return library_for(table).pad(library_for(table).asarray(table), spare)


def in_halves(
    model: Model, lengths: np.ndarray, weights: Numbers | None, independent: bool
) -> Halved:
    """Split a model's draws in two, and leave out the rows at which it is not finite."""
    length, library = model.z.shape[1], library_for(model.z, model.gradients, model.values, weights)
    present = np.arange(length)[None] < lengths[:, None]

    def padded(table: Numbers) -> Numbers:
        spare = [(0, 0), (0, size_class(length) - length)] + [(0, 0)] * (table.ndim - 2)
        return library.pad(library.asarray(table, model.z.dtype), spare)

    z, gradients, values = jax.tree.map(padded, (model.z, model.gradients, model.values))
    own = padded(present if weights is None else library.where(present, weights, 0))
    unknown = np.zeros(len(model.is_read), bool) if model.is_unknown is None else model.is_unknown
    width = len(unknown) if gradients is None else width_class(len(unknown))
    z, gradients, is_read, unknown = jax.tree.map(
        partial(widened, width=width), (z, gradients, model.is_read, unknown)
    )
    return _halve(z, gradients, values, is_read, unknown, own, np.asarray(independent))


@stage(hot_loop=True)
def fits_the_draws(data: Halved) -> Array:
    """Whether most gradients are finite, and can be those of the draws' own density."""
    data = lax.stop_gradient(data)
    assert data.gradients is not None
    return gradients_fit(data.z, data.gradients, data.moves, data.halves) & (
        data.usable_share > 0.5
    )


@stage()
def _first_steps(data: Halved, may_step: Numbers) -> tuple[Array, Array, Array, Along, Array]:
    """Steps from the draws: their starts, themselves, their ends, and what holds at the starts."""
    data = lax.stop_gradient(data)
    z, g, values = (a.reshape(-1, *a.shape[2:]) for a in cast(list[Array], data[1:4]))
    share = data.halves.shares.ravel() / 2
    rows = jnp.searchsorted(running_sum(share), (np.arange(_STEPS, dtype=z.dtype) + 0.5) / _STEPS)
    steps = short_steps(z, share, _STEPS)
    starts, steps, values = take(z, rows), jnp.where(may_step[None], steps, 0), take(values, rows)
    at_starts = Along(values[:, None], (take(g, rows) * steps).sum(axis=1, keepdims=True))
    allowed = jnp.stack([values - _RELEVANT_FALL, jnp.full_like(values, np.inf)], axis=1)
    return starts, steps, starts + steps, at_starts, allowed


@stage()
def _most_suspect(
    starts: Array, steps: Array, at_starts: Along, at_ends: Along, allowed: Array
) -> tuple[Array, Array, Array]:
    worst = lax.top_k(suspicion(misses_between(at_starts, at_ends, 1.0, allowed)), FOLLOWED)[1]
    return take(starts, worst), take(steps, worst), take(allowed, worst)


def is_smooth(model: Model, data: Halved) -> Numbers:
    """Whether the log density shows no jump or wall near the draws. `data` has its own values."""

    def evaluate(points: Numbers, steps: Numbers) -> Along:
        assert model.with_gradient is not None
        values, gradients, *_ = model.with_gradient(library_for(points).asarray(points)[:, :free])
        library = library_for(values, steps)
        values, gradients, steps = (library.asarray(a) for a in (values, gradients, steps))
        with np.errstate(all="ignore"):
            return Along(values[:, None], (gradients * steps[:, :free]).sum(axis=1, keepdims=True))

    free = len(model.is_read)
    may_step = np.ones(free, bool) if model.is_discrete is None else ~model.is_discrete
    starts, steps, ends, at_starts, allowed = _first_steps(data, widened(may_step, data.z.shape[2]))
    suspects = _most_suspect(starts, steps, at_starts, evaluate(ends, steps), allowed)
    return jumps_on(evaluate, *suspects).max() < _LEAST_JUMP


def passes_the_check(model: Model, data: Halved) -> Numbers:
    """Whether a model's gradients tell the whole of the draws' density."""
    checks = [fits_the_draws(data), model.rounded_share < _MOST_ROUNDED]
    if model.with_gradient is not None:
        checks.append(is_smooth(model, data))
    library = library_for(checks)
    return library.stack([library.asarray(each) for each in checks]).all()
