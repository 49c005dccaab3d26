"""Checking and scaling weights and log-weights as users give them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._core.placement import fetch, is_traced, library_for
from jaxkde._core.types import Foreign, Numbers
from jaxkde._inputs.arrays import Variable, is_list_of_chains, pad_chains, real_array
from jaxkde._inputs.run import Run, stack_chains

_MOST_REPEATS = 2**24  # above this, every float32 is a whole number
_LEADING_COLUMNS = ("weight", "weights", "column1")
_LIKE_WEIGHTS = re.compile(
    r"(?i)(?P<log>(log|ln)[_. ]?)?((sample|importance)_)?(weights?|wts?|(?(log)w|(?!)))"
)
_TREND_ROWS = 2**12  # about so many weights are looked at
_TREND_PARTS = 20
# The heaviest part of a nested run outweighs its lighter end by far more than this.
_TREND_RANGE = 50


class Weighting(NamedTuple):
    """The user's `weights` or `log_weights`: numbers, the name of a column, or None."""

    given: Foreign = None
    logarithms: bool = False

    @classmethod
    def of(cls, weights: Foreign, log_weights: Foreign) -> "Weighting":
        if weights is not None and log_weights is not None:
            raise ValueError("give weights or log_weights, not both")
        return cls(weights) if log_weights is None else cls(log_weights, logarithms=True)

    @property
    def column(self) -> str | None:
        return self.given if isinstance(self.given, str) else None

    def pair(self) -> tuple[Foreign, Foreign]:
        """Return `(weights, log_weights)`, of which at least one is None."""
        return (None, self.given) if self.logarithms else (self.given, None)

    def taken_from(self, named: object) -> tuple["Weighting", dict[str, Foreign]]:
        """Take the named column out of the draws. Returns its `Weighting`, and the rest."""
        argument = "log_weights" if self.logarithms else "weights"
        if not isinstance(named, Mapping):
            raise ValueError(
                f"{argument}={self.given!r} names a column, but the draws have no names"
            )
        taken = isinstance(named, Run) and named.weights is not None and not self.logarithms
        if self.given not in named and taken and self.given.lower() in _LEADING_COLUMNS:
            return UNWEIGHTED, dict(named)  # the run has made that column its weights already
        if self.given not in named:
            known = ", ".join(map(str, list(named)[:20]))
            raise ValueError(
                f"{argument} names {self.given!r}, but the columns of numbers are: {known}"
            )
        rest = {name: values for name, values in named.items() if name != self.given}
        return self._replace(given=named[self.given]), rest


UNWEIGHTED = Weighting()


def laid_out(weights: Foreign, draws: Variable, argument: str, padding: float) -> Numbers:
    """Check that weights fit the draws, and return them as floats of shape `(chain, draw)`.

    Places beyond the end of a short chain hold `padding`. `argument` is a name for errors.
    """
    layout = draws.values.shape[:2]
    if is_list_of_chains(weights):
        array, lengths = pad_chains(weights, argument)
        if not np.array_equal(lengths, draws.lengths):
            raise ValueError(
                f"{argument} has chains of length {lengths.tolist()}, "
                f"but the draws have {draws.lengths.tolist()}"
            )
    else:
        array = real_array(weights, argument)
    if array.shape not in (layout, layout[1:]):
        raise ValueError(
            f"{argument} must have shape (draw,) = {layout[1:]} or (chain, draw) = {layout}, "
            f"not {array.shape}"
        )
    library = _library(array)
    present = np.arange(layout[1])[None] < draws.lengths[:, None]
    return library.where(present, library.broadcast_to(array, layout).astype(float), padding)


def _library(array: Numbers) -> ModuleType:
    """Return `jax.numpy` for an array that is traced or spread over devices, and else NumPy."""
    spread = isinstance(array, Array) and not is_traced(array) and len(array.devices()) > 1
    return jnp if spread else library_for(array)


