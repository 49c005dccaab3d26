"""What differs by device gives the same numbers, and what is unstable in JAX may go away."""

import jax
import numpy as np
from helpers import approx

from jaxkde._base import fourier, staging
from jaxkde._base.mapping import map_in_chunks


def test_the_tpus_transforms_are_the_fft(rng):
    x = rng.random((3, 2048), np.float32)
    spectrum = np.fft.rfft(x.astype(float))
    assert abs(fourier.rfft_by_product(x) - spectrum).max() < 1e-6 * abs(spectrum).max()
    assert fourier.irfft_by_product(jax.numpy.asarray(spectrum)) == approx(x, abs=3e-6)


def test_chunks_follow_the_device_that_a_program_is_compiled_for():
    job = jax.jit(lambda x: map_in_chunks(jax.numpy.sin, x, 5, 40))
    x = np.arange(37.0)
    assert job(x) == approx(np.sin(x), abs=1e-6)
    loops = {
        p: "while" in jax.export.export(job, platforms=[p])(x).mlir_module()
        for p in ("cpu", "cuda")
    }
    assert loops == {"cpu": True, "cuda": False}


def test_a_stage_works_when_its_compiler_options_are_gone(monkeypatch):
    monkeypatch.setitem(staging._OPTIONS, "xla_no_such_option", True)
    staging._outside_any_trace.cache_clear()
    try:
        assert staging.stage()(lambda x: x + 1)(1) == 2
    finally:
        staging._outside_any_trace.cache_clear()
