"""`Evidence`."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxkde._base import Status, is_traced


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
