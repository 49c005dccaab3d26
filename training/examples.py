"""Simulated runs, through jaxkde's own coordinate, grid, binning, candidates and features."""

import itertools
from collections.abc import Sequence
from operator import itemgetter
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator

from jaxkde._binning.assessment import count_draws, plan_from, take_probe
from jaxkde._binning.chains import BLOCKS, Chains, in_value_order
from jaxkde._binning.grid import CELLS
from jaxkde._binning.histogram import COARSENING, Binning, Counts, make_histogram
from jaxkde._binning.plan import Plan, Transform
from jaxkde._binning.probe import Probe
from jaxkde._core.batching import Batch, map_in_a_loop
from jaxkde._core.stages import stage
from jaxkde._density.adaptive import candidates_and_features
from jaxkde._density.candidates import NODE_LENGTHS, across_steps
from jaxkde._density.marginal import exact_positions
from jaxkde._density.methods import ADAPTIVE, METHODS, Settings, analyse
from jaxkde._density.network import Features, spline_basis
from training.densities import TrueDensity, log_uniform, random_density
from training.samplers import importance_sample, long_run_counts, random_chains

REPLICATES = 4  # runs of each density: errors are averaged over these before their logarithm
_DENSITIES_AT_ONCE = 16
_SCORED_NODES = 128


class Design(NamedTuple):
    """A kind of run. Each chain has from a quarter of `room` draws to all of it."""

    chains: int
    room: int
    method: str = "adaptive"  # "auto" has another grid
    kind: Literal["chains", "weighted", "angle", "stream", "long", "shuffled", "resampled"] = (
        "chains"
    )


DESIGNS = {
    Design(1, 64): 2,
    Design(4, 64): 6,
    Design(4, 256): 11,
    Design(1, 512): 4,
    Design(1, 2048): 6,
    Design(4, 1024): 22,
    Design(4, 4096): 24,
    Design(2, 32768): 2,
    Design(16, 512): 2,
    Design(200, 64): 2,
    Design(512, 64): 1,
    Design(32, 512, kind="shuffled"): 2,
    Design(4, 1024, kind="resampled"): 2,
    Design(4, 256, "auto"): 2,
    Design(4, 4096, "auto"): 5,
    Design(4, 4096, "auto", "stream"): 3,
    Design(1, 4096, kind="weighted"): 4,
    Design(4, 64, kind="angle"): 1,
    Design(4, 1024, kind="angle"): 3,
    Design(4, 1024, kind="long"): 6,
    Design(4, 1024, "auto", "long"): 2,
}


class Example(NamedTuple):
    """One run. It is scored at a sample of the nodes, whose first two are the grid's ends."""

    features: Features
    nodes: np.ndarray  # (scored,)
    lengths: np.ndarray  # (scored,): the cells that each stands for
    per_x: np.ndarray  # (scored,): what turns a squared error per cell into one in x
    truth: np.ndarray  # (scored,)
    misses: np.ndarray  # (scored, candidate): (candidate - truth) / `features.noise`
    excess_mass: np.ndarray  # (knot, candidate): those misses, summed under each knot's spline
    true_mass: np.ndarray  # (knot,): the truth, summed in the same way
    walls: np.ndarray  # (2,)


@stage("stream")
def _as_if(probe: Probe, rows: Array, stream: bool) -> Probe:
    """The probe of a run with more rows, or with the headroom that a stream is given."""
    low, high = probe.extremes
    headroom = 10 * stream * (high - low)
    extremes = jnp.clip(jnp.stack([low - headroom, high + headroom]), *probe.window)
    return probe._replace(rows=rows, extremes=extremes)


@stage()
def _with_extremes(plan: Plan, probe: Probe, counts: Counts) -> tuple[Plan, Counts]:
    return plan._replace(extremes=probe.extremes - plan.grid.origin), counts


class _Binner(NamedTuple):
    """The pipeline that bins one simulated run, given as the arrays of `_simulated`."""

    binning: Binning
    stream: bool

    def __call__(self, _: None, run: list[Array]) -> tuple[Plan, Counts]:
        values, lengths, weights, support, rows, zero = run
        periodic, independent = self.binning.periodic, self.binning.independent
        chains = Chains(values, lengths, weights if independent else None, zero, support)
        chains = in_value_order(chains) if independent else chains
        seen = take_probe(chains, periodic, independent)
        plan = plan_from(_as_if(seen, rows, self.stream), support, zero, self.binning)
        return _with_extremes(plan, seen, count_draws(chains, plan, self.binning.for_counting()))


