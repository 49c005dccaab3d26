"""Files that lie beside a sampler's main one, and the checks that know no format."""

import json
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import approx, quiet

import jaxkde


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def nested(rng):
    """Weights, -2 log L and x, from a nested run on a normal of sd 2."""
    volume = np.exp(-np.arange(1, 1501) / 180)
    x = 30 * volume * rng.choice([-1, 1], len(volume))
    weights = volume * np.exp(-(x**2) / 8)
    return np.c_[weights / weights.sum(), x**2 / 4, x]


def read(*arguments, **options):
    return quiet(jaxkde.read, *arguments, **options)


def sd(run, name):
    return np.sqrt(np.average(run[name][0] ** 2, weights=run.weights[0]))


def test_weights_and_order_in_a_plain_table_are_pointed_out(nested):
    np.savetxt("t.csv", nested[:, ::-1], delimiter=",", header="x,cost,share", comments="")
    with pytest.warns(jaxkde.JaxKDEWarning, match=r"(?s)independent=True.*weights='share'"):
        assert jaxkde.read("t.csv").weights is None
    assert sd(read("t.csv", weights="share"), "x") == approx(2, rel=0.02)


def test_a_chain_with_a_clock_gets_no_note(rng):
    columns = np.c_[np.cumsum(rng.uniform(0.9, 1.1, 500)), rng.gamma(0.1, size=500)]
    np.savetxt("t.csv", columns, delimiter=",", header="seconds,tau", comments="")
    assert jaxkde.read("t.csv").notes == ()


def test_a_bound_that_the_draws_cross_is_dropped_and_the_draws_are_kept(rng):
    x = rng.uniform(-2, 3, 200)
    np.savetxt("run_1.txt", np.c_[np.ones(200), x**2, x])
    Path("run.paramnames").write_text("x\n")
    Path("run.ranges").write_text("x 0 3\n")
    with pytest.warns(jaxkde.JaxKDEWarning, match="bound"):
        run = jaxkde.read("run")
    assert run.bounds == {"x": (None, 3)} and run["x"][0] == approx(x)


def test_files_that_are_not_chains_of_one_run_are_refused(rng):
    x = rng.normal(size=(300, 2))
    for name, values in {"a": x, "thinned": x[::3], "far": x + 40}.items():
        np.savetxt(f"{name}.csv", values, delimiter=",", header="p,q", comments="")
    with pytest.raises(ValueError, match=r"two views of one run.*a\.csv"):
        jaxkde.read(["thinned.csv", "a.csv"])
    with pytest.raises(ValueError, match=r"overlap.*give only a\.csv"):
        jaxkde.read(["a.csv", "far.csv"])


def test_ultranests_unit_cube_is_no_second_chain_and_names_may_have_spaces(nested):
    for folder in ("chains", "info"):
        Path(folder).mkdir()
    Path("info/results.json").write_text(json.dumps({"paramnames": ["log10 N H"]}))
    for name, rows in {"": nested, "_untransformed": nested * [1, 1, 1 / 60] + [0, 0, 0.5]}.items():
        np.savetxt(
            f"chains/weighted_post{name}.txt",
            rows * [1, -0.5, 1],
            header="weight logl log10 N H",
            comments="",
        )
    with pytest.raises(ValueError, match=r"unit cube.*weighted_post\.txt"):
        jaxkde.read("chains/weighted_post*")
    assert sd(jaxkde.read("chains/weighted_post.txt"), "log10 N H") == approx(2, rel=0.02)


@pytest.mark.parametrize("name", ["fitev.dat", "fitphys_live.points", "fit_dead-birth.txt"])
def test_dead_and_live_points_name_the_file_to_give(nested, name):
    np.savetxt(name, nested[:, ::-1])
    Path("fit.paramnames").write_text("x\n")
    with pytest.raises(ValueError, match=r"no weights.*fit\.txt"):
        jaxkde.read(name)


def test_modes_that_are_normalised_apart_are_not_pooled_in_silence(nested):
    with open("fitpost_separate.dat", "w") as file:
        for centre in (0, 100, 200):
            file.write("\n\n")
            np.savetxt(file, nested + np.array([0, 0, centre]))
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises((ValueError, UserWarning), match=r"fit\.txt|ROOT\.txt"),
    ):
        jaxkde.read("fitpost_separate.dat")


def test_a_polychord_cluster_is_weighted_and_noted(nested):
    Path("clusters").mkdir()
    Path("fit.paramnames").write_text("x\n")
    np.savetxt("clusters/fit_2.txt", nested * [0.2 / nested[:, 0].max(), 1, 1])
    with pytest.warns(jaxkde.JaxKDEWarning, match="one cluster"):
        assert sd(jaxkde.read("clusters/fit_2.txt"), "x") == approx(2, rel=0.02)


