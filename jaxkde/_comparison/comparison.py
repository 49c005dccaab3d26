"""`Comparison`: the result of comparing one variable in two runs."""

from dataclasses import dataclass, field
from typing import TypeAlias

import jax
from jax import Array

from jaxkde._inputs import Coords
from jaxkde._results import Elementwise

# The names of the scalars that only the first run has, and of those that only the second has.
Unmatched: TypeAlias = tuple[tuple[str, ...], tuple[str, ...]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Elementwise):
    """How two runs differ in each element of a variable. `compare` makes it.

    `summary` gives the verdict, which allows for the flags and for the number of variables.

    Attributes:
        js: the Jensen-Shannon divergence in nats, from 0 to log 2, less the share of noise.
        js_mcse: its Monte Carlo standard error.
        overlap: the area under both densities, from 1 down to 0.
        overlap_mcse: its Monte Carlo standard error.
        pvalue: for "both runs have the same distribution", allowing for their dependence.
        shift: the second run's mean less the first's, in the runs' sds.
        scale: its sd over the first's. Both are None in a result that was stored in format 2.
        status: `Status` flags of either run; 0 when all is well.

    >>> a, b = jax.random.normal(jax.random.key(0), (2, 4, 1000))
    >>> round(float(jaxkde.compare(a, b + 1).overlap), 1)  # truly 0.617
    0.6
    """

    js: Array
    js_mcse: Array
    overlap: Array
    overlap_mcse: Array
    pvalue: Array
    status: Array
    _shift_mcse: Array  # of the difference in location, in sds
    _coords: Coords | None = field(metadata={"static": True})
    _unmatched: Unmatched = field(metadata={"static": True})
    shift: Array | None = None
    scale: Array | None = None

    def __repr__(self) -> str:
        return self._described("js", "overlap", "pvalue")
