"""Spikes at a bound, many decades, the height at zero, and tails, against known densities."""

import jax
import numpy as np
import pytest
import shapes
from helpers import METHODS, SHAPE, approx, flags, quiet_kde
from scipy import integrate, stats

import jaxkde
from jaxkde import Status, Stream

POSITIVE = (0, None)


def share_within(draws, interval):
    low, high = map(float, interval)
    return np.mean((low <= draws) & (draws <= high))


@pytest.mark.parametrize("rho", [0.9, 0.98])
@pytest.mark.parametrize("law", [stats.uniform(), stats.beta(2, 1), stats.norm()])
@pytest.mark.slow
def test_no_bump_rises_beyond_the_draws(rng, law, rho):
    draws = shapes.chains(law, rng, rho)
    density = quiet_kde(draws, bounds=(None, None))
    steps = np.linspace(0, np.ptp(draws) / 2, 200)
    for x in (draws.max() + steps, draws.min() - steps):
        assert np.diff(density.pdf(x)).max() < 1e-5


@pytest.mark.parametrize("name", shapes.SPIKES)
def test_a_spike_keeps_its_mass(rng, name):
    law, bounds = shapes.SPIKES[name]
    draws = shapes.chains(law, rng)
    density = quiet_kde(draws, bounds=bounds or (None, None))
    assert not flags(density) & (Status.POOR_FIT | Status.COARSE_GRID)
    assert 0.87 < share_within(draws, density.hdi(0.9)) < 0.93
    assert density.mean() == approx(draws.mean(), rel=0.01)
    p = np.array([0.2, 0.5, 0.8])
    assert density.cdf(np.quantile(draws, p)) == approx(p, abs=0.02)
    assert [np.mean(draws <= x) for x in np.asarray(density.quantile(p))] == approx(p, abs=0.02)


def test_hard_shapes_are_close_all_along(rng):
    errors = []
    for law, bounds in shapes.HARD.values():
        x = law.ppf((np.arange(20) + 0.5) / 20)
        density = jaxkde.kde(shapes.chains(law, rng), bounds=bounds or (None, None))
        errors.append(np.mean(abs(density.pdf(x) / law.pdf(x) - 1)))
    assert stats.gmean(errors) < 0.035


@pytest.mark.parametrize("law", [stats.beta(0.1, 0.5), stats.beta(0.3, 0.6), stats.gamma(0.7)])
def test_a_mild_spike_does_not_roughen_the_whole_curve(rng, law):
    x = law.ppf((np.arange(100) + 0.5) / 100)
    fits = [jaxkde.kde(shapes.chains(law, rng), bounds=law.support()) for _ in range(20)]
    assert np.mean([abs(fit.pdf(x) / law.pdf(x) - 1) for fit in fits]) < 0.06


def test_a_draw_on_the_bound_does_not_hide_a_spike(rng):
    law, bounds = shapes.HARD["Beta(0.5, 0.5)"]
    x = law.ppf((np.arange(20) + 0.5) / 20)
    for _ in range(10):
        draws = shapes.chains(law, rng)
        draws[0, :2] = bounds
        assert np.mean(abs(jaxkde.kde(draws, bounds=bounds).pdf(x) / law.pdf(x) - 1)) < 0.08


@pytest.mark.slow
def test_the_upper_limit_of_many_decades(rng):
    draws = 10 ** rng.uniform(-8, 0, SHAPE)
    with pytest.warns(jaxkde.JaxKDEWarning, match=r"bounds=\(None, 1\)"):  # the draws end there
        limit = float(jaxkde.kde(draws, bounds=POSITIVE).quantile(0.95))
    assert np.mean(draws < limit) == approx(0.95, abs=0.008)
    draws = 10 ** rng.uniform(-6, 0, SHAPE)
    exact = jaxkde.kde(draws, bounds=(1e-6, 1), exact=True)
    assert share_within(draws, exact.hdi(0.9)) == approx(0.9, abs=0.015)


