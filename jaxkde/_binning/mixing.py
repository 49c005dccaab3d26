"""Has a run settled? Two questions of a small table of draws, by chain and by time.

Is the population of chains still moving? Do chains remember where they began? Unlike R-hat, neither
holds it against chains that they are short (Margossian and others, arXiv:2110.13017), and both
grow sharper with more chains. A flag needs an effect that matters and that chance cannot explain.
`benchmarks/many_chains.py` measures the rates that the limits below give.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.chains import BLOCKS
from jaxkde._binning.histogram import LEAST_ESS, Counts, on_nodes
from jaxkde._binning.long_run import slow_waves
from jaxkde._binning.probe import LEAST_TIMES, Traces
from jaxkde._core.numerics import (
    column_sums,
    divide,
    matmul,
    outer,
    root,
    running_sum,
    sorted_where,
    stacked,
    t_as_normal,
    take,
)
from jaxkde._core.status import Status, flag

_FARTHEST = 4  # spreads. A far mode then stands out, and a heavy tail does not
_SIGNIFICANT = 3.7  # normal scores: one in 5,000, for each of about ten tests on every variable
# Stretches of the run, as sixteenths. The eighths and the quarters are compared among themselves.
_STRETCHES = np.array([(0, 1), (0, 2), (14, 16), (0, 4), (4, 8), (8, 12), (12, 16), (0, 16)]) / 16
_OPENING, _FIRST, _LAST, _QUARTERS, _WHOLE = 0, 1, 2, slice(3, 7), 7
# Sds by which the opening, and the first or last quarter, must differ from the whole.
_LEAST_SHIFTS = np.array([0.25, 0.1, 0.1])
# Their variance from n independent readings is this over n. A few chains may agree by chance, and
# so a shift must also be 5 of those sds.
_SHIFT_NOISE = np.array([15, 3, 3])
_DISAGREEMENT = 0.1  # the share of the variance between chains at which R-hat is 1.05
_MEMORY = 0.15  # the covariance of a chain's first and last eighth
# Chains over quarters within them, in variance. An AR(1) chain that just forgets its start has 4.3.
_LASTING = 4.6
_MOVED = 0.15  # of the variance, between quarters; 100 effective draws give it once in 500 runs
_SAME_CHAIN = 1e-6  # two chains whose means differ by less differ by rounding alone
_STUCK_TIMES = 12  # equal readings in a row; a chain that mostly moves never gives them by chance


_STUCK_LENGTH = 100  # a chain this long that never moves is stuck, and not unlucky
_LEAST_FOR_DRIFT = 40  # sampled draws


def _scores(trace: Array, present: Array, ordered: Array, count: Array) -> Array:
    """`(2, chain, time)`: for location and for scale, each of mean 0 and variance 1."""
    levels = np.array([0, 0.16, 0.5, 0.84, 1], trace.dtype)
    least, low, middle, high, most = take(
        ordered, (levels * (count - 1).astype(trace.dtype)).astype(jnp.int32)
    )
    spread = jnp.where(high > low, high - low, most - least) / 2
    z = jnp.clip(divide(trace - middle, spread), -_FARTHEST, _FARTHEST)
    scores, size = jnp.where(present[None], stacked(z, abs(z)), 0), present.sum(dtype=z.dtype)
    scores = jnp.where(present[None], scores - scores.sum(axis=(1, 2), keepdims=True) / size, 0)
    sd = root((scores**2).sum(axis=(1, 2), keepdims=True) / size)
    return jnp.where(sd > 1e-3, divide(scores, sd), 0)  # two values have no scale of their own


def _stretch_means(scores: Array, present: Array) -> Array:
    """`(2, chain, stretch)`. A chain's stretches are shares of its own readings."""
    counted = present.astype(scores.dtype)
    progress = divide(running_sum(counted) - 0.5, counted.sum(axis=1, keepdims=True))[..., None]
    begin, end = _STRETCHES.T.astype(scores.dtype)[:, None, None]
    inside = counted[..., None] * ((progress >= begin) & (progress < end))
    return divide((scores[..., None] * inside[None]).sum(axis=2), inside.sum(axis=1)[None])


def _t_is_significant(squared: Array, freedom: Array) -> Array:
    return t_as_normal(squared, freedom) > _SIGNIFICANT


