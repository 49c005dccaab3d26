"""Stages: what they compile, when, and what they do once JAX's unstable parts have gone."""

import copyreg
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxkde
from jaxkde._core import placement as context
from jaxkde._core import stages as programs
from jaxkde._core import stages as staging
from jaxkde._core.batching import in_parallel
from jaxkde._core.stages import compile_ahead, serialised, stage
from jaxkde._fitting.tasks import inputs_of


def counted(traces, **options):
    @stage(**options)
    def double(x):
        traces.append(x.dtype)
        return 2 * x

    return double


def test_only_the_compiler_option_that_is_refused_is_dropped(monkeypatch, caplog):
    usual = dict(staging._OPTIONS)
    caplog.set_level("WARNING", "jaxkde")
    monkeypatch.setattr(staging, "_OPTIONS", usual | {"xla_no_such_option": True})
    assert stage()(lambda x: x + 1)(1) == 2
    assert usual == staging._OPTIONS and "xla_no_such_option" in caplog.text


def test_a_compilation_that_failed_is_tried_again(monkeypatch):
    def short_of_memory(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")

    double = counted([])
    with monkeypatch.context() as patch, pytest.raises(jax.errors.JaxRuntimeError):
        patch.setattr(jax.stages.Lowered, "compile", short_of_memory)
        double(np.float32(2))
    assert double(np.float32(2)) == 4


def test_a_switch_of_precision_on_another_thread_does_not_reach_a_trace():
    @stage()
    def widest(x):
        switch = threading.Thread(target=jax.config.update, args=("jax_enable_x64", True))
        switch.start()
        switch.join()
        return x + jax.numpy.zeros(2)

    try:
        compile_ahead(widest, np.ones(2, np.float32))
    finally:
        jax.config.update("jax_enable_x64", False)
    assert widest(np.ones(2, np.float32)).dtype == np.float32


def test_worker_threads_get_the_callers_settings():
    def seen(_):
        return [jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision == "highest"]

    with jax.enable_x64(), jax.default_matmul_precision("highest"):
        assert np.all(in_parallel(seen, range(5), "item"))


@pytest.mark.parametrize(
    "mode",
    [
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.transfer_guard("disallow"),
        lambda: jax.debug_nans(True),
    ],
)
def test_a_fit_runs_under_jaxs_checking_modes(rng, mode):
    draws = jax.device_put(rng.normal(size=(4, 1000, 3)).astype(np.float32))
    expected = np.asarray(jaxkde.kde(draws).pdf(0.0))
    with mode():
        found = jaxkde.kde(draws).pdf(0.0)
    np.testing.assert_array_equal(found, expected)


def test_a_stage_works_when_jaxs_private_parts_are_gone(monkeypatch):
    monkeypatch.setattr(context, "_context_reader", lambda: None)
    assert counted([])(np.float32(2)) == 4 and not context.inside_a_trace()


def test_a_stage_steps_aside_under_a_trace_and_follows_the_settings():
    double = counted(traces := [])
    assert jax.grad(double)(1.0) == 2 and jax.jit(lambda: double(np.ones(1)))() == 2
    assert double(np.ones(3)).dtype == np.float32
    with jax.enable_x64():
        assert double(np.ones(3)).dtype == np.float64
    before = len(traces)
    assert double(np.zeros(3)).dtype == np.float32 and len(traces) == before


def test_threads_share_one_compilation():
    double, found = counted(traces := []), []
    threads = [threading.Thread(target=lambda: found.append(double(np.ones(2)))) for _ in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(traces) == 1 and np.array(found).tolist() == [[2, 2]] * 6


def test_a_stage_is_traced_while_the_one_before_it_compiles(monkeypatch):
    traced, compile_now = threading.Event(), jax.stages.Lowered.compile
    overlapped = []

    def slow_compile(lowered, *options):
        overlapped.append(traced.wait(20))
        return compile_now(lowered, *options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", slow_compile)
    first, second = counted([]), stage()(lambda x: traced.set() or x + 1)
    compile_ahead(lambda x: second(first(x)), np.float32(3))
    assert second(first(np.float32(3))) == 7
    assert overlapped == [True, True]


@pytest.mark.parametrize("watching", [True, False])
def test_a_long_compilation_is_announced_once_where_someone_is_watching(
    monkeypatch, capsys, watching
):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: watching)
    programs._say_that_it_compiles.cache_clear()
    counted([])(np.ones(1))
    assert capsys.readouterr().err == ""
    for _ in range(2):
        counted([], lengthy=True)(np.ones(1))
    assert capsys.readouterr().err.count("compiling") == watching


@pytest.mark.slow
def test_a_real_fit_works_with_each_private_part_of_jax_hidden():
    script = Path(__file__).with_name("without_private_jax.py")
    subprocess.run([sys.executable, script], check=True)


def test_a_fit_leaves_the_pickling_of_jaxs_classes_alone(rng):
    jaxkde.kde(rng.normal(size=(4, 1000)))
    serialised(jax.jit(lambda x: x + 1).lower(1.0).compile())
    ruled = [
        kind for kind in copyreg.dispatch_table if kind.__module__.startswith(("jax.", "jaxlib"))
    ]
    assert not ruled


@pytest.mark.slow
def test_a_model_of_another_size_compiles_only_its_own_functions(rng):
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, _, fun_name="", **__: "backend_compile" in name and compiled.append(fun_name)
    )
    for count in 3, 5:
        compiled.clear()
        draws = rng.normal(size=(4, 1000, count))
        jaxkde.kde(draws, gradients=lambda z: -(z**2).sum() / 2)
        found = jaxkde.evidence(draws, lambda z: -(z**2).sum() / 2)
    assert found.log_z == pytest.approx(5 * np.log(2 * np.pi) / 2, abs=0.01)
    assert all("users_function" in name for name in compiled)


def test_work_that_nobody_asked_for_is_not_done(rng):
    def derived(draw):
        return {"sum": draw["v"].sum(), "cube": jax.numpy.einsum("i,j,k", *[draw["v"]] * 3)}

    draws = {"v": rng.normal(size=(4, 1000, 40))}
    cube = inputs_of(draws, {"derived": derived}, ["sum"]).variables[-1]
    assert cube.shape == (40, 40, 40) and cube.values.strides == (0, 0, 0)
    with pytest.raises(ValueError, match="over the limit of 200"):
        jaxkde.pairs(np.zeros((4, 1000, 201)))


def test_the_commands_help_imports_no_jax():
    code = "import sys, jaxkde._cli as c; c._parser().format_help(); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
