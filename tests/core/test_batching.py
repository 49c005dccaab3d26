"""Every route through a batch gives the same answer."""

import jax
import numpy as np
import pytest
from helpers import SHAPE, approx, ar1, quiet_kde

import jaxkde
from jaxkde._core import batching
from jaxkde._pairs import pairs as every_pair


@pytest.mark.slow
def test_numpy_jax_and_traced_draws_give_one_answer(rng):
    draws = ar1(rng, 0.5).astype(np.float32)
    host = quiet_kde(draws)
    np.testing.assert_array_equal(quiet_kde(jax.device_put(draws)).values, host.values)
    assert jax.jit(quiet_kde)(draws).values == approx(host.values, abs=1e-4)


@pytest.fixture
def as_on(monkeypatch):
    """Takes an accelerator's route on the CPU, in chunks of 4 for a GPU and of 2 for a TPU."""
    monkeypatch.setattr(batching, "_CHUNK", 2)
    monkeypatch.setattr(batching, "_GPU_CHUNK", 4)
    return lambda platform: monkeypatch.setattr(batching, "default_platform", lambda: platform)


@pytest.mark.parametrize("bandwidth", [0.3, "adaptive"])
@pytest.mark.slow
def test_every_route_agrees_with_short_and_padded_chunks(rng, as_on, bandwidth):
    draws = np.moveaxis(ar1(rng, 0.6, (11, 4, 901)), 0, -1) + np.arange(11)
    draws[..., 10], draws[0, 5, 3] = 1.126e9 + draws[..., 10], np.nan
    weights, x = rng.random((4, 901)), np.nanmedian(draws, axis=(0, 1))

    def found(draws, weights):
        density = quiet_kde(draws, bandwidth=bandwidth, weights=weights)
        return np.array(
            [
                density.pdf(x[: draws[0, 0].size]).ravel(),
                density.zeta.ravel(),
                density.status.ravel(),
            ]
        )

    expected = found(draws, weights)
    assert expected[0] == approx([0.39] * 11, rel=0.15)
    traced = jax.jit(lambda w: quiet_kde(draws, bandwidth=bandwidth, weights=w))(weights)
    assert np.array([traced.pdf(x), traced.zeta, traced.status]) == approx(expected, rel=5e-3)
    for platform in ("gpu", "tpu") if bandwidth == 0.3 else ("gpu",):
        as_on(platform)
        assert found(draws, weights) == approx(expected, rel=5e-3)
        assert found(draws[..., :1], weights) == approx(expected[:, :1], rel=5e-3)
        assert found(draws[..., 0], weights) == approx(expected[:, :1], rel=5e-3)


@pytest.mark.slow
def test_pairs_in_chunks_agree_with_pairs_one_by_one(rng, monkeypatch):
    draws = rng.normal(size=(*SHAPE, 4)) @ rng.normal(size=(4, 4))
    alone = jaxkde.pairs(draws)
    monkeypatch.setattr(every_pair, "in_host_memory", lambda _: False)
    chunked = jaxkde.pairs(draws)  # six pairs, in chunks of at most four
    for pair in ((0, 1), (1, 3), (2, 3)):
        assert chunked[pair].pdf(0.1, 0.2) == approx(alone[pair].pdf(0.1, 0.2), rel=5e-3)


@pytest.mark.slow
def test_many_variables_on_a_cpu_get_what_each_gets_alone(rng, monkeypatch):
    monkeypatch.setattr(batching, "_WORTH_A_LOOP", 50)
    draws = np.moveaxis(ar1(rng, 0.6, (53, *SHAPE)), 0, -1) * np.arange(1, 54)
    assert batching.Batch((53,), 4000, False).chunk_on("cpu") > 1
    together = jaxkde.select_bandwidth(draws, "msjse").h
    for index in (0, 17, 52):
        assert together[index] == approx(
            jaxkde.select_bandwidth(draws[..., index], "msjse").h, 1e-4
        )
