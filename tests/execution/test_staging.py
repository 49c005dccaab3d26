"""Stages: what they compile, when, and what they do once JAX's unstable parts have gone."""

import sys
import threading

import jax
import numpy as np
import pytest

from jaxkde._execution import context, deferred, staging
from jaxkde._execution.staging import stage


def counted(traces, **options):
    @stage(**options)
    def double(x):
        traces.append(x.dtype)
        return 2 * x

    return double


def test_a_stage_works_when_its_compiler_options_are_gone(monkeypatch):
    monkeypatch.setitem(staging._OPTIONS, "xla_no_such_option", True)
    assert stage()(lambda x: x + 1)(1) == 2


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
    assert deferred.side_by_side(lambda x: second(first(x)), np.float32(3)) == 7
    assert overlapped == [True, True]


@pytest.mark.parametrize("watching", [True, False])
def test_a_long_compilation_is_announced_once_where_someone_is_watching(
    monkeypatch, capsys, watching
):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: watching)
    staging._say_that_it_compiles.cache_clear()
    counted([])(np.ones(1))
    assert capsys.readouterr().err == ""
    for _ in range(2):
        counted([], lengthy=True)(np.ones(1))
    assert capsys.readouterr().err.count("compiling") == watching
