"""Binning a variable's draws, and judging them with no curve: their effective size and edges."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.chains import Chains, in_value_order
from jaxkde._binning.coordinate import OUTWARD
from jaxkde._binning.dependence import Dependence, HiddenDependence, measure_dependence
from jaxkde._binning.histogram import (
    LEAST_ESS,
    Binned,
    Binning,
    Counts,
    Histogram,
    bin_draws,
    make_histogram,
    quantile_cells,
)
from jaxkde._binning.mixing import along_or_across, flags_of_traces
from jaxkde._binning.plan import Plan, make_plan
from jaxkde._binning.probe import Probe, read_probe
from jaxkde._core.numerics import IQR_PER_SD, root, sums, take
from jaxkde._core.stages import stage
from jaxkde._core.status import NO_ESTIMATE, Status, flag, has

_PROBABILITIES = np.array([0.04, 0.08, 0.16, 0.4])  # the quantiles, from each end, that are tested
# An edge of low density shows only in the nearest draws. The 20th effective draw's distance from
# it, over the 80th's, is 0.25 where the density is level, 0.5 where it rises from 0, and 0.66 in a
# normal tail.
_NEAR_DRAWS, _NEAR_RATIO = np.array([20, 80]), 0.45
# These bounds are far likelier than any other, so they need less evidence.
_USUAL_BOUNDS = np.array([0, 1, -1])
_LEAST_ESS, _LEAST_ESS_IF_USUAL = 200, 30
# Beside a level density, the 8% and 16% quantiles' distances from the bound sum to 0.6 of the 40%
# one's. In a normal or a Gumbel tail that ends there by chance, they sum to 1.15 or 0.92.
_LEVEL_RATIO = 0.8
# Draws may stop short of a bound, by this many times the 40% quantile's distance over the ess.
# A level density would put four effective draws in such a gap.
_GAP_DRAWS = 10
# A heavy weight on the last draw looks like a pile against an edge.
_NO_EDGE = Status.DISCRETE | Status.CONSTANT | Status.UNEVEN_WEIGHTS


class Edges(NamedTuple):
    """Bounds that the draws show and no one declared. Each field has an entry for each end."""

    place: Array  # the extreme draw, or NaN at an end that shows none
    leeway: Array  # how far beyond it the bound may lie


def _piled_up(distances: Array) -> Array:
    """Test whether the density is about level, or still rising, at each extreme draw.

    `distances` has shape `(end, quantile)`, and is measured from that draw.
    """
    near, middle, far = distances.T[:3]
    return (near < 0.5 * (far - near)) & (near < 1.6 * (middle - near))


def _gap_to_usual_bound(histogram: Histogram, distances: Array, ess: Array) -> Array:
    """The distance from each extreme draw to a bound at 0, 1 or -1 that the draws meet.

    It is infinite at an end where they meet none.
    """
    usual = _USUAL_BOUNDS.astype(ess.dtype) - histogram.grid.origin
    gaps = OUTWARD[:, None] * (usual[None] - histogram.extremes[:, None])
    gap = jnp.where(gaps >= 0, gaps, np.inf).min(axis=1)
    _, near, middle, far, nearest, next_nearest = jnp.unstack(distances.T + gap[None])
    meets = (near + middle < _LEVEL_RATIO * far) & (gap < _GAP_DRAWS / jnp.maximum(ess, 80) * far)
    meets |= (nearest < _NEAR_RATIO * next_nearest) & (4 * gap < nearest) & (nearest < near)
    return jnp.where(meets & (ess > _LEAST_ESS_IF_USUAL), gap, np.inf)


def _distances_from_ends(histogram: Histogram, p: Array) -> tuple[Array, Array]:
    """How far in from each extreme draw the quantiles p lie, and a cell's width at the first."""
    near_ends = quantile_cells(histogram.mass, jnp.append(p, 1 - p)).reshape(2, -1)
    x = histogram.nodes.x
    node = jnp.clip(near_ends.astype(jnp.int32), 0, histogram.cells - 1)
    left, right = take(x, node), take(x, node + 1)
    distances = abs(
        left + (right - left) * (near_ends - node.astype(x.dtype)) - histogram.extremes[:, None]
    )
    return distances, (right - left)[:, 0]


def undeclared_edges(histogram: Histogram, ess: Array, periodic: bool) -> tuple[Edges, Array]:
    """Find the ends at which the draws stop abruptly, though no bound was declared.

    Also returns whether to raise `UNDECLARED_BOUND`.
    """
    ess = jnp.minimum(ess, histogram.size)
    coordinate, dtype = histogram.coordinate, ess.dtype
    p = jnp.append(_PROBABILITIES.astype(dtype), jnp.minimum(_NEAR_DRAWS.astype(dtype) / ess, 0.5))
    distances, cell = _distances_from_ends(histogram, p)
    # A spike is too sharp for the cells to show its quantiles apart.
    spike = distances[:, 0] < 1.5 * cell
    gap = _gap_to_usual_bound(histogram, distances, ess)

    at_pole = coordinate.at_pole(histogram.support)
    testable = ~histogram.grid.walls & ~at_pole & ~has(histogram.status, _NO_EDGE)
    # A small far mode passes for a pile, but it tapers over its last draws faster than a ramp does.
    depth = p[-2] / p[0]
    abrupt = distances[:, -2] < jnp.maximum(jnp.sqrt(depth), 2 * depth) * distances[:, 0] + cell
    piled = (((_piled_up(distances) & abrupt) | spike) & (ess > _LEAST_ESS)) | (gap < np.inf)
    piled &= testable & (not periodic)
    # A bound that lay further out than three effective draws would make the curve plunge before it.
    room = jnp.where(spike, 0.01, jnp.minimum(3 / (p[0] * ess), 0.5)) * distances[:, 0]
    leeway = jnp.where(gap < np.inf, 1.01 * gap, room)
    # The coordinate's pole already acts as a bound at such an end.
    assumed = at_pole & jnp.isinf(histogram.support)
    edges = Edges(
        place=jnp.where(assumed, coordinate.poles, jnp.where(piled, histogram.extremes, jnp.nan)),
        leeway=jnp.where(assumed, 0, leeway),
    )
    return lax.stop_gradient(edges), piled.any() & ~has(histogram.status, Status.POINT_MASS)


