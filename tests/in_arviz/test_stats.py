"""ArviZ's plots under `use_in_arviz`. ArviZ 1.x needs Python 3.12."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
from helpers import SHAPE, approx, ar1, metropolis, quiet
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxkde

az = pytest.importorskip("arviz", "1.3")
xr = pytest.importorskip("xarray")

PLOTS = {
    "dist": {},
    "trace_dist": {},
    "rank_dist": {},
    "ridge": {},
    "energy": {},
    "pair": {"var_names": ["mu", "tau"], "visuals": {"contour": True, "contourf": True}},
    "prior_posterior": {},
    "bf": {"var_names": "mu"},
    "psense_dist": {"var_names": ["mu", "tau"]},
    "ppc_dist": {"num_samples": 20},
    "ppc_dist_pit": {"num_samples": 20},
    "ppc_tstat": {},
    "dgof": {"var_names": "tau"},
    "dgof_dist": {"var_names": "tau"},
}


def example(rng):
    def parameters(normal):
        return {
            "mu": normal(),
            "tau": abs(normal()),
            "theta": np.stack([normal(), 3 + normal()], -1),
        }

    posterior = parameters(lambda: metropolis(rng, 2.4))
    return az.from_dict(
        {
            "posterior": posterior,
            "prior": parameters(lambda: 3 * rng.normal(size=SHAPE)),
            "sample_stats": {"energy": 20 + ar1(rng, 0.5), "diverging": np.zeros(SHAPE, bool)},
            "log_prior": {"mu": -(posterior["mu"] ** 2) / 18, "tau": -(posterior["tau"] ** 2) / 18},
            "log_likelihood": {"y": -(posterior["mu"][..., None] ** 2) / 240 * np.ones(120)},
            "posterior_predictive": {"y": rng.gamma(3, size=(*SHAPE, 120))},
            "observed_data": {"y": rng.gamma(3, size=120)},
        }
    )


@pytest.fixture(scope="module")
def data():
    return example(np.random.default_rng(0))


@pytest.fixture
def plugged_in():
    with az.rc_context({"plot.backend": "matplotlib"}), jaxkde.use_in_arviz():
        yield


def chains(values, name="x"):
    return xr.DataArray(values, dims=["chain", "draw"], name=name)


def drawn(collection):
    figure = collection.viz["figure"].item()
    figure.canvas.draw()
    return np.asarray(figure.canvas.buffer_rgba())


@pytest.mark.parametrize("name", PLOTS)
def test_every_plot_of_a_density_draws_ours(name, data, plugged_in, monkeypatch):
    from arviz_stats.base import array_stats

    for own in ("kde", "kde2d"):
        monkeypatch.setattr(type(array_stats), own, lambda *_, **__: pytest.fail("ArviZ's ran"))
    fits, real = [], jaxkde.plot._arviz_stats.fitted
    monkeypatch.setattr(
        jaxkde.plot._arviz_stats, "fitted", lambda *a: fits.append(real(*a)) or fits[-1]
    )
    assert drawn(quiet(getattr(az, f"plot_{name}"), data, **PLOTS[name])).std() > 0
    assert fits and None not in fits


@pytest.mark.parametrize("backend", ["matplotlib", "bokeh", "plotly"])
def test_the_line_is_that_of_kde(backend, data, plugged_in):
    line = az.plot_dist(data, var_names="tau", backend=backend).viz["dist"]["tau"].item()
    x, y = {
        "matplotlib": lambda: line.get_data(),
        "bokeh": lambda: (line.data_source.data[axis] for axis in "xy"),
        "plotly": lambda: (line.x, line.y),
    }[backend]()
    assert x[0] == 0
    assert y == approx(jaxkde.kde(data.posterior["tau"].values, bounds=(0, None)).pdf(x), abs=2e-3)


def test_the_order_of_axes_has_no_say(data, plugged_in):
    theta = data.posterior["theta"]
    dims = list(theta.dims)
    expected = theta.azstats.kde(dim=dims)
    xr.testing.assert_equal(theta.T.azstats.kde(dim=dims[::-1]), expected)
    x, y = expected.values
    assert y == approx((stats.norm.pdf(x) + stats.norm.pdf(x, 3)) / 2, abs=0.03)


def test_new_processes_agree_and_compile_nothing():
    code = """
