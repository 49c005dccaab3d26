"""Weighted and nested runs, what lies beside a chain, and other files that are easy to misread."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import approx, flags, quiet_kde
from scipy import stats

import jaxkde
from jaxkde import Status
from jaxkde._files import source

FILES = Path(__file__).parent / "faults"
noted = pytest.mark.filterwarnings("ignore::jaxkde.JaxKDEWarning")


def hdi(density):
    return tuple(map(float, density.hdi(0.9)))


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.slow
def test_ultranest_and_multinest_layouts_are_weighted():
    run = jaxkde.read(FILES / "weighted_post.txt")
    assert run.independent and list(run) == ["x"]
    assert hdi(jaxkde.kde(run)["x"]) == approx((0.18, 1.82), abs=0.1)
    run = jaxkde.read(FILES / "no_paramnames/1-.txt")
    assert run.independent
    assert hdi(quiet_kde(run)["column3"]) == approx((-1.64, 1.64), abs=0.15)


@pytest.mark.parametrize(
    "name", ["comment/run_1.txt", "comment/note_1.txt", "nested/run.txt", "nested/run"]
)
def test_paramnames_outrank_a_comment(name):
    run, table = jaxkde.read(FILES / name), np.loadtxt(FILES / "nested/run.txt")
    assert list(run) == ["x", "r"] and run.labels == {"x": "x", "r": "r"}
    np.testing.assert_equal(run.weights[0], table[:, 0])
    density = jaxkde.kde(run)["x"]
    assert density.ess == approx(560, rel=0.05) and flags(density) == Status.OK


def test_equal_weights_and_patterns():
    run = jaxkde.read(FILES / "nested/run_equal_weights.txt")
    assert list(run) == ["x", "r"] and run.independent
    assert jaxkde.read(FILES / "nested/run.*").lengths == jaxkde.read(FILES / "nested/run").lengths
    with pytest.raises(ValueError, match="repeats the draws"):
        jaxkde.read(FILES / "nested/run*")


@pytest.mark.parametrize("name", ["run.1.txt", "run"])
@pytest.mark.slow
def test_cobaya_limits_and_periods(name):
    run = jaxkde.read(FILES / "cobaya" / name)
    assert run.bounds == {"m": (0, 10)} and run.period == {"phi": (0, 6.283185307)}
    assert quiet_kde(run)["m"].pdf(0) == approx(0.8, rel=0.15)


@noted
def test_cobaya_priors_labels_samplers_and_tags(write, tmp_path):
    write("c.1.txt", "# weight minuslogpost a b c d e\n0.5 9 1 2 3 4 5\n0.7 8 2 3 4 5 6\n")
    write(
        "c.updated.yaml",
        f"likelihood: {{own: !!python/object/apply:os.mkdir ['{tmp_path}/made']}}\nparams:\n"
        "  a: {prior: {dist: halfnorm, loc: 1e-3, scale: 2}, latex: \\alpha}\n"
        "  b: {prior: {dist: norm, loc: 0, scale: 2}}\n  c: {prior: [1, 9]}\n"
        "  d: {derived: true, min: 0}\n  e: {prior: {loc: 2, scale: 8}}\nsampler: {polychord: }\n",
    )
    run = jaxkde.read(tmp_path / "c")
    assert run.bounds == {"a": (1e-3, None), "c": (1, 9), "d": (0, None), "e": (2, 10)}
    assert run.labels == {"a": r"\alpha"} and run.independent
    assert not (tmp_path / "made").exists()


def test_log_param_is_parsed_and_never_run(write, tmp_path):
    write("2020_10__1.txt", "2 9.5 2.2 0.05 70\n1 9.4 2.3 0.06 71\n")
    write(
        "log.param",
        f"import os; os.mkdir('{tmp_path}/made')\n"
        "data.parameters['omega_b'] = [2.2, None, -1, 0.01, 0.01, 'cosmo']\n"
        "data.parameters['fixed'] = [1, 0, 2, 0, 1, 'cosmo']\n"
        "data.parameters['H0'] = [0, 75, None, 0, 1, 'derived']\n"
        "data.parameters['tau'] = [0.05, 0.004, None, 0.01, 1, 'cosmo']\n",
    )
    with pytest.warns(jaxkde.JaxKDEWarning, match="omega_b and its limits are in units of 0.01"):
        run = jaxkde.read(tmp_path / "2020_10_")
    assert list(run) == ["omega_b", "tau", "H0"] and run.bounds == {"tau": (0.004, None)}
    assert run["omega_b"].tolist() == [[2.2, 2.3]] and not (tmp_path / "made").exists()


def test_burn_in_is_not_removed_twice_in_silence(write):
    write("r.paramnames", "x\n")
    write("r.properties.ini", "burn_removed = T\n")
    run = jaxkde.read(write("r_1.txt", "1 2 3\n" * 10))
    with pytest.warns(jaxkde.JaxKDEWarning, match="removed already"):
        assert run.burn_in(0.5).lengths == [5]


def test_a_star_is_no_part_of_a_name():
    run = jaxkde.read(FILES / "star/run_1.txt")
    assert list(run) == ["a", "b"] and run.bounds["b"] == (0, 1)
    assert run["b*"] is run["b"]
    densities = quiet_kde(run, bounds={"b*": (0, 2)})
    assert densities["b*"] is densities["b"] and densities["b"].support == (0, 2)


@pytest.mark.parametrize(
    ("name", "variables", "note"),
    [
        ("ranges_fixed/run_1.txt", ["a"], "line 2 of run.ranges"),
        ("units_row.csv", ["mu", "sigma"], "units"),
    ],
)
def test_what_is_skipped_is_noted(name, variables, note):
    with pytest.warns(jaxkde.JaxKDEWarning, match=note):
        assert list(jaxkde.read(FILES / name)) == variables


def test_counters_are_told_from_variables():
    stan = jaxkde.read(FILES / "stan_variable_named_chain.csv")
    assert stan.lengths == [10] and list(stan) == ["mu", "chain"] and abs(stan["mu"]).max() < 2
    assert list(jaxkde.read(FILES / "beast_repeated_state.log")) == ["posterior", "rate"]


@pytest.mark.parametrize(
    "text",
    [
        "a;b\n1\u00a0234,5;2\n3\u202f000;4\n",
        "a b\n1\u00a0234.5 2\n3\u00a0000 4\n",
        "```csv\na,b\n1234.5,2\n3000,4\n```\n",
        "| a | b |\n|---|--:|\n| 1234.5 | 2 |\n| 3000 | 4 |\n",
    ],
)
def test_thousands_and_markdown(write, text):
    run = jaxkde.read(write("t.csv", text))
    assert {name: x.tolist() for name, x in run.items()} == {"a": [[1234.5, 3000]], "b": [[2, 4]]}


def test_a_named_column_of_weights(write):
    path = write("t.csv", "chain,x,weight,logw\n1,0.5,2,-1000\n2,0.7,3,-1001\n1,0.6,1,-inf\n")
    with pytest.warns(jaxkde.JaxKDEWarning, match="pass weights='weight'"):
        assert jaxkde.read(path).weights is None
    run = jaxkde.read(path, weights="weight")
    assert list(run) == ["x", "logw"] and [w.tolist() for w in run.weights] == [[2, 1], [3]]
    logs = jaxkde.read(path, log_weights="logw")
    assert np.concatenate(logs.weights) == approx([1, 0, np.exp(-1)])
    for option, message in (("logw", "log_weights"), ("absent", "the columns of numbers are")):
        with pytest.raises(ValueError, match=message):
            jaxkde.read(path, weights=option)


def test_dead_points_are_refused(write):
    with pytest.raises(ValueError, match="no weights"):
        jaxkde.read(write("run_dead-birth.txt", "1.5 2 3\n"))


def test_parquet_keeps_weights_in_an_index(tmp_path, rng):
    frame = pd.DataFrame({"x": rng.normal(size=5), "weights": rng.random(5)}).set_index("weights")
    frame.to_parquet(tmp_path / "a.parquet")
    run = jaxkde.read(tmp_path / "a.parquet")
    np.testing.assert_equal((dict(run), run.weights), ({"x": [frame["x"]]}, [frame.index]))


def test_json_that_is_not_bilby(write):
    with pytest.raises(ValueError, match="not a bilby result"):
        jaxkde.read(write("a.json", json.dumps({"x": [1, 2]})))


@pytest.mark.parametrize(
    "root", ["montepython_planck/2019-01-24_200000_", "cobaya/run", "nested/run"]
)
@pytest.mark.slow
def test_getdist_reads_the_same(request, root, monkeypatch, tmp_path):
    import getdist

    monkeypatch.setattr(getdist, "cache_dir", str(tmp_path))
    folder = request.getfixturevalue("sampler_output") / "getdist" if "planck" in root else FILES
    run, settings = jaxkde.read(folder / root), {"min_weight_ratio": -1}
    theirs = getdist.loadMCSamples(str(folder / root), no_cache=True, settings=settings)
    np.testing.assert_equal(np.concatenate(run.weights), theirs.weights)
    for name in theirs.getParamNames().list():
        np.testing.assert_equal(np.concatenate(run[name]), theirs[name])
        ends = theirs.ranges.getLower(name), theirs.ranges.getUpper(name)
        assert {**run.bounds, **run.period}.get(name, (None, None)) == ends
    again = quiet_kde(theirs, bandwidth=0.3)
    ours = quiet_kde(run, bandwidth=0.3)
    assert list(again) == theirs.getParamNames().list()
    for name, density in again.items():
        assert density.ess == approx(ours[name].ess, rel=1e-3)


def test_real_cobaya_chains_have_getdists_weights(sampler_output):
    from getdist.chains import loadNumpyTxt

    run = jaxkde.read(sampler_output / "getdist/cobaya_gauss/cb")
    for number, weights in enumerate(run.weights, 1):
        table = loadNumpyTxt(str(sampler_output / f"getdist/cobaya_gauss/cb.{number}.txt"))
        np.testing.assert_equal((weights, run["x0"][number - 1]), (table[:, 0], table[:, 2]))


def test_a_long_line_is_refused(write):
    with pytest.raises(ValueError, match="line 2: is over the limit"):
        jaxkde.read(write("t.csv", "x\n" + "1" * (source.MOST_LINE + 4097) + "\n2\n"))


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
@pytest.mark.parametrize(
    ("feed", "printed"),
    [
        ("printf 'x\\n1.5\\n2.5\\n'", "[2]"),
        ("yes 1 | tr -d '\\n' | head -c 200000000", "over the limit"),
        pytest.param(
            "yes 1,2,3,4,5,6,7,8 | head -n 68000000", "536,870,912 numbers", marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.slow
def test_limits_hold_under_a_cap_on_memory(feed, printed):
    script = """
