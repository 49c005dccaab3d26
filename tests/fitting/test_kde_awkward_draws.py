"""Awkward draws: the right answer or a clear reason, for every method, in and out of jit."""

import itertools
from functools import cache

import jax
import numpy as np
import pytest
from helpers import (
    METHODS,
    SHAPE,
    approx,
    ar1,
    area,
    element,
    flags,
    metropolis,
    quiet_kde,
    slow_but_for,
)
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxkde
from jaxkde import Status


def _cases():
    rng = np.random.default_rng(0)
    z, time = rng.normal(size=SHAPE), np.arange(SHAPE[1])

    def first(values):
        padded = np.full(SHAPE, np.nan)
        padded[0, : len(values)] = values
        return padded

    return {
        "z": z,
        "constant": np.ones(SHAPE),
        "some NaN": np.where(time % 97 == 0, np.nan, np.where(time == 5, -np.inf, z)),
        "all NaN": np.full(SHAPE, np.nan),
        "zeros": np.where(rng.random(SHAPE) < 0.8, 0, z),
        "ties": first([1] * 10 + [0.3, 2.2, 3.1]),
        "counts": rng.poisson(8, SHAPE),
        "boolean": z > 0.5,
        "rounded": np.round(z * 2) / 2,
        "Metropolis": metropolis(rng),
        "tiny": 1e-30 * z,
        "huge": 1e30 * z,
        "offset": 1e6 + z,
        "stuck": np.where(np.arange(4)[:, None] == 2, 0.3, z),
        "modes": 0.1 * z + np.array([[-3], [3], [-3], [3]]),
        "slow": ar1(rng, 0.997),
        "drifting": z + 30 * np.exp(-time / 30),
        "antithetic": ar1(rng, -0.8),
        "periodic": np.sin(time * np.pi / 4) + 0.3 * z,
        "one": first([0.3]),
        "two": first([0.3, 1.4]),
        "five": first(z[0, :5]),
    }


CASES = _cases()
BATCH = np.stack(list(CASES.values()), axis=-1).astype(np.float32)


@cache
def _batches(jit):
    def fit(draws):
        return {method: quiet_kde(draws, bandwidth=method) for method in METHODS}

    return (jax.jit(fit) if jit else fit)(BATCH)


def _fitted(method, jit):
    return {name: element(_batches(jit)[method], i) for i, name in enumerate(CASES)}


@pytest.fixture(
    params=slow_but_for(
        [(m, False) for m in METHODS], list(itertools.product(METHODS, (False, True)))
    ),
    ids=str,
)
def fits(request):
    return _fitted(*request.param)


def test_a_constant_is_flagged_and_keeps_its_value(fits):
    assert flags(fits["constant"]) == Status.CONSTANT
    assert fits["constant"].mode() == fits["constant"].quantile(0.3) == 1
    assert not fits["constant"].values.any()


def test_draws_that_are_not_finite_are_left_out(fits):
    assert flags(fits["some NaN"]) == Status.NONFINITE
    assert fits["some NaN"].pdf(0) == approx(fits["z"].pdf(0), rel=0.03)
    assert flags(fits["all NaN"]) == Status.NONFINITE | Status.NO_DRAWS
    assert np.isnan(fits["all NaN"].h)


def outside_atoms(density, method):
    """A plain KDE, and the curve of draws that are all discrete, are still whole densities."""
    values, masses = map(np.asarray, density.atoms)
    is_whole = masses.sum() > 0.9999 or method != "adaptive"
    return 1 - masses[np.isinf(values) | (not is_whole)].sum()


@pytest.mark.parametrize("name", ["zeros", "ties"])
def test_a_point_mass_is_flagged_with_a_finite_h(fits, name, request):
    method = request.node.callspec.params["fits"][0]
    assert flags(fits[name]) & (Status.POINT_MASS | Status.DISCRETE)
    assert 0 < fits[name].h < np.inf
    assert area(fits[name]) == approx(outside_atoms(fits[name], method), abs=1e-3)


