import csv
import json

import numpy as np
import pytest
from helpers import SHAPE, approx

from jaxkde._cli import device, main
from jaxkde._cli import options as output


@pytest.fixture
def folder(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    for chain in range(SHAPE[0]):
        z, drift = rng.normal(size=SHAPE[1]), 40 * np.exp(-np.arange(SHAPE[1]) / 20)
        columns = np.c_[z, z, np.abs(z), z + drift, np.ones_like(z), np.nan * z]
        header = "lp__,a.1,a.2,drift,one,=1+1"
        np.savetxt(f"out{chain}.csv", columns, delimiter=",", header=header, comments="")
    return tmp_path


def fit(capsys, *arguments):
    assert main(["fit", *map(str, arguments), "--json"]) == 0
    printed = capsys.readouterr()
    return {
        row["name"]: row for row in json.loads(printed.out, parse_constant=pytest.fail)
    }, printed.err


def test_json_has_a_row_for_each_scalar(folder, capsys):
    rows, notes = fit(capsys, "out*.csv")
    assert list(rows) == ["a[1]", "a[2]", "drift", "one", "=1+1"]
    assert (rows["a[1]"]["chains"], rows["a[1]"]["draws"], rows["a[1]"]["status"]) == (4, 4000, [])
    assert rows["=1+1"]["h"] is None
    assert "DRIFTING" in rows["drift"]["status"] and "--burn-in" in notes


def test_options_reach_the_estimate(folder, capsys):
    rows, notes = fit(
        capsys, "out*.csv", "--var", "drift", "a.2", "--burn-in", 0.2, "--bounds", "a[2]=0:"
    )
    assert [(name, row["draws"]) for name, row in rows.items()] == [("drift", 3200), ("a[2]", 3200)]
    assert rows["a[2]"]["hdi_low"] == 0 and not notes


def test_table_curves_and_plot(folder, capsys):
    assert main(["fit", "out*.csv", "--curves", "curves.csv", "--plot", "plot.png"]) == 0
    assert "CONSTANT" in capsys.readouterr().out
    with open("curves.csv") as file:
        x, y = np.array([r[1:3] for r in csv.reader(file) if r[0] == "a[1]"], float).T
    assert np.interp(0, x, y) == approx(0.399, rel=0.05)
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_csv_is_whole_or_absent_and_its_names_stay_text(tmp_path):
    path = tmp_path / "out.csv"
    output.write_csv(str(path), ["name", "x"], [("=1+1", -1.0), ("@a", 2), ("1e5", 3), ("mu", 4)])
    written = path.read_text()
    assert written.split() == ["name,x", "'=1+1,-1.0", "'@a,2", "'1e5,3", "mu,4"]
    with pytest.raises(ZeroDivisionError):
        output.write_csv(str(path), ["x"], ([1 / n] for n in (1, 0)))
    assert path.read_text() == written and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "absent.csv: No such file"),
        ("out0.csv --var b", "--var names 'b'"),
        ("out0.csv --bandwidth best", "must be one of"),
        ("out0.csv --bounds a=1", "NAME=LOW:HIGH"),
        ("out0.csv --bounds a=1:0", "low < high"),
        ("out0.csv --burn-in 5000", "leaves no draws"),
        ("out0.csv --curves ./out0.csv", "is an input"),
        ("out0.csv --plot nowhere/a.png", "folder that exists"),
        ("out0.csv --plot a.doc", "picture format"),
    ],
)
def test_a_mistake_is_one_line(folder, capsys, arguments, message):
    assert main(["fit", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_real_stan_run(sampler_output, capsys):
    rows, _ = fit(capsys, sampler_output / "cmdstan/stan/bern?.csv", "--bandwidth", "msjse")
    assert (rows["theta"]["chains"], rows["theta"]["draws"]) == (4, 4000)
    assert rows["theta"]["h"] == approx(0.024, rel=0.05)


def test_real_chains_in_different_modes(sampler_output, capsys):
    rows, _ = fit(capsys, sampler_output / "cmdstan/cmdstan/mix_output.?.csv", "--var", "mu")
    assert all("NOT_MIXED" in row["status"] for row in rows.values())


@pytest.mark.slow
def test_demo(folder, capsys):
    assert main(["demo"]) == 0
    (row,) = (line.split() for line in capsys.readouterr().out.splitlines() if line[:4] == "SJse")
    assert float(row[4]) < float(row[2])
    assert (folder / "jaxkde-demo.png").exists()


def test_found_bounds_and_named_weights(folder, capsys, rng):
    rows, notes = fit(capsys, "out*.csv", "--var", "a", "--bounds", "auto")
    assert rows["a[2]"]["hdi_low"] == 0 and not notes
    x = rng.normal(0, 2, 4000)
    np.savetxt("w.csv", np.c_[x, x**2 / 8 - 2 * (x - 1) ** 2], header="x lw", comments="")
    rows, _ = fit(capsys, "w.csv", "--log-weights", "lw", "--independent")
    assert [(row["hdi_low"], row["hdi_high"]) for row in rows.values()] == approx(
        [(0.18, 1.82)], abs=0.05
    )


def test_corner_and_table(folder, capsys):
    fit(
        capsys,
        "out*.csv",
        "--var",
        "a",
        "one",
        "--bounds",
        "a[2]=0:",
        "--corner",
        "c.png",
        "--table",
        "t.tex",
    )
    assert (folder / "c.png").read_bytes().startswith(b"\x89PNG")
    assert "a{[}2{]} & $< 1." in (folder / "t.tex").read_text()


@pytest.mark.slow
def test_the_device_check_passes_and_can_fail(capsys, monkeypatch):
    assert main(["device", "--quick"]) == 0
    assert "The results agree" in capsys.readouterr().out
    assert main(["device", "kdee"]) == 1
    assert "choose from kde," in capsys.readouterr().err
    answers = iter(device.Timing(np.full(1, value), 2.0, 1.0) for value in (1, 1.1))
    monkeypatch.setattr(device, "_run_on", lambda *_: next(answers))
    assert main(["device", "--quick"]) == 1
    assert "disagree on: selectors" in capsys.readouterr().err


def test_compare_gives_its_verdict_as_the_exit_status(rng, tmp_path, capsys):
    def run(name, shift):
        paths = [str(tmp_path / f"{name}{chain}.csv") for chain in range(4)]
        for path in paths:
            values = rng.normal([0, shift], size=(1000, 2))
            np.savetxt(path, values, delimiter=",", header="mu,tau", comments="")
        return paths

    first, picture = run("a", 0), tmp_path / "c.png"
    assert main(["compare", *first, "--with", *run("b", 0)]) == 0
    assert "The runs agree" in capsys.readouterr().out
    moved = run("c", 0.3)
    assert main(["compare", *first, "--with", *moved, "--json", "--plot", str(picture)]) == 3
    assert json.loads(capsys.readouterr().out)[0]["name"] == "tau" and picture.stat().st_size
    assert main(["compare", *first, "--with", *moved, "--var", "mu"]) == 0
