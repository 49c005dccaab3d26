"""Each half of the draws fits a proposal, and is bridged to the other half's."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Numbers, PyTree, Status, divide, flag, library_for, matmul
from jaxkde._dependence import time_blocks
from jaxkde._evidence.bridge import Part, bridged, from_values
from jaxkde._evidence.proposals import Proposal, mixture_proposal, normal_proposals
from jaxkde._execution import stage
from jaxkde._gradients import have_mean_zero

_POINTS_PER_DRAW = 3  # a point costs a value or two, where NUTS spent many gradients on a draw
_MOST_POINTS = 2**15
_TRIED = 256  # held-out draws on which the normal proposals are compared
_MOST_FOR_MIXTURE = 24  # scalars; with more, a mixture has too many parameters to beat a normal
_SHORT_CHAIN = 200  # draws; the halves of a shorter one may be too much alike


class Target(NamedTuple):
    """A posterior on the whole line, whose log density is near 0 at its draws."""

    z: Numbers  # (chain, draw, scalar)
    values: Numbers  # (chain, draw)
    gradients: Numbers | None  # like z
    weights: Numbers  # (chain, draw), and 0 on rows that do not count


Density = Callable[[Numbers], Numbers]  # from rows to their log densities


def _halves(target: Target, independent: bool) -> list[Target]:
    chains, length = target.weights.shape
    parts: list[PyTree] = [np.s_[:, : length // 2], np.s_[:, length - length // 2 :]]
    if independent:  # the rows may be in order of likelihood
        parts = [np.s_[:, : length // 2 * 2 : 2], np.s_[:, 1::2]]
    elif chains % 2 == 0 and length < _SHORT_CHAIN:
        parts = [np.s_[::2], np.s_[1::2]]
    return [jax.tree.map(lambda a, part=part: a[part], target) for part in parts]


def _flat(array: Numbers) -> Numbers:
    return array.reshape(-1, *array.shape[2:])


def _log_ratios(proposal: Proposal, logdensity: Density, z: Numbers, values: Numbers) -> Numbers:
    """Averaged with its mirror image, the posterior keeps its integral and loses its skew.

    This is Warp-III, of Meng and Schilling (2002), "Warp bridge sampling", JCGS 11.
    """
    library = library_for(proposal, z, values)
    if proposal.charts is None:
        image = logdensity(2 * library.asarray(proposal.mixture.means) - library.asarray(z))
        image = library.where(image < np.inf, image, -np.inf)
        values = (
            library.logaddexp(library.where(values < np.inf, values, -np.inf), image)
            - np.log(2).item()
        )
    return values - library.asarray(proposal.logpdf(z))


@stage()
def _nearest(options: list[PyTree], distances: list[Array]) -> PyTree:
    best = jnp.nan_to_num(jnp.stack(distances), nan=np.inf).argmin()
    return jax.tree.map(lambda *each: jnp.stack(each)[best], *options)


def _best_normal(normals: list[Proposal], held_out: Target, logdensity: Density) -> Proposal:
    every = max(held_out.weights.size // _TRIED, 1)
    z, values, weights = (
        _flat(a)[::every] for a in (held_out.z, held_out.values, held_out.weights)
    )
    ratios = [_log_ratios(normal, logdensity, z, values) for normal in normals]
    return _nearest(normals, [(weights * each).sum() for each in ratios])


def _one_way(
    fit: Target, held_out: Target, logdensity: Density | None, key: Array, independent: bool
) -> Part:
    normals = normal_proposals(*jax.tree.map(_flat, (fit.z, fit.gradients, fit.weights)))
    proposals = normals if logdensity is None else [_best_normal(normals, held_out, logdensity)]
    if fit.z.shape[2] <= _MOST_FOR_MIXTURE:
        proposals.append(mixture_proposal(fit.z, fit.weights, independent))
    z, values, rows = (
        _flat(held_out.z),
        _flat(held_out.values),
        (held_out.weights, np.asarray(independent)),
    )
    parts = []
    for proposal in proposals:
        if logdensity is None:
            own = proposal.logpdf(proposal.sample(key, _MOST_POINTS))
            parts.append(from_values(values, proposal.logpdf(z), own, *rows))
            continue
        points = proposal.sample(key, min(_POINTS_PER_DRAW * len(z), _MOST_POINTS))
        at_points = _log_ratios(proposal, logdensity, points, logdensity(points))
        parts.append(bridged(_log_ratios(proposal, logdensity, z, values), at_points, *rows))
    return _nearest(parts, [part.distance for part in parts])


@stage(hot_loop=True)
def _combined(
    parts: list[Part], target: Target, independent: Numbers, repeated: Numbers
) -> tuple[Array, Array, Array]:
    first, second = parts
    # Each half's error holds the product of both halves' errors in the proposal, so they correlate.
    shared = jnp.sqrt(first.of_draws * second.of_draws)
    variance = (
        repeated * (first.of_draws + second.of_draws + shared) + first.of_points + second.of_points
    )
    status = first.status | second.status
    if target.gradients is not None:
        weights = jnp.asarray(target.weights)
        share, z, g = (
            divide(weights, weights.sum()).ravel(),
            _flat(target.z),
            _flat(target.gradients),
        )
        variates = jnp.concatenate([g, (z - matmul(share, z)[None]) * g + 1], axis=1)
        sound = have_mean_zero(variates, share, time_blocks(weights > 0, jnp.asarray(independent)))
        status |= flag(~sound, Status.BAD_GRADIENTS)
    return (first.log_z + second.log_z) / 2, jnp.sqrt(variance) / 2, status


def estimate_evidence(
    target: Target, logdensity: Density | None, key: Array, independent: bool, repeated: Numbers
) -> tuple[Array, Array, Array]:
    """log Z, its standard error, and flags. Without a `logdensity`, only its values are used."""
    first, second = _halves(target, independent)
    parts = [
        _one_way(fit, held_out, logdensity, own, independent)
        for fit, held_out, own in zip(
            (first, second), (second, first), jax.random.split(key), strict=True
        )
    ]
    return _combined(parts, target, np.asarray(independent), repeated)