def test_discrete_draws_are_flagged_and_show_no_comb(fits):
    assert all(Status.DISCRETE in flags(fits[name]) for name in ("counts", "boolean", "rounded"))
    for name, steps in (("counts", np.arange(5, 11.0)), ("rounded", np.arange(-1, 1.5, 0.5))):
        on, between = fits[name].pdf(steps), fits[name].pdf((steps[1:] + steps[:-1]) / 2)
        assert between == approx((on[1:] + on[:-1]) / 2, rel=0.06)
    assert not flags(fits["Metropolis"]) & (Status.DISCRETE | Status.POINT_MASS)


def test_units_and_offsets_do_not_matter(fits):
    for name, scale in (("tiny", 1e-30), ("huge", 1e30)):
        assert flags(fits[name]) == Status.OK
        assert fits[name].h / scale == approx(fits["z"].h, rel=2e-3)
        assert fits[name].pdf(scale) * scale == approx(fits["z"].pdf(1), rel=2e-3)
    assert fits["offset"].pdf(1e6 + 1) == approx(fits["z"].pdf(1), rel=0.03)


def test_chains_that_cannot_be_trusted_are_flagged(fits):
    expected = {
        "stuck": "NOT_MIXED",
        "modes": "NOT_MIXED",
        "slow": "LOW_ESS",
        "drifting": "DRIFTING",
    }
    for name, flag in expected.items():
        assert Status[flag] in flags(fits[name])
        values, masses = fits[name].atoms
        assert area(fits[name]) == approx(1 - masses[np.isinf(values)].sum(), abs=1e-3)
    assert flags(fits["z"]) == Status.OK


def test_antithetic_and_periodic_chains(fits):
    assert 0.4 < fits["antithetic"].h / fits["z"].h < 2
    assert 0.03 < fits["periodic"].h < 1
    assert 0 < fits["periodic"].zeta < 1.2


def test_a_handful_of_draws_is_flagged(fits):
    assert Status.CONSTANT in flags(fits["one"])
    assert all(Status.LOW_ESS in flags(fits[n]) and 0 < fits[n].h < 10 for n in ("two", "five"))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jit", slow_but_for([False], [False, True]))
