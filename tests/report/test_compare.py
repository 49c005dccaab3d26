import jax
import numpy as np
import pytest
from helpers import SHAPE, approx, ar1, flags, metropolis, quiet
from scipy import integrate, special, stats

import jaxkde
from jaxkde import Status

FIELDS = ("js", "js_mcse", "overlap", "overlap_mcse", "pvalue")


def many(a, b, **options):
    """Runs `(replicate, chain, draw)`."""
    return quiet(jaxkde.compare, a, b, chain_axis=1, draw_axis=2, **options)


def figures(result):
    return np.array([getattr(result, name) for name in FIELDS])


@pytest.mark.slow
def test_dependent_chains_from_one_target_raise_few_alarms(rng):
    result = many(ar1(rng, 0.9, (300, *SHAPE)), metropolis(rng, 10, (300, *SHAPE)))
    assert stats.kstest(np.asarray(result.pvalue), "uniform").statistic < 0.15
    assert 0.015 < np.mean(result.pvalue < 0.05) < 0.085
    assert np.mean(result.js) < 0.002


@pytest.mark.parametrize(("shift", "scale"), [(0.4, 1), (0, 1.5), (3, 0.5)])
def test_the_measures_are_those_of_the_true_densities(rng, shift, scale):
    x = np.linspace(-10, 10, 4001)
    p, q = stats.norm.pdf(x), stats.norm.pdf(x, shift, scale)
    js = integrate.trapezoid(sum(special.rel_entr(f, (p + q) / 2) for f in (p, q)) / 2, x)
    overlap = integrate.trapezoid(np.minimum(p, q), x)
    a, b = ar1(rng, 0.8, (2, 64, *SHAPE))
    result = many(a, shift + scale * b)
    assert np.mean(result.js) == approx(js, rel=0.1)
    assert np.mean(abs(result.js - js) < 1.645 * result.js_mcse) > 0.8
    assert np.mean(abs(result.overlap - overlap) < 1.645 * result.overlap_mcse) > 0.8
    assert np.mean(result.pvalue < 0.05) > 0.95


def test_runs_that_never_meet(rng):
    a, b = rng.normal(size=(2, *SHAPE))
    result = jaxkde.compare(a, b + 50)
    assert [result.js, result.overlap, result.pvalue] == approx([np.log(2), 0, 0], abs=0.01)


@pytest.mark.slow
def test_it_is_symmetric_in_runs_of_any_kind(rng):
    wide = 2 * rng.normal(size=(1, 4000))
    weighted = jaxkde.Run({"x": wide}, weights=np.exp(-3 * wide**2 / 8), independent=True)
    chains = {"x": [ar1(rng, 0.7, (length,)) for length in (1000, 700, 900, 600)]}
    there, back = jaxkde.compare(weighted, chains)["x"], jaxkde.compare(chains, weighted)["x"]
    assert figures(there) == approx(figures(back), rel=1e-3, abs=1e-6)
    assert there.pvalue > 0.01
    assert jaxkde.compare({"x": wide.reshape(SHAPE)}, chains)["x"].pvalue < 1e-6


@pytest.mark.parametrize(
    ("sample", "options"),
    [
        (lambda rng, more: rng.gamma(0.1 + 0.02 * more, size=SHAPE), {"bounds": (0, None)}),
        (lambda rng, more: rng.vonmises(3 + 0.2 * more, 3, SHAPE), {"period": (-np.pi, np.pi)}),
        (lambda rng, more: rng.poisson(3 + 0.3 * more, SHAPE), {}),
        (lambda rng, more: np.maximum(rng.normal(0.2 * more, size=SHAPE), 0), {}),
        (lambda rng, more: 1.126e9 + rng.normal(0.002 * more, 0.01, SHAPE), {}),
    ],
    ids=["spike", "angle", "counts", "point mass", "GPS time"],
)
def test_awkward_shapes(rng, sample, options):
    first = sample(rng, 0)
    same, other = (jaxkde.compare(first, sample(rng, more), **options) for more in (0, 1))
    assert same.pvalue > 0.01 and other.pvalue < 1e-3


def test_a_run_that_cannot_be_judged_never_agrees(rng):
    good = rng.normal(size=SHAPE)
    bad = {
        Status.LOW_ESS: ar1(rng, 0.998),
        Status.NOT_MIXED: rng.normal(size=SHAPE) + np.array([[-1], [1], [-1], [1]]),
        Status.NO_DRAWS: good * np.nan,
    }
    for flag, draws in bad.items():
        with pytest.warns(jaxkde.JaxKDEWarning, match=flag.name):
            result = jaxkde.compare(good, draws)
        assert flag in flags(result) and jaxkde.summary(result).verdict == "unsure"
    fixed = quiet(jaxkde.compare, np.full(SHAPE, 0.1), np.full(SHAPE, 0.1, np.float32))
    assert flags(fixed) == Status.CONSTANT and jaxkde.summary(fixed).verdict == "agree"


def test_variables_are_matched_by_name_and_the_rest_are_listed(rng):
    def run(labels, means, **others):
        theta = rng.normal(means, size=(*SHAPE, len(means)))
        return jaxkde.Run({"theta": theta, **others}, coords={"theta": (labels,)})

    a = run(("p", "q", "r"), [0, 5, 10], old=rng.normal(size=SHAPE))
    b = run(("r", "s", "p"), [10, 0, 0.5])
    with pytest.warns(jaxkde.JaxKDEWarning, match=r"first run has theta\[q\], old"):
        result = jaxkde.compare(a, b)
    table = jaxkde.summary(result)
    assert [(row["name"], row["verdict"]) for row in table.rows] == [
        ("theta[p]", "differ"),
        ("theta[r]", "agree"),
    ]
    assert "Only the second run has theta[s]" in repr(table) and "unseen" in table.to_markdown()
    assert figures(jaxkde.compare(a, b, "theta[r]")["theta"]["r"]) == approx(
        figures(result["theta"][1])
    )
    with pytest.raises(ValueError, match="share no variable"):
        jaxkde.compare(a, b, "old")


