"""Each half of the draws fits a proposal, and is bridged to the other half's."""

import math
from collections.abc import Callable
from operator import itemgetter
from statistics import NormalDist
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import (
    Numbers,
    PyTree,
    Status,
    divide,
    flag,
    library_for,
    root,
    spaced_rows,
    t_as_normal,
)
from jaxkde._dependence import BATCHES
from jaxkde._evidence.bridge import HeldOut, Part, bridged, from_values
from jaxkde._evidence.proposals import Proposal, mixture_proposal, normal_proposals
from jaxkde._execution import stage
from jaxkde._model import Halved

_POINTS_PER_DRAW = 3  # a point costs a value or two, where NUTS spent many gradients on a draw
_MOST_POINTS = 2**15
_TRIED = 256  # held-out draws on which the normal proposals are compared
_MOST_FOR_MIXTURE = 24  # scalars; with more, a mixture has too many parameters to beat a normal
_FALSE_ALARMS = 0.001  # the share of sound runs whose gaps may be called too great
_HARMLESS_GAP = 0.002  # of log Z, or in sds of a coordinate

LogDensity = Callable[[Numbers], Numbers]  # from rows to their values


class LogZ(NamedTuple):
    """log Z, less the offset that was taken off the values; its standard error; and flags."""

    log_z: Array
    mcse: Array
    status: Array


def _log_ratios(proposal: Proposal, logdensity: LogDensity, z: Numbers, values: Numbers) -> Numbers:
    """The log of the posterior over the proposal, at rows z where the posterior has these values.

    For a normal proposal, the posterior is first averaged with its mirror image, which keeps its
    integral and takes away its skew. This is Warp-III, of Meng and Schilling (2002), "Warp bridge
    sampling", JCGS 11.
    """
    library = library_for(proposal, z, values)
    values = library.asarray(values)
    if proposal.charts is None:
        image = logdensity(2 * library.asarray(proposal.mixture.means) - library.asarray(z))
        both = (library.where(each < np.inf, each, -np.inf) for each in (values, image))
        values = library.logaddexp(*both) - math.log(2)
    return values - library.asarray(proposal.logpdf(z))


@stage()
def _nearest(options: list[PyTree], distances: list[Array]) -> PyTree:
    best = jnp.nan_to_num(jnp.stack(distances), nan=np.inf).argmin()
    return jax.tree.map(lambda *each: jnp.stack(each)[best], *options)


def _best_normal(normals: list[Proposal], held_out: HeldOut, logdensity: LogDensity) -> Proposal:
    """The normal proposal that is nearest to a few of the held-out draws."""
    tables = held_out.z, held_out.values, held_out.weights
    z, values, weights = (spaced_rows(table, _TRIED) for table in tables)
    ratios = [_log_ratios(normal, logdensity, z, values) for normal in normals]
    return _nearest(normals, [(weights * each).sum() for each in ratios])


def _one_way(
    fit: HeldOut, held_out: HeldOut, logdensity: LogDensity | None, key: Array, independent: bool
) -> Part:
    """Fit proposals to one half, and estimate log Z on the other with the nearest of them."""
    normals = normal_proposals(fit.z, fit.gradients, fit.weights)
    proposals = normals if logdensity is None else [_best_normal(normals, held_out, logdensity)]
    if fit.z.shape[1] <= _MOST_FOR_MIXTURE:
        proposals = [*proposals, mixture_proposal(fit.z, fit.weights, independent)]

    z, parts = held_out.z, []
    for proposal in proposals:
        if logdensity is None:
            points = proposal.sample(key, _MOST_POINTS)
            heights = proposal.logpdf(z), points, proposal.logpdf(points)
            parts.append(from_values(held_out, *heights, normals[0].mixture))
        else:
            points = proposal.sample(key, min(_POINTS_PER_DRAW * len(z), _MOST_POINTS))
            at_draws = _log_ratios(proposal, logdensity, z, held_out.values)
            at_points = _log_ratios(proposal, logdensity, points, logdensity(points))
            parts.append(bridged(at_draws, at_points, held_out.weights, held_out.blocks))
    return _nearest(parts, [part.distance for part in parts])


@stage()
def _combined(first: Part, second: Part) -> LogZ:
    """Average the two halves' estimates, and test their gaps."""
    # Each half's error holds the product of both halves' errors in the proposal, so they correlate.
    shared = root(first.of_draws * second.of_draws)
    variance = (first.of_draws + second.of_draws + shared + first.of_points + second.of_points) / 4

    gaps = (first.gaps + second.gaps) / 2
    least_noise = (first.gap_variances + second.gap_variances) / 4
    noise = least_noise + root(first.gap_variances * second.gap_variances) / 4
    excess = jnp.maximum(abs(gaps) - _HARMLESS_GAP, 0)
    score = t_as_normal(divide(excess**2, noise), jnp.asarray(BATCHES - 1, gaps.dtype))
    limits = [NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / tests) for tests in (1, len(gaps))]
    too_great = (score[0] > limits[0]) | (score > limits[1]).any()
    # A gap that falls short of a flag may still be real, and is then the error. The other gaps'
    # squares add up to a chi-squared distance, which is the bias of Gelfand and Dey's estimate.
    variance += (
        jnp.maximum(gaps[0] ** 2 - noise[0], 0)
        + jnp.maximum((gaps[1:] ** 2 - least_noise[1:]).sum(), 0) ** 2
    )
    status = first.status | second.status | flag(too_great, Status.POOR_FIT)
    return LogZ((first.log_z + second.log_z) / 2, root(variance), status)


def estimate_evidence(
    data: Halved, logdensity: LogDensity | None, key: Array, independent: bool
) -> LogZ:
    """Estimate log Z. Without a `logdensity` to call, only its values at the draws are used."""
    library = library_for(data)
    data = jax.tree.map(library.asarray, data)
    blocks = data.halves.blocks.reshape(2, -1)[:, data.halves.rows].swapaxes(0, 1)
    both = HeldOut(data.z, cast(Array, data.values), data.gradients, data.halves.weights, blocks)
    first, second = (jax.tree.map(itemgetter(half), both) for half in (0, 1))
    keys = jax.random.split(key)
    return _combined(
        _one_way(first, second, logdensity, keys[0], independent),
        _one_way(second, first, logdensity, keys[1], independent),
    )