@stage("settings")
def _described(plans: Plan, counts: Counts, settings: Settings) -> tuple[Array, Features]:
    def one(run: tuple[Plan, Counts]) -> tuple[Array, Features]:
        histogram = make_histogram(*run, jnp.zeros(()))
        return candidates_and_features(
            histogram, analyse(histogram, settings).dependence, settings.periodic
        )

    return lax.map(one, (plans, counts))


@stage()
def _quarter_cells(plans: Plan) -> Array:
    return jax.vmap(lambda grid: grid.from_cells(jnp.arange(4 * CELLS + 1) / 4)[0])(plans.grid)


def _simulated(rng: Generator, table: TrueDensity, design: Design) -> tuple[np.ndarray, ...]:
    """`REPLICATES` runs, as values, lengths, weights, bounds, rows and zeros."""
    shape = (REPLICATES * design.chains, design.room)
    length = int(log_uniform(rng, design.room / 4, design.room))
    rows, weights = float(design.chains * length), np.ones(shape)
    if design.kind == "weighted":
        values, weights = importance_sample(rng, table, shape)
    elif design.kind == "long":  # these draws only lay out the grid
        rows, values = log_uniform(rng, 3e4, 1e8), table.quantile(rng.random(shape))
        values[:: design.chains, length - 2 : length] = table.quantile(
            abs(rng.exponential(size=(REPLICATES, 2)) / rows - [0, 1])
        )
    else:
        values = random_chains(rng, table, shape)
    by_run = (REPLICATES, design.chains, design.room)
    if design.kind == "shuffled":
        values = rng.permuted(values.reshape(by_run), axis=1)
    if design.kind == "resampled":
        distinct = int(rows / log_uniform(rng, 1.5, 20))
        picks = rng.integers(distinct, size=(REPLICATES, design.chains * design.room))
        values = np.take_along_axis(table.quantile(rng.random((REPLICATES, distinct))), picks, 1)
    return (
        values.reshape(by_run).astype(np.float32),
        np.full(by_run[:2], length, np.int32),
        weights.reshape(by_run).astype(np.float32),
        np.tile(np.float32(table.bounds), (REPLICATES, 1)),
        np.full(REPLICATES, 1e6 if design.kind == "stream" else rows, np.float32),
        np.zeros(REPLICATES, np.float32),
    )


def _true_cdf(table: TrueDensity, x: np.ndarray, periodic: bool) -> np.ndarray:
    turns, x = np.divmod(x, 1) if periodic else (0, x)
    x = (np.floor(x / table.step) + 0.5) * table.step if table.step else x
    return turns + np.interp(x, table.x, table.cdf)


def _by_node(at_quarters: np.ndarray) -> np.ndarray:
    """How much something grows over each node's cell, per cell."""
    return np.diff(np.r_[at_quarters[0], at_quarters[2::4], at_quarters[-1]]) / NODE_LENGTHS


def _scored(
    rng: Generator,
    candidates: np.ndarray,
    features: Features,
    truth: np.ndarray,
    widths: np.ndarray,
    walls: np.ndarray,
) -> Example:
    misses = (candidates - truth) / features.noise
    # Beside a spike the squared error in x is infinite, so the narrowest cells count for less.
    order = np.argsort(widths)
    narrow = widths[order[min(np.searchsorted(np.cumsum(truth[order]), 0.1), CELLS)]]
    per_x = (narrow + 1e-300) / (np.maximum(widths, narrow) + 1e-300)
    # Systematic sampling, with more nodes where errors are likely.
    parts = np.sqrt(truth), np.sqrt((misses[2:9:2] ** 2).sum(axis=0) * per_x), candidates[7]
    chance = sum(part / (part.sum() + 1e-300) for part in parts) + 0.2 / CELLS
    chance *= NODE_LENGTHS / (chance @ NODE_LENGTHS)
    count = _SCORED_NODES - 2
    nodes = np.searchsorted(np.cumsum(chance), (np.arange(count) + rng.random()) / count).clip(
        0, CELLS
    )
    lengths, nodes = np.r_[0, 0, (NODE_LENGTHS / chance)[nodes] / count], np.r_[0, CELLS, nodes]

    def compact(array: np.ndarray) -> np.ndarray:
        return np.clip(array, -6e4, 6e4).astype(np.float16)

    return Example(
        Features(compact(features.table), compact(features.misfit), features.noise),
        nodes.astype(np.int16),
        *(array.astype(np.float32) for array in (lengths, per_x[nodes], truth[nodes])),
        compact(misses.T[nodes]),
        compact(spline_basis(False) @ (misses * NODE_LENGTHS).T),
        (spline_basis(False) @ (truth * NODE_LENGTHS)).astype(np.float32),
        walls,
    )


