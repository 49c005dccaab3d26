"""What differs by device gives the same numbers, and what is unstable in JAX may go away."""

import jax
import numpy as np
from helpers import approx

from jaxkde._base import fourier, staging
from jaxkde._base.mapping import map_in_chunks


def test_the_tpus_transforms_are_the_fft(rng):
    x, looped = (
        rng.random((3, 64), np.float32),
        jax.vmap(fourier.one_at_a_time(lambda x: jax.numpy.fft.rfft(x))),
    )
    assert abs(looped(x) - np.fft.rfft(x)).max() < 1e-4
    slopes = jax.grad(lambda x: looped(x)[:, 1].real.sum())(x)
    assert slopes[2] == approx(np.cos(2 * np.pi * np.arange(64) / 64), abs=1e-5)


def test_chunks_follow_the_device_that_a_program_is_compiled_for():
    job = jax.jit(lambda x: map_in_chunks(jax.numpy.sin, x, 5, 40))
    x = np.arange(37.0)
    assert job(x) == approx(np.sin(x), abs=1e-6)
    loops = {
        p: "while" in jax.export.export(job, platforms=[p])(x).mlir_module()
        for p in ("cpu", "tpu", "cuda")
    }
    assert loops == {"cpu": True, "tpu": True, "cuda": False}


def test_a_stage_works_when_its_compiler_options_are_gone(monkeypatch):
    monkeypatch.setitem(staging._OPTIONS, "xla_no_such_option", True)
    staging._outside_any_trace.cache_clear()
    try:
        assert staging.stage()(lambda x: x + 1)(1) == 2
    finally:
        staging._outside_any_trace.cache_clear()
