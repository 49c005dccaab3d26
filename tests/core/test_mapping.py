"""Chunks inside a program."""

import jax
import numpy as np
from helpers import approx

from jaxkde._core.batching import map_in_chunks


def test_chunks_follow_the_device_that_a_program_is_compiled_for():
    job = jax.jit(lambda x: map_in_chunks(jax.numpy.sin, x, 5, 40))
    x = np.arange(37.0)
    assert job(x) == approx(np.sin(x), abs=1e-6)
    loops = {
        p: "while" in jax.export.export(job, platforms=[p])(x).mlir_module()
        for p in ("cpu", "tpu", "cuda")
    }
    assert loops == {"cpu": True, "tpu": True, "cuda": False}
