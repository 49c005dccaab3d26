"""Many short chains, ensembles, repeats, weights and layouts."""

import warnings

import numpy as np
import pytest
from helpers import SHAPE, approx, ar1, metropolis, quiet, quiet_kde
from scipy import stats

import jaxkde
from jaxkde import JaxKDEWarning, Status
from jaxkde._fitting.tasks import check_task, inputs_of, make_tasks
from jaxkde._inputs.arrays import Default
from jaxkde._inputs.variables import gather_inputs

MANY, RUNS = (200, 60), 12
TIME = np.linspace(-1, 1, MANY[1])[:, None]


def runs(rng, rho, shape=MANY):
    return np.moveaxis(ar1(rng, rho, (RUNS, *shape)), 0, -1)


def share(result, flags):
    return np.mean(np.asarray(result.status) & flags > 0)


def selected(draws, **options):
    return quiet(jaxkde.select_bandwidth, draws, "msjse", **options)


def shuffled(rng, walkers):
    return rng.permuted(walkers, axis=0)


@pytest.mark.slow
def test_chains_that_are_only_short_are_not_flagged(rng):
    assert (
        share(selected(np.exp(runs(rng, 0.9))), Status.DRIFTING | Status.NOT_MIXED | Status.LOW_ESS)
        == 0
    )


@pytest.mark.parametrize(
    ("spoil", "flag"),
    [
        (lambda x: x + 0.4 * TIME, Status.DRIFTING),
        (lambda x: x * (1 + 0.4 * TIME), Status.DRIFTING),
        (lambda x: x * np.where(TIME < -0.9, 0.01, 1), Status.DRIFTING),
        (lambda x: x + 6 * (np.arange(200) < 10)[:, None, None], Status.NOT_MIXED),
    ],
)
@pytest.mark.slow
def test_an_unsettled_run_is_flagged_whole_or_streamed(rng, spoil, flag):
    draws = spoil(runs(rng, 0.7))
    assert share(selected(draws), flag) == 1
    with pytest.warns(JaxKDEWarning, match="longer warm-up"):
        jaxkde.select_bandwidth(draws, "msjse")
    stream = jaxkde.Stream.from_warmup(draws[..., 0]).extend(draws[..., 0])
    assert quiet(stream.select_bandwidth, "msjse").status & flag


@pytest.mark.slow
def test_a_few_chains_that_drift_or_stick_for_a_while_are_flagged(rng):
    draws = runs(rng, 0.3, SHAPE)
    assert share(selected(draws + np.linspace(0, 2.5, 1000)[:, None]), Status.DRIFTING) == 1
    draws[2, 500:680] = draws[2, 500]
    assert share(selected(draws), Status.NOT_MIXED) == 1


@pytest.mark.slow
def test_shuffled_walkers_are_worth_what_they_were_in_order(rng):
    walkers = runs(rng, 0.9, (32, 1000))
    mixed = shuffled(rng, walkers)
    expected = np.median(selected(walkers).zeta)
    assert expected > 3 and np.median(selected(mixed).zeta) == approx(expected, rel=0.3)
    stream = jaxkde.Stream.from_warmup(mixed[..., 0])
    stream = stream.extend(mixed[:, :500, 0]).extend(mixed[:, 500:, 0])
    assert quiet(stream.select_bandwidth, "msjse").zeta == approx(expected, rel=0.5)
    others = shuffled(rng, runs(rng, 0.9, (32, 1000)))
    assert np.mean(np.asarray(quiet(jaxkde.compare, mixed, others).pvalue) < 0.05) < 0.2


@pytest.mark.parametrize("independent", [False, True])
def test_repeats_anywhere_count_by_kishs_size(rng, independent):
    picks = rng.integers(600, size=SHAPE)
    kish = picks.size**2 / (np.bincount(picks.ravel()) ** 2).sum()
    found = selected(rng.normal(size=(600, RUNS))[picks], independent=independent)
    assert np.median(found.ess) == approx(kish, rel=0.25)