import resource, jaxkde._api, pyarrow.compute
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
try:
    print(jaxkde.read("-").lengths)
except ValueError as error:
    print(error)
"""
    env = os.environ | {"PYTHON": sys.executable, "SCRIPT": script}
    command = ["sh", "-c", f'{feed} | "$PYTHON" -c "$SCRIPT"']
    assert printed in subprocess.check_output(command, env=env, text=True)


def test_log_weights_with_any_offset(rng):
    draws = 2 * rng.normal(size=4000)
    logs = stats.norm.logpdf(draws, 1, 0.5) - stats.norm.logpdf(draws, 0, 2)
    for offset in (0, -1e6, 800):
        density = jaxkde.kde(draws, log_weights=logs + offset, independent=True)
        assert density.h == approx(
            jaxkde.kde(draws, weights=np.exp(logs), independent=True).h, rel=1e-3
        )
    assert hdi(density) == approx((0.18, 1.82), abs=0.05)
    with pytest.raises(ValueError, match="pass them as log_weights"):
        jaxkde.kde(draws, weights=logs)
    with pytest.raises(ValueError, match="not both"):
        jaxkde.kde(draws, weights=logs, log_weights=logs)


def test_a_nested_run_is_told_of_independent_and_not_of_burn_in(rng):
    volume = np.exp(-np.cumsum(rng.exponential(size=4000)) / 400)
    x = 100 * volume * rng.choice([-1, 1], 4000)
    with pytest.warns(jaxkde.JaxKDEWarning, match="independent=True") as seen:
        jaxkde.kde(x, weights=volume * np.exp(-0.5 * x**2))
    assert "burn-in" not in str(seen[0].message)
