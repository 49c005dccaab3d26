"""`Stream`: a density from a sampler that keeps no draws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkde._base import Numbers, PyTree, Tree, fetch, is_traced
from jaxkde._density import (
    ADAPTIVE,
    METHODS,
    SELECTOR_NAMES,
    Fit,
    Method,
    Settings,
    bandwidth_option,
    finishing,
)
from jaxkde._execution import as_result, run_job, stage
from jaxkde._fitting import announce, make_tasks, package
from jaxkde._inputs import (
    ChainAxis,
    Default,
    Draws,
    Interval,
    Supports,
    as_pair,
    checked_interval,
    gather_inputs,
    is_leaf,
    less_origin,
    method_name,
    named_leaves,
    path_name,
    per_variable,
    real_array,
)
from jaxkde._streaming.start import HEADROOM, StreamLayout, start_variable
from jaxkde._streaming.tally import Bins, Tally, blocks_for, doublings_for, halved, merged


@stage("settings", lengthy=True)
def _finish(tally: Tally, h: Numbers, settings: Settings) -> Fit:
    """Fit every element of one variable from its tally."""

    def one(variable: tuple[Tally, Array]) -> Fit:
        tally, h = variable
        plan, counts = tally.settle()
        binned = {"plan": plan, "counts": counts, "repeats": jnp.zeros_like(h), "h": h}
        return run_job(finishing(settings), binned)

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

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"_warped": {}} | state)  # A pickle of format 0 has no `_warped`.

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
        chains = len(inputs.variables[0].draws.lengths) if chains is None else chains
        supports = inputs.supports(bounds, period)
        if any(isinstance(ends[0], str) for ends in supports):
            tasks = make_tasks(inputs, {"bounds": bounds, "period": period})
            supports = [task.ends() for task in tasks]
        transforms = inputs.by_name(transform, "transform")
        started = {
            variable.name: start_variable(variable.name, variable.draws, HEADROOM, chains, *options)
            for variable, *options in zip(inputs.variables, supports, transforms, strict=True)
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
        draws = Draws(even, np.array([256], np.int32), tuple(shape))
        started = start_variable(path_name(()), draws, 0, chains, (bounds, period), "linear")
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
        if settings.method.own_steps is not None:
            raise ValueError('"thin" needs the draws, which a stream does not keep; use "msjse"')
        results = []
        tallies = (self.merge() if self.count.ndim > 1 else self)._tallies_for(settings.method)
        for tally, (name, shape, bounded, periodic) in zip(tallies, self._layouts, strict=True):
            widths = per_variable(0 if h is None else h, shape, "bandwidth")
            own = settings._replace(bounded=bounded, periodic=periodic)
            fit = _finish(tally, widths.astype(tally.limits.dtype), own)
            fit, origin = _shaped((fit, tally.origin), shape)
            results.append(package(fit, origin, name, None, periodic))
        announce([finding for _, finding in results], strict, stacklevel=3)
        return self._tree.unflatten([result for result, _ in results])
