"""CosmoSIS's, emcee's and Turing's files; and that a sampler's file gives what its object does."""

import gzip
import lzma
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import approx, flags, quiet

import jaxkde
from jaxkde import Status
from jaxkde._cli import main
from jaxkde._files import source
from jaxkde._inputs.variables import as_run
from jaxkde._inputs.weights import UNWEIGHTED

NAMES = ["cosmology--omega_m", "COSMOLOGY--SIGMA_8"]
VALUES = "START_OF_VALUES_INI", "[cosmology]", "omega_m = -9 0.3 9", "h0 = 0.7", "END_OF_VALUES_INI"


@pytest.fixture
def cosmosis(tmp_path):
    def write(sampler, own, rows, *settings, last=(), name="chain.txt"):
        head = ["\t".join(NAMES + own.split()), f"sampler={sampler}", "n_varied=1", *settings]
        lines = [f"#{line}" for line in head] + [f"## {line}" for line in VALUES]
        lines += ["\t".join(map(str, row)) for row in rows] + [f"#{line}" for line in last]
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return write


def test_cosmosis_chains_have_names_and_bounds(cosmosis, rng, tmp_path):
    rows = rng.normal(size=(2, 300, 4))
    for index in 0, 1:
        cosmosis("metropolis", "prior post", rows[index], name=f"chain_{index + 1}.txt")
    with pytest.warns(jaxkde.JaxKDEWarning, match="own columns: prior, post"):
        run = jaxkde.read(tmp_path / "chain")
    assert list(run) == NAMES and run.bounds == {NAMES[0]: (-9, 9)} and not run.independent
    np.testing.assert_equal(run[NAMES[1]], rows[..., 1])


@pytest.mark.parametrize("sampler", ["emcee", "zeus", "kombine"])
def test_cosmosis_walkers_are_chains(cosmosis, rng, sampler):
    steps = rng.normal(size=(50, 12, 4))
    path = cosmosis(sampler, "prior post", steps.reshape(-1, 4)[:-5], "walkers=12")
    with pytest.warns(jaxkde.JaxKDEWarning, match="last 7 rows"):
        np.testing.assert_equal(jaxkde.read(path)[NAMES[0]], steps[:-1, :, 0].T)


@pytest.mark.parametrize(
    ("sampler", "own", "columns", "independent"),
    [
        ("polychord", "post weight", lambda w: (w, w / w.sum()), True),
        ("nautilus", "log_weight post", lambda w: (np.log(w) - 900, w), True),
        ("grid", "prior post", lambda w: (w, np.log(w) + 900), True),
        ("importance", "old_weight log_weight", lambda w: (w**0.3 / 1e3, 0.7 * np.log(w)), True),
        ("importance", "log_weight log_weight", lambda w: (2 * np.log(w), -np.log(w)), True),
        ("importance", "old_post log_weight", lambda w: (w, np.log(w)), False),
    ],
)
def test_cosmosis_weights(cosmosis, rng, sampler, own, columns, independent):
    x, weights = rng.normal(size=(200, 2)), rng.exponential(size=200)
    run = quiet(jaxkde.read, cosmosis(sampler, own, np.column_stack([x, *columns(weights)])))
    assert list(run) == NAMES and run.independent == independent
    assert run.weights[0] / run.weights.sum() == approx(weights / weights.sum(), rel=1e-9)


@pytest.mark.parametrize("last", [(), ("nsample=70", "log_z=-3.2")])
def test_only_the_last_stage_of_a_nested_cosmosis_run_counts(cosmosis, rng, last):
    stages = [np.c_[rng.normal(size=(n, 2)), rng.dirichlet(np.ones(n))] for n in (30, 50, 70)]
    with pytest.warns(jaxkde.JaxKDEWarning, match="first 80 rows"):
        run = jaxkde.read(cosmosis("multinest", "weight", np.vstack(stages), last=last))
    np.testing.assert_equal(run[NAMES[0]][0], stages[-1][:, 0])


def test_cosmosis_output_that_is_no_posterior(cosmosis, rng):
    rows = rng.normal(size=(40, 4))
    with pytest.raises(ValueError, match="best fit"):
        jaxkde.read(cosmosis("maxlike", "prior post", rows[:1]))
    with pytest.warns(jaxkde.JaxKDEWarning, match="draws of the prior"):
        jaxkde.read(cosmosis("apriori", "prior post", rows))


