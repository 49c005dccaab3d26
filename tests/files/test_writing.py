"""No output replaces a file of draws, and no two writers damage one file."""

import gzip
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxkde
from jaxkde._cli import main


@pytest.fixture
def chains(tmp_path, rng):
    paths = [tmp_path / f"output_{number}.csv" for number in (1, 2, 3)]
    for path in paths:
        np.savetxt(path, rng.normal(size=(1000, 2)), delimiter=",", header="a,b", comments="")
    return paths


@pytest.mark.parametrize("damage", [b"", b"1,2,3,4\n0.1,0.2\n"])
def test_an_option_that_takes_the_first_of_a_pattern_spares_that_chain(chains, capsys, damage):
    chains[0].write_bytes(before := chains[0].read_bytes() + damage)
    assert main(["fit", "--curves", *map(str, chains)]) == 1
    assert chains[0].read_bytes() == before and "holds draws" in capsys.readouterr().err


def test_our_own_outputs_are_replaced(chains, tmp_path):
    outputs = ["--curves", str(tmp_path / "curves.csv"), "--table", str(tmp_path / "table.md")]
    for _ in range(2):
        assert main(["fit", str(chains[0]), "--reference", "0", *outputs]) == 0


def test_the_output_that_is_named_twice_is_the_one_reported(chains, capsys):
    assert main(
        ["fit", str(chains[0]), "--plot", "a.png", "--corner", "b.png", "--forest", "b.png"]
    )
    assert "b.png is named for two" in capsys.readouterr().err


def test_save_spares_a_samplers_files(chains, tmp_path):
    np.savez(tmp_path / "draws.npz", x=np.zeros((4, 10)))
    for path in chains[0], tmp_path / "draws.npz":
        before = path.read_bytes()
        with pytest.raises(ValueError, match="holds draws"):
            jaxkde.save(path, jaxkde.Run({"x": np.zeros((4, 10))}))
        assert path.read_bytes() == before


def test_threads_that_save_to_one_path_leave_one_whole_result(tmp_path, rng):
    runs = [jaxkde.Run({name: rng.normal(size=(4, 1000, 5))}) for name in "ab"]
    with ThreadPoolExecutor(2) as pool:
        for _ in range(10):
            list(pool.map(jaxkde.save, [tmp_path / "a.npz"] * 2, runs))
            assert list(jaxkde.load(tmp_path / "a.npz")) in (["a"], ["b"])
    assert [path.name for path in tmp_path.iterdir()] == ["a.npz"]


@pytest.mark.parametrize(
    "content",
    [
        b"1,2\n3,4\n5,6\n",
        b"%Posterior draws\n0.1\n0.2\n",
        b"log mass sigma\n0.1 0.2\n",
        b"x\n0.5\n\0\0",
        gzip.compress(b"0.5\n" * 1000)[:-9],
        pickle.dumps(np.ones(3)),
    ],
)
def test_draws_that_cannot_be_read_are_spared_too(chains, tmp_path, content):
    (path := tmp_path / "kept.csv").write_bytes(content)
    assert main(["fit", str(chains[0]), "--curves", str(path)]) == 1
    with pytest.raises(ValueError, match="holds draws"):
        jaxkde.save(path, {})
    assert path.read_bytes() == content


@pytest.mark.filterwarnings("ignore::jaxkde.JaxKDEWarning")
@pytest.mark.parametrize(
    "start",
    [
        b"# comment\n" * 8000 + "é,b".encode("cp1252"),
        b"# caf\xe9\n" + "é,b".encode(),
        b"\xef\xbb\xbf# caf\xe9\n" + "é,b".encode(),
    ],
    ids=["late", "mixed", "marked"],
)
def test_the_header_decides_the_encoding(tmp_path, start):
    (path := tmp_path / "a.csv").write_bytes(start + b"\n0.5,0.25\n0.75,0.5\n")
    assert list(jaxkde.read(path)) == ["é", "b"]
