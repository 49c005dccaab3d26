"""`Evidence`."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxkde._base import ADVICE, Status, is_traced

EVIDENCE_ADVICE = ADVICE | {
    Status.NONFINITE: "NaN or infinite draws were left out, so log Z may lack their mass; find out "
    "why the sampler made them",
    Status.OUT_OF_BOUNDS: "draws outside the bounds were left out, so log Z lacks their mass; "
    "check the bounds",
    Status.LOW_ESS: "the draws are worth fewer than 50 independent ones, so trust neither log Z "
    "nor its error; run the sampler for longer",
    Status.NOT_MIXED: "the chains disagree or one is stuck, so log Z may lack part of the "
    "posterior; look at the traces",
    Status.UNDECLARED_BOUND: "the draws pile against an edge, past which the proposal wastes mass; "
    "declare it with bounds=",
    Status.UNEVEN_WEIGHTS: "the proposal and the posterior overlap too little, by the terms' "
    "Pareto k or their number, so do not trust it or its error; use more draws, a non-centred "
    "model, or the log density as a function",
    Status.BAD_GRADIENTS: "the log density's gradients contradict the draws; it may be another "
    "model's, the sampler may have missed part of it, or it may have a jump or an undeclared bound",
    Status.POOR_FIT: "the log density's values do not rise and fall as the draws' density does; "
    "they must be the log of prior times likelihood, in the draws' own units and order, with no "
    "derived column among the draws, and with each mode visited in proportion",
    Status.COLLINEAR: "one column is a linear function of the others, and so is no parameter; "
    "leave it out with variables=",
    Status.COARSE_GRID: "float32 cannot hold the decimals of the log density, or tell some of the "
    "draws apart; enable jax_enable_x64",
}


def advice_on_evidence(status: Status) -> list[str]:
    """A line for each flag, which says what it means for an evidence and what to do."""
    return [f"{each.name}: {EVIDENCE_ADVICE[each]}." for each in status]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """A model's log marginal likelihood. `evidence` makes it, and `summary` compares several.

    Attributes:
        log_z: the log of the posterior's normalising constant. Outside `jit` it is a NumPy float64
            if float32 would lose its decimals.
        mcse: its Monte Carlo standard error, allowing for dependence.
        status: `Status` flags, those of the run included; 0 when all is well.
    """

    log_z: Array
    mcse: Array
    status: Array

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, Array | np.ndarray) or self.status.ndim:
            return f"Evidence(log_z={self.log_z!r}, ...)"
        flags = "|".join(Status(int(self.status)).names) or "OK"
        return (
            f"Evidence(log_z={float(self.log_z):.3f}, mcse={float(self.mcse):.2g}, status={flags})"
        )

    def __str__(self) -> str:
        is_one = not is_traced(self) and np.ndim(self.status) == 0
        flags = Status(int(self.status)) if is_one else Status.OK
        return "\n".join([repr(self), *advice_on_evidence(flags)])
