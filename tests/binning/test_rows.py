"""The sample of rows behind pairs and joint densities."""

import numpy as np
import pytest
from helpers import SHAPE, approx, ar1, quiet

import jaxkde
from jaxkde._fitting.columns import flat_rows


@pytest.mark.parametrize("period", [2, 4, 8])
def test_the_sample_sees_every_phase_of_a_periodic_chain(period):
    rows = flat_rows(
        np.ones((4, 8192), np.float32), np.int32([8192] * 4), np.float32(0), np.False_, 1.0, False
    )
    phases = np.bincount(np.asarray(rows.sampled) % period, minlength=period)
    assert phases / phases.sum() == approx([1 / period] * period, rel=0.05)


def test_sampled_rows_carry_their_chains_weight():
    lengths = np.int32([8192, 3000, 10, 0])
    rows = flat_rows(np.ones((4, 8192), np.float32), lengths, np.float32(0), np.False_, 1.0, False)
    assert np.bincount(rows.sampled // 8192, rows.sampled_weights, 4) == approx(lengths, rel=1e-4)


@pytest.mark.parametrize("shape", [SHAPE, (50, 200)])
@pytest.mark.slow
def test_the_order_of_the_chains_has_no_say(rng, shape):
    a, b = ar1(rng, 0.7, (2, *shape))
    draws = {"x": a, "y": a**2 + b, "n": np.round(2 * b)}
    order = rng.permutation(shape[0])

    def heights(draws):
        pairs, joint = quiet(jaxkde.pairs, draws), quiet(jaxkde.joint, draws)
        at = {"x": 0.5, "y": 0.4, "n": 0.0}
        return np.array(
            [pairs["x", "y"].pdf(0.5, 0.4), pairs["x", "n"].pdf(0.5, 0), joint.logpdf(at)]
        )

    assert heights({k: v[order] for k, v in draws.items()}) == approx(heights(draws), rel=2e-3)
