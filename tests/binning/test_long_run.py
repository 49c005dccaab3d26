"""Each estimate of a long-run variance, on AR(1) chains, for which it is known."""

import numpy as np
import pytest
from helpers import approx, ar1

from jaxkde._binning.long_run import long_run_variance, neighbours_window, slow_waves


@pytest.mark.parametrize("kind", ["batch means", "neighbours", "slow waves"])
def test_it_is_that_of_the_mean(rng, kind):
    """Each column is a run of 4 chains, in 32 blocks of 100 draws."""
    parts = ar1(rng, 0.8, (300, 4, 3200)).reshape(300, 128, 100).sum(axis=-1).T / 12_800
    parts, chain = np.float32(parts - parts.mean(axis=0)), np.arange(128) // 32
    if kind == "slow waves":
        waves, freedom = slow_waves(parts, np.full(128, 1 / 128, np.float32), chain, 23.0)
        assert freedom == approx(23, abs=1e-3)
        found = (np.asarray(waves) ** 2).sum(axis=0)
    else:
        window = neighbours_window(np.diff(chain) == 0, parts.dtype)
        found = long_run_variance(parts, window if kind == "neighbours" else None)
    assert np.mean(found) == approx((1 + 0.8) / (1 - 0.8) / 12_800, rel=0.07)