def ensemble(folder, steps=40, stop=None, **backend):
    import emcee

    backend = emcee.backends.HDFBackend(folder / "run.h5", **backend)
    sampler = emcee.EnsembleSampler(8, 2, lambda x: -x @ x / 2, backend=backend)
    start = np.random.default_rng(0).normal(size=(8, 2))
    for step, _ in enumerate(sampler.sample(start, iterations=steps), 1):
        if step == stop:
            break
    return sampler, folder / "run.h5"


def test_an_emcee_run_that_stopped_early(tmp_path):
    sampler, path = ensemble(tmp_path, 100, stop=30, name="fits/first")
    with pytest.warns(jaxkde.JaxKDEWarning, match="after 30 of 100 steps"):
        np.testing.assert_equal(jaxkde.read(path)["walkers"], sampler.get_chain().swapaxes(0, 1))
    ensemble(tmp_path, 5, name="second")
    with pytest.raises(ValueError, match="several emcee runs"):
        jaxkde.read(path)


def turing(folder):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"iteration": np.tile(np.arange(501, 561), 3), "chain": np.repeat([1, 2, 3], 60)}
        | {name: rng.normal(size=180) for name in ("s", "Z[1, 1]", "Z[2, 1]", "logjoint")}
        | {"numerical_error": np.arange(180) == 70, "step_size": 0.3}
    )
    frame.to_csv(folder / "run.csv", index=False)
    return frame, folder / "run.csv"


def test_turings_own_columns(tmp_path):
    with pytest.warns(jaxkde.JaxKDEWarning, match="logjoint, numerical_error, step_size"):
        run = jaxkde.read(turing(tmp_path)[1])
    assert list(run) == ["s", "Z[1, 1]", "Z[2, 1]"] and run.lengths == [60] * 3
    assert np.argwhere(run.divergent).tolist() == [[1, 10]]


def bilby_result(folder, extension="json", with_priors=True):
    import bilby
    from bilby.core import prior

    pair = prior.MultivariateGaussianDist(
        ["u", "v"], mus=[0, 0], covs=np.eye(2), bounds=[(-np.inf, 4), (-2, 2)]
    )
    priors = prior.ConditionalPriorDict(
        {
            "a": prior.Uniform(0, 3, "a", boundary="periodic", latex_label="$A$"),
            "b": prior.ConditionalUniform(condition_func=below_a, minimum=0, maximum=3, name="b"),
            "k": prior.DiscreteValues([0.0, 1.0], name="k"),
        }
        | {name: prior.MultivariateGaussian(pair, name) for name in "uv"}
    )
    priors["b"].rescale(0.5, a=2.0)
    posterior = pd.DataFrame(np.random.default_rng(0).random((100, 5)), columns=list("abkuv"))
    result = bilby.core.result.Result(
        label="r",
        outdir=str(folder),
        sampler="dynesty",
        search_parameter_keys=list(posterior),
        priors=priors if with_priors else None,
        posterior=posterior.assign(k=posterior["k"].round()),
    )
    result.save_to_file(extension=extension)
    return result, folder / f"r_result.{extension}"


def below_a(reference_params, a):
    return {"minimum": 0, "maximum": a}


def test_bilbys_joint_conditional_and_discrete_priors(tmp_path):
    run = jaxkde.read(bilby_result(tmp_path)[1])
    assert run.period == {"a": (0, 3)}
    assert run.bounds == {"b": (0, 3), "u": (None, 4), "v": (-2, 2)}
    assert not as_run(bilby_result(tmp_path, with_priors=False)[0], UNWEIGHTED)[0].bounds


def anesthetic_samples(folder, **options):
    import anesthetic

    rng = np.random.default_rng(0)
    samples = anesthetic.MCMCSamples(
        rng.normal(size=(90, 3)), weights=rng.integers(1, 5, 90), **options
    )
    samples.to_csv(folder / "run.csv")
    return samples, folder / "run.csv"