_LAG_WIDTH = 0.4  # of the scale: the kernel for which the lags are cut
# Of the scale. A narrow kernel hides slow mixing, so the effective size of the whole curve, which
# decides whether to trust it, is measured with this wide one.
_TRUST_WIDTH = 0.5


class Spread(NamedTuple):
    """How wide a histogram is, in cells."""

    quartiles: Array  # (2,)
    sd: Array
    collapsed: Array  # whether a point mass has shrunk the quartiles to one value
    scale: Array  # the sd that the quartiles imply, or the plain one if they have collapsed


class Assessment(NamedTuple):
    """The effective size of one variable's draws, and the flags that need no curve."""

    ess: Array  # for the distribution as a whole
    status: Array
    hidden: HiddenDependence
    edges: Edges


def spread_of(histogram: Histogram) -> Spread:
    """Measure a histogram's width, in a way that neither a tail nor a point mass upsets."""
    quartiles = quantile_cells(histogram.mass, np.array([0.25, 0.75]))
    u = jnp.arange(histogram.cells + 1, dtype=histogram.mass.dtype) - quartiles[0]
    first, second = sums(u * histogram.mass, u**2 * histogram.mass)
    sd = jnp.maximum(root(second - first**2), 1)
    spanned = quartiles[1] - quartiles[0]
    collapsed = (spanned < 2) & has(histogram.status, Status.POINT_MASS | Status.CONSTANT)
    scale = jnp.where(collapsed, sd, jnp.clip(spanned / IQR_PER_SD, 1, sd))
    return Spread(quartiles, sd, collapsed, scale)


def assess(histogram: Histogram, scale: Array, periodic: bool) -> tuple[Dependence, Assessment]:
    """Measure a histogram's dependence, and judge it. The status holds only the new flags."""
    dependence = measure_dependence(histogram, _LAG_WIDTH * scale)
    ess = histogram.size / dependence.zeta(_TRUST_WIDTH * scale)
    edges, piled = undeclared_edges(histogram, ess, periodic)
    too_few = (jnp.minimum(ess, histogram.size) < LEAST_ESS) | dependence.unresolved
    status = flag(too_few, Status.LOW_ESS) | flag(piled, Status.UNDECLARED_BOUND)
    return dependence, Assessment(ess, status, dependence.hidden, edges)


# The stages that read a variable's draws, and the job that gives only their flags and assessment.
# Every binned fit of one variable uses these two stages. They are all that is compiled again for a
# new number of draws.


@stage("periodic", "independent")
def take_probe(chains: Chains, periodic: bool, independent: bool) -> Probe:
    """Sample a variable's draws, and check that its chains have mixed."""
    probe, traces = read_probe(chains, periodic, independent)
    mixing = flags_of_traces(traces, probe.sample, chains.lengths, independent)
    return probe._replace(status=probe.status | mixing)


@stage("binning", hot_loop=True)
def count_draws(chains: Chains, plan: Plan, binning: Binning) -> Counts:
    """Bin a variable's draws, in whichever blocks of time show their dependence."""
    return along_or_across(*bin_draws(chains, plan, binning))


def plan_for(chains: Chains, binning: Binning, h: Array) -> Plan:
    """Probe the draws, and choose their coordinate and grid. `h` is a fixed bandwidth, or 0."""
    probe = take_probe(chains, binning.periodic, binning.independent)
    return plan_from(probe, chains.support, h, binning)


def plan_from(probe: Probe, support: Array, h: Array, binning: Binning) -> Plan:
    """Choose the coordinate and the grid for a probe."""
    cells, periodic, _, transform, reach = binning
    return make_plan(
        probe, support, h, transform=transform, reach=reach, cells=cells, periodic=periodic
    )


def bin_scalar(chains: Chains, h: Array, binning: Binning) -> Binned:
    """Probe, plan and count. Only these stages are compiled again for a new number of draws."""
    chains = in_value_order(chains) if binning.independent else chains
    plan = plan_for(chains, binning, h)
    return Binned(plan, count_draws(chains, plan, binning.for_counting()), chains.repeats)


@stage("periodic")
def _assessed(binned: Binned, periodic: bool) -> tuple[Assessment, Array]:
    histogram = make_histogram(*lax.stop_gradient(binned))
    assessment = assess(histogram, spread_of(histogram).scale, periodic)[1]
    has_no_density = has(histogram.status, NO_ESTIMATE | Status.CONSTANT)
    status = histogram.status | jnp.where(has_no_density, 0, assessment.status)
    return assessment._replace(status=status), jnp.pad(histogram.grid.origin[None], (0, 1))


def assess_scalar(chains: Chains, h: Array, binning: Binning) -> tuple[Assessment, Array]:
    """A scalar's effective size and flags, with no curve; and the origin of its edges."""
    return _assessed(bin_scalar(chains, h, binning), binning.periodic)