def from_logs(log_weights: Numbers) -> Numbers:
    """Convert log-weights to weights whose greatest is 1.

    A NaN or +inf raises an error. If it is traced it gives NaN, which is flagged later.
    """
    top = log_weights.max()
    if not is_traced(top) and not np.isfinite(top):
        raise ValueError("log_weights must not be NaN or +inf, and not all -inf")
    return _library(log_weights).exp(log_weights - top)


def arrange_weights(
    weights: Foreign, log_weights: Foreign, draws: Variable, independent: bool
) -> tuple[Numbers | None, Numbers]:
    """Check the user's weights or log-weights, and scale them to at most 1.

    Traced weights cannot raise an error, so bad ones become all 0, which is flagged later.

    Returns:
        The weights `(chain, draw)`, or None if there are none; and the number of repeats that a
        weight of 1 stands for. That number is 0 unless the weights are whole numbers in a chain.
    """
    if weights is None and log_weights is None:
        return None, np.zeros(())
    if log_weights is None:
        array = laid_out(weights, draws, "weights", 0)
    else:
        array = from_logs(laid_out(log_weights, draws, "log_weights", -np.inf))
    library, top = _library(array), array.max()
    valid = (array.min() >= 0) & (top > 0) & (top < np.inf)
    if not is_traced(valid) and not valid:
        hint = "; if they are logarithms, pass them as log_weights" if (array < 0).any() else ""
        raise ValueError(f"weights must be finite, not negative, and not all zero{hint}")
    whole = valid & (array == library.round(array)).all() & (top < _MOST_REPEATS)
    counts = whole & (not independent) & (log_weights is None)
    scaled = library.where(valid, array, 0) / library.where(valid, top, 1)
    return scaled, library.where(counts, top, 0)


def in_likelihood_order(weights: Numbers | None, repeats: Numbers, length: int) -> bool:
    """Whether the first chain's weights rise or fall by orders of magnitude along its rows."""
    if weights is None or is_traced(weights) or repeats > 0 or length < 5 * _TREND_PARTS:
        return False
    some = fetch(weights[0, : length : max(length // _TREND_ROWS, 1)])
    by_part = [np.median(part) for part in np.array_split(some, _TREND_PARTS)]
    return bool(max(by_part) > _TREND_RANGE * min(by_part[0], by_part[-1]))


def unused_weights_note(names: Iterable[str]) -> tuple[str, ...]:
    """Return a note on how to use the first column that is named like weights, if there is one."""
    for name in names:
        if found := _LIKE_WEIGHTS.fullmatch(name):
            option = "log_weights" if found["log"] else "weights"
            return (
                f"the column {name} is read as a variable; if it holds the rows' weights, pass "
                f"{option}={name!r} (--{option.replace('_', '-')} {name} on the command line)",
            )
    return ()


def weighted_by(run: Run, weighting: Weighting) -> Run:
    """Return the run with the variable that `weighting` names as its weights."""
    taken, draws = weighting.taken_from(run)
    if taken.given is None:
        return run
    chains = [np.asarray(chain, np.float64) for chain in taken.given]
    if chains[0].ndim > 1 or not draws:
        raise ValueError(f"{weighting.given} must be one column of weights, beside the variables")
    if taken.logarithms:
        chains = np.split(from_logs(np.concatenate(chains)), np.cumsum(run.lengths)[:-1])
    elif not all(((chain >= 0) & (chain < np.inf)).all() for chain in chains):
        raise ValueError(
            f"the weights in {weighting.given} must be finite and not negative; if they are "
            "logarithms, pass them as log_weights (--log-weights on the command line)"
        )
    replaced = () if run.weights is None else (f"{weighting.given} replaces the run's own weights",)
    # These weights make another target than the one whose log density the file holds.
    return replace(
        run, draws=draws, weights=stack_chains(chains), notes=run.notes + replaced, logdensity=None
    )