def test_the_verdict_allows_for_the_number_of_variables(rng):
    a, b = rng.normal(size=(2, 100, *SHAPE))
    result = many(a, b)
    assert np.any(result.pvalue < 0.05) and jaxkde.summary(result).verdict == "agree"
    b[37] += 0.2
    table = jaxkde.summary(many(a, b))
    assert table.verdict == "differ" and table.rows[0]["name"] == "draws[37]"


@pytest.mark.slow
def test_the_unseen_shift_is_found_about_four_times_in_five(rng):
    a, b = ar1(rng, 0.5, (2, 200, *SHAPE))
    shift = jaxkde.summary(jaxkde.compare(a[0], b[0])).rows[0]["unseen_shift"]
    assert 0.65 < np.mean(many(a, b + shift).pvalue < 0.05) < 0.95


def test_the_picture_puts_the_largest_difference_first(rng):
    a, b = rng.normal(size=(2, 3, *SHAPE))
    axes = jaxkde.plot.compare(
        dict(zip("pqr", a, strict=True)), {"p": b[0], "q": b[1] + 0.3, "r": b[2] + 1}
    )
    assert [ax.get_xlabel() for ax in axes] == ["r", "q", "p"]
    assert [ax.get_title("left").split()[0] for ax in axes] == ["differ:", "differ:", "agree,"]
    assert all(len(ax.lines) == len(ax.collections) == 2 for ax in axes)


def test_it_can_be_saved(rng, tmp_path):
    result = jaxkde.compare(*rng.normal(size=(2, *SHAPE)))
    jaxkde.save(tmp_path / "c.npz", [result, jaxkde.summary(result)])
    loaded, table = jaxkde.load(tmp_path / "c.npz")
    assert repr(jaxkde.summary(loaded)) == repr(table) == repr(jaxkde.summary(result))


@pytest.mark.slow
def test_under_jit_vmap_and_grad(rng):
    a, b = rng.normal(size=(2, 2, *SHAPE)).astype(np.float32)

    def js(shift, a, b):
        return jaxkde.compare(a, b + shift).js

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(js), (None, 0, 0)))(0.5, a, b)
    assert value == approx(many(a, b + 0.5).js, rel=1e-2)
    assert slope == approx([0.118, 0.118], rel=0.25)  # that of two normal densities


def test_a_clear_difference_is_one_whatever_is_flagged_and_has_a_direction(rng):
    a, b = rng.normal(size=(2, *SHAPE))
    b[1, 7] = np.inf
    assert quiet(lambda: jaxkde.summary(jaxkde.compare(a, b))).verdict == "unsure"
    table = jaxkde.summary(quiet(jaxkde.compare, a, 2 * b - 1))
    assert table.verdict == "differ" and table.rows[0]["status"] == ["NONFINITE"]
    assert [table.rows[0][key] for key in ("shift", "scale")] == approx([-(0.4**0.5), 2], rel=0.08)
    assert jaxkde.summary(jaxkde.compare(0 * a + 5, 0 * a + 7)).verdict == "differ"


def test_mass_that_only_one_run_has_is_found(rng):
    a, b = rng.normal(size=(2, 20, *SHAPE))
    a[:, :, ::90] = rng.normal(-10, 0.5, a[:, :, ::90].shape)
    assert np.mean(many(a, b).pvalue < 0.01) > 0.9


def test_elements_match_by_position_and_a_guide_needs_no_chain_axis(rng):
    means = np.arange(8.0)
    from_one = jaxkde.Run(
        {"b": rng.normal(means, size=(*SHAPE, 8))}, coords={"b": (tuple("12345678"),)}
    )
    guide = {"b": rng.normal(means, size=(1000, 8)), "z": rng.normal(size=(1000, 8))}
    table = jaxkde.summary(quiet(jaxkde.compare, from_one, guide))
    assert table.verdict == "agree" and {row["name"] for row in table.rows} >= {"b[1]", "b[8]"}
    assert "Only the second run has z (8 elements)" in str(table)


@pytest.mark.parametrize("other", ["array", "table"])
def test_a_tables_columns_match_by_position_too(rng, other):
    a, b = rng.normal(np.arange(3.0), size=(2, *SHAPE, 3))
    table = {f"b[{i + 1}]": a[..., i] for i in range(3)}
    second = {"b": b} if other == "array" else {f"b[{i}]": b[..., i] for i in range(3)}
    for runs in (table, second), (second, table):
        found = jaxkde.summary(jaxkde.compare(*runs))
        assert found.verdict == "agree" and len(found.rows) == 3
    for panel in jaxkde.plot.compare(table, second, band=None):
        peaks = [line.get_xdata()[np.argmax(line.get_ydata())] for line in panel.lines[:2]]
        assert peaks[0] == approx(peaks[1], abs=0.3)


def test_the_interval_of_js_allows_for_an_edge_that_the_cells_blur(rng):
    """Uniform densities that are shifted by d of their width have a divergence of d log 2."""
    a, b = rng.random((2, 20, *SHAPE))
    found = many(a, b + 0.1)
    assert np.mean(abs(found.js - 0.1 * np.log(2)) < 1.645 * found.js_mcse) >= 0.85