def examples_of(rng: Generator, design: Design) -> list[Example]:
    """Those of a few densities, with each one's replicates together."""
    periodic, weighted = design.kind == "angle", design.kind == "weighted"
    transform: Transform = "auto" if design.method == "adaptive" and not periodic else "linear"
    settings = Settings(
        METHODS[design.method], True, periodic=periodic, independent=weighted, transform=transform
    )
    tables = [random_density(rng, periodic) for _ in range(_DENSITIES_AT_ONCE)]
    tables = [
        table._replace(step=0) if design.kind in ("weighted", "long", "resampled") else table
        for table in tables
    ]
    runs = [
        np.concatenate(arrays)
        for arrays in zip(*(_simulated(rng, t, design) for t in tables), strict=True)
    ]
    plans, counts = jax.tree.map(
        np.array,
        map_in_a_loop(
            _Binner(settings.binning, design.kind == "stream"),
            None,
            lambda at: [array[at] for array in runs],
            Batch((len(runs[0]),), design.chains * design.room, False),
        ),
    )

    truths = []
    for index, y in enumerate(np.asarray(_quarter_cells(plans))):
        plan = jax.tree.map(itemgetter(index), plans)
        x = exact_positions(plan.coordinate, y)[0] + plan.grid.origin
        cdf = _true_cdf(tables[index // REPLICATES], x, periodic)
        if design.kind == "long":
            counts.pooled[index], counts.blocks[index] = long_run_counts(
                rng, cdf, plan.rows, BLOCKS, COARSENING
            )
        truth = _by_node(cdf).clip(0) / max(cdf[-1] - cdf[0], 1e-9)
        if plan.step > 0:
            truth = (
                np.asarray(_smoothed_steps(truth * NODE_LENGTHS, plan.step / plan.grid.cell[0]))
                / NODE_LENGTHS
            )
        truths.append((truth, _by_node(x), plan.grid.walls))

    described = jax.device_get(
        _described(plans, counts, settings._replace(method=ADAPTIVE, transform="linear"))
    )
    found = [
        _scored(rng, *jax.tree.map(itemgetter(i), described), *truth)
        for i, truth in enumerate(truths)
    ]
    # A chain that never moved has no curve to score.
    moved = (plans.extremes[:, 0] < plans.extremes[:, 1]) & np.isfinite(described[1].table).all(
        axis=(1, 2)
    )
    usable = np.repeat(moved.reshape(-1, REPLICATES).all(axis=1), REPLICATES)
    return list(itertools.compress(found, usable))


@stage()
def _smoothed_steps(mass: Array, step: Array) -> Array:
    return across_steps(mass, step, periodic=False)


def make_examples(seed: Sequence[int], densities: int) -> Example:
    """This many densities' examples, stacked as `(density, replicate, ...)`."""
    rng, designs = np.random.default_rng(seed), list(DESIGNS)
    chances = np.array(list(DESIGNS.values())) / sum(DESIGNS.values())
    stacked, filled = None, 0
    while filled < densities * REPLICATES:
        with np.errstate(all="ignore"):
            found = examples_of(rng, designs[rng.choice(len(designs), p=chances)])
        for example in found[: densities * REPLICATES - filled]:
            stacked = stacked or jax.tree.map(
                lambda a: np.empty((densities, REPLICATES, *a.shape), a.dtype), example
            )
            for table, entry in zip(
                jax.tree.leaves(stacked), jax.tree.leaves(example), strict=True
            ):
                table[divmod(filled, REPLICATES)] = entry
            filled += 1
    return cast(Example, stacked)
