"""jaxkde device: check this machine's GPU or TPU against its CPU, and time both."""

import argparse
import itertools
import time
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxkde._api import kde, pairs, select_bandwidth
from jaxkde._base import Foreign, bar
from jaxkde._execution import cpu_if_any
from jaxkde._tables import text_table

# The results may differ by this share of the largest value, as devices add in different orders.
_TOLERANCE = 0.01
_TURNS = 5
_POINTS = np.linspace(-2, 2, 9, dtype=np.float32)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="run only the first job")


def _heights(draws: Array) -> Array:
    return kde(draws).pdf(_POINTS.reshape(-1, *[1] * (draws.ndim - 2)))


def _pair_heights(draws: Array) -> Array:
    return pairs(draws)[0, 1].pdf(_POINTS[:, None], _POINTS[None])


_JOBS: dict[str, tuple[Callable[[Array], Array], tuple[int, ...]]] = {
    "msjse, 10^4 draws": (lambda draws: select_bandwidth(draws, "msjse").h, (4, 2500)),
    "kde, 10^6 draws": (_heights, (4, 250_000)),
    "kde, 512 variables": (_heights, (4, 1000, 512)),
    "kde2d, 10^4 draws": (_pair_heights, (4, 2500, 2)),
}


def _run_on(
    device: Foreign, job: Callable[[Foreign], Array], draws: np.ndarray, jitted: bool
) -> tuple[np.ndarray, float]:
    """Run a job on a device. Returns its result, and a warm call's median time in milliseconds."""
    with jax.default_device(device):
        program, given = (jax.jit(job), jax.device_put(draws, device)) if jitted else (job, draws)
        result, times = np.asarray(program(given)), []
        for _ in range(_TURNS):
            start = time.perf_counter()
            jax.block_until_ready(program(given))
            times.append(1000 * (time.perf_counter() - start))
    return result, float(np.median(times))


def run(arguments: argparse.Namespace) -> None:
    device, cpu = jax.devices()[0], cpu_if_any()
    if cpu is None:
        raise ValueError("JAX has no CPU to compare with; add cpu to JAX_PLATFORMS, as in cuda,cpu")
    print(
        f"JAX {jax.__version__} on {device.device_kind}. Compiling takes a few minutes.", flush=True
    )
    if device == cpu:
        print("JAX sees no GPU or TPU here, so this only compares the CPU with itself.")
    rows, wrong = [], []
    chosen = list(_JOBS)[: 1 if arguments.quick else None]
    for title, jitted in bar(list(itertools.product(chosen, (False, True))), "job"):
        (job, shape), name = _JOBS[title], f"{title}, {'under jit' if jitted else 'plain'}"
        draws = np.random.default_rng(0).standard_normal(shape, np.float32)
        (theirs, on_device), (ours, on_cpu) = (
            _run_on(where, job, draws, jitted) for where in (device, cpu)
        )
        difference = abs(theirs - ours).max() / abs(ours).max()
        wrong += [] if difference < _TOLERANCE else [name]
        rows.append([name, f"{difference:.1e}", f"{on_device:.2f}", f"{on_cpu:.2f}"])
    print(text_table(rows, ["name", "difference", "device (ms)", "CPU (ms)"]))
    if wrong:
        raise ValueError(f"the device and the CPU disagree on: {'; '.join(wrong)}")
    print("The results agree.")