def test_fortran_exponents_without_an_e(nested):
    rows = [f"{w:.8E} {cost:.8E} {x:.8E}" for w, cost, x in nested]
    Path("fit.txt").write_text(
        "\n".join(["0.250000000000000000-101 0.9E+03 0.6E+02", *rows]) + "\n"
    )
    Path("fit.paramnames").write_text("x\n")
    assert jaxkde.read("fit").weights[0][0] == approx(0.25e-101, rel=1e-6, abs=0)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_anesthetics_own_files(nested, suffix):
    anesthetic = pytest.importorskip("anesthetic")
    samples = anesthetic.NestedSamples(
        nested[:, 2:], columns=["x"], logL=-nested[:, 1] / 2, logL_birth=180, labels={"x": "$x_1$"}
    )
    getattr(samples, f"to_{suffix}")(f"run.{suffix}")
    run = read(f"run.{suffix}")
    assert run.independent and "nlive" not in run and sd(run, "x") == approx(2, rel=0.05)
    flat = pd.DataFrame(
        {"x": nested[:, 2], "logL": -nested[:, 1], "logL_birth": -1e3, "nlive": 180}
    )
    assert quiet(jaxkde.kde, flat)["x"].zeta == 1


@pytest.mark.parametrize("extension", ["json", "hdf5"])
def test_bilbys_own_files(rng, extension):
    bilby = pytest.importorskip("bilby")
    prior = bilby.core.prior
    priors = prior.PriorDict(
        {
            "a": prior.SymmetricLogUniform(0.01, 3),
            "phi": prior.Uniform(0, 6, boundary="periodic"),
            "rate": prior.FermiDirac(1, mu=2),
        }
    )
    a = 10 ** rng.uniform(-2, 0.4, 300) * rng.choice([-1, 1], 300)
    posterior = pd.DataFrame({"a": a, "phi": 6 * rng.random(300), "rate": rng.random(300)})
    bilby.result.Result(
        "fit", ".", "nessai", list(priors), priors=priors, posterior=posterior
    ).save_to_file(extension=extension)
    run = read(f"fit_result.{extension}")
    assert run["a"][0] == approx(a) and run.independent and run.period == {"phi": (0, 6)}
    assert run.bounds["a"] == (-3, 3) and run.bounds["rate"][0] == 0


def test_other_hdf5_files_are_not_taken_for_bilbys():
    with h5py.File("other.h5", "w") as file:
        file["table"] = np.arange(6.0)
    with pytest.raises(ValueError, match=r"other\.h5"):
        jaxkde.read("other.h5")


def test_cobaya_in_a_folder_of_its_own_with_default_limits(rng):
    rows = np.c_[np.ones(80), rng.random(80), rng.uniform(0.3, 1, (80, 2))]
    np.savetxt("2.txt", rows, header="weight minuslogpost u v")
    Path("updated.yaml").write_text("params:\n  u: {prior: {max: 7}}\n  v: {prior: {min: 0.2}}\n")
    assert jaxkde.read("2.txt").bounds == {"u": (0, 7), "v": (0.2, 1)}


def test_montepythons_order_of_columns_and_its_marks(rng):
    kinds = {"last": "derived_lkl", "H0": "cosmo", "middle": "derived"}
    Path("log.param").write_text(
        "".join(
            f"data.parameters['{k}'] = [0, None, None, {int(v == 'cosmo')}, 1, '{v}']\n"
            for k, v in kinds.items()
        )
    )
    x = rng.normal(size=400) + 9 * (np.arange(400) < 150)
    rows = [f"1 {v * v:.5g}\t{v:.5e}\t{v + 50:.5e}\t{v + 900:.5e}\t\n" for v in x]
    rows.insert(150, "# After 150 accepted steps: update proposal \n")
    Path("2025-03-02_400__1.txt").write_text("".join(rows))
    with pytest.warns(jaxkde.JaxKDEWarning, match="150"):
        run = jaxkde.read("2025-03-02_400__1.txt")
    assert run["middle"][0] - run["H0"][0] == approx([50] * 400, abs=0.01)


def test_an_arviz_file_keeps_its_dates_and_divergences(rng):
    months = np.array(["1999-05-01", "1999-06-01"], "datetime64[ns]")
    diverging = rng.random((3, 40)) < 0.2
    groups = {
        "posterior": xr.Dataset(
            {"v": (("chain", "draw", "month"), rng.random((3, 40, 2)))}, {"month": months}
        ),
        "sample_stats": xr.Dataset({"diverging": (("draw", "chain"), diverging.T)}),
    }
    xr.DataTree.from_dict(groups).to_netcdf("fit.nc", engine="h5netcdf")
    run = jaxkde.read("fit.nc")
    assert run.coords["v"][0][1].startswith("1999-06-01")
    assert np.array_equal(run.divergent, diverging)