def test_chains_from_one_seed_are_worth_one_and_rounding_costs_nothing(rng):
    draws = runs(rng, 0, SHAPE)
    assert np.median(selected(draws[[0, 0, 0, 0]]).ess) == approx(1000, rel=0.25)
    assert np.median(selected(np.round(draws * 25) / 25).ess) == approx(4000, rel=0.2)
    sticky = np.moveaxis(metropolis(rng, shape=(RUNS, *SHAPE)), 0, -1)
    mixed = rng.permutation(sticky.reshape(4000, RUNS)).reshape(sticky.shape)
    assert np.median(selected(mixed).ess / selected(sticky).ess) == approx(1, rel=0.35)


@pytest.mark.slow
def test_pairs_and_joints_know_of_repeats(rng):
    draws = rng.normal(size=(300, 2))[rng.integers(300, size=SHAPE)]
    assert quiet(jaxkde.pairs, draws)[0, 1].ess < 500
    assert quiet(jaxkde.joint, draws).ess < 500


@pytest.mark.parametrize(("sd", "heavy"), [(0.2, True), (0.85, False)])
def test_weights_are_judged_by_their_pareto_k(rng, sd, heavy):
    """Their k is 1 - sd^2."""
    found = []
    for x in sd * rng.normal(size=(8, *SHAPE)):
        logs = stats.norm.logpdf(x) - stats.norm.logpdf(x, 0, sd) - 900
        found.append(
            Status(
                int(selected(jaxkde.Run({"x": x}, log_weights=logs, independent=True))["x"].status)
            )
        )
    uneven = [flags for flags in found if Status.UNEVEN_WEIGHTS in flags]
    assert len(uneven) >= 6 if heavy else not uneven
    assert not any(Status.UNDECLARED_BOUND in flags for flags in uneven)


def test_a_run_takes_log_weights_for_chains_of_any_length():
    run = jaxkde.Run({"x": [np.zeros(2), np.zeros(1)]}, log_weights=[np.log([1, 4]), np.log([2])])
    assert np.concatenate(run.burn_in(0).weights) == approx([0.25, 1, 0.5])
    with pytest.raises(ValueError, match="not both"):
        jaxkde.Run({"x": np.zeros((1, 2))}, np.ones((1, 2)), log_weights=np.ones((1, 2)))


@pytest.mark.slow
def test_a_wrong_layout_earns_one_warning_and_the_right_one_none(rng):
    right = ar1(rng, 0.8, MANY)
    jaxkde.select_bandwidth({"a": right, "b": right}, "msjse")
    for wrong, advice in (
        (right.T, "chain_axis=1"),
        (right + rng.normal(size=60), "chain_axis=None"),
    ):
        with warnings.catch_warnings(record=True, action="always") as said:
            jaxkde.select_bandwidth({"a": wrong, "b": wrong}, "msjse")
        assert sum(advice in str(each.message) for each in said) == 1


def test_a_flat_dict_is_known_by_its_shapes(rng):
    flat = {"mu": rng.normal(size=1000), "theta": rng.normal(size=(1000, 3))}
    assert jaxkde.select_bandwidth(flat, "msjse")["theta"].batch_shape == (3,)


@pytest.mark.slow
def test_joint_warns_of_a_table_of_variables_by_draws(rng):
    with pytest.warns(JaxKDEWarning, match="draw_axis=1"):
        jaxkde.joint(rng.normal(size=SHAPE))


def test_anesthetics_posterior_points_are_independent(rng):
    import anesthetic

    x = rng.normal(size=1000)
    points = anesthetic.Samples({"x": x[np.argsort(-abs(x))]})
    assert quiet_kde(points)["x"].ess > 800


@pytest.mark.slow
def test_exact_sums_and_gaussian_kde_count_repeats_too(rng):
    """Each value comes about 8 times, so a kernel estimate has 9 times the variance."""
    picks = rng.integers(500, size=SHAPE)
    expected = (np.bincount(picks.ravel()) ** 2).sum() / picks.size
    x = rng.gamma(5, size=(500, 2))[picks]
    assert jaxkde.zeta(x[..., 0], 0.4, exact=True) == approx(expected, rel=0.35)
    assert jaxkde.gaussian_kde(x.reshape(-1, 2).T, chains=4).zeta == approx(expected, rel=0.35)
    rounded = np.round(rng.normal(size=(2, 4000)), 1)
    assert jaxkde.gaussian_kde(rounded, chains=4).zeta == approx(1, abs=0.3)


