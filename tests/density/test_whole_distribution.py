"""Every number is that of the draws, to within its Monte Carlo error, whatever their kind."""

import jax
import numpy as np
import pytest
from helpers import metropolis, quiet_kde
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import signal, stats

import jaxkde
from jaxkde import Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxkde.JaxKDEWarning")

PARTS = {
    "smooth": stats.norm(1, 1).ppf,
    "edge": stats.expon().ppf,
    "zero": np.zeros_like,
    "atom": lambda u: np.full_like(u, 2.5),
    "counts": stats.poisson(3).ppf,
    "wide counts": stats.poisson(1000).ppf,
    "infinite": lambda u: np.full_like(u, np.inf),
}


def mixture(rng, kinds, rho):
    """Chains whose draws fall in equal shares among these parts."""
    z = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(4, 1100)))[:, 100:]
    part, u = np.divmod(stats.norm.cdf(z) * len(kinds), 1)
    return np.choose(part.astype(int), [PARTS[kind](u) for kind in kinds]).astype(np.float32)


@settings(max_examples=60)
@given(
    kinds=st.lists(st.sampled_from(list(PARTS)), min_size=1, max_size=3, unique=True),
    rho=st.sampled_from([0, 0.7]),
    seed=st.integers(0, 99),
)
def test_numbers_are_the_draws_own(kinds, rho, seed):
    kinds = kinds if kinds != ["infinite"] else ["infinite", "smooth"]
    x = mixture(np.random.default_rng(seed), kinds, rho)
    density, levels = jaxkde.kde(x), np.array([0.05, 0.3, 0.55, 0.95])
    size = x.size * (1 - rho) / (1 + rho)

    def error(p):
        return 2 * np.sqrt(p * (1 - p) / size) + 4 / size

    points = np.r_[np.quantile(x[np.isfinite(x)], levels, method="lower"), 0, 2.5]
    shares = (x.ravel() <= points[:, None]).mean(axis=1)
    assert np.all(abs(density.cdf(points) - shares) <= error(shares))
    assert np.all(abs(density.sf(points) - (1 - shares)) <= error(shares))
    for p, q in zip(levels, np.asarray(density.quantile(levels)), strict=True):
        assert np.mean(x < q) - error(p) <= p <= np.mean(x <= q) + error(p)
    (row,) = jaxkde.summary(x, reference=0).rows
    assert abs(row["p_above"] - np.mean(x > 0)) <= error(np.mean(x > 0))
    assert (
        np.mean(x < row["median"]) - error(0.5) <= 0.5 <= np.mean(x <= row["median"]) + error(0.5)
    )
    assert np.mean((x >= row["hdi_low"]) & (x <= row["hdi_high"])) >= 0.9 - 1.5 * error(0.9)


@pytest.mark.slow
def test_atoms_are_found_under_jit_and_vmap_with_weights_and_saved(rng, tmp_path):
    x = np.stack([mixture(rng, kinds, 0.5) for kinds in (["zero", "smooth"], ["edge"])])
    weights = rng.uniform(0.5, 1, x.shape[1:])
    found = jax.jit(jax.vmap(lambda own: jaxkde.kde(own, weights=weights)))(x)
    jaxkde.save(tmp_path / "a.npz", found)
    spike, edge = (jaxkde.load(tmp_path / "a.npz")[i] for i in range(2))
    share = np.average(x[0] == 0, weights=weights)
    assert spike.atoms[1].sum() == approx(share, abs=1e-4) and edge.atoms[1].sum() == 0
    assert spike.pdf(1.0) == approx((1 - share) * stats.norm.pdf(0), rel=0.1)
    assert spike.pdf(0.0) == approx((1 - share) * stats.norm.pdf(1), rel=0.2)
    assert edge.support[0] == 0 and edge.pdf(1e-4) == approx(1, rel=0.12) and edge.status == 0


def test_a_value_that_is_merely_repeated_is_no_atom(rng):
    pool = rng.normal(size=4000)
    sticky = pool[np.cumsum(rng.random(4000) < 0.1)].reshape(4, 1000)
    for x in sticky, pool[rng.integers(500, size=(4, 1000))]:
        density = jaxkde.kde(x)
        assert density.atoms[1].sum() == 0 and not density.status & Status.POINT_MASS


def test_far_apart_modes_keep_their_mass(rng):
    density = jaxkde.kde(rng.normal(size=(4, 1000)) + 1000 * rng.integers(20, size=(4, 1000)))
    centres = 1000.0 * np.arange(20)
    assert np.sum(density.cdf(centres + 4) - density.cdf(centres - 4)) > 0.95


def test_a_mean_that_a_few_draws_rule_is_not_printed(rng):
    table = jaxkde.summary({"x": np.exp(3 * rng.normal(size=(4, 1000)))})
    assert table.rows[0]["mean_mcse"] == np.inf and "unknown" in repr(table)


def test_a_reference_on_an_angle_wraps(rng):
    x = np.degrees(rng.vonmises(0, 8, (4, 1000))) % 360
    (row,) = jaxkde.summary(x, period=(0, 360), reference=(-10, 10)).rows
    assert row["p_inside"] == approx(np.mean((x < 10) | (x > 350)), abs=0.02)


def test_a_pair_and_a_prior_refuse_a_point_mass_by_name(rng):
    draws = {"spike": mixture(rng, ["zero", "smooth"], 0), "y": rng.normal(size=(4, 1000))}
    with pytest.raises(ValueError, match="spike has a point mass"):
        jaxkde.joint(draws)
    with pytest.raises(ValueError, match="spike has a point mass"):
        jaxkde.pairs(draws)["spike", "y"].pdf(0.5, 0.5)


@pytest.mark.slow
def test_the_mean_beside_an_atom_follows_the_draws(rng):
    x = mixture(rng, ["zero", "smooth"], 0)
    assert jax.grad(lambda a: jaxkde.kde(a * x).mean())(1.0) == approx(x.mean(), rel=0.01)


def test_lattices_far_slabs_and_infinite_regions(rng):
    def beside(value, rest):
        return np.where(rng.random((4, 1000)) < 0.3, value, rest)

    halves = beside(0, rng.poisson(20, (4, 1000)) / 2)
    assert jaxkde.kde(halves).cdf(9.9) == approx(np.mean(halves <= 9.9), abs=1e-3)
    z = rng.normal(size=(4, 1000))
    assert jaxkde.kde(beside(0, 123456.7 + z)).mode() == 0
    (low, _), rest = jaxkde.kde(beside(-np.inf, z)).hdr(0.9)
    assert low == -np.inf and rest == approx([-1.47, 1.47], abs=0.1)


def test_a_stream_finds_counts_and_flags_a_heap(rng):
    stream = jaxkde.Stream.from_range(-6, 12, chains=4)
    counts = mixture(rng, ["counts"], 0)
    assert stream.extend(counts).kde().cdf(2.0) == approx(np.mean(counts <= 2), abs=1e-3)
    assert stream.extend(mixture(rng, ["zero", "smooth"], 0)).kde().status & Status.POOR_FIT


def test_a_sticky_chains_heaps_are_no_poor_fit(rng):
    draws = np.moveaxis(metropolis(rng, step=25, shape=(30, 4, 1000)), 0, 2)
    assert np.mean(np.asarray(quiet_kde(draws).status) & Status.POOR_FIT > 0) < 0.05
