"""The learned rule: its twin, its symmetries, its convergence, and its training."""

import json
import re
import subprocess
import sys
from importlib import resources
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import slow_adaptive
from helpers import SHAPE, approx, metropolis, quiet_kde, slow_but_for
from scipy import stats

import jaxkde
from jaxkde._binning.assessment import count_draws, plan_for
from jaxkde._binning.chains import Chains
from jaxkde._binning.histogram import cell_widths, make_histogram
from jaxkde._density.adaptive import adaptive_density
from jaxkde._density.methods import ADAPTIVE, Settings, analyse
from jaxkde._density.network import FEATURE_NAMES
from training import fingerprint


@jax.jit
def on_cells(values, support):
    zero, settings = jnp.zeros(()), Settings(ADAPTIVE, curve=True)
    chains = Chains(values, jnp.full(len(values), values.shape[1]), None, zero, support)
    plan = plan_for(chains, settings.binning, np.float32(0))
    histogram = make_histogram(plan, count_draws(chains, plan, settings.binning), zero)
    noise = analyse(histogram, settings).dependence
    zetas = [
        each.zeta(jnp.asarray(slow_adaptive.WIDTHS / 2))
        for each in (noise, noise._replace(variances=noise.short_run))
    ]
    local = noise.local_variances(jnp.asarray(slow_adaptive.SPLINES[:, ::8].T), histogram.size)
    return histogram, jnp.stack(zetas), local, adaptive_density(histogram, noise, periodic=False)


@pytest.mark.parametrize("shape", slow_but_for(["edge"], ["bell", "two modes", "edge"]))
def test_it_is_what_the_manual_says(rng, shape):
    z = metropolis(rng, 2.4)
    draws = {"bell": z, "two modes": z + 2 * np.tanh(3 * z), "edge": abs(z)}[shape]
    bounds = np.array([0, 4.5]) if shape == "edge" else np.array([-1, 1]) * (abs(draws).max() + 1)
    histogram, zetas, (actual, expected), ours = jax.device_get(on_cells(draws, bounds))
    assert (
        np.ptp(cell_widths(histogram.grid, histogram.coordinate, histogram.cells)[0]) < 1e-3
        and histogram.grid.walls.all()
    )
    tau = (np.maximum(actual, 0) / zetas[0, 5] + 1e-4) / (np.maximum(expected, 0) + 1e-4)
    density, error = slow_adaptive.curve(
        histogram.mass.astype(float), (0, 1024), (1, 1), z.size, zetas.astype(float), tau
    )
    seen = density > 0.02 * density.max()
    assert ours.density == approx(density, abs=3e-3 * density.max())
    assert ours.error[seen] == approx(error[seen], rel=0.05)


@pytest.mark.parametrize(("shift", "scale"), [(0, -1), (37, 1), (0, 1e-6), (-5e3, -250)])
def test_the_curve_shifts_scales_and_turns_with_the_draws(rng, shift, scale):
    z = metropolis(rng)
    draws, x = z + 2 * (z > 0.7) * np.tanh(z - 0.7), np.linspace(-3, 4, 200)
    moved = quiet_kde(shift + scale * draws).pdf(shift + scale * x)
    assert abs(scale) * moved == approx(quiet_kde(draws).pdf(x), abs=2e-3)


def test_more_draws_find_a_ripple_that_a_normal_fit_would_hide(rng):
    x = np.linspace(-6, 6, 20_001)
    truth = stats.norm.pdf(x) * (1 + 0.05 * np.sin(12 * x))
    errors = []
    for length in (1000, 25_000, 600_000):
        draws = np.interp(rng.random((4, length)), np.cumsum(truth) / truth.sum(), x)
        errors.append(np.trapezoid((jaxkde.kde(draws).pdf(x) - truth) ** 2, x))
    ripple = np.trapezoid((truth - stats.norm.pdf(x)) ** 2, x)
    assert errors[0] > errors[1] > errors[2] and errors[2] < ripple / 30


