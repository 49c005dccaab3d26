"""Table 1 of Kim, MacEachern and Jung (2016), and our run of it."""

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxkde._base import GAUSSIAN, bar
from jaxkde.study._simulation import LOG_NORMAL, MIXTURE, NORMAL, independent, metropolis, run

COLUMNS = ("Target", "BCV", "SJse", "SJmin", "mBCV", "mSJse", "mSJmin", "Thin")
TARGETS = {"normal": NORMAL, "mixture": MIXTURE, "log-normal": LOG_NORMAL}
SAMPLERS = {"independent": independent, "MCMC": metropolis}
QUANTITIES = ("h", "h_se", "ise_x1000", "ise_x1000_se")

# A line for each of the QUANTITIES, across the COLUMNS.
PUBLISHED = {
    ("normal", "independent"): (
        (0.338, 0.343, 0.336, 0.348, 0.344, 0.337, 0.349, 0.459),
        (0.009, 0.002, 0.001, 0.001, 0.002, 0.001, 0.001, 0.003),
        (0.087, 0.095, 0.095, 0.095, 0.095, 0.095, 0.095, 0.123),
        (0.006, 0.006, 0.006, 0.006, 0.006, 0.006, 0.006, 0.008),
    ),
    ("normal", "MCMC"): (
        (0.529, 0.398, 0.228, 0.327, 0.550, 0.475, 0.529, 0.424),
        (0.012, 0.009, 0.006, 0.004, 0.005, 0.005, 0.003, 0.005),
        (0.347, 0.493, 0.960, 0.589, 0.395, 0.417, 0.391, 0.458),
        (0.030, 0.038, 0.077, 0.044, 0.032, 0.032, 0.030, 0.035),
    ),
    ("mixture", "independent"): (
        (0.183, 0.189, 0.189, 0.195, 0.189, 0.189, 0.196, 0.267),
        (0.004, 0.001, 0.000, 0.000, 0.001, 0.000, 0.000, 0.001),
        (0.179, 0.188, 0.188, 0.189, 0.188, 0.188, 0.189, 0.266),
        (0.009, 0.009, 0.009, 0.009, 0.009, 0.009, 0.010, 0.015),
    ),
    ("mixture", "MCMC"): (
        (0.293, 0.228, 0.159, 0.191, 0.319, 0.301, 0.323, 0.257),
        (0.007, 0.004, 0.002, 0.001, 0.002, 0.002, 0.002, 0.002),
        (0.900, 1.117, 1.510, 1.246, 0.996, 0.981, 0.991, 1.014),
        (0.068, 0.076, 0.089, 0.074, 0.072, 0.070, 0.073, 0.067),
    ),
    ("log-normal", "independent"): (
        (0.125, 0.123, 0.120, 0.125, 0.123, 0.120, 0.125, 0.165),
        (0.003, 0.001, 0.000, 0.000, 0.001, 0.000, 0.000, 0.001),
        (0.245, 0.260, 0.260, 0.260, 0.260, 0.260, 0.260, 0.339),
        (0.015, 0.016, 0.016, 0.016, 0.016, 0.016, 0.016, 0.020),
    ),
    ("log-normal", "MCMC"): (
        (0.189, 0.155, 0.083, 0.122, 0.213, 0.190, 0.208, 0.156),
        (0.004, 0.003, 0.002, 0.001, 0.002, 0.001, 0.001, 0.002),
        (1.202, 1.413, 2.988, 1.776, 1.354, 1.326, 1.337, 1.456),
        (0.087, 0.090, 0.228, 0.124, 0.098, 0.086, 0.092, 0.097),
    ),
}


def _mean_and_error(values: ArrayLike) -> tuple[float, float]:
    values = np.asarray(values, np.float64)
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def reproduce(
    seed: int, n: int, replicates: int, kernel: str = GAUSSIAN
) -> list[dict[str, str | float]]:
    """Run every setting of the table, and return our figures beside the published ones.

    There is one record for each setting and column. The published figures are for a Gaussian
    kernel.
    """
    if replicates < 2:
        raise ValueError("standard errors need at least 2 replicates")
    keys = dict(zip(PUBLISHED, jax.random.split(jax.random.key(seed), len(PUBLISHED)), strict=True))
    records = []
    for target, sampler in bar(list(PUBLISHED), "setting"):
        key = keys[target, sampler]
        found = run(
            key, TARGETS[target], SAMPLERS[sampler], n=n, replicates=replicates, kernel=kernel
        )
        for column, *theirs in zip(COLUMNS, *PUBLISHED[target, sampler], strict=True):
            if column.lower() not in found.h:
                continue
            h, error = found.h[column.lower()], 1000 * found.ise[column.lower()]
            ours = (*_mean_and_error(h), *_mean_and_error(error))
            records.append(
                {"target": target, "sampler": sampler, "selector": column}
                | dict(zip(QUANTITIES, ours, strict=True))
                | {f"paper_{name}": value for name, value in zip(QUANTITIES, theirs, strict=True)}
            )
    return records
