"""The rank-normalised split R-hat of a table's rows.

Vehtari and others (2021), "Rank-normalization, folding, and localization: an improved R-hat for
assessing convergence of MCMC", Bayesian Analysis 16. No flag uses it, so it is worked out on the
host, and only for a table.
"""

import math
from collections.abc import Iterable
from functools import cache
from statistics import NormalDist

import numpy as np

from jaxkde._base import fetch
from jaxkde._fitting import Task
from jaxkde._inputs import element_names


@cache
def _normal_table() -> tuple[np.ndarray, np.ndarray]:
    """Tabulate logits and their normal scores. Linear interpolation is good to six decimals."""
    scores = np.linspace(-7, 7, 8001)
    tails = np.log([NormalDist().cdf(score) for score in scores])
    return tails - tails[::-1], scores


def _of_ranks(chains: np.ndarray) -> float:
    """Compute R-hat from the normal scores of the ranks of draws `(chain, draw)`."""
    _, which, ties = np.unique(chains.ravel(), return_inverse=True, return_counts=True)
    p = (np.cumsum(ties) - (ties - 1) / 2 - 3 / 8) / (chains.size + 1 / 4)
    z = np.interp(np.log(p / (1 - p)), *_normal_table())[which].reshape(chains.shape)
    within, between = z.var(axis=1, ddof=1).mean(), z.mean(axis=1).var(ddof=1)
    with np.errstate(all="ignore"):
        return float(np.sqrt(between / within + 1 - 1 / z.shape[1]))


def _r_hat(chains: np.ndarray) -> float:
    """Return the larger of the bulk and the folded split R-hat, or NaN if they are undefined."""
    half = chains.shape[1] // 2
    if len(chains) < 2 or half < 2 or not np.isfinite(chains).all() or np.ptp(chains) == 0:
        return math.nan
    split = np.concatenate([chains[:, :half], chains[:, -half:]])
    return max(_of_ranks(split), _of_ranks(abs(split - np.median(split))))


def r_hats_of(tasks: Iterable[Task]) -> dict[str, float]:
    """Compute the R-hat of every element of the tasks' variables, by name.

    Chains are cut to the length of the shortest. Weighted or independent rows give NaN.
    """
    found = {}
    for task in tasks:
        name, draws, coords = task.variable.name, task.variable.draws, task.variable.coords
        chains = task.weights is None and not task.settings.independent
        values = fetch(draws.values)[:, : draws.lengths.min() * chains]
        for index, element in enumerate(element_names(name, draws.shape, coords)):
            found[element] = _r_hat(values[..., index].astype(float))
    return found