def test_other_variables_are_unaffected(method, jit):
    alone = jaxkde.kde(CASES["z"], bandwidth=method)
    assert _fitted(method, jit)["z"].h == approx(alone.h, rel=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_float64_draws_keep_their_digits_with_x64_off(method):
    density = jaxkde.kde(1.126e9 + 0.01 * CASES["z"], bandwidth=method)
    unit = jaxkde.kde(CASES["z"], bandwidth=method)
    assert density.h == approx(0.01 * unit.h, rel=5e-3)
    assert density.pdf(1.126e9 + 0.01) == approx(100 * unit.pdf(1), rel=5e-3)
    assert density.quantile(0.9) - 1.126e9 == approx(0.01 * unit.quantile(0.9), rel=5e-3)


@pytest.mark.parametrize("method", METHODS)
def test_draws_exactly_on_a_bound(rng, method):
    density = quiet_kde(np.round(rng.beta(4, 1, SHAPE), 3), bandwidth=method, bounds=(0, 1))
    assert np.isfinite(density.values).all()
    assert Status.OUT_OF_BOUNDS not in flags(density)
    assert density.hdi(0.9)[1] == 1


@pytest.mark.parametrize("method", METHODS)
def test_real_time_series(sampler_output, method):
    for name in ("nile", "sunspots"):
        series = np.loadtxt(sampler_output / f"timeseries/{name}.csv", delimiter=",", skiprows=1)[
            :, 1
        ]
        assert 0.04 < quiet_kde(series, bandwidth=method).h / series.std() < 3


def test_chains_in_different_modes_show_both():
    density = _fitted("adaptive", False)["modes"]
    assert density.pdf([-3, 3]) == approx(np.full(2, 2.0), rel=0.3)


def test_well_mixed_chains_raise_no_flag(rng):
    chains = [ar1(rng, rho, (30, *SHAPE)) for rho in (-0.3, 0, 0.8)]
    draws = np.concatenate([*chains, metropolis(rng, 2.4, (30, *SHAPE)), np.exp(chains[1] / 2)])
    assert not np.any(jaxkde.kde(draws, chain_axis=1, draw_axis=2).status)


def test_short_arrays_and_integer_types():
    assert flags(quiet_kde([1.5])) == Status.CONSTANT
    assert Status.LOW_ESS in flags(quiet_kde([1.5, 2.5]))
    assert all(Status.DISCRETE in flags(quiet_kde(CASES[name])) for name in ("counts", "boolean"))


@pytest.mark.slow
def test_bad_weights():
    draws, one = CASES["z"], np.eye(1, SHAPE[1])[0]
    assert flags(quiet_kde(draws[0], weights=one)) & (Status.UNEVEN_WEIGHTS | Status.CONSTANT)
    traced = jax.jit(lambda weights: jaxkde.kde(draws, weights=weights, bandwidth=0.3).status)
    for weights in (1 - 2 * one, np.where(one, np.nan, 1), 0 * one):
        with pytest.raises(ValueError, match="weights"):
            jaxkde.kde(draws, weights=weights)
        assert Status.BAD_WEIGHTS in Status(int(traced(weights)))


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        ([], {}, "draws is empty"),
        ([1.0, 2], {"bandwidth": -1}, "bandwidth must be a positive"),
        ([1.0, 2], {"bandwidth": "scott"}, "bandwidth must be one of 'adaptive', 'auto'"),
        ([1.0, 2], {"bounds": (3, 0)}, "bounds must be .* low < high"),
        ([1.0, 2], {"period": (0, None)}, "period must be .* finite"),
        ([1.0, 2], {"weights": [1, 2, 3]}, "weights must have shape"),
        ({"a": [1.0, 2]}, {"bounds": {"b": (0, 1)}}, "bounds names 'b'"),
        ([1j, 2], {}, "real numbers .* not complex"),
        (["a", "b"], {}, "real numbers .* not text"),
    ],
)
def test_mistakes_are_named(draws, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxkde.kde(draws, **options)


def test_flags_become_one_warning_or_an_error():
    draws = {"fine": CASES["z"], "flat": CASES["constant"], "holes": CASES["some NaN"]}
    with pytest.warns(
        jaxkde.JaxKDEWarning, match="(?s)NONFINITE in holes.*CONSTANT in flat"
    ) as seen:
        jaxkde.kde(draws)
    assert [warning.filename for warning in seen] == [__file__]
    with pytest.raises(jaxkde.JaxKDEError, match="CONSTANT in flat"):
        jaxkde.kde(draws, strict=True)


@settings(max_examples=300)
# Cells too narrow for float32, and a far heap that passes for a heavy tail.
@example(values=[6e-37], noise=0, share=0.002, method="adaptive", bounds=None, seed=0)
@example(values=[8.6e-5], noise=1e-6, share=0.002, method="adaptive", bounds=(-1, 1), seed=24)
# More decades than a logarithm has room for, and a mode too narrow for its digits.
@example(values=[0, 1, 0, 0], noise=1e-6, share=0.3, method="adaptive", bounds=(-1, 1), seed=4)
@example(values=[0, 0, 1], noise=1e-30, share=0.3, method="adaptive", bounds=(0, None), seed=0)
@given(
    values=st.lists(st.floats(width=32) | st.floats(-10, 10) | st.integers(-3, 3), min_size=1),
    noise=st.sampled_from([0, 0, 1e-30, 1e-6, 1, 1e20]),
    share=st.sampled_from([0.002, 0.3, 1]),
    method=st.sampled_from(METHODS),
    bounds=st.sampled_from([None, (0, None), (-1, 1)]),
    seed=st.integers(0, 99),
)
@pytest.mark.slow
def test_no_draws_give_an_unflagged_failure(values, noise, share, method, bounds, seed):
    rng = np.random.default_rng(seed)
    draws = np.where(rng.random(SHAPE) < share, rng.choice(values, SHAPE), 0)
    density = quiet_kde(draws + noise * rng.normal(size=SHAPE), bandwidth=method, bounds=bounds)
    if not flags(density) & (Status.NO_DRAWS | Status.CONSTANT | Status.COARSE_GRID):
        assert np.isfinite([density.h, density.zeta, density.ess]).all()
        assert np.isfinite(density.grid).all() and np.min(density.values) >= 0
        assert area(density) == approx(outside_atoms(density, method), abs=0.02)
