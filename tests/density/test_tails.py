"""The law of a curve's tail, against SciPy's generalised Pareto distribution."""

import jax
import numpy as np
import pytest
from helpers import approx
from scipy import stats

from jaxkde._density.tails import GridEnd, Tail, kernel_tail, pareto_tail


@pytest.mark.parametrize("shape", [0.001, 0.4, 1.5])
def test_a_tail_is_a_generalised_pareto_law(shape):
    tail, law = Tail(0, np.float32(2), np.float32(shape)), stats.genpareto(shape, scale=2)
    excess = np.float32([0.1, 1, 20])
    assert tail.log_survival(excess) == approx(law.logsf(excess), rel=1e-3)
    assert tail.log_fall(excess) == approx(law.logpdf(excess) - law.logpdf(0), rel=1e-3)
    assert tail.excess(law.sf(excess)) == approx(excess, rel=1e-3)


def test_the_fitted_law_goes_on_as_the_true_one_does():
    law, size = stats.genpareto(0.3), 1e5
    x = law.isf(np.geomspace(1, 1 / size, 1025))
    areas = np.diff(law.cdf(x))
    mass = (np.r_[areas, 0] + np.r_[0, areas]) / 2
    side = GridEnd(x, np.ones_like(x), np.inf, False)

    @jax.jit
    def fitted(side, values):
        fallback = kernel_tail(side, values, 1.0)
        return pareto_tail(side, values, areas, mass, size, size, fallback, False)

    tail, weight, density, _ = fitted(side, law.pdf(x))
    assert tail.shape == approx(0.3, abs=0.08) and weight[0] == 0 and weight[-1] == 1
    assert density[tail.node] == approx(law.pdf(x[tail.node]), rel=0.35)