def getdist_samples(folder):
    import getdist

    rng = np.random.default_rng(0)
    samples = getdist.MCSamples(
        samples=rng.random((90, 2)),
        weights=rng.integers(1, 5, 90).astype(float),
        loglikes=rng.random(90),
        names=["a", "b"],
        labels=[r"\alpha", "b"],
        ranges={"a": (0, None)},
    )
    samples.saveAsText(str(folder / "run"))
    return samples, folder / "run"


def labelled(folder):
    import xarray

    values = np.random.default_rng(0).normal(size=(2, 50, 2))
    posterior = xarray.Dataset({"b": (("chain", "draw", "g"), values)}, {"g": ["x", "y"]})
    stats = xarray.Dataset({"diverging": (("chain", "draw"), values[..., 0] > 1)})
    tree = xarray.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})
    tree.to_netcdf(folder / "run.nc", engine="h5netcdf")
    return tree, folder / "run.nc"


def ultranest_sampler(folder):
    import ultranest

    np.random.seed(0)
    sampler = ultranest.ReactiveNestedSampler(
        ["a", "b"],
        lambda x: -(x**2).sum(axis=1),
        lambda u: 4 * u - 2,
        vectorized=True,
        log_dir=folder,
        resume="overwrite",
    )
    sampler.run(min_num_live_points=64, min_ess=50, show_status=False, viz_callback=False)
    return sampler, folder / "chains/weighted_post.txt"


@pytest.mark.parametrize(
    "make",
    [
        ensemble,
        turing,
        bilby_result,
        lambda folder: bilby_result(folder, "hdf5"),
        anesthetic_samples,
        lambda folder: anesthetic_samples(folder, columns=list("abc"), labels={"a": "$A$"}),
        getdist_samples,
        labelled,
        ultranest_sampler,
    ],
)
def test_a_samplers_object_and_its_file_give_the_same_run(make, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        sampler, path = make(tmp_path)
        in_memory, on_disk = as_run(sampler, UNWEIGHTED)[0], jaxkde.read(path)
    assert in_memory.keys() == on_disk.keys()
    for name in in_memory:
        np.testing.assert_allclose(on_disk[name], in_memory[name], rtol=1e-7)
    for field in "bounds", "period", "coords", "independent", "labels", "divergent":
        np.testing.assert_equal(getattr(on_disk, field), getattr(in_memory, field), field)
    assert (on_disk.weights is None) == (in_memory.weights is None)
    if on_disk.weights is not None:
        np.testing.assert_allclose(on_disk.weights, in_memory.weights, rtol=1e-7)


@pytest.mark.parametrize(("pack", "kind"), [(lzma.compress, "xz"), (gzip.compress, "gzip")])
def test_packed_files_have_the_same_limits(tmp_path, monkeypatch, pack, kind):
    path, packed = tmp_path / "run", pack(b"x,y\n" + b"1.5,2.5\n" * 100_000)
    path.write_bytes(packed)
    assert jaxkde.read(path)["y"].sum() == 250_000
    path.write_bytes(packed[:-30])
    with pytest.raises(ValueError, match="compressed data is damaged"):
        jaxkde.read(path)
    path.write_bytes(packed)
    monkeypatch.setattr(source, "HARMLESS_BYTES", 1000)
    with pytest.raises(ValueError, match="200 times"):
        jaxkde.read(path)


def test_a_column_of_nan_is_kept_and_flagged(tmp_path, rng):
    rows = np.c_[rng.normal(size=(1000, 2)), np.full(1000, np.nan)]
    np.savetxt(tmp_path / "t.csv", rows, delimiter=",", newline=",\n")
    run = jaxkde.read(tmp_path / "t.csv")
    assert len(run) == 3 and Status.NO_DRAWS in flags(quiet(jaxkde.kde, run)["column3"])


def test_no_note_asks_for_an_option_that_was_given(tmp_path, rng, capsys):
    rows = np.c_[rng.normal(size=1000), np.sort(rng.exponential(size=1000))]
    np.savetxt(tmp_path / "t.csv", rows, delimiter=",", header="x,depth", comments="")
    for given in [], ["--independent"]:
        main(["fit", str(tmp_path / "t.csv"), "--var", "x", *given])
        assert ("--independent" in capsys.readouterr().err) == (not given)