def _f_is_significant(ratio: Array, top: Array, bottom: Array) -> Array:
    """Fisher's F with these degrees of freedom, by Paulson's (1942) approximation."""
    a, b, cube_root = divide(2 / 9, top, 1.0), divide(2 / 9, bottom, 1.0), jnp.cbrt(ratio)
    return (1 - b) * cube_root - (1 - a) > _SIGNIFICANT * root(b * cube_root**2 + a)


def _still_moving(means: Array, share: Array, chains: Array, chance: Array) -> Array:
    contrasts = means[..., np.array([_OPENING, 3, 6], np.int32)] - means[..., _WHOLE, None]
    shift = matmul(share, contrasts)
    scatter = matmul(share, (contrasts - shift[:, None]) ** 2)
    squared = shift**2 * (chains - 1) / (scatter + 1e-6)
    noise = root(_SHIFT_NOISE.astype(shift.dtype) * divide(chance, chains))
    least = jnp.maximum(_LEAST_SHIFTS.astype(shift.dtype), 5 * noise)
    together = _t_is_significant(squared, chains - 1) & (abs(shift) > least[None])
    # A few chains are too few for a test across them, and a large change must speak for itself.
    between_quarters = (matmul(share, means[..., _QUARTERS]) ** 2).mean(axis=-1)
    return together.any() | (between_quarters > _MOVED + 16 * divide(chance, chains)).any()


def _remembering(means: Array, share: Array, chains: Array, chance: Array) -> Array:
    means -= matmul(share, means)[:, None]
    first, last, whole = (means[..., stretch] for stretch in (_FIRST, _LAST, _WHOLE))
    residual = ((means[..., _QUARTERS] - whole[..., None]) ** 2).mean(axis=-1)
    products = stacked(whole**2, residual, first * last, first**2, last**2)
    between, within, memory, of_first, of_last = matmul(products, share)

    # Chains that differ this much are together worth too few draws, whether stuck or slow.
    apart = between > jnp.maximum(_DISAGREEMENT, chains / LEAST_ESS) + 4 * chance
    ratio = 3 * between / (within + 1e-6)
    lasting = (ratio > _LASTING) & _f_is_significant(ratio, chains - 1, 3 * (chains - 1))
    squared = memory**2 * (chains - 2) / jnp.maximum(of_first * of_last - memory**2, 1e-6)
    correlated = (memory > _MEMORY) & _t_is_significant(squared, chains - 2)
    return (apart | (lasting & (between - within / 3 > _DISAGREEMENT)) | correlated).any()


