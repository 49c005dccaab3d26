"""The fast path's selectors, and the study that they reproduce."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import slow
from helpers import SHAPE, approx, ar1, flags, metropolis, quiet_kde
from scipy import stats

import jaxkde
from jaxkde import Status, study
from jaxkde._cli import main


def test_thin_is_sjse_on_every_fifth_draw(rng):
    draws = ar1(rng, 0.5)
    assert jaxkde.kde(draws, bandwidth="Thin").h == approx(slow.sjse(draws[:, ::5]), rel=0.02)


def test_a_fixed_bandwidth_gives_the_plain_kde(rng):
    draws, x = rng.gamma(3, size=SHAPE), np.linspace(0, 8, 20)
    for h in (0.1, 0.5, 5):
        assert quiet_kde(draws, bandwidth=h).pdf(x) == approx(slow.kde(draws, h, x), abs=5e-4)


def test_fast_quantities_follow_their_definitions(rng):
    draws, widths = metropolis(rng), np.array([0.15, 0.3])
    zetas = np.array([slow.zeta(draws, h) for h in widths])
    assert jaxkde.zeta(draws, widths) == approx(zetas, rel=0.15)
    expected = np.array([slow.bcv(draws, h) for h in widths])
    assert jaxkde.objective(draws, widths, "BCV") == approx(expected, rel=0.01)


@pytest.mark.slow
def test_the_papers_weak_cases_are_flagged(rng):
    slow_chains = quiet_kde(
        ar1(rng, 0.98, (10, 4, 2500)), bandwidth="msjse", chain_axis=1, draw_axis=2
    )
    assert np.mean(np.asarray(slow_chains.status) & Status.FLAT_OBJECTIVE.value > 0) > 0.7
    assert Status.AT_EDGE in flags(quiet_kde([0.1, 0.5, 0.8, 1.3, 1.6], bandwidth="bcv"))


@pytest.mark.slow
def test_a_small_study_agrees_with_table_1(tmp_path, capsys):
    assert main(["study", "--replicates", "10", "--csv", str(tmp_path / "table.csv")]) == 0
    assert "0.338 (0.009)" in capsys.readouterr().out
    records = pd.read_csv(tmp_path / "table.csv").to_dict("records")
    assert len(records) == 6 * 8
    for cell in records:
        for name in ("h", "ise_x1000"):
            error = np.hypot(cell[f"{name}_se"], cell[f"paper_{name}_se"])
            allowed = 4 * error + 0.06 * cell[f"paper_{name}"]
            assert abs(cell[name] - cell[f"paper_{name}"]) < allowed, cell
    for target in ("normal", "mixture", "log-normal"):
        setting = [r for r in records if (r["target"], r["sampler"]) == (target, "MCMC")]
        ise = {cell["selector"]: cell["ise_x1000"] for cell in setting}
        assert all(ise[f"m{name}"] < ise[name] for name in ("BCV", "SJse", "SJmin"))


def test_ise_and_its_best_bandwidth_match_quadrature(rng):
    draws, x = 3 + 2 * rng.normal(size=500), np.linspace(-12, 18, 3000)

    def error(h):
        return np.trapezoid((slow.kde(draws, h, x) - stats.norm.pdf(x, 3, 2)) ** 2, x)

    best = float(jax.jit(study.target_bandwidth, static_argnums=1)(draws, study.NORMAL))
    assert jax.jit(study.ise, static_argnums=2)(draws, 0.4, study.NORMAL) == approx(
        error(0.4), 1e-3
    )
    assert error(best) < min(error(0.97 * best), error(1.03 * best))


def test_metropolis_accepts_20_to_25_percent():
    laplace = study.Target(lambda x: -jnp.abs(x) - np.log(2), jax.random.laplace, (-12, 12))
    for target in (study.NORMAL, study.MIXTURE, study.LOG_NORMAL, laplace):
        chain = jax.jit(study.metropolis, static_argnums=(1, 2))(jax.random.key(0), target, 20_000)
        assert 0.20 < np.mean(np.diff(np.asarray(chain)) != 0) < 0.25
