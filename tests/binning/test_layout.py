"""The coordinate and the clusters, each from a sample whose answer is known."""

import jax
import numpy as np
import pytest
from helpers import SHAPE, approx

from jaxkde._binning.assessment import take_probe
from jaxkde._binning.chains import Chains
from jaxkde._binning.grid import QUANTILES, find_clusters
from jaxkde._binning.plan import choose_coordinate
from jaxkde._binning.probe import SortedProbe

OPEN = -np.inf, np.inf


@jax.jit
def coordinate_of(values, support):
    chains = Chains(values, np.full(4, 1000), None, np.zeros(()), support)
    probe = take_probe(chains, False, False)
    return choose_coordinate(probe, "auto", SortedProbe.of(probe, False))


@pytest.mark.parametrize(
    ("draw", "support", "poles"),
    [
        (lambda rng: rng.normal(size=SHAPE), OPEN, [None, None]),
        (lambda rng: rng.random(SHAPE), (0, 1), [None, None]),
        (lambda rng: 2 + rng.gamma(0.3, size=SHAPE), (2, np.inf), [2, None]),
        (lambda rng: rng.beta(0.3, 0.4, SHAPE), (0, 1), [0, 1]),
        (lambda rng: rng.lognormal(0, 2, SHAPE), OPEN, [0, None]),
    ],
)
def test_a_pole_goes_where_there_is_a_spike_or_there_are_decades(rng, draw, support, poles):
    found = coordinate_of(draw(rng), np.array(support, np.float32))
    assert [
        p if on else None for p, on in zip(found.poles.tolist(), found.logged, strict=True)
    ] == poles


@pytest.mark.parametrize("modes", [[(0, 1)], [(0, 1), (500, 0.01)], [(-90, 2), (0, 1), (70, 0.5)]])
def test_each_far_mode_is_a_cluster_with_its_own_spread(rng, modes):
    draws = np.concatenate([rng.normal(*mode, 4000) for mode in modes])
    quantiles = np.quantile(draws, np.linspace(0, 1, QUANTILES), method="nearest")
    means, sds = np.transpose(modes)
    found = jax.device_get(jax.jit(find_clusters)(quantiles, sds.min(), 0.0, 1.0))
    assert found.used.sum() == len(modes)
    assert (abs(found.peak[found.used] - means) < sds / 2).all()
    assert found.spread[found.used] == approx(sds, rel=0.15)
