"""The rank-normalised split R-hat, and the bulk and tail ESS, from the draws themselves.

Vehtari and others (2021), "Rank-normalization, folding, and localization: an improved R-hat for
assessing convergence of MCMC", Bayesian Analysis 16. They are worked out on the host, and only for
a table. A result keeps rougher ones, from its binned draws.
"""

import math
from collections.abc import Iterable, Mapping
from functools import cache
from statistics import NormalDist

import numpy as np

from jaxkde._binning.histogram import LEAST_ESS
from jaxkde._core.placement import fetch
from jaxkde._core.status import Status
from jaxkde._core.types import PyTree
from jaxkde._fitting.batches import Task
from jaxkde._inputs.names import element_names

_WORST_R_HAT = 1.1
# So many chains, each so short, have an R-hat far above 1 however well they mix.
_MANY_CHAINS, _SHORT_CHAIN = 16, 200


@cache
def _normal_table() -> tuple[np.ndarray, np.ndarray]:
    """Tabulate logits and their normal scores. Linear interpolation is good to six decimals."""
    scores = np.linspace(-7, 7, 8001)
    tails = np.log([NormalDist().cdf(score) for score in scores])
    return tails - tails[::-1], scores


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Replace draws `(chain, draw)` by the normal scores of their ranks."""
    _, which, ties = np.unique(chains.ravel(), return_inverse=True, return_counts=True)
    p = (np.cumsum(ties) - (ties - 1) / 2 - 3 / 8) / (chains.size + 1 / 4)
    return np.interp(np.log(p / (1 - p)), *_normal_table())[which].reshape(chains.shape)


def _r_hat(z: np.ndarray) -> float:
    within, between = z.var(axis=1, ddof=1).mean(), z.mean(axis=1).var(ddof=1)
    return float(np.sqrt(between / within + 1 - 1 / z.shape[1]))


def _ess(z: np.ndarray) -> float:
    """The effective size of split chains, by Geyer's initial monotone sequence as Stan has it."""
    length = z.shape[1]
    power = abs(np.fft.rfft(z - z.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[:length] / length
    within, whole = (
        covariance[0] * length / (length - 1),
        covariance[0] + z.mean(axis=1).var(ddof=1),
    )
    rho = np.r_[1, 1 - (within - covariance[1:]) / whole]
    pairs = rho[: max((length - 1) // 2, 1) * 2].reshape(-1, 2).sum(axis=1)
    kept = np.argmax(np.r_[pairs[:-1] <= 0, True])
    tau = 2 * np.minimum.accumulate(pairs[:kept]).sum() - 1 + max(rho[2 * kept], 0)
    return float(z.size / max(tau, 1 / math.log10(z.size)))


@np.errstate(all="ignore")
def _diagnostics(chains: np.ndarray) -> dict[str, float]:
    """The larger of the bulk and the folded R-hat, and both ESS, where they are defined."""
    half = chains.shape[1] // 2
    if half < 2 or not np.isfinite(chains).all() or np.ptp(chains) == 0:
        return {}
    split = np.concatenate([chains[:, :half], chains[:, -half:]])
    bulk, folded = _normal_scores(split), _normal_scores(abs(split - np.median(split)))
    r_hat = max(_r_hat(bulk), _r_hat(folded)) if len(chains) > 1 else math.nan
    below = (split <= point for point in np.quantile(chains, [0.05, 0.95]))
    tail = min(_ess(1.0 * each) if np.ptp(1 * each) else split.size for each in below)
    return {"r_hat": r_hat, "ess_bulk": _ess(bulk), "ess_tail": float(tail)}


def with_diagnostics(row: dict[str, PyTree], found: Mapping[str, float]) -> dict[str, PyTree]:
    """Add the draws' own checks to a row, and any flag that they call for."""
    row = row | dict(found)
    flags = Status(sum(Status[name] for name in row["status"]))
    if row.get("ess_bulk", math.nan) < LEAST_ESS:
        flags |= Status.LOW_ESS
    elif row["r_hat"] > _WORST_R_HAT and not flags & (Status.LOW_ESS | Status.DRIFTING):
        if found:
            flags |= Status.NOT_MIXED
        elif not flags & Status.NOT_MIXED:  # Its chains passed a test that knew their length.
            row["r_hat"] = math.nan
    return row | {"status": flags.names}


def diagnostics_of(tasks: Iterable[Task]) -> dict[str, dict[str, float]]:
    """Compute `r_hat` and both ESS for every element of the tasks' variables, by name.

    Weighted or independent rows get neither. R-hat cuts the chains to the length of the shortest,
    and the ESS is left out if that drops any draws.
    """
    found = {}
    for task in tasks:
        name, draws, coords = task.variable.name, task.variable, task.variable.coords
        if task.weights is not None or task.settings.independent:
            continue
        values = fetch(draws.values)[:, : draws.lengths.min()]
        for index, element in enumerate(element_names(name, draws.shape, coords)):
            found[element] = _diagnostics(values[..., index].astype(float))
            if np.ptp(draws.lengths):
                found[element] = {k: v for k, v in found[element].items() if k == "r_hat"}
            if len(values) >= _MANY_CHAINS and len(values[0]) < _SHORT_CHAIN:
                found[element] |= {"r_hat": math.nan}
    return found