import arviz as az, jax, numpy as np, jaxkde
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
jaxkde.use_in_arviz()
draws = np.random.default_rng(0).normal(size=(4, 1001))
data = az.from_dict({"posterior": {"x": draws[:, 1:] + draws[:, :-1]}})
print(az.plot_dist(data, backend="none").viz["dist"]["x"].item()["y"].sum().hex())
print(sum("compile" in name for name in events))
"""
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed}
        ).split()
        for seed in "12"
    )
    assert second == [first[0], b"0"]


def test_shuffled_repeats_count_as_repeats(rng, plugged_in):
    sticky = metropolis(rng, 25)
    shuffled = rng.permutation(sticky.ravel())

    def width(dim):
        return float(xr.DataArray(shuffled, dims=dim).azstats.kde(dim=dim).bw)

    assert width("sample") == approx(jaxkde.kde(sticky).h, rel=0.35)
    assert width("school") == approx(quiet(jaxkde.kde, shuffled, independent=True).h, rel=1e-3)


def test_an_angle_wraps(rng, plugged_in):
    angles = rng.vonmises(3, 2, SHAPE)
    for values, circular in ((angles, True), (np.degrees(angles), "degrees")):
        x, y = chains(values).azstats.kde(circular=circular).values
        assert x[[0, -1]] == approx([-np.pi, np.pi])
        assert y == approx(stats.vonmises.pdf(x, 2, 3), abs=0.03)


def test_the_mode_and_the_regions_are_those_of_the_curve(rng, plugged_in):
    array = chains(rng.normal(size=SHAPE) + 7 * (rng.random(SHAPE) < 0.3))
    x, y = array.azstats.kde().values
    assert float(array.azstats.mode()) == approx(x[y.argmax()], abs=0.03)
    regions = array.azstats.hdi(prob=0.8, method="multimodal")
    assert regions.dims == ("x_mode", "ci_bound") and regions.shape == (2, 2)
    assert np.ptp(np.interp(regions.values, x, y)) < 2e-3
    assert y[(np.searchsorted(regions.values.ravel(), x) % 2) == 1].sum() / y.sum() == approx(
        0.8, abs=0.01
    )


@pytest.mark.parametrize("noise", [1, 0.003])
def test_contours_hold_their_share_even_on_a_thin_ridge(rng, plugged_in, noise):
    a, b = rng.normal(size=(2, *SHAPE))
    found = quiet(az.kde2d, chains(a), chains(a + noise * b, "y"), hdi_probs=[0.9, 0.5])
    i, j = (
        abs(found[f"{axis}_coords"].values - values[..., None]).argmin(-1)
        for axis, values in zip("xy", (a, a + noise * b), strict=True)
    )
    shares = [np.mean(found.density.values[i, j] >= level) for level in found.contours.values]
    assert shares == approx([0.9, 0.5], abs=0.05)


def test_a_narrow_peak_and_heavy_tails_keep_their_shape(rng, plugged_in):
    x, y = chains(rng.standard_cauchy(SHAPE)).azstats.kde().values
    assert np.interp([0, 1, 5], x, y) == approx(stats.cauchy.pdf([0, 1, 5]), rel=0.15)
    assert np.trapezoid(y, x) == approx(1, abs=0.02)


def test_awkward_variables_give_a_figure_and_one_warning(rng, plugged_in):
    good = rng.normal(size=SHAPE)
    posterior = {
        "fixed": np.ones(SHAPE),
        "good": good,
        "lost": good * np.nan,
        "stuck": rng.normal(size=SHAPE) + 5 * np.arange(4)[:, None],
    }
    data = az.from_dict({"posterior": posterior})
    for plot in (
        az.plot_dist,
        lambda data: az.plot_pair(data, visuals={"contour": True, "contourf": True}),
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            collection = plot(data)
        (warning,) = (w for w in caught if w.category is jaxkde.JaxKDEWarning)
        assert warning.filename == __file__ and drawn(collection).std() > 0
        for told in ("CONSTANT in fixed", "NO_DRAWS in lost", "NOT_MIXED in stuck"):
            assert told in str(warning.message)


def test_options_go_by_name_and_the_context_restores_arviz(rng):
    before, values = az.rcParams["stats.module"], 2 + rng.random(SHAPE)
    with jaxkde.use_in_arviz(bounds={"x": (1.99, 3.01), "absent": (0, 1)}):
        assert chains(values).azstats.kde().values[0, [0, -1]] == approx([1.99, 3.01], abs=1e-6)
        assert chains(values, "y").azstats.kde().values[0, [0, -1]] == approx([2, 3], abs=1e-6)
        with pytest.warns(jaxkde.JaxKDEWarning, match="ArviZ's own estimator .* bw"):
            assert chains(values).azstats.kde(bw=0.1).bw_x == 0.1
    assert az.rcParams["stats.module"] is before


AWKWARD = {
    "hurdle": lambda rng, p: np.where(rng.random(SHAPE) < p, 0, rng.gamma(3, size=SHAPE)),
    "censored": lambda rng, p: np.minimum(rng.normal(size=SHAPE), stats.norm.isf(p)),
    "pole": lambda rng, p: rng.gamma(0.1 + p, size=SHAPE),
    "heavy": lambda rng, p: rng.standard_t(1 + 4 * p, SHAPE),
    "short chains": lambda rng, p: np.exp(2 * p * ar1(rng, 0.9, (256, 100))),
}


@settings(max_examples=20)
@given(kind=st.sampled_from(list(AWKWARD)), p=st.floats(0.05, 0.5), seed=st.integers(0, 99))
def test_no_spike_or_tail_takes_the_panel(kind, p, seed):
    """The panel is as wide as the curves' range, and as high as their peak."""
    draws = AWKWARD[kind](np.random.default_rng(seed), p)
    dims = "draw" if kind == "short chains" else ["chain", "draw"]
    values, counts = np.unique(draws, return_counts=True)
    bulk = np.quantile(values[counts == 1], [0.25, 0.5, 0.75])

    def shares():
        x, y = (
            part.reshape(-1, part.shape[-1])
            for part in chains(draws).azstats.kde(dim=dims).transpose("plot_axis", ...).values
        )
        heights = [np.interp(bulk, *curve, 0, 0).mean() for curve in zip(x, y, strict=True)]
        return np.array([np.mean(heights) / np.nanmax(y), np.ptp(bulk) / np.ptp(x)])

    theirs = shares()
    with jaxkde.use_in_arviz():
        assert (quiet(shares) > theirs / 2).all()


