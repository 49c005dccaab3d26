"""Checks that need an accelerator, for which the first of two virtual CPU devices stands in.

`test_placement.py` runs each in a process of its own, since the devices are fixed at start-up.
"""

import re
import sys
import traceback
import warnings
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import compiler
from jax._src.array import ArrayImpl

import jaxkde
from jaxkde._core import batching, placement
from jaxkde._core import placement as context
from jaxkde._core import stages as programs
from jaxkde._fitting.tasks import inputs_of, location_of_run

jax.config.update("jax_num_cpu_devices", 2)
ACCELERATOR, HOST = jax.devices()
for module in [each for name, each in sys.modules.items() if name.startswith("jaxkde")]:
    if hasattr(module, "is_accelerator"):
        module.is_accelerator = lambda device: device == ACCELERATOR
warnings.simplefilter("error", jaxkde.JaxKDEWarning)


@contextmanager
def programs_by_device():
    """The names of all the programs that are compiled, or loaded from our cache."""
    found = {ACCELERATOR: [], HOST: []}
    compile_or_get, load = compiler.compile_or_get_cached, programs.Program._load

    def compiled(backend, module, devices, *rest, **options):
        callers = [
            f"{f.name}:{f.lineno}" for f in traceback.extract_stack() if "/jaxkde/" in f.filename
        ]
        name = module.operation.attributes["sym_name"]
        found[np.ravel(devices)[0]].append(f"{name} in {callers[-2:]}")
        return compile_or_get(backend, module, devices, *rest, **options)

    def loaded(self, key):
        found[context.default_device()].append(self._function.__name__)
        return load(self, key)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "compile_or_get_cached", compiled)
        patch.setattr(programs.Program, "_load", loaded)
        yield found


@contextmanager
def fetches():
    """The bytes of each copy from the accelerator, to NumPy or to the host's device."""
    sizes, value, call = [], ArrayImpl._value, programs.Program.__call__

    def counted(array):
        if array.devices() == {ACCELERATOR} and array._npy_value is None:
            sizes.append(array.nbytes)
        return value.fget(array)

    def called(self, *arrays):
        if context.default_device() == HOST:
            sizes.extend(
                a.nbytes
                for a in arrays
                if isinstance(a, jax.Array) and a.devices() == {ACCELERATOR}
            )
        return call(self, *arrays)

    def no_buffer(array, flags):
        raise BufferError  # as on a GPU, where NumPy must ask for a copy

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ArrayImpl, "_value", property(counted))
        patch.setattr(ArrayImpl, "__buffer__", no_buffer, raising=False)
        patch.setattr(programs.Program, "__call__", called)
        yield sizes


def normal(*shape):
    return jax.random.normal(jax.random.key(0), shape)


def log_density(x):
    return -(x**2).sum() / 2


def the_first_example_compiles_nothing_for_the_accelerator():
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    sampling, plotting = example.split("\njaxkde.", 1)
    names = {}
    exec(sampling, names)
    with programs_by_device() as found:
        exec(f"jaxkde.{plotting}", names)
    assert found[HOST] and not found[ACCELERATOR], found[ACCELERATOR]


def small_jobs_run_on_the_host():
    draws, points = normal(4, 1000, 2), jnp.linspace(-1, 1, 5)[:, None]
    dataset = draws.reshape(-1, 2).T
    with programs_by_device() as found:
        density = jaxkde.kde(draws)
        heights, first = density.pdf(points), density[0].mean()
        str(jaxkde.summary(density))
        jaxkde.select_bandwidth(draws, "msjse")
        jaxkde.gaussian_kde(dataset).logpdf(dataset)
    assert not found[ACCELERATOR], found[ACCELERATOR]
    assert heights.devices() == {HOST} and isinstance(first, jax.Array)

    # Their results mix with the accelerator's arrays, even ones that are committed to it.
    committed = jax.device_put(points, ACCELERATOR)
    assert (heights * committed).devices() == (density.h + points).devices() == {ACCELERATOR}
    np.testing.assert_allclose(density.pdf(committed), heights, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(lambda d, x: d.pdf(x))(density, points), heights, rtol=1e-5)


def the_rule_can_be_overruled():
    def device_of(draws):
        (device,) = jaxkde.select_bandwidth(draws, "sjse").h.devices()
        return device

    draws = normal(4, 1000)
    assert device_of(draws) == HOST
    assert device_of(jax.device_put(draws, ACCELERATOR)) == ACCELERATOR
    with jax.default_device(ACCELERATOR):
        assert device_of(draws) == ACCELERATOR
    assert jax.jit(lambda x: jaxkde.select_bandwidth(x, "sjse").h)(draws).devices() == {ACCELERATOR}

    many = inputs_of(np.broadcast_to(np.asarray(normal(1024, 200, 1)), (1024, 200, 1000)), {})
    assert location_of_run(many, None, uses_model=False) == "device"
    assert location_of_run(many, ["x[0]"], uses_model=False) == "host"
    with jax.default_device(HOST):
        assert location_of_run(many, None, uses_model=False) is None
    placement.host_device = lambda: None
    assert device_of(draws) == ACCELERATOR


def arrays_of_any_size_share_their_programs():
    batching.default_platform = lambda: "tpu"
    with jax.default_device(ACCELERATOR):
        jaxkde.select_bandwidth(np.asarray(normal(4, 1000, 3)), "sjse")
        draws = np.asarray(normal(4, 1000, 40))
        with programs_by_device() as found:
            jaxkde.select_bandwidth(draws, "sjse")
    assert found[ACCELERATOR] and not any("_over_chunks" in name for name in found[ACCELERATOR])


def a_large_job_fetches_little():
    placement._MOST_HOST_SECONDS = 0.001  # so that these jobs count as large
    uses = {
        "kde": lambda x: jaxkde.kde(x, weights=1 + x[..., 0] ** 2 / 100).h,
        "gradients": lambda x: jaxkde.kde(x, gradients=log_density).gain,
        "derived": lambda x: (
            jaxkde.kde(
                {"x": x},
                gradients=lambda draw: log_density(draw["x"]),
                derived=lambda draw: {"y": draw["x"][0] + draw["x"][1:]},
                variables=["y"],
            )["y"].gain
        ),
        "evidence": lambda x: jaxkde.evidence(x, log_density).log_z,
    }
    for name, use in uses.items():
        counts = []
        for variables in (3, 6) if name != "evidence" else (3,):
            draws = normal(4, 25_000, variables)
            with fetches() as sizes:
                result = use(draws)
            assert result.devices() == {ACCELERATOR}, name
            assert max(sizes) <= 2**18 and len(sizes) < 100, (name, sizes)
            counts.append(len(sizes))
            print(name, variables, len(sizes), sum(sizes))
        assert counts[0] == counts[-1], (name, counts)
        if name == "evidence":
            assert float(result) == pytest.approx(1.5 * np.log(2 * np.pi), abs=0.005)
        elif name != "kde":
            assert result.min() > 10


if __name__ == "__main__":
    globals()[sys.argv[1]]()
