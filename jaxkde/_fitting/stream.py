"""`Stream`: a density from a sampler that keeps no draws."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkde._binning.assessment import take_probe
from jaxkde._binning.chains import (
    BLOCKS,
    LEAST_WALKERS,
    STRETCHES,
    Chains,
    blocks_per_chain,
    in_support,
    is_finite,
)
from jaxkde._binning.coordinate import Coordinate
from jaxkde._binning.grid import CELLS
from jaxkde._binning.histogram import COARSENING, Binned, Binning, Counts, locate, make_histogram
from jaxkde._binning.mixing import along_or_across, mixing_flags
from jaxkde._binning.plan import Plan, Transform, choose_coordinate, plan_in
from jaxkde._binning.probe import Probe, SortedProbe
from jaxkde._core.numerics import divide
from jaxkde._core.placement import as_result, fetch, is_traced
from jaxkde._core.stages import stage
from jaxkde._core.status import Status, flag, has
from jaxkde._core.types import Numbers, PyTree, Tree
from jaxkde._density.empirical import tabulate_histogram
from jaxkde._density.fit import Fit, fit_binned
from jaxkde._density.methods import (
    ADAPTIVE,
    FIXED,
    METHODS,
    SELECTOR_NAMES,
    Method,
    Settings,
    bandwidth_option,
)
from jaxkde._fitting.batches import Task, run_batch
from jaxkde._fitting.flags import announce
from jaxkde._fitting.tasks import make_tasks, package, resolved_transform, support_for
from jaxkde._inputs.arrays import ChainAxis, Default, Variable, is_leaf, real_array
from jaxkde._inputs.options import checked_interval, checked_support, method_name, per_variable
from jaxkde._inputs.origin import as_pair, less_origin
from jaxkde._inputs.run import UNNAMED, Interval, named_leaves
from jaxkde._inputs.variables import Supports, gather_inputs

# One variable's running counts, which take draws one by one and never grow. Each chain fills its
# blocks in turn. When they are full, neighbours are joined in pairs, and blocks become twice as
# long.

# The entries of `Tally.pooled` that count the draws that were left out.
_NOT_FINITE, _OUT_OF_BOUNDS, _OUT_OF_RANGE = CELLS, CELLS + 1, CELLS + 2


class Bins(NamedTuple):
    """A table for linear binning, with integer counts, since float32 stops counting at 2^24."""

    draws: Array
    offsets: Array  # the sum of the draws' distances to the right of the cell's middle

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: np.dtype) -> "Bins":
        return cls(jnp.zeros(shape, jnp.int32), jnp.zeros(shape, dtype))

    def add(self, index: tuple[Array, ...], u: Array) -> "Bins":
        """Count draws at these entries. `u` is each one's place in cells."""
        return Bins(
            self.draws.at[index].add(1, mode="drop"),
            self.offsets.at[index].add(u - jnp.floor(u) - 0.5, mode="drop"),
        )

    def table(self) -> Array:
        """Convert to the complex table that `deposit` would have filled."""
        count = self.draws.astype(self.offsets.dtype)
        return lax.complex(count, jnp.clip(count / 2 + self.offsets, 0, count))


