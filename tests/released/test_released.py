"""What earlier releases stored still loads, with the values that it held then."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import approx, quiet_kde
from scipy import stats

import jaxkde

FOLDER = Path(__file__).parent / "format0"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def old(name):
    return jaxkde.load_pickle(FOLDER / f"{name}.pickle")


def test_results_keep_their_values():
    density = old("density")
    assert isinstance(density, jaxkde.Density)
    assert old("selection").h == EXPECTED["selection.h"]
    assert density.pdf(0.5) == approx(EXPECTED["density.pdf(0.5)"], rel=1e-5)
    assert density.quantile(0.9) == approx(EXPECTED["density.quantile(0.9)"], rel=1e-5)
    assert old("angle").pdf(350) == approx(EXPECTED["angle.pdf(350)"], rel=1e-5)
    x, y = np.asarray(density.grid), np.asarray(density.values)
    assert density.mean() == approx(np.trapezoid(x * y, x), rel=1e-3)
    assert len(jaxkde.summary(density).rows) == 2


def test_a_run_keeps_its_draws():
    run = old("run")
    assert run.lengths == EXPECTED["run.lengths"]
    assert run.burn_in(100).lengths == [500, 500]
    assert quiet_kde(run, bandwidth=0.3)["a"].mean() == approx(run["a"].mean(), abs=0.01)


@pytest.mark.slow
def test_a_stream_keeps_its_draws_and_takes_more(rng):
    stream = old("stream")
    assert stream.count.tolist() == EXPECTED["stream.count"]
    height = stream.kde(bandwidth=0.3).pdf(0)
    assert height == approx(EXPECTED["stream.kde(bandwidth=0.3).pdf(0)"], rel=1e-5)
    longer = stream.extend(rng.normal(size=(2, 4000))).merge(stream)
    assert longer.count.tolist() == [4500, 4500, 500, 500]
    assert longer.kde().pdf(0) == approx(0.399, rel=0.04)
    again = pickle.loads(pickle.dumps(longer))
    assert again.kde().pdf(0) == longer.kde().pdf(0)


@pytest.mark.slow
def test_a_new_pickle_names_no_private_module_and_loads_before_any_import(tmp_path):
    results = jaxkde.load(FOLDER.with_name("format4_release") / "results.npz")
    written = pickle.dumps(results | {"status": jaxkde.Status.LOW_ESS, "old": old("run")})
    assert b"jaxkde." not in written
    (tmp_path / "new").write_bytes(written)
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['old'].lengths)"
    assert (
        subprocess.check_output([sys.executable, "-c", script, tmp_path / "new"]).strip()
        == b"[600, 600]"
    )
    expected = json.loads((FOLDER.with_name("format4_release") / "expected.json").read_text())
    for expression, value in expected.items():
        assert eval(expression, {"np": np}, pickle.loads(written)) == approx(value, rel=1e-4)


@pytest.mark.parametrize("name", ["results.npz", "results.pickle"])
@pytest.mark.parametrize(
    "folder", ["format1", "format2_release", "format3_release", "format4_release"]
)
@pytest.mark.slow
def test_every_kind_of_result_keeps_its_values(folder, name, tmp_path):
    path = FOLDER.with_name(folder) / name
    results = jaxkde.load(path) if name.endswith("npz") else jaxkde.load_pickle(path)
    jaxkde.save(tmp_path / "again.npz", results)
    for kept in (results, jaxkde.load(tmp_path / "again.npz")):
        for expression, value in json.loads(path.with_name("expected.json").read_text()).items():
            assert eval(expression, {"np": np}, kept) == approx(value, rel=1e-4), expression
        assert kept["stream"].kde().pdf(0.0) == approx(0.399, rel=0.1)


def test_a_saved_file_names_no_module(tmp_path):
    jaxkde.save(tmp_path / "a.npz", jaxkde.load(FOLDER.with_name("format1") / "results.npz"))
    assert b"jaxkde" not in np.load(tmp_path / "a.npz")["description"].tobytes()


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_what_each_format_added_keeps_its_values(version):
    """Format 2 has a joint density of each constraint, and fails if NumPyro changes a bijection."""
    folder = FOLDER.with_name(f"format{version}")
    kept = jaxkde.load(folder / "results.npz")
    for expression, value in json.loads((folder / "expected.json").read_text()).items():
        assert np.asarray(eval(expression, {"np": np}, kept)) == approx(value, 1e-4, 1e-5), (
            expression
        )


@pytest.mark.parametrize(
    "name",
    [
        "tables Table",
        "verdict ComparisonTable",
        "bayes_factor Ratio",
        "rounding Quote",
        "storage load",
        "distributions DensityDistribution",
    ],
)
def test_what_was_pickled_from_a_module_that_has_moved_is_found(name, tmp_path):
    module, member = name.split()
    (tmp_path / "old").write_text(f"cjaxkde._output.{module}\n{member}\n.")
    assert jaxkde.load_pickle(tmp_path / "old").__name__ == member


@pytest.mark.parametrize("folder", ["format3_release", "format4_release"])
def test_a_pickled_gaussian_kde_is_still_its_sum_of_kernels(folder):
    path = FOLDER.with_name(folder) / "gaussian_kde.pickle"
    kept, _ = jaxkde.load_pickle(path)
    data, point = np.asarray(kept.dataset, float), np.full(kept.d, 0.3)
    twin = stats.gaussian_kde(data, float(kept.factor), np.asarray(kept.weights, float))
    assert kept.pdf(point) == approx(twin.pdf(point), rel=1e-4)
