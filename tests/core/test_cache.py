"""The cache of compiled programs never changes an answer, and never raises."""

import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

import jaxkde
from jaxkde._cli import main
from jaxkde._core import cache
from jaxkde._core.numerics import kish_size
from jaxkde._core.stages import stage

COUNTING = """
import json, warnings, jax, numpy as np, jaxkde
warnings.simplefilter("ignore")
compiled = []
def record(event, seconds, fun_name="", **_):
    compiled.extend([fun_name] * event.endswith("backend_compile_duration"))
jax.monitoring.register_event_duration_secs_listener(record)
z = np.random.default_rng(0).normal(size=(4, 1000, 4))
draws, bounds = {"a": z[..., 0], "b": abs(z[..., 1]), "c": z[..., 2:]}, {"b": (0, None)}
"""
# One small stage. JAX compiles some reshaping round it, which is not counted.
SMALL = """
answer = jaxkde.autocorr_time(z[..., 0])
compiled = ["draw_times" for name in compiled if "draw_times" in name]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXKDE_CACHE_DIR", str(tmp_path / "programs"))
    # JAX's own cache would serve these programs, and they would then not be kept in ours.
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield tmp_path / "programs"
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()
    cache._installation.cache_clear()


@pytest.fixture
def compiles(monkeypatch):
    """Whether a stage, made anew as in another process, compiles; its answer is checked too."""
    calls, compile_now = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda *a: calls.append(1) or compile_now(*a)
    )

    def run():
        calls.clear()
        size = stage()(kish_size)(np.float64(1 + 2**-30), np.float64(0.25), np.float64(0))
        assert size == (4 * (1 + 2**-30) ** 2 if jax.config.jax_enable_x64 else 4)
        return bool(calls)

    return run


def start(code, **options):
    script = f"{COUNTING}\n{code}\nprint(json.dumps([np.asarray(answer).tolist(), compiled]))"
    return subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, **options)


def finished(process):
    printed = process.communicate()[0]
    assert process.returncode == 0
    return json.loads(printed)


def test_a_loaded_programs_result_can_be_a_loops_carry(folder):
    for _ in ("compiled", "loaded"):
        size = stage()(kish_size)(*np.ones((3, 2), np.float32))
        assert jax.lax.fori_loop(0, 2, lambda i, _: np.full(2, 3, np.float32), size)[0] == 3
        assert jax.typeof(size) == jax.typeof(np.ones(2, np.float32))
    assert len(list(folder.iterdir())) == 1


def test_a_program_is_kept_in_private_and_for_one_precision(folder, compiles):
    assert compiles() and not compiles()
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]
    with jax.enable_x64():
        assert compiles() and not compiles()
    assert not compiles()


def test_a_damaged_entry_is_replaced(folder, compiles):
    compiles()
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    for content in (b"", whole[:-9], whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]):
        path.write_bytes(content)
        assert compiles() and not compiles()
    cache.write_entry(path.stem, b"a sound entry, but no program")
    assert compiles() and not compiles()


def test_a_program_that_loads_and_does_not_run_is_replaced(folder, compiles, monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: a kernel")

    compiles()
    with monkeypatch.context() as patch:
        patch.setattr(serialize_executable, "deserialize_and_load", lambda *_, **__: broken)
        assert compiles()
    assert not compiles()


def test_the_number_of_host_devices_is_no_part_of_a_name(folder, compiles, monkeypatch):
    compiles()
    monkeypatch.setenv(
        "XLA_FLAGS", f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    )
    cache._installation.cache_clear()
    assert not compiles()


def test_points_of_a_new_length_compile_nothing(rng, monkeypatch):
    density = jaxkde.kde(rng.normal(size=(4, 1000)))

    def read(length):
        x = np.linspace(0.1, 0.9, length)
        return [*map(np.asarray, (density.pdf(x), density.quantile(x), density.band(x)[1]))]

    expected = np.array(read(301))[:, [0, -1]]
    monkeypatch.setattr(jax.stages.Lowered, "compile", None)
    assert np.array(read(310))[:, [0, -1]] == pytest.approx(expected)


@pytest.mark.slow
def test_either_precision_can_follow_the_other_at_the_level_that_ships(monkeypatch):
    monkeypatch.setenv("JAXKDE_CACHE_DIR", "")
    monkeypatch.delenv("XLA_FLAGS")
    code = """
answer = []
for precise in (False, True, False):
    with jax.enable_x64(precise):
        answer += [jaxkde.kde(z[..., 0]).pdf(0.0), jaxkde.compare(z[..., 0], z[..., 1]).overlap]
