"""The generalised Pareto estimator, on a law's own quantiles."""

import numpy as np
import pytest
from helpers import approx
from scipy import stats

from jaxkde._curve import tails


@pytest.mark.parametrize("shape", [0.1, 0.5, 1.0])
def test_it_finds_the_shape_and_the_scale(shape):
    law = stats.genpareto(shape, scale=3)
    found = tails._pareto(np.float32(law.isf(tails._LEVELS)), np.float32(300), np.False_)
    assert found.shape == approx(shape, abs=0.05) and found.scale == approx(3, rel=0.05)
    assert found.excess(np.float32(0.01)) == approx(law.isf(0.01), rel=0.1)