def _stuck_for_a_while(trace: Array, present: Array) -> Array:
    """Whether a chain stands still for an eighth of the run, though most readings differ."""
    if (length := trace.shape[1] // 8) < _STUCK_TIMES:
        return jnp.array(False)
    repeats = (trace[:, 1:] == trace[:, :-1]).astype(trace.dtype)
    through = running_sum(repeats)
    longest = (through[:, length:] - through[:, :-length]).max()
    return (longest > length - 0.5) & (4 * repeats.sum() < present.sum())


def _starts_far_out(sample: Array) -> Array:
    """Whether chains start far from where they all spend their second half."""
    time = np.arange(sample.shape[1])[None]
    length = (~jnp.isnan(sample)).sum(axis=1, keepdims=True)
    late = (2 * time >= length) & ~jnp.isnan(sample)
    low, high = jnp.where(late, sample, np.inf).min(), jnp.where(late, sample, -np.inf).max()
    # In units where the late draws fill [-1, 1].
    distance = abs(sample - (high + low) / 2) * (2 / (high - low))
    starts_far_out = (distance[:, 0] > 2) & (distance[:, 1] > 1.5)
    # A slower drift starts just outside, and stays out for half of the first tenth.
    outside = ((10 * time < length) & (distance > 1)).sum(axis=1)
    lingers = (outside >= 3) & (20 * outside > length[:, 0]) & (distance[:, 0] > 1.3)
    by_chance = len(sample) // 16
    enough = (length.sum() >= _LEAST_FOR_DRIFT) & (high > low)
    return ((starts_far_out | lingers).sum() > by_chance) & enough


def _distinct_chains(means: Array, counted: Array) -> Array:
    """How many different chains there are. Copies from a shared seed agree, and prove nothing."""
    signature = means[0, :, _FIRST] + np.pi * means[0, :, _WHOLE] + np.e * means[0, :, _LAST]
    ordered, count = sorted_where(signature, counted)
    copies = (ordered[1:] - ordered[:-1] < _SAME_CHAIN).sum()
    return (count - copies).astype(means.dtype)


def mixing_flags(trace: Array, sample: Array) -> Array:
    """Flag chains that are still moving together, or that have not mixed.

    `trace` holds draws `(chain, time)` at even times, and `sample` a flat sample of them all. NaN
    is a draw that is absent.
    """
    present = ~jnp.isnan(trace)
    scores = _scores(trace, present, *sorted_where(sample, ~jnp.isnan(sample)))
    means = _stretch_means(scores, present)

    long_enough = present.sum(axis=1) >= LEAST_TIMES // 2
    counted = long_enough.sum(dtype=trace.dtype)
    share = divide(long_enough.astype(trace.dtype), counted)
    chance = divide(counted, present.sum(dtype=trace.dtype))  # the variance of a chain's mean
    chains = _distinct_chains(means, long_enough)

    moving = _still_moving(means, share, chains, chance)
    unmixed = _remembering(means, share, chains, chance) | _stuck_for_a_while(trace, present)
    return flag(moving, Status.DRIFTING) | flag(unmixed, Status.NOT_MIXED)


def flags_of_traces(traces: Traces, sample: Array, lengths: Array, independent: bool) -> Array:
    """Every check of mixing, for a run whose draws are at hand. A stream has `mixing_flags`."""
    stuck = flag((traces.never_moves & (lengths >= _STUCK_LENGTH)).any(), Status.NOT_MIXED)
    if independent:
        return stuck
    readings, sample = lax.stop_gradient((traces.readings, sample))
    return stuck | mixing_flags(readings, sample) | flag(_starts_far_out(readings), Status.DRIFTING)


# Dependence across chains, as between an ensemble's walkers, which may be shuffled at each step.
# The histogram of the whole population in each stretch of time shows it, whatever the walkers'
# labels. Where that varies clearly more than the chains' own blocks allow, it takes their place, as
# if the population were one chain.

_ORDERS = np.arange(1, 5)  # cosines of the rank: location, scale, skew and tails
# The two long-run variances are compared at the lowest 12 frequencies. For independent chains their
# ratio passed this in under 1% of runs, from 8 x 500 to 4,096 x 25.
_FREQUENCIES, CLEARLY_MORE = 12, 2.0


def _variances(blocks: Array, block_chain: Array, scores: Array, freedom: Array) -> Array:
    share, sums = blocks.sum(axis=1), matmul(blocks, scores)
    residuals = sums - outer(share, column_sums(sums))
    return column_sums(slow_waves(residuals, share, block_chain, freedom)[0] ** 2)


def across_over_along(blocks: Array, block_chain: Array, population: Array) -> Array:
    """The long-run variance that the whole population shows, over what separate chains show.

    Both tables are histograms `(BLOCKS, node)`: of the chains' blocks, and of stretches of time.
    """
    unit = divide(1, blocks.sum())
    pooled = column_sums(blocks) * unit
    rank = running_sum(pooled) - pooled / 2
    scores = jnp.cos(outer(rank, (np.pi * _ORDERS).astype(rank.dtype)))
    chains = (block_chain.max() + 1).astype(rank.dtype)
    along = _variances(blocks * unit, block_chain, scores, chains * (_FREQUENCIES + 1) - 1)
    freedom = jnp.full_like(chains, _FREQUENCIES)
    across = _variances(population * unit, _as_one_chain(population), scores, freedom)
    return divide(across, along).mean()


def _as_one_chain(population: Array) -> Array:
    """A `block_chain` in which the stretches, up to the last that holds a draw, are one chain."""
    index = np.arange(BLOCKS, dtype=np.int32)
    filled = index <= jnp.where(population.sum(axis=1) > 0, index, 0).max()
    return jnp.where(filled, 0, -1).astype(jnp.int32)


def along_or_across(counts: Counts, population: Array | None) -> Counts:
    """The counts, with the population's stretches as their blocks if the chains interact."""
    if counts.blocks is None or population is None:
        return counts
    population = jnp.pad(on_nodes(population), [(0, BLOCKS - len(population)), (0, 0)])
    interacting = across_over_along(counts.blocks, counts.block_chain, population) > CLEARLY_MORE
    return counts._replace(
        blocks=jnp.where(interacting, population, counts.blocks),
        block_chain=jnp.where(interacting, _as_one_chain(population), counts.block_chain),
        pooled_in_time=interacting,
    )
