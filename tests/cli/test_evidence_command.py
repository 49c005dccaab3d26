"""`jaxkde evidence`, on files that the samplers themselves wrote."""

import json

import numpy as np
import pytest
from helpers import approx

from jaxkde._cli import main

COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])
# The likelihood below has no constant, and the prior is flat on a box of side 20.
LOG_Z = np.log(2 * np.pi * np.linalg.det(COVARIANCE) ** 0.5 / 20**2)


def log_likelihood(a, b):
    return -np.array([a, b]) @ np.linalg.solve(COVARIANCE, [a, b]) / 2


def evidence(capsys, *arguments):
    capsys.readouterr()
    assert main(["evidence", *map(str, arguments), "--json"]) == 0
    printed = capsys.readouterr()
    return json.loads(printed.out), printed.err


@pytest.mark.slow
def test_a_run_of_cobayas(tmp_path, capsys):
    import cobaya

    box = {"prior": {"min": -10, "max": 10}, "ref": 0.1, "proposal": 1.5}
    cobaya.run(
        {
            "likelihood": {"normal": log_likelihood},
            "params": {"a": box, "b": box, "total": {"derived": "lambda a, b: a + b"}},
            "sampler": {"mcmc": {"max_samples": 6000, "Rminus1_stop": 0, "seed": 1}},
            "output": str(tmp_path / "run"),
        },
        no_mpi=True,
    )
    (row,), notes = evidence(capsys, tmp_path / "run", "--burn-in", 0.1)
    assert row["log_z"] == approx(LOG_Z, abs=0.06) and row["status"] == []
    assert "may leave out its constants" in notes


@pytest.mark.slow
def test_runs_of_emcees(tmp_path, capsys, rng):
    import emcee

    def log_posterior(x, low):
        is_inside = low < x[0] < 10 and abs(x[1]) < 10
        return log_likelihood(*x) - np.log(20 * (10 - low)) if is_inside else -np.inf

    paths = [tmp_path / "whole.h5", tmp_path / "half.h5"]
    for path, low in zip(paths, (-10, 0), strict=True):
        kept = emcee.backends.HDFBackend(path)
        sampler = emcee.EnsembleSampler(32, 2, log_posterior, args=[low], backend=kept)
        sampler.random_state = np.random.RandomState(1).get_state()
        sampler.run_mcmc(rng.uniform(0.1, 1, (32, 2)), 1200)

    rows, notes = evidence(capsys, paths[0], "--burn-in", 200)
    assert rows[0]["log_z"] == approx(LOG_Z, abs=0.06) and rows[0]["status"] == []
    assert "a flat prior that adds 0" in notes
    # Half of the prior holds half of the likelihood, so the evidence is the same.
    rows, _ = evidence(capsys, paths[1], "--burn-in", 200, "--bounds", "walkers[0]=0:")
    assert rows[0]["log_z"] == approx(LOG_Z, abs=0.06)


@pytest.mark.slow
def test_models_are_ranked_and_files_without_values_are_refused(tmp_path, capsys, rng):
    def write(name, columns, log_z):
        x = rng.normal(size=(4000, len(columns)))
        minus = (x**2 + np.log(2 * np.pi)).sum(axis=1) / 2 - log_z
        header = f"weight minuslogpost {' '.join(columns)} chi2"
        np.savetxt(tmp_path / name, np.c_[np.ones(4000), minus, x, 2 * minus], header=header)
        return tmp_path / name

    first, second = write("one.1.txt", "ab", -7), write("two.1.txt", "ac", -5)
    rows, _ = evidence(capsys, first, "--with", second, "--bounds", "c=-50:")
    assert [row["name"] for row in rows] == [str(second), str(first)]
    assert rows[1]["log_bayes_factor"] == approx(-2, abs=0.06)

    np.savetxt(
        tmp_path / "stan.csv",
        rng.normal(size=(99, 2)),
        header="lp__,mu",
        comments="",
        delimiter=",",
    )
    assert main(["evidence", str(tmp_path / "stan.csv")]) == 1
    assert "holds no log of prior times likelihood" in capsys.readouterr().err