@pytest.mark.slow
def test_exact_sums_and_gaussian_kde_see_shuffled_walkers(rng):
    walkers = ar1(rng, 0.9, (32, 1000))
    expected, mixed = jaxkde.zeta(walkers, 0.3), shuffled(rng, walkers)
    assert jaxkde.zeta(mixed, 0.3, exact=True) == approx(expected, rel=0.5)
    assert 0.5 < jaxkde.gaussian_kde(mixed.ravel(), 0.3, chains=32).zeta / expected < 3


@pytest.mark.slow
def test_bands_hold_on_slow_shuffled_walkers(rng):
    law = stats.lognorm(0.4)
    walkers = np.exp(0.4 * np.moveaxis(ar1(rng, 0.96, (40, 48, 500)), 0, -1))
    found = quiet_kde(shuffled(rng, walkers), chain_axis=0)
    x = law.ppf(np.linspace(0.01, 0.99, 50))[:, None]
    low, high = found.band(x)
    covered = np.asarray((low < law.pdf(x)) & (law.pdf(x) < high))
    assert covered[:, np.asarray(found.status) == 0].mean() > 0.85


@pytest.mark.parametrize("length", [1, 2, 3])
def test_thousands_of_chains_of_a_few_draws_are_an_ordinary_run(rng, length):
    found = jaxkde.kde(rng.normal(size=(2000, length)), chain_axis=0, draw_axis=1)
    assert found.status == Status.OK and found.pdf(0.0) == approx(0.399, rel=0.07)
    assert found.ess == approx(2000 * length, rel=0.3)


@pytest.mark.slow
def test_copies_of_one_chain_are_not_drifting_unless_it_is(rng):
    copies = runs(rng, 0.85, SHAPE)[[0, 0, 0, 0]]
    assert share(selected(copies), Status.DRIFTING) <= 1 / RUNS
    assert share(selected(copies + np.linspace(0, 4, 1000)[:, None]), Status.DRIFTING) == 1


def test_short_antithetic_chains_get_no_warning_on_their_layout(rng):
    with warnings.catch_warnings(record=True, action="always") as said:
        for _ in range(100):
            gather_inputs(ar1(rng, -0.8, (300, 12)), Default.AXIS, None)
    assert len(said) <= 1


@pytest.mark.slow
def test_a_season_is_not_taken_for_slow_mixing(rng):
    """The season is fixed, so the variance over repeated series is the noise's alone."""
    season = 3 * np.sin(2 * np.pi * np.arange(4000) / 310)
    series = (season + ar1(rng, 0.5, (200, 4000))).reshape(200, *SHAPE)
    x, h = np.linspace(-6, 6, 25), 0.5
    kernels = stats.norm.pdf(series.reshape(200, -1, 1), x, h)
    truth = kernels.mean(axis=1).var(axis=0).sum() / (kernels[0].var(axis=0).sum() / 4000)
    found = jaxkde.zeta(series[:RUNS].reshape(RUNS, 1, -1).transpose(1, 2, 0), h)
    assert 0.5 < np.median(found) / truth < 3


def test_the_flags_need_no_curve_and_are_those_of_one(rng):
    draws = {"drifts": ar1(rng, 0.3) + np.linspace(0, 3, 1000), "edge": rng.exponential(size=SHAPE)}
    draws |= {"slow": ar1(rng, 0.998), "sound": ar1(rng, 0.5)}
    curves = quiet_kde(draws, bounds=(None, None))
    for task in make_tasks(inputs_of(draws, {}), {}):
        expected = curves[task.variable.name].status & ~Status.POOR_FIT
        assert check_task(task).status == expected
        assert (expected == 0) == (task.variable.name == "sound")
