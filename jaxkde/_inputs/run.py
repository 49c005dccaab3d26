"""Named draws with what is known about them: the form that files and containers are read into."""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass, field, replace
from typing import Self, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxkde._core.placement import is_traced, library_for
from jaxkde._core.status import printable, warn
from jaxkde._core.types import Foreign, Numbers, PyTree, Tree
from jaxkde._inputs.names import Coords, unstarred

Interval = tuple[ArrayLike | None, ArrayLike | None]
ByChain = Numbers | list[np.ndarray]  # a list where the chains differ in length
# The labels along each axis of a variable.

# The name of a variable that was given without one.
UNNAMED = "draws"
# The doubt that comes with most stored values of a log density.
HAND_WRITTEN_PRIOR = (
    "the sampler's own values are taken to hold every constant of the prior and the likelihood; a "
    "flat prior that adds 0 inside its box does not"
)
_WRITTEN_PRECISION = 1e-5  # a file's six digits may round a draw this far past its bound


class Suggestion(str):
    """A note on how a file may have been misread, which giving the named `option` settles."""

    option: str

    def __new__(cls, text: str, option: str) -> Self:
        note = super().__new__(cls, text)
        note.option = option
        return note

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


@jax.tree_util.register_pytree_with_keys_class
class StarredNames(dict[str, Tree]):
    """A dict of results by name, in which the key `b*` finds `b` too."""

    def __missing__(self, name: str) -> Tree:
        if unstarred(name, self) not in self:
            raise KeyError(name)
        return self[unstarred(name, self)]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, Tree]], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(key), value) for key, value in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, keys: tuple[str, ...], values: Iterable[Tree]) -> Self:
        return cls(zip(keys, values, strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class Run(Mapping[str, ByChain]):
    """A sampler's output, as `read` returns it: a mapping from names to draws.

    `kde(run)` uses the run's weights, bounds and periods unless you give your own.

    Attributes:
        draws: by name, an array `(chain, draw, *shape)`; if the chains differ in length, a list
            of arrays `(draw, *shape)`.
        weights: laid out like a scalar variable, or None.
        bounds: `(low, high)` by name.
        period: `(low, high)` by name.
        coords: by name, the labels along each axis of `shape`.
        independent: whether row order carries no dependence.
        notes: what was left out while reading, and why.
        labels: by name, LaTeX (without dollar signs) for plots and tables.
        burn_removed: whether the files say that burn-in has been dropped already.
        divergent: which draws ended a divergent transition, laid out like `weights`; or None.
        deterministic: the variables that are computed from the others, by the model or by the
            sampler. `joint` and `evidence` leave them out.
        constraints: by name, the kind of an array's constraint, as `joint` takes them.
        logdensity: the log of prior times likelihood at each draw, in the draws' own units and
            laid out like `weights`; or None. `evidence(run)` uses it.
        log_weights: may be given in place of `weights`, with any offset, and become them.

    >>> run = jaxkde.Run({"x": np.zeros((4, 1000))}, bounds={"x": (0, None)})
    >>> run.burn_in(0.1).lengths
    [900, 900, 900, 900]
    """

    draws: Mapping[str, ByChain]
    weights: ByChain | None = None
    bounds: Mapping[str, Interval] = field(default_factory=dict)
    period: Mapping[str, Interval] = field(default_factory=dict)
    coords: Mapping[str, Coords] = field(default_factory=dict)
    independent: bool = False
    notes: tuple[str, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    burn_removed: bool = False
    divergent: ByChain | None = None
    deterministic: tuple[str, ...] = ()
    _starred: bool = False  # whether the file's header marked derived variables with a star
    _dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict, kw_only=True)  # axes' names
    constraints: Mapping[str, str] = field(default_factory=dict)
    # The variables that a NumPyro sampler moves one by one, freed of bounds by a log or a logit.
    _coordinates: tuple[str, ...] = ()
    # The order of a NumPyro model's sites. Its `draws` are in alphabetical order.
    _order: tuple[str, ...] = ()
    log_weights: InitVar[ByChain | None] = None
    logdensity: ByChain | None = None
    # Why the integral of `logdensity` may not be the model's evidence.
    _caveats: tuple[str, ...] = ()
    # What PyMC or nutpie recorded at each draw, on its own unconstrained scale: any of "lp",
    # "gradient" and "unconstrained_draw".
    _sampler_stats: Mapping[str, ByChain] = field(default_factory=dict)

    def __post_init__(self, log_weights: ByChain | None) -> None:
        if log_weights is None:
            return
        if self.weights is not None:
            raise ValueError("give weights or log_weights, not both")
        library = library_for(log_weights)
        logs = jax.tree.map(lambda a: library.asarray(a, float), log_weights)
        top = library.max(library.stack([a.max() for a in jax.tree.leaves(logs)]))
        if not is_traced(top) and not np.isfinite(top):
            raise ValueError("log_weights must not be NaN or +inf, and not all -inf")
        object.__setattr__(self, "weights", jax.tree.map(lambda a: library.exp(a - top), logs))

    def __getitem__(self, name: str) -> ByChain:
        return self.draws[unstarred(name, self.draws)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.draws)

    def __len__(self) -> int:
        return len(self.draws)

    def __repr__(self) -> str:
        names = printable(", ".join(list(self)[:8])) + (", ..." if len(self) > 8 else "")
        weighted = "" if self.weights is None else ", weighted"
        return f"Run({len(self.lengths)} chains, {sum(self.lengths)} draws{weighted}: {names})"

    @property
    def lengths(self) -> list[int]:
        """The number of rows in each chain."""
        return [len(chain) for chain in next(iter(self.values()), [])]

    def burn_in(self, amount: float) -> "Run":
        """The run without the start of each chain: a number of rows, or a fraction below 1."""
        if not (0 <= amount < 1 or (amount >= 1 and float(amount).is_integer())):
            raise ValueError(f"burn-in must be a whole number or a fraction below 1, not {amount}")

        if amount and (self.burn_removed or (self.independent and self.weights is not None)):
            cause = (
                "has been removed already"
                if self.burn_removed
                else "is no part of a weighted, independent run"
            )
            warn(f"burn-in {cause}, so this drops good draws")

        def rest(chain: Foreign) -> Foreign:
            if amount >= max(len(chain), 1):
                raise ValueError(f"a burn-in of {amount:g} leaves no draws of {len(chain)}")
            return chain[int(amount * len(chain) if amount < 1 else amount) :]

        def trim(chains: ByChain) -> ByChain:
            if isinstance(chains, list):
                return [rest(chain) for chain in chains]
            return rest(chains.swapaxes(0, 1)).swapaxes(0, 1)

        return with_each_series(self, trim)


def with_each_series(run: Run, change: Callable[[ByChain], ByChain]) -> Run:
    """Apply one change to everything in a run that has an entry for each draw."""

    def if_given(chains: ByChain | None) -> ByChain | None:
        return None if chains is None else change(chains)

    return replace(
        run,
        draws={name: change(chains) for name, chains in run.items()},
        weights=if_given(run.weights),
        divergent=if_given(run.divergent),
        logdensity=if_given(run.logdensity),
        _sampler_stats={name: change(chains) for name, chains in run._sampler_stats.items()},
    )


def stack_chains(chains: Sequence[np.ndarray]) -> np.ndarray | list[np.ndarray]:
    """Stack chains into one array if their lengths agree, or else return them as a list."""
    if len(chains) == 1:
        return chains[0][None]
    return np.stack(chains) if len({len(chain) for chain in chains}) == 1 else list(chains)


def path_name(path: jax.tree_util.KeyPath) -> str:
    """Name a leaf of a tree by its path, with dots between the keys."""
    return jax.tree_util.keystr(path, simple=True, separator=".") or UNNAMED


def named_leaves(tree: PyTree) -> dict[str, PyTree]:
    """Flatten a tree into a dict of its leaves, keyed by `path_name`."""
    return {path_name(path): leaf for path, leaf in jax.tree.flatten_with_path(tree)[0]}


def bounds_and_periods(
    ranges: Iterable[tuple[str, object, object, bool]],
) -> tuple[dict[str, Interval], dict[str, Interval]]:
    """Sort `(name, low, high, periodic)` entries into a dict of bounds and a dict of periods.

    An end that is no finite number is open, and equal ends mark a fixed parameter.
    """
    bounds: dict[str, Interval] = {}
    periods: dict[str, Interval] = {}
    for name, *ends, periodic in ranges:
        low, high = (
            float(e) if isinstance(e, numbers.Real) and math.isfinite(e) else None for e in ends
        )
        if low != high:
            (periods if periodic and None not in (low, high) else bounds)[name] = (low, high)
    return bounds, periods


def without_crossed_bounds(run: Run) -> Run:
    """Drop, with a note, each bound from a side file or a prior that the draws cross.

    A bound that they cross only by a file's rounding is moved out to the furthest draw instead.
    """
    bounds, notes = dict(run.bounds), []
    for name in bounds.keys() & run.keys():
        draws = np.concatenate(list(run[name]))
        draws = draws if run.weights is None else draws[np.concatenate(list(run.weights)) > 0]
        draws, ends = draws[np.isfinite(draws)], list(cast(tuple[float | None, ...], bounds[name]))
        for end, (side, outward) in enumerate((("lower", -1), ("upper", 1))):
            if (bound := ends[end]) is None or not draws.size:
                continue
            extreme = outward * float((outward * draws).max())
            if outward * (extreme - bound) > _WRITTEN_PRECISION * abs(bound):
                ends[end] = None
                notes.append(
                    f"dropped the {side} bound of {name}, {bound:g}: the draws reach {extreme:g}"
                )
            elif outward * (extreme - bound) > 0:
                ends[end] = extreme
        bounds[name] = ends[0], ends[1]
    kept = {name: ends for name, ends in bounds.items() if ends != (None, None)}
    return replace(run, bounds=kept, notes=run.notes + tuple(sorted(notes)))


def temperature_note(temperature: object) -> tuple[str, ...]:
    """Return a note if a chain was run at a temperature other than 1."""
    if isinstance(temperature, float) and temperature != 1:
        return (f"the chain was run at a temperature of {temperature:g}, and is not cooled",)
    return ()


# Divergences are taken to bias a run if there are this many, and they are this share of its draws.
_FEWEST_DIVERGENCES, _LEAST_DIVERGENT_SHARE = 3, 0.002


def divergences_of(run: Run) -> Numbers | None:
    """`(2,)`: the number of a run's divergent draws, and of all its draws; None if not known."""
    if run.divergent is None:
        return None
    marks, library = jax.tree.leaves(run.divergent), library_for(run.divergent)
    count = sum(library.asarray(each, bool).sum() for each in marks)
    return library.asarray([count, sum(each.size for each in marks)], np.int32)


def is_divergent(divergences: Numbers) -> Numbers:
    """Whether `divergences_of` has found enough of them to bias the draws."""
    count, draws = divergences[..., 0], divergences[..., 1]
    return (count >= _FEWEST_DIVERGENCES) & (count >= _LEAST_DIVERGENT_SHARE * draws)