def test_a_u_is_smooth_and_a_sparse_simplex_sums_to_one(rng):
    curve = jaxkde.kde(rng.beta(0.5, 0.5, SHAPE), bounds=(0, 1)).pdf(np.linspace(0.1, 0.9, 800))
    assert (np.diff(np.sign(np.diff(curve))) < 0).sum() <= 1
    simplex = quiet_kde(rng.dirichlet([0.1] * 10, SHAPE), bounds=(0, 1))
    assert simplex.mean().sum() == approx(1, abs=0.005)
    assert (simplex.mode() == 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_no_method_moves_mass_and_the_rest_is_flagged(rng, method):
    draws = rng.gamma(0.1, size=SHAPE)
    density = quiet_kde(draws, bandwidth=method, transform="linear", bounds=POSITIVE)
    assert share_within(draws, density.hdi(0.9)) == approx(0.9, abs=0.015)
    assert density.mean() == approx(draws.mean(), rel=0.01)
    assert Status.POOR_FIT in flags(density)  # no plain kernel can show the spike itself
    assert flags(jaxkde.kde(draws, bounds=POSITIVE)) == Status.OK  # as its advice says


@pytest.mark.parametrize("name", list(shapes.FINITE_AT_ZERO)[:5])
def test_the_height_at_a_bound_and_its_band(rng, name):
    law, bounds = shapes.FINITE_AT_ZERO[name]
    density = quiet_kde(shapes.chains(law, rng, shape=(*SHAPE, 40)), bounds=bounds)
    low, high = density.band(0.0, 0.9)
    assert np.mean(density.pdf(0.0)) == approx(law.pdf(0), rel=0.05)
    assert np.mean((low <= law.pdf(0)) & (law.pdf(0) <= high)) >= 0.8


@pytest.mark.parametrize("name", shapes.TAILS)
def test_tails_follow_the_truth(rng, name):
    law, bounds = shapes.TAILS[name]
    density = quiet_kde(shapes.chains(law, rng, shape=(*SHAPE, 40)), bounds=bounds or (None, None))
    x = law.isf([[1e-4], [1e-6]])
    near, far = np.median(abs(density.logpdf(x) - law.logpdf(x)), axis=1)
    assert near < 0.8 and far < 3


@pytest.mark.parametrize(
    "law", [stats.t(3), stats.lognorm(1), stats.gamma(0.5)], ids=lambda d: d.dist.name
)
def test_the_functions_agree_out_in_the_tails(rng, law):
    draws = law.rvs(SHAPE, rng)
    density = jaxkde.kde(draws, bounds=(law.support()[0], None))
    x = draws.max() * np.geomspace(0.3, 3, 2000)
    height = np.asarray(density.pdf(x), float)
    assert np.log(height) == approx(density.logpdf(x), abs=0.01)
    between = np.diff(np.asarray(density.cdf(x[[0, -1]])))[0]
    assert integrate.trapezoid(height, x) == approx(between, rel=0.01)
    p = np.array([1e-9, 1e-6, 1e-4])
    assert density.cdf(density.quantile(p)) == approx(p, rel=0.01)
    sample = density.sample(jax.random.key(0), 400_000)
    assert np.mean(sample > density.quantile(1 - 1e-3)) == approx(1e-3, rel=0.2)

    # Where the gradient changes fastest, a hundredth of the step gives a far smaller change.
    gradient, jumps = jax.jit(jax.vmap(jax.grad(density.logpdf))), []
    x = np.geomspace(np.quantile(draws, 0.9), 5 * draws.max(), 2000)
    for _ in range(2):
        steps = abs(np.diff(np.asarray(gradient(x))))
        jumps.append(steps.max())
        x = np.interp(steps.argmax() + np.linspace(-10, 10, 2000), np.arange(2000), x)
    assert jumps[1] < 0.1 * jumps[0]


def test_logpdf_past_the_last_draw(rng):
    density = jaxkde.kde(np.exp(rng.normal(size=SHAPE)), bounds=POSITIVE)
    assert density.logpdf(30.0) == approx(stats.lognorm(1).logpdf(30.0), abs=1.5)


@pytest.mark.slow
def test_transforms_can_be_chosen(rng):
    logs, x = rng.normal(size=SHAPE), np.array([0.2, 1, 4])
    plain = jaxkde.kde(np.exp(logs), bandwidth=0.2, transform="log")
    assert plain.pdf(x) == approx(
        stats.norm.pdf(np.log(x)[:, None], logs.ravel(), 0.2).mean(1) / x, rel=2e-3
    )
    upper = jaxkde.kde(3 - np.exp(logs), transform="log", bounds=(None, 3))
    assert upper.pdf(3 - x) == approx(stats.lognorm(1).pdf(x), rel=0.06)
    logit = jaxkde.kde(2 + 3 / (1 + np.exp(-logs)), transform="logit", bounds=(2, 5))
    assert logit.pdf(3.5) == approx(0.399 * 4 / 3, rel=0.05)
    mistakes = {
        "logit": "needs a lower and an upper bound",
        "log": "negative draws",
        "sqrt": "one of",
    }
    for transform, message in mistakes.items():
        with pytest.raises(ValueError, match=message):
            jaxkde.kde(logs, transform=transform)


@pytest.mark.slow
def test_each_variable_gets_its_own_coordinate_under_jit_and_in_a_stream(rng):
    laws = stats.gamma(0.3), stats.halfnorm()
    draws = np.stack([law.rvs(SHAPE, rng) for law in laws], axis=-1)
    x = np.array([[1e-6, 0.0], [0.5, 0.5]])
    truth = np.stack([law.pdf(at) for law, at in zip(laws, x.T, strict=True)], axis=-1)
    mapped = jax.jit(jax.vmap(lambda d: jaxkde.kde(d, bounds=POSITIVE), 2))(draws)
    assert mapped.pdf(x) == approx(truth, rel=0.2)
    stream = Stream.from_warmup(draws[:, :250], bounds=POSITIVE).extend(draws)
    assert stream.kde().pdf(x) == approx(truth, rel=0.2)
    with pytest.warns(jaxkde.JaxKDEWarning, match="POOR_FIT"):  # a plain kernel stays in x
        assert stream.kde(bandwidth=0.05).pdf(0.5) == approx(truth[1], rel=0.15)


@pytest.mark.parametrize(
    ("law", "support"),
    [
        (stats.halfcauchy(), (0, np.inf)),
        (stats.gamma(0.3, 5), (5, np.inf)),
        (stats.beta(0.5, 0.5), (0, 1)),
        (stats.uniform(-2.5, 10), (-2.5, 7.5)),
        (stats.norm(), (-np.inf, np.inf)),
    ],
)
def test_auto_adopts_the_bounds_that_the_draws_show(rng, law, support):
    density = jaxkde.kde(law.rvs(SHAPE, rng), bounds="auto")
    assert tuple(map(float, density.support)) == support
    assert flags(density) == Status.OK


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_gradients_respect_location_and_scale(method):
    def h(move, x):
        return jaxkde.kde(
            move[0] * x + move[1], bandwidth=method, bounds=(move[1] - 5 * move[0], None)
        ).h

    both = jax.jit(jax.value_and_grad(h))
    for seed in range(3):
        chain = jaxkde.study.metropolis(jax.random.key(seed), jaxkde.study.NORMAL, 4000)
        for draws in (chain, np.exp(chain / 2) - 5):
            value, (by_scale, by_shift) = both(np.array([1.0, 0.0]), draws)
            assert (by_scale / value, by_shift / value) == approx((1, 0), abs=0.005)


def test_rounding_is_neither_a_spread_nor_a_broken_bound(rng):
    one = np.float32(1) + np.finfo("float32").eps * rng.integers(-2, 3, SHAPE).astype("float32")
    assert flags(quiet_kde(one, bounds=(-1, 1))) == Status.CONSTANT
    draws = rng.random(SHAPE).astype("float32")
    draws[1, :2] = -3e-8, 1 + 1.2e-7
    assert flags(jaxkde.kde(draws, bounds=(0, 1))) == Status.OK
    draws[1, 0] = -1e-4
    assert flags(quiet_kde(draws, bounds=(0, 1))) == Status.OUT_OF_BOUNDS


def test_a_small_far_mode_is_no_tail(rng):
    x = np.linspace(-7, 12, 20_001)
    cdf = 0.97 * stats.norm.cdf(x) + 0.03 * stats.norm.cdf(x, 8, 0.4)
    draws = np.interp(shapes.chains(stats.uniform(), rng, 0.85, (*SHAPE, 20)), cdf, x)
    density = quiet_kde(draws)
    assert (
        np.median((density.cdf(9.5) - density.cdf(6.5)) / np.mean(draws > 6.5, axis=(0, 1))) > 0.9
    )
    assert np.median(density.quantile(0.999)) == approx(np.interp(0.999, cdf, x), abs=0.3)


def test_a_gap_is_shown_or_flagged(rng):
    draws = rng.normal(size=(*SHAPE, 20))
    density = quiet_kde(np.where(abs(draws - 0.5) < 0.04, rng.normal(size=draws.shape), draws))
    assert np.mean((density.band(0.5)[0] < 0.15) | (density.status & Status.POOR_FIT > 0)) > 0.8


def test_a_fixed_number_of_figures_gives_a_smooth_curve(rng):
    law = stats.norm(10, 0.04)
    density = jaxkde.kde(np.char.mod("%.4g", law.rvs(SHAPE, rng)).astype(float))
    x = law.ppf(np.linspace(0.05, 0.95, 200))
    assert density.pdf(x) == approx(law.pdf(x), rel=0.1)


def test_an_automatic_bound_lies_at_the_edge(rng):
    density = jaxkde.kde(rng.uniform(-np.e, np.pi, SHAPE), bounds="auto")
    assert np.array(density.support) == approx([-np.e, np.pi], abs=0.006)
    cut = stats.truncnorm(-1.8, np.inf, 1.8).rvs((*SHAPE, 20), rng)
    assert np.mean(quiet_kde(cut, bounds="auto").support[0] == 0) > 0.7


@pytest.mark.slow
def test_second_derivatives_are_those_of_the_smooth_curve(rng):
    density, x = jaxkde.kde(rng.normal(3, 2, SHAPE)), np.linspace(1, 5, 9, dtype="float32")
    of_pdf, of_log = (jax.vmap(jax.grad(jax.grad(f)))(x) for f in (density.pdf, density.logpdf))
    assert of_log == approx(np.full(9, -1 / 4), rel=0.3)
    assert of_pdf == approx(stats.norm.pdf(x, 3, 2) * ((x - 3) ** 2 - 4) / 16, abs=0.012)