def test_options_mean_what_arviz_says(rng, plugged_in):
    x, y = chains(rng.gamma(1, 3, SHAPE)).azstats.kde(custom_lims=(None, 60)).values
    assert x[-1] == 60 and np.trapezoid(y, x) == approx(1, abs=0.01)
    across = chains(rng.vonmises(-3, 6, SHAPE)).azstats.hdi(method="multimodal", circular=True)
    assert across.shape == (1, 2) and across[0, 0] > across[0, 1]
    three = chains(rng.normal(rng.choice([-9, 0, 9], SHAPE, p=[0.45, 0.2, 0.35])))
    with pytest.warns(jaxkde.JaxKDEWarning, match="most probable"):
        kept = three.azstats.hdi(prob=0.9, method="multimodal", max_modes=2)
    assert kept.values.mean(axis=1) == approx([-9, 9], abs=0.2)
    a, b = rng.normal(size=(2, *SHAPE))
    assert np.isfinite(az.kde2d(chains(a), chains(b, "y"), hdi_probs=[1.0]).contours).all()


def test_a_bayes_factor_beyond_the_draws_is_left_to_arviz(rng):
    far = az.from_dict(
        {"posterior": {"b": rng.normal(9, 1, SHAPE)}, "prior": {"b": rng.normal(0, 9, SHAPE)}}
    )

    def height():
        with pytest.warns(UserWarning, match="outside the posterior"):
            return float(az.bayes_factor(far, "b", 0.0, return_ref_vals=True)[1]["b"][0])

    theirs = height()
    with jaxkde.use_in_arviz():
        assert height() == theirs


def test_a_healthy_run_gets_no_warning(data, rng, plugged_in):
    az.plot_energy(data)
    az.plot_trace_dist(
        az.from_dict({"posterior": {"x": ar1(rng, 0.8, (256, 100))}}), backend="none"
    )
