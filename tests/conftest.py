import gc
import os
from importlib import metadata
from pathlib import Path

from packaging.version import Version

# Nearly all the suite's time is compilation, which these flags shorten. Subprocesses inherit them.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    " --xla_cpu_parallel_codegen_split_count=1"
)
if Version(metadata.version("jaxlib")) < Version("0.11"):  # later ones have one code generator
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, and starve the other worker
os.environ["MPLBACKEND"] = "agg"

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import MARKUP, SHAPE, quiet_kde
from hypothesis import HealthCheck, settings

from jaxkde._core.stages import Stage, _call_on_shapes

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Runs of the tests, their workers and their subprocesses all share what they compile.

    Our own cache misses after any edit to the code. JAX's then serves each program that is as it
    was.
    """
    folder = os.environ.get("JAXKDE_TEST_CACHE", config.rootpath / "build" / "test-cache")
    os.environ["JAXKDE_CACHE_DIR"] = f"{folder}/jaxkde"
    for name, value in {
        "compilation_cache_dir": f"{folder}/jax",
        "persistent_cache_min_compile_time_secs": 0,
    }.items():
        os.environ[f"JAX_{name.upper()}"] = str(value)
        jax.config.update(f"jax_{name}", value)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def sampler_output():
    """Real files that other people's samplers wrote, which are not part of this repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXKDE_SAMPLER_OUTPUT", default))
    if not folder.is_dir():
        pytest.skip("no real sampler output here; set JAXKDE_SAMPLER_OUTPUT to its folder")
    return folder


@pytest.fixture
def densities(rng):
    draws = {
        MARKUP: rng.normal(size=SHAPE),
        "one": np.full(SHAPE, 2.5),
        "none": np.full(SHAPE, np.nan),
    }
    return quiet_kde(draws)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True, scope="module")
def room_for_more_programs():
    """Each kernel takes a few memory maps, and Linux ends a process that has 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 35_000:
        for staged in filter(lambda found: type(found) is Stage, gc.get_objects()):
            staged.programs.clear()
        _call_on_shapes.cache_clear()
        jax.clear_caches()
        gc.collect()