"""
    assert finished(start(code))[0] == pytest.approx([0.4, 0.99] * 3, abs=0.02)


def test_what_others_could_have_written_is_not_read(folder, compiles, monkeypatch):
    compiles()
    (path,) = folder.iterdir()
    path.chmod(0o666)
    assert compiles() and not compiles()
    folder.chmod(0o775)
    written = path.stat().st_mtime_ns
    assert compiles() and path.stat().st_mtime_ns == written
    folder.chmod(0o700)
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert compiles()


def test_a_folder_that_cannot_be_made_or_is_switched_off(tmp_path, compiles, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name in (str(tmp_path / "file" / "programs"), ""):
        monkeypatch.setenv("JAXKDE_CACHE_DIR", name)
        assert compiles() and compiles()
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_a_full_disk_leaves_nothing_behind(folder, compiles, monkeypatch):
    def full(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert compiles() and compiles() and list(folder.iterdir()) == []


def test_another_jax_or_other_flags_miss(folder, compiles, monkeypatch):
    compiles()
    for change in (
        lambda: monkeypatch.setattr(jax, "__version__", "9.9"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false"),
        lambda: monkeypatch.setattr(cache, "_processor", lambda: ["sse2"]),
    ):
        change()
        cache._installation.cache_clear()
        assert compiles() and not compiles()


def test_source_that_changed_after_import_is_not_kept(folder, compiles, monkeypatch):
    monkeypatch.setattr(cache, "_IMPORTED_AT", 0)
    cache._installation.cache_clear()
    assert compiles() and compiles() and cache.cache_entries() == {}


def test_the_size_is_bounded_and_other_files_are_spared(folder, monkeypatch, capsys):
    monkeypatch.setattr(cache, "_MOST_BYTES", 3500)
    for age, letter in enumerate("abcd"):
        cache.write_entry(letter * 64, bytes(1000))
        os.utime(folder / f"{letter * 64}.program", (age, age))
        cache.read_entry("a" * 64)
    assert sorted(path.name[0] for path in folder.iterdir()) == ["a", "c", "d"]
    (folder / "thesis.program").write_text("mine")
    assert main(["cache"]) == 0 and "3 programs" in capsys.readouterr().out
    assert main(["cache", "--clear"]) == 0
    assert [path.name for path in folder.iterdir()] == ["thesis.program"]


def test_the_usual_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXKDE_CACHE_DIR")
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    assert cache.cache_folder() in (None, tmp_path / ".cache/jaxkde")
    monkeypatch.delenv("XDG_CACHE_HOME")
    assert cache.cache_folder() == tmp_path / ".cache/jaxkde"
    subprocess.check_call([sys.executable, "-c", "import jaxkde"], cwd=tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_several_processes_at_once_and_an_edit_to_the_source(folder, tmp_path):
    copy = tmp_path / "jaxkde"
    shutil.copytree(Path(jaxkde.__file__).parent, copy)
    together = [finished(process)[0] for process in [start(SMALL, cwd=tmp_path) for _ in range(3)]]
    assert [*together, finished(start(SMALL, cwd=tmp_path))] == [
        *together[:1] * 3,
        [together[0], []],
    ]
    source = copy / "_binning" / "dependence.py"
    source.write_text(source.read_text().replace('"""How far', '"""By how much'))
    assert finished(start(SMALL, cwd=tmp_path)) == [together[0], []]
    source.write_text(source.read_text().replace("TAU_FLOOR = 0.01", "TAU_FLOOR = 7.0"))
    assert finished(start(SMALL, cwd=tmp_path))[0] == 7 != together[0]


@pytest.mark.slow
def test_programs_from_jaxs_own_cache_are_never_kept(folder, monkeypatch):
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    expected = finished(start(SMALL))[0]
    shutil.rmtree(folder)
    assert finished(start(SMALL))[0] == expected and not list(folder.glob("*.program"))
    names = [path.name for path in folder.with_name("jax").glob("*draw_times*-cache")]
    assert len(names) == 1  # the second process found the first's entry, and added none


@pytest.mark.slow
def test_a_second_process_compiles_nothing(folder):
    code = """
densities = jaxkde.kde(draws, bounds=bounds)
jaxkde.plot.density(draws, bounds=bounds), jaxkde.plot.corner(draws, bounds=bounds)
jaxkde.summary(densities).to_latex(), densities["c"][1].hdr(), densities["a"].band(0.0)
pair, prior = jaxkde.pairs(draws)["a", "b"], jaxkde.joint(draws, bounds=bounds)
stream = jaxkde.Stream.from_warmup(z[..., 0]).extend(z[..., 0])
point = {"a": 0.0, "b": 1.0, "c": np.zeros(2)}
answer = [densities["b"].pdf(1.0), pair.pdf(0, 1), pair.level(0.5), prior.logpdf(point)]
answer += [jaxkde.select_bandwidth(z[..., 0], "mbcv").h, stream.kde().mode()]
"""
    expected = finished(start(code))[0]
    assert finished(start(code)) == [expected, []]


@pytest.mark.slow
def test_after_warm_up_nothing_compiles_and_during_it_nothing_twice(monkeypatch):
    monkeypatch.setenv("JAXKDE_CACHE_DIR", "")
    code = """
future = jaxkde.warm_up((4, 1000), pairs=True, bounds=bounds)
early = future.done()
jaxkde.kde(draws, bounds=bounds), future.result()
answer = [early, *(sum(name in each for each in compiled) for name in ("make_plan", "_smooth"))]
compiled.clear()
jaxkde.plot.density(draws, bounds=bounds), jaxkde.summary(draws), jaxkde.plot.corner(draws)
"""
    assert finished(start(code)) == [[0, 1, 1], []]


@pytest.mark.parametrize("pause", [0, 1.5])
@pytest.mark.slow
def test_leaving_python_during_warm_up_is_clean(folder, pause):
    script = f"import time, jaxkde; jaxkde.warm_up(pairs=True); time.sleep({pause}); exit(5)"
    left = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert (left.returncode, left.stderr) == (5, b"")
    assert (
        not list(folder.glob("*.part")) and len(cache.cache_entries()) < 9
    )  # the rest never began


def test_warm_up_names_a_mistake_at_once():
    for arguments, options in (
        ([(4, 1000, 3)], {}),
        ([], {"bandwidth": "best"}),
        ([], {"bound": 0}),
    ):
        with pytest.raises((ValueError, TypeError), match=r"shape|bandwidth|option"):
            jaxkde.warm_up(*arguments, **options)