class Tally(NamedTuple):
    """The running counts of one scalar in a stream, with the plan by which it is binned."""

    plan: Plan
    origin: Array  # (2,), taken off the draws before the plan's own
    support: Array  # (2,), less `origin`, as are the next two
    limits: Array  # (2,): the range that is counted
    extremes: Array  # (2,): the least and the greatest draw that has been counted
    pooled: Bins  # (cells + 3,): the last three count what was left out
    blocks: Bins  # (chain, block, coarse cell)
    # The next two are None in a stream of format 2 or earlier, and the last in one of format 4.
    population: Bins | None = None  # (stretch, coarse cell); stretches double as blocks do
    trace: Array | None = None  # (chain, stretch): the first draw of each stretch, in cells
    infinite: Array | None = None  # (2,): the draws at minus infinity, and at infinity

    @classmethod
    def empty(
        cls, plan: Plan, origin: Array, support: Array, limits: Array, chains: int
    ) -> "Tally":
        dtype, shape = limits.dtype, (chains, blocks_for(chains), CELLS // COARSENING)
        none = jnp.array([np.inf, -np.inf], dtype)
        bins = Bins.empty((CELLS + 3,), dtype), Bins.empty(shape, dtype)
        population = Bins.empty((STRETCHES, CELLS // COARSENING), dtype)
        trace = jnp.full((chains, STRETCHES), np.nan, dtype)
        return cls(
            plan, origin, support, limits, none, *bins, population, trace, jnp.zeros(2, jnp.int32)
        )

    @property
    def out_of_range(self) -> Array:
        return self.pooled.draws[..., _OUT_OF_RANGE]

    def add(self, values: Array, time: Array, span: Array, periodic: bool) -> "Tally":
        """Count new draws.

        `values` and `time` have shape `(chain, draw)`, and `span` is each chain's block length.
        """
        allowed = in_support(values, self.support, periodic)
        kept = allowed & in_support(values, self.limits, periodic)
        binning = Binning(CELLS, periodic, False, "linear" if periodic else "auto")
        u = locate(self.plan, jnp.where(kept, values, 0), time, binning)
        cell = jnp.where(kept, u.astype(jnp.int32), _NOT_FINITE + is_finite(values) + allowed)
        chain = lax.broadcasted_iota(jnp.int32, values.shape, 0)
        low = jnp.minimum(self.extremes[0], jnp.where(kept, values, jnp.inf).min())
        high = jnp.maximum(self.extremes[1], jnp.where(kept, values, -jnp.inf).max())
        ends = jnp.stack([values < 0, values > 0]) & ~is_finite(values)[None]
        infinite = ends.sum(axis=(1, 2), dtype=jnp.int32) * jnp.isinf(self.support)
        return self._across_chains(jnp.where(kept, u, np.nan), time)._replace(
            infinite=None if self.infinite is None else self.infinite + infinite,
            extremes=jnp.stack([low, high]),
            pooled=self.pooled.add((cell,), u),
            blocks=self.blocks.add(
                (chain, time // span[:, None], cell // COARSENING), u / COARSENING
            ),
        )

    def coarser(self, doublings: Array) -> "Tally":
        """Join the stretches of time in pairs, `doublings` times over, to make room for more."""

        def joined_once(_: int, tally: Tally) -> Tally:
            assert tally.trace is not None
            absent = jnp.full_like(tally.trace, np.nan)
            trace = jnp.concatenate([tally.trace, absent], axis=-1)[..., ::2]
            return tally._replace(population=jax.tree.map(_packed, tally.population), trace=trace)

        return self if self.trace is None else lax.fori_loop(0, doublings, joined_once, self)

    def _across_chains(self, u: Array, time: Array) -> "Tally":
        """Add draws to the population and the trace. `coarser` must already have made room."""
        if self.population is None or self.trace is None:
            return self
        stretch, offset = jnp.divmod(time, 1 << doublings_for(time.max() + 1))
        cell = jnp.where(jnp.isnan(u), CELLS, u).astype(jnp.int32) // COARSENING
        chain = lax.broadcasted_iota(jnp.int32, u.shape, 0)
        return self._replace(
            population=self.population.add((stretch, cell), u / COARSENING),
            trace=self.trace.at[chain, jnp.where(offset == 0, stretch, STRETCHES)].set(
                u, mode="drop"
            ),
        )

    def settle(self) -> tuple[Plan, Counts]:
        """Convert to the plan and counts that binning the same draws in one pass would give."""
        chains, each, cells = self.blocks.draws.shape
        rows = self.blocks.table().reshape(chains * each, cells)
        blocks = jnp.pad(rows, [(0, -len(rows) % BLOCKS), (0, 0)]).reshape(-1, BLOCKS, cells).sum(0)
        low, high = self.extremes
        plan = self.plan._replace(
            extremes=jnp.where(low <= high, self.extremes - self.plan.grid.origin, 0),
            status=self.plan.status
            | flag(low == high, Status.CONSTANT)
            | flag(self.out_of_range > 0, Status.OUT_OF_RANGE),
        )
        if self.trace is not None:
            flags = mixing_flags(self.trace, self.trace.ravel())
            plan = plan._replace(status=plan.status | jnp.where(low < high, flags, 0))
        population = (
            self.population.table() if self.population and chains >= LEAST_WALKERS else None
        )
        counts = Counts.of(self.pooled.table()[:-1], blocks, None, each)
        return plan, along_or_across(counts, population)


def blocks_for(chains: int) -> int:
    """The number of blocks for each of a stream's chains.

    It is a power of two, so that the blocks of merged streams can be joined to fit.
    """
    return 1 << blocks_per_chain(chains).bit_length() - 1


def joined(blocks: Array, factor: int) -> Array:
    """Sum blocks `(..., block, cell)` in consecutive groups of `factor`."""
    *leading, count, cells = blocks.shape
    return blocks.reshape(*leading, count // factor, factor, cells).sum(-2, dtype=blocks.dtype)


def doublings_for(length: Array) -> Array:
    """How often `STRETCHES` stretches of one draw must double, to hold `length` draws."""
    return 32 - lax.clz(jnp.maximum(length - 1, 0).astype(jnp.int32) // STRETCHES)


def _packed(blocks: Array) -> Array:
    """Join blocks in pairs, leaving the second half of them empty."""
    return joined(jnp.concatenate([blocks, jnp.zeros_like(blocks)], axis=-2), 2)


def halved(blocks: Array, full: Array) -> Array:
    """Make room in the chains that are `full`, by joining their blocks in pairs."""
    return jnp.where(full.reshape(1, -1, 1, 1), _packed(blocks), blocks)


def merged(tallies: Sequence[Tally], factors: Sequence[int]) -> Tally:
    """Merge the tallies of separate chains, joining each one's blocks by its entry in `factors`.

    Each tally has a leading axis of elements. Tallies whose grids differ raise an error, or are
    flagged `BAD_OPTION` if they are traced.
    """
    first = tallies[0]
    starts = jax.tree.map(
        lambda *a: jnp.stack(a), *((t.plan.coordinate, t.plan.grid, t.origin) for t in tallies)
    )
    differences = ((a != a[:1]).reshape(*a.shape[:2], -1) for a in jax.tree.leaves(starts))
    differ = jnp.concatenate(list(differences), axis=-1).any(axis=(0, 2))
    if not is_traced(differ) and differ.any():
        raise ValueError("streams must have one range to merge: start them from the same stream")
    blocks = [
        jax.tree.map(partial(joined, factor=k), t.blocks)
        for t, k in zip(tallies, factors, strict=True)
    ]
    extremes = jnp.stack([tally.extremes for tally in tallies])
    status = reduce(jnp.bitwise_or, (tally.plan.status for tally in tallies))
    if any(tally.trace is None for tally in tallies):
        first = first._replace(population=None, trace=None)
    else:
        first = first._replace(
            population=jax.tree.map(lambda *parts: sum(parts), *(t.population for t in tallies)),
            trace=jnp.concatenate([cast(Array, tally.trace) for tally in tallies], axis=1),
        )
    counted = [tally.infinite for tally in tallies if tally.infinite is not None]
    return first._replace(
        infinite=reduce(jnp.add, counted) if counted else None,
        plan=first.plan._replace(status=status | flag(differ, Status.BAD_OPTION)),
        extremes=jnp.stack([extremes[..., 0].min(axis=0), extremes[..., 1].max(axis=0)], axis=-1),
        pooled=jax.tree.map(lambda *parts: sum(parts), *(tally.pooled for tally in tallies)),
        blocks=jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *blocks),
    )


# A stream's range passes the warm-up's by this many times its width, on each side. Far cells are
# wide, so this is cheap.
HEADROOM = 10
_MOST_E_FOLDS = 15  # the most headroom in a logarithmic coordinate
# The other flags would describe only the warm-up.
_KEPT_FLAGS = Status.DISCRETE | Status.POINT_MASS | Status.BAD_OPTION
# A stream may run long, so its grid gets the narrow margins that suit this many draws.
_LONG_RUN = 1e6


class StreamLayout(NamedTuple):
    """The static facts about one variable of a stream."""

    name: str
    shape: tuple[int, ...]
    bounded: bool
    periodic: bool


def _limits(coordinate: Coordinate, probe: Probe, support: Array, headroom: Array) -> Array:
    """The range of x that a stream will count."""
    low, high = coordinate.forward(probe.extremes)
    margin = headroom * jnp.where(high > low, high - low, jnp.maximum(jnp.abs(low), 1))
    margin = jnp.where(coordinate.logged.any(), jnp.minimum(margin, _MOST_E_FOLDS), margin)
    limits = jnp.clip(coordinate.inverse(jnp.stack([low - margin, high + margin])), *support)
    return jnp.where(coordinate.at_pole(support), coordinate.poles, limits)


@stage("periodic", "transform")
def _lay_out(
    probe: Probe, support: Array, headroom: Array, periodic: bool, transform: Transform
) -> tuple[Plan, Array, Array]:
    """Plan a stream's binning. Return the plan, the support, and the range that is counted."""
    probe = lax.stop_gradient(probe)
    coordinate = choose_coordinate(probe, transform, SortedProbe.of(probe, periodic=False))
    limits = _limits(coordinate, probe, support, headroom)
    probe = probe._replace(extremes=limits, rows=jnp.full_like(probe.rows, _LONG_RUN))
    chosen, no_kernel = None if transform == "linear" else coordinate, jnp.zeros_like(headroom)
    in_order = SortedProbe.of(probe, periodic)
    plan = plan_in(
        chosen, probe, in_order, support, no_kernel, reach="shared", cells=CELLS, periodic=periodic
    )
    measured = headroom > 0  # With no headroom, the draws only stand in for a given range.
    status = plan.status & jnp.where(measured, int(_KEPT_FLAGS), int(Status.BAD_OPTION))
    status |= flag(~(limits[0] < limits[1]), Status.BAD_OPTION)
    return plan._replace(status=status, step=jnp.where(measured, plan.step, 0)), support, limits


def _plan_stream(
    chains: Chains, headroom: Array, periodic: bool, transform: Transform
) -> tuple[Plan, Array, Array]:
    probe = take_probe(chains, periodic, False)
    return _lay_out(probe, chains.support, headroom, periodic, transform)


@stage("chains")
def _empty(plan: Plan, origin: Numbers, support: Array, limits: Array, chains: int) -> Tally:
    return jax.vmap(partial(Tally.empty, chains=chains))(plan, jnp.asarray(origin), support, limits)


def start_variable(
    draws: Variable,
    headroom: float,
    chains: int,
    ends: tuple[Interval | None, Interval | None],
    transform: object,
) -> tuple[Tally, Tally | None, StreamLayout]:
    """Make the empty tallies of one variable.

    Args:
        draws: the warm-up, or evenly spaced values that stand for a range.
        headroom: how far to count past the draws on each side, as a multiple of their range.
        chains: how many chains the stream takes at once.
        ends: the options `(bounds, period)`.
        transform: the option `transform`, not yet checked.

    Returns:
        The tally that any method can use; a second for `"adaptive"` alone, or None if that has no
        coordinate of its own; and the layout.
    """
    if not isinstance(chains, int) or chains < 1:
        raise ValueError(f"chains must be a whole number of at least 1, not {chains!r}")
    name, periodic = draws.name, ends[1] is not None
    shared, own = (
        resolved_transform(transform, method, periodic, name) for method in (FIXED, ADAPTIVE)
    )
    support = support_for(shared, checked_support(name, draws.shape, *ends), name, draws.values)
    flat, room = replace(draws, shape=(len(support),)), np.full(len(support), headroom)

    def tally(transform: Transform) -> Tally:
        task = Task(flat, Settings(FIXED, curve=False), support, room)
        (plan, ends, limits), origin = run_batch(
            _plan_stream, task, periodic=periodic, transform=transform
        )
        return _empty(plan, origin, ends, limits, chains)

    plain = tally(shared)
    if (
        not is_traced(plain)
        and (
            fetch(plain.plan.status) & (Status.POINT_MASS | Status.DISCRETE).value
            == Status.POINT_MASS
        ).any()
    ):
        raise ValueError(
            f"{name} has a point mass, which a stream's counts cannot hold; keep its draws"
        )
    layout = StreamLayout(name, draws.shape, ends[0] is not None or shared == "log", periodic)
    warped = tally(own) if own != shared else None
    if (
        warped is not None
        and not is_traced(warped)
        and not fetch(warped.plan.coordinate.logged).any()
    ):
        warped = None
    return plain, warped, layout


def _with_its_table(fit: Fit, binned: Binned, infinite: Array | None) -> Fit:
    """Read a stream's numbers off its histogram, where the curve cannot give them.

    A heap of draws cannot be placed within its cell, so it is flagged, unless all are counts.
    """
    histogram = make_histogram(*binned)
    assert fit.curve is not None and fit.strays is not None and fit.is_unresolved is not None
    mass, grid = histogram.mass, fit.curve.grid
    # Only a warm-up shows that draws are discrete. Without one, counts fill the nodes beside them.
    x, cells = grid + fit.origin[0], jnp.asarray(jnp.gradient(grid))
    is_near = (abs(x - jnp.round(x)) < 1.01 * cells) & (cells < 0.25)
    are_counts = fit.is_unresolved & (jnp.where(is_near, 0, mass).sum() < 1e-6)
    status = fit.status | flag(are_counts, Status.DISCRETE)
    status |= flag(fit.is_unresolved & ~are_counts & (histogram.step == 0), Status.POOR_FIT)
    step = jnp.where(has(fit.status, Status.DISCRETE), histogram.step, are_counts)
    at_ends = divide(
        jnp.zeros(2, mass.dtype) + (0 if infinite is None else infinite), histogram.size
    )
    is_used = (((step > 0) | fit.strays) & (fit.h > 0)) | (at_ends.any() & (fit.h >= 0))
    table = tabulate_histogram(mass, grid, step, at_ends)
    table = jax.tree.map(partial(jnp.where, is_used), table, fit.curve.empirical)
    return fit._replace(curve=fit.curve._replace(empirical=table), status=status)


@stage("settings", lengthy=True)
def _finish(tally: Tally, h: Numbers, settings: Settings) -> Fit:
    """Fit every element of one variable from its tally."""

    def one(variable: tuple[Tally, Array]) -> Fit:
        tally, h = variable
        binned = Binned(*tally.settle(), jnp.zeros_like(h))
        fit = fit_binned(binned, h, settings)
        is_whole = fit.curve is None or settings.periodic
        return fit if is_whole else _with_its_table(fit, binned, tally.infinite)

    return lax.map(one, (tally, h))


def _paths(tree: PyTree) -> list[str]:
    """List the names of a tree structure's leaves.

    Structures are compared by these, as a loaded stream knows a named tuple only by its fields.
    """
    return list(named_leaves(tree.unflatten(range(tree.num_leaves))))


@stage("shape")
def _shaped(flat: Tree, shape: tuple[int, ...]) -> Tree:
    """Reshape the leading axis of elements to the variable's own shape."""
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), flat)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Stream:
    """A state of fixed size that takes draws as they come; a pytree, for the carry of a scan.

    >>> stream = jaxkde.Stream.from_range(-6, 6)
    >>> draws = jax.random.normal(jax.random.key(0), (5000,))
    >>> stream, _ = jax.lax.scan(lambda s, x: (s.update(x), None), stream, draws)
    >>> round(float(stream.kde().pdf(0.0)), 1)
    0.4

    Attributes:
        count: `(chain,)`, the draws that each chain has given.
    """

    count: Array
    _span: Array  # (chain,): the number of draws in a block
    _tallies: tuple[Tally, ...]  # each with a leading axis of elements
    _layouts: tuple[StreamLayout, ...] = field(metadata={"static": True})
    _tree: PyTree = field(metadata={"static": True})
    # A second tally for each variable, by position, for which "adaptive" chose its own coordinate.
    _warped: dict[int, Tally] = field(default_factory=dict)

    @classmethod
    def _of(
        cls, started: list[tuple[Tally, Tally | None, StreamLayout]], tree: PyTree, chains: int
    ) -> Self:
        """Make an empty stream from what `start_variable` gave for each variable."""
        tallies, second, layouts = zip(*started, strict=True)
        warped = {index: tally for index, tally in enumerate(second) if tally is not None}
        return cls(
            as_result(np.zeros(chains, np.int32)),
            as_result(np.ones(chains, np.int32)),
            tallies,
            layouts,
            tree,
            warped,
        )

    @classmethod
    def from_warmup(
        cls,
        draws: PyTree,
        *,
        chains: int | None = None,
        bounds: Supports = None,
        period: Supports = None,
        transform: str | Mapping[str, str] = "auto",
        chain_axis: ChainAxis = Default.AXIS,
        draw_axis: int | None = None,
    ) -> Self:
        """An empty stream, whose range passes the warm-up's by ten times its width each way.

        Args:
            draws: an array or a pytree, as for `kde`. They are not counted.
            chains: how many the stream takes at once; by default, as many as the warm-up has.
            bounds: as in `kde`. `"auto"` and `transform` are settled on the warm-up.
            period: as in `kde`.
            transform: as in `kde`.
            chain_axis: as in `kde`.
            draw_axis: as in `kde`.
        """
        inputs = gather_inputs(draws, chain_axis, draw_axis)
        chains = len(inputs.variables[0].lengths) if chains is None else chains
        ends, transforms = inputs.supports(bounds, period), inputs.by_name(transform, "transform")
        supports = [each.whole for each in ends]
        if any(each.elements or isinstance(each.whole[0], str) for each in ends):
            tasks = make_tasks(inputs, {"bounds": bounds, "period": period})
            supports = [task.ends() for task in tasks]
        if len(supports) != len(ends) or any(each.elements for each in transforms):
            raise ValueError("in a Stream, an array's elements share their period and transform")
        started = {
            variable.name: start_variable(variable, HEADROOM, chains, *options)
            for variable, *options in zip(
                inputs.variables, supports, (each.whole for each in transforms), strict=True
            )
        }
        names, tree = jax.tree.flatten(inputs.rebuild(list(started)))
        return cls._of([started[name] for name in names], tree, chains)

    @classmethod
    def from_range(
        cls,
        low: ArrayLike,
        high: ArrayLike,
        *,
        shape: tuple[int, ...] | None = None,
        chains: int = 1,
        bounds: Interval | None = None,
        period: Interval | None = None,
    ) -> Self:
        """An empty stream for one variable of `shape` (by default, that of `low` and `high`).

        The range is cut into about 750 equal cells, so make it no wider than it needs to be.
        """
        shape = np.broadcast_shapes(np.shape(low), np.shape(high)) if shape is None else shape
        ends = checked_interval((low, high), tuple(shape), "the range")
        along = np.linspace(0, 1, 256)[None, :, None]
        even = ends[None, None, :, 0] * (1 - along) + ends[None, None, :, 1] * along
        draws = Variable(UNNAMED, even, np.array([256], np.int32), tuple(shape))
        started = start_variable(draws, 0, chains, (bounds, period), "linear")
        return cls._of([started], jax.tree.structure(0), chains)

    def __repr__(self) -> str:
        names = ", ".join(layout.name for layout in self._layouts)
        if is_traced(self.count) or not isinstance(self.count, Array | np.ndarray):
            return f"Stream({names}; ...)"
        return f"Stream({names}; {self.count.size} chains, {fetch(self.count).sum()} draws)"

    @property
    def out_of_range(self) -> PyTree:
        """How many draws of each variable fell beyond the range, and were left out."""
        pairs = zip(self._tallies_for(ADAPTIVE), self._layouts, strict=True)
        return self._tree.unflatten([t.out_of_range.reshape(layout.shape) for t, layout in pairs])

    def _tallies_for(self, method: Method) -> list[Tally]:
        """Each variable's tally in the coordinate that this method uses."""
        warped = self._warped if method is ADAPTIVE else {}
        return [warped.get(index, tally) for index, tally in enumerate(self._tallies)]

    def update(self, draw: PyTree) -> Self:
        """Take one draw from each chain: `(chain, *shape)`, or `shape` if there is one chain."""
        return self._take(draw, draw_axes=0)

    def extend(self, draws: PyTree) -> Self:
        """Take the next draws: `(chain, draw, *shape)`, or `(draw, *shape)` for one chain."""
        return self._take(draws, draw_axes=1)

    def _take(self, draws: PyTree, draw_axes: int) -> Self:
        """Check new draws against the stream, and add them. `draw_axes` is 0 or 1."""
        if self.count.ndim > 1:
            raise ValueError("this stream was stacked by vmap; call merge() first")
        leaves, tree = jax.tree.flatten(draws, is_leaf=is_leaf)
        if tree != self._tree and _paths(tree) != _paths(self._tree):
            raise ValueError(f"the stream was started for {self._tree}, but was given {tree}")
        chains, parts = len(self.count), []
        for leaf, tally, layout in zip(leaves, self._tallies, self._layouts, strict=True):
            x = real_array(leaf, layout.name)
            x = x[None] if chains == 1 and x.ndim == draw_axes + len(layout.shape) else x
            if x.ndim <= draw_axes or (len(x), x.shape[1 + draw_axes :]) != (chains, layout.shape):
                wanted = ", ".join(map(str, (chains, *["draw"] * draw_axes, *layout.shape)))
                raise ValueError(f"{layout.name} must have shape ({wanted}), not {np.shape(leaf)}")
            x = x.reshape(chains, x.shape[1] if draw_axes else 1, math.prod(layout.shape))
            parts.append(as_pair(x, tally.limits.dtype, layout.name))
        if len({part.shape[1] for part in parts}) > 1:
            raise ValueError("every variable must bring the same number of draws")
        return self._added(parts) if parts[0].size else self

    @stage()
    def _with_room_for(self, length: Array) -> Self:
        """Lengthen the population's stretches of time until they can hold chains of this length."""
        more = doublings_for(length) - doublings_for(self.count.max())
        tallies = tuple(tally.coarser(more) for tally in self._tallies)
        warped = {index: tally.coarser(more) for index, tally in self._warped.items()}
        return replace(self, _tallies=tallies, _warped=warped)

    @stage()
    def _added(self, parts: list[Numbers]) -> Self:
        """Count new draws, first lengthening any blocks that they would overflow.

        `parts` holds each variable's draws `(chain, draw, element, 2)`, as `as_pair` gives them.
        """
        time = self.count[:, None] + jnp.arange(parts[0].shape[1], dtype=jnp.int32)[None]

        def full(span: Array) -> Array:
            return time[:, -1] // span >= blocks_for(len(span))

        def make_room(state: tuple[Array, list[Bins]]) -> tuple[Array, list[Bins]]:
            span, blocks = state
            blocks = jax.tree.map(lambda table: halved(table, full(span)), blocks)
            return jnp.where(full(span), 2 * span, span), blocks

        roomy = self._with_room_for(time.max() + 1)
        jobs = [*enumerate(roomy._tallies), *roomy._warped.items()]
        start = (self._span, [tally.blocks for _, tally in jobs])
        span, blocks = lax.while_loop(lambda state: full(state[0]).any(), make_room, start)

        def add(tally: Tally, pairs: Array, periodic: bool) -> Tally:
            values = less_origin(lax.stop_gradient(pairs), tally.origin[None, None])
            return tally.add(values, time, span, periodic)

        added = [
            jax.vmap(partial(add, periodic=self._layouts[index].periodic), (0, 2))(
                tally._replace(blocks=own), cast(Array, parts[index])
            )
            for (index, tally), own in zip(jobs, blocks, strict=True)
        ]
        tallies, second = tuple(added[: len(parts)]), added[len(parts) :]
        warped = dict(zip(self._warped, second, strict=True))
        return replace(self, count=time[:, -1] + 1, _span=span, _tallies=tallies, _warped=warped)

    def merge(self, *others: Self) -> Self:
        """One stream of all the chains, from streams that share one start.

        Streams that were stacked by `vmap` are merged along that axis too.
        """
        streams = [part for stream in (self, *others) for part in stream._unstacked()]
        if any(
            (s._layouts, _paths(s._tree)) != (self._layouts, _paths(self._tree)) for s in streams
        ):
            raise ValueError("only streams of the same variables, with the same options, can merge")
        if any(stream._warped.keys() != self._warped.keys() for stream in streams):
            raise ValueError(
                "streams must have one range to merge: start them from the same stream"
            )
        count = jnp.concatenate([stream.count for stream in streams])
        streams = [stream._with_room_for(count.max()) for stream in streams]
        factors = [blocks_for(len(s.count)) // blocks_for(len(count)) for s in streams]
        span = jnp.concatenate([s._span * k for s, k in zip(streams, factors, strict=True)])
        by_variable = zip(*(stream._tallies for stream in streams), strict=True)
        tallies = tuple(merged(group, factors) for group in by_variable)
        warped = {
            i: merged([stream._warped[i] for stream in streams], factors) for i in self._warped
        }
        return replace(self, count=count, _span=span, _tallies=tallies, _warped=warped)

    def _unstacked(self) -> list[Self]:
        """Split a stream that was stacked by `vmap` into single streams."""
        if self.count.ndim == 1:
            return [self]
        rows = (jax.tree.map(lambda a, i=i: a[i], self) for i in range(len(self.count)))
        return [stream for row in rows for stream in row._unstacked()]

    def kde(self, *, bandwidth: str | ArrayLike = "adaptive", strict: bool = False) -> PyTree:
        """The `Density` of the draws so far, by any method of `jaxkde.kde` but `"thin"`."""
        method, h = bandwidth_option(bandwidth)
        return self._estimate(Settings(method, curve=True), h, strict)

    def select_bandwidth(self, method: str = "auto", *, strict: bool = False) -> PyTree:
        """The `Selection` for the draws so far, by any method but `"thin"`."""
        method = method_name(method, SELECTOR_NAMES, "method")
        return self._estimate(Settings(METHODS[method], curve=False), None, strict)

    def _estimate(self, settings: Settings, h: Numbers | None, strict: bool) -> PyTree:
        """Fit every variable from its tally, and report the flags."""
        if settings.method.thins:
            raise ValueError('"thin" needs the draws, which a stream does not keep; use "msjse"')
        results = []
        tallies = (self.merge() if self.count.ndim > 1 else self)._tallies_for(settings.method)
        for tally, (name, shape, bounded, periodic) in zip(tallies, self._layouts, strict=True):
            widths = per_variable(0 if h is None else h, shape, "bandwidth")
            own = settings._replace(bounded=bounded, periodic=periodic)
            fit = _finish(tally, widths.astype(tally.limits.dtype), own)
            fit, origin = _shaped((fit, tally.origin), shape)
            results.append(package(fit, origin, name, None, periodic))
        announce([diagnosis for _, diagnosis in results], strict)
        return self._tree.unflatten([result for result, _ in results])
