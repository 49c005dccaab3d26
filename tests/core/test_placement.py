"""Small jobs run on the host, and large ones stay on the accelerator."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import slow_but_for

import jaxkde

CHECKS = [
    "the_first_example_compiles_nothing_for_the_accelerator",
    "small_jobs_run_on_the_host",
    "the_rule_can_be_overruled",
    "arrays_of_any_size_share_their_programs",
    "a_large_job_fetches_little",
]


@pytest.mark.parametrize("check", slow_but_for(["the_rule_can_be_overruled"], CHECKS))
@pytest.mark.slow
def test_with_a_second_device(check):
    if "fetches" in check and sys.version_info < (3, 12):
        pytest.skip("only a later Python lets us see when NumPy reads an array")
    script = Path(__file__).with_name("second_device.py")
    done = subprocess.run([sys.executable, script, check], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_only_a_cpu_scatters_complex_numbers():
    traced = jax.jit(lambda x: jaxkde.select_bandwidth(x, "msjse").h).trace(
        np.zeros((4, 1000), "f")
    )
    complex_scatter = re.compile(r"\}\) : \(tensor<[\dx]*complex<f32>>, tensor<[\dx]*i32>")
    for platform, expected in (("cpu", True), ("cuda", False)):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert bool(complex_scatter.search(text)) == expected
