import gc
import os
import tempfile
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
os.environ["MPLBACKEND"] = "agg"

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import MARKUP, SHAPE, quiet_kde
from hypothesis import HealthCheck, settings

from jaxkde._core.batching import wire
from jaxkde._core.stages import Stage

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """The workers and subprocesses of one run share what they compile.

    So do several runs, if `JAXKDE_TEST_CACHE` names a folder for it.
    """
    if not hasattr(config, "workerinput"):
        temporary = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(temporary.cleanup)
        folder = os.environ.get("JAXKDE_TEST_CACHE", temporary.name)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = f"{folder}/jax"
        os.environ["JAXKDE_CACHE_DIR"] = f"{folder}/jaxkde"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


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
        wire.cache_clear()
        jax.clear_caches()
        gc.collect()
