"""`save` and `load`."""

import json
import os
import subprocess
import sys
import tracemalloc
from collections import namedtuple
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import SHAPE, approx

import jaxkde

KEPT = Path(__file__).parents[1] / "released" / "format1"
Position = namedtuple("Position", "loc scale")


def assert_same(ours, theirs):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert type(a) is type(b) and a.dtype == b.dtype
        np.testing.assert_array_equal(a, b)


def test_version_1_opens_for_good(tmp_path):
    """Never write this file again: a new format gets a new file beside it."""
    kept, expected = (
        jaxkde.load(KEPT / "version1.npz"),
        json.loads((KEPT / "version1.json").read_text()),
    )
    found = {
        "density": kept["density"].pdf(0.5),
        "pair": kept["pairs"]["b", "a"].pdf(0.5, 0.2),
        "joint": kept["joint"].logpdf({"a": 0.2, "b": 0.5}),
        "stream": kept["stream"].kde(bandwidth="msjse")["a"].pdf(0.0),
        "selection": kept["others"][0].h,
    }
    assert found.keys() == expected.keys()
    assert np.array(list(found.values())) == approx(list(expected.values()), rel=1e-3)
    assert kept["others"][1].lengths == [20, 10] and "$a$" not in kept["others"][2].to_latex()

    results = {name: kept[name] for name in ("density", "pairs", "joint", "stream")}
    jaxkde.save(tmp_path / "again", results | {"pair": (kept["pairs"]["a", "b"], None)})
    again = jaxkde.load(tmp_path / "again")
    assert_same(again.pop("pair"), (kept["pairs"]["a", "b"], None))
    assert_same(again, results)


@pytest.mark.slow
def test_a_stream_goes_on_in_a_new_process(tmp_path, rng):
    draws = Position(rng.normal(size=SHAPE), rng.gamma(0.3, size=SHAPE))
    first, second = (
        Position(*(a[:, part] for a in draws)) for part in (slice(500), slice(500, None))
    )
    stream = jaxkde.Stream.from_warmup(draws, bounds={"scale": (0, None)}).extend(first)
    jaxkde.save(tmp_path / "run.npz", (stream, second))
    script = (
        "import jaxkde; s, more = jaxkde.load('run.npz'); jaxkde.save('run.npz', s.extend(more))"
    )
    subprocess.check_call([sys.executable, "-c", script], cwd=tmp_path)
    resumed, unbroken = jaxkde.load(tmp_path / "run.npz"), stream.extend(second)
    assert_same(jax.tree.leaves(resumed), jax.tree.leaves(unbroken))
    assert resumed.extend(first).count.tolist() == [1500] * 4  # by the user's own class


def test_damage_and_newer_versions_get_a_clear_error(tmp_path, rng):
    path = tmp_path / "a.npz"
    jaxkde.save(path, jaxkde.kde(rng.normal(size=SHAPE)))
    whole, members = path.read_bytes(), dict(np.load(path))
    with pytest.raises(ValueError, match=r"jaxkde\.load"):
        jaxkde.read(path)
    middle = len(whole) // 3
    for content in (whole[:-30], b"", whole[:middle] + bytes(40) + whole[middle + 40 :]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"a\.npz: is .*damaged"):
            jaxkde.load(path)
    changes = {
        "upgrade jaxkde": {"jaxkde_format_version": 6},
        "damaged": {"array_0": np.array([{}])},
        "64-bit": {"array_0": np.zeros(())},
    }
    for message, change in changes.items():
        np.savez(path, **members | change)
        with pytest.raises(ValueError, match=message):
            jaxkde.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "a.npz"
    jaxkde.save(path, [1.5])
    with pytest.raises(TypeError, match="cannot be saved"):
        jaxkde.save(path, object())

    def full_disk(file, **members):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="No space"):
        jaxkde.save(path, [2.5])
    assert jaxkde.load(path) == [1.5] and list(tmp_path.iterdir()) == [path]


def rewritten(path, **members):
    np.savez_compressed(path, **dict(np.load(path)) | members)


def description(node):
    return np.frombuffer(json.dumps(node).encode(), np.uint8)


def test_an_array_that_is_named_often_is_read_once(tmp_path):
    jaxkde.save(path := tmp_path / "a.npz", np.arange(1000.0))
    rewritten(path, description=description({"list": [{"numpy": 0}] * 500}))
    assert len(set(map(id, jaxkde.load(path)))) == 1


def test_an_oversized_file_is_refused_before_it_is_held(tmp_path):
    jaxkde.save(path := tmp_path / "a.npz", np.zeros(3))
    rewritten(path, array_0=np.zeros(2**27, np.uint8))
    tracemalloc.start()
    with pytest.raises(ValueError, match="limits=False"):
        jaxkde.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22 and jaxkde.load(path, limits=False).size == 2**27


def test_an_array_of_the_wrong_shape_is_refused(rng, tmp_path):
    jaxkde.save(path := tmp_path / "a.npz", jaxkde.kde(rng.normal(size=SHAPE)))
    whole = dict(np.load(path))
    for name in (name for name in whole if name.startswith("array") and whole[name].ndim):
        np.savez(path, **whole | {name: whole[name][: len(whole[name]) // 2]})
        with pytest.raises(ValueError, match="shape"):
            jaxkde.load(path)


def test_numpys_strings_are_names_and_permissions_are_kept(rng, tmp_path):
    run = jaxkde.Run(dict(zip(np.array(["p", "q"]), rng.normal(size=(2, 2, 9)), strict=True)))
    (path := tmp_path / "a.npz").touch(0o640)
    jaxkde.save(path, run)
    assert list(jaxkde.load(path)) == ["p", "q"] and path.stat().st_mode & 0o777 == 0o640
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises((OSError, ValueError), match="pipe"):
        jaxkde.save(pipe, run)
    assert pipe.is_fifo()


def test_a_saved_run_is_replaced_only_by_another(tmp_path):
    path = tmp_path / "run.npz"
    for value in 1, 2:
        jaxkde.save(path, jaxkde.Run({"x": np.full((2, 5), value)}))
    with pytest.raises(ValueError, match="holds draws"):
        jaxkde.save(path, {"a number": 3})
    assert (jaxkde.load(path)["x"] == 2).all()
