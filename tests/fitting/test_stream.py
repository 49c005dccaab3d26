import jax
import numpy as np
import pytest
from helpers import approx, ar1, flags, metropolis, quiet

import jaxkde
from jaxkde import Status, Stream


def fed(stream, draws):
    return jax.lax.scan(lambda stream, x: (stream.update(x), None), stream, draws)[0]


@pytest.mark.parametrize("method", ["adaptive", "auto", "msjse"])
def test_streamed_and_stored_draws_agree(rng, method):
    for draws in (metropolis(rng, shape=(4, 3000)), ar1(rng, 0.8, (4, 3000))):
        stream = fed(Stream.from_warmup(draws[:, :500]), draws[:, 500:].T)
        stored = jaxkde.kde(draws[:, 500:], bandwidth=method)
        streamed = stream.kde(bandwidth=method)
        # Only stored draws can give a selector the paper's own zeta.
        assert streamed.h == approx(stored.h, rel=0.08 if method == "msjse" else 0.05)
        assert streamed.pdf([-1, 0, 1]) == approx(
            stored.pdf([-1, 0, 1]), rel=0.03 if method == "adaptive" else 0.01
        )


def test_draws_batches_and_merged_chains_give_one_result(rng):
    draws, start = metropolis(rng).astype("float32"), Stream.from_range(-5, 5)
    together = Stream.from_range(-5, 5, chains=4).extend(draws[:, :7]).extend(draws[:, 7:])
    apart = [start.extend(chain) for chain in draws]
    stacked = jax.vmap(lambda chain: fed(start, chain))(draws)
    expected = together.kde(bandwidth="msjse").h
    for stream in (apart[0].merge(*apart[1:]), stacked.merge()):
        assert stream.count.tolist() == [1000] * 4
        assert stream.kde(bandwidth="msjse").h == approx(expected, rel=1e-3)
    assert jax.tree.map(np.shape, apart[0]._tallies[0]) == jax.tree.map(np.shape, start._tallies[0])
    with pytest.raises(ValueError, match="one range"):
        start.merge(Stream.from_range(-6, 6))


def test_what_is_left_out_is_counted_and_flagged(rng):
    draws, start = rng.normal(size=1000), Stream.from_range(-2, 2)
    stream = start.extend(draws).update(np.nan)
    assert stream.out_of_range == np.sum(np.abs(draws) > 2)
    with pytest.warns(jaxkde.JaxKDEWarning):
        assert Status.OUT_OF_RANGE | Status.NONFINITE in flags(stream.kde(bandwidth="msjse"))
        assert Status.NO_DRAWS in flags(start.kde(bandwidth="msjse"))
    with pytest.raises(ValueError, match="must have shape"):
        stream.update(draws)


def test_infinite_draws_rank_beyond_all_others(rng):
    x = rng.normal(size=(2, 2000))
    x[:, ::10], x[0, 5::10] = np.inf, -np.inf
    halves = (Stream.from_range(-6, 6).extend(chain) for chain in x)
    found = quiet(Stream.merge(*halves).kde)
    points, levels = np.array([-5, 0, 1, 5]), np.array([0.03, 0.3, 0.8, 0.95])
    assert found.cdf(points) == approx([np.mean(x <= at) for at in points], abs=0.005)
    assert found.quantile(levels) == approx(np.quantile(x, levels, method="lower"), abs=0.03)
    assert found.pdf(0.0) == approx(0.85 * 0.399, rel=0.06) and np.isnan(found.mean())
    found = quiet(Stream.from_range(-6, 6).extend(np.where(x[1] == np.inf, np.inf, 2)).kde)
    assert found.sf(np.array([1, 50])) == approx([1, 0.1], abs=1e-3) and found.median() == 2


@pytest.mark.slow
def test_a_tree_of_variables_with_bounds_and_far_offsets(rng):
    draws = {
        "t": 1.126e9 + 0.01 * rng.normal(size=(4, 1000, 2)),
        "s": rng.exponential(size=(4, 1000)),
    }
    stream = Stream.from_warmup(draws, bounds={"s": (0, None)}).extend(draws)
    densities = stream.kde(bandwidth="msjse")
    assert densities["t"].pdf(1.126e9) == approx(np.full(2, 39.9), rel=0.1)
    assert densities["s"].pdf([-0.01, 0]) == approx(np.array([0, 1]), rel=0.1)
