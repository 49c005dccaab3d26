"""jaxkde device: check this machine's GPU or TPU against its CPU, and time both."""

import argparse
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxkde import __version__
from jaxkde._base import Foreign, bar, host_device
from jaxkde._cli.device_jobs import JOBS

# The results may differ by this share of the largest value, as devices add in different orders.
_TOLERANCE = 0.01
_TURNS, _ENOUGH_SECONDS = 5, 5  # warm calls end after so many, or after so long
_HEADER = (
    "Job",
    "Draws",
    "Difference",
    "First call (s): device",
    "CPU",
    "Warm call (ms): device",
    "CPU",
    "CPU over device",
    "jax.scipy on the device: first (s)",
    "warm (ms)",
)


class Timing(NamedTuple):
    """A job's result on one device, and the seconds of its first call and of a typical warm one."""

    result: np.ndarray
    first: float
    warm: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS)}; default: all"
    )
    parser.add_argument("--quick", action="store_true", help="run only the job named 'selectors'")


def _run_on(device: Foreign, job: Callable[[Array], Array], draws: np.ndarray) -> Timing:
    """Time a job with its draws on a device. Naming the device keeps even a small job there."""
    times: list[float] = []
    with jax.default_device(device):
        given = jax.block_until_ready(jax.device_put(draws))
        while len(times) < 2 or (len(times) <= _TURNS and sum(times[1:]) < _ENOUGH_SECONDS):
            start = time.perf_counter()
            result = jax.block_until_ready(job(given))
            times.append(time.perf_counter() - start)
    return Timing(np.asarray(result), times[0], float(np.median(times[1:])))


def _measured(name: str, device: Foreign, cpu: Foreign) -> tuple[list[str], bool]:
    """Run a job on both devices. Returns its row of the table, and whether the results agree."""
    function, shape, peer = JOBS[name]
    draws = np.random.default_rng(0).standard_normal(shape, np.float32)
    try:
        on_device, on_cpu = (_run_on(where, function, draws) for where in (device, cpu))
    except (jax.errors.JaxRuntimeError, MemoryError) as error:  # the other jobs still count
        print(f"{name} failed: {str(error).partition(chr(10))[0]}", file=sys.stderr)
        return [name, "failed", *["-"] * (len(_HEADER) - 2)], False
    difference = abs(on_device.result - on_cpu.result).max() / abs(on_cpu.result).max()

    row = [name, " x ".join(f"{size:,}" for size in shape), f"{difference:.0e}"]
    row += [f"{each.first:.1f}" for each in (on_device, on_cpu)]
    row += [f"{1000 * each.warm:,.1f}" for each in (on_device, on_cpu)]
    row.append(f"{on_cpu.warm / on_device.warm:.1f}")
    if peer is None:
        row += ["-", "-"]
    else:
        theirs = _run_on(device, peer, draws)
        row += [f"{theirs.first:.1f}", f"{1000 * theirs.warm:,.1f}"]
    return row, bool(difference < _TOLERANCE)


def run(arguments: argparse.Namespace) -> None:
    chosen = arguments.jobs or (["selectors"] if arguments.quick else list(JOBS))
    if unknown := [name for name in chosen if name not in JOBS]:
        raise ValueError(f"there is no job {unknown[0]!r}; choose from {', '.join(JOBS)}")
    device, cpu = jax.devices()[0], host_device()
    if cpu is None:
        raise ValueError("JAX has no CPU to compare with; add cpu to JAX_PLATFORMS, as in cuda,cpu")
    print(
        "Each job may compile for a few minutes, unless its programs are in the cache.", flush=True
    )
    if device == cpu:
        print("JAX sees no GPU or TPU here, so this only compares the CPU with itself.")

    rows, agree = zip(*(_measured(name, device, cpu) for name in bar(chosen, "job")), strict=True)
    if all(agree):
        print("The results agree.")
    print(f"\njaxkde {__version__} and JAX {jax.__version__} on {device.device_kind}\n")
    for cells in (_HEADER, ["---"] * len(_HEADER), *rows):
        print(f"| {' | '.join(cells)} |")
    if wrong := [name for name, same in zip(chosen, agree, strict=True) if not same]:
        raise ValueError(f"the device failed, or it and the CPU disagree on: {', '.join(wrong)}")