def test_h_is_a_plain_bandwidth(rng):
    assert jaxkde.kde(rng.normal(size=SHAPE)).h == approx(1.059 * 4000**-0.2, rel=0.1)


def test_a_spike_at_a_far_bound_is_never_wildly_high(rng):
    law = stats.gamma(0.35)
    gaps = law.ppf([0.0005, 0.002, 0.01])[:, None]
    density = quiet_kde(law.rvs((*SHAPE, 32), random_state=rng) - 7, bounds=(-7, None))
    assert np.max(density.pdf(gaps - 7) / law.pdf(gaps)) < 5


@pytest.mark.parametrize(("law", "found"), [(stats.expon(), True), (stats.gumbel_r(), False)])
def test_a_bound_at_0_shows_in_a_hundred_effective_draws(rng, law, found):
    draws = law.ppf(stats.norm.cdf(metropolis(rng, 25, (*SHAPE[:1], 64, SHAPE[1]))))
    low, high = quiet_kde(draws, bounds="auto", chain_axis=0, draw_axis=2).support
    assert np.mean(low == 0 if found else np.isinf(low) & np.isinf(high)) > 0.88


def test_the_code_gives_the_features_that_the_weights_were_trained_on():
    stored = np.load(fingerprint.WEIGHTS)
    about, reference = json.loads(stored["about"].tobytes()), stored["about_reference"]
    assert {"seed", "jax", "optax"} <= about.keys() and len(about["features"]) == len(
        stored["input"]
    )
    assert about["features"] == FEATURE_NAMES, "the features have other names: run `make train`"
    changed = fingerprint.changed_features(reference)
    assert not changed, f"the network no longer gets what it learned: run `make train`. {changed}"
    reference[2, :, 7] += 0.05
    assert fingerprint.changed_features(reference) == [FEATURE_NAMES[7]]


def test_the_weights_are_small():
    assert len(resources.files("jaxkde._density").joinpath("weights.npz").read_bytes()) < 300_000


@pytest.mark.slow
def test_a_few_steps_of_training_lower_the_loss(tmp_path):
    options = ["--shards=1", "--densities=32", "--steps=100", f"--output={tmp_path / 'w.npz'}"]
    printed = subprocess.check_output(
        [sys.executable, "-m", "training", *options], cwd=Path(__file__).parents[2], text=True
    )
    losses = [float(loss) for loss in re.findall(r"held-out loss (\S+),", printed)]
    assert len(losses) == 10 and max(losses[-3:]) < losses[0] - 0.1
    shipped, trained = jaxkde._density.network.trained_weights(), np.load(tmp_path / "w.npz")
    assert {k: trained[k].shape for k in shipped} == {k: w.shape for k, w in shipped.items()}


def test_a_broad_mode_stays_smooth_beside_a_very_narrow_one(rng):
    z = rng.normal(size=(*SHAPE, 32))
    draws, x = np.where(rng.random(z.shape) < 0.4, 3e-5 * z, 80 + z), np.linspace(-2, 2, 4001)
    heights = quiet_kde(draws).pdf(80 + x[:, None])
    assert np.max(abs(heights - 0.6 * stats.norm.pdf(x)[:, None])) < 0.05


@pytest.mark.parametrize(
    ("count", "far", "error"), [(200, 9, 0.03), (80, 7, 0.03), (30, 40, 0.05), (12, 1e4, 0.15)]
)
def test_a_small_far_cluster_keeps_its_mass(rng, count, far, error):
    draws = rng.normal(size=(*SHAPE, 8))
    draws[2, rng.choice(SHAPE[1], count, replace=False)] = rng.normal(far, 0.3, (count, 8))
    found = (1 - quiet_kde(draws).cdf(0.7 * far)) * np.prod(SHAPE)
    assert found == approx(np.full(8, count), rel=error)


def test_a_small_far_mode_is_no_undeclared_bound(rng):
    far = rng.random((*SHAPE, 8)) < 0.06
    draws = np.where(far, rng.normal(-12, 0.5, far.shape), rng.normal(size=far.shape))
    assert np.count_nonzero(quiet_kde(draws).status) <= 1
