"""jaxkde device: check this machine's GPU or TPU against its CPU, and time both."""

import argparse
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import stats

from jaxkde import __version__
from jaxkde._core.placement import host_device
from jaxkde._core.system import with_progress
from jaxkde._core.types import Foreign
from jaxkde._fitting.gaussian_kde import gaussian_kde
from jaxkde._fitting.kde import kde, select_bandwidth
from jaxkde._fitting.stream import Stream
from jaxkde._joint.evidence import evidence
from jaxkde._pairs.pairs import pairs

# The jobs of `jaxkde device`: one use of each feature, on standard normal draws. Each gives a few
# numbers by which two devices can be compared, and can also be traced.

_POINTS = np.linspace(-2, 2, 9, dtype=np.float32)
_PEER_GRID = np.linspace(-4, 4, 512, dtype=np.float32)  # as many points as a plotted curve needs


class DeviceJob(NamedTuple):
    """A use of one feature, the shape of its draws, and the like of it in `jax.scipy`, if any."""

    function: Callable[[Array], Array]
    shape: tuple[int, ...]
    peer: Callable[[Array], Array] | None = None


def _heights(draws: Array) -> Array:
    return kde(draws, chain_axis=0).pdf(_POINTS.reshape(-1, *[1] * (draws.ndim - 2)))


def _bandwidths(draws: Array) -> Array:
    return jnp.stack([select_bandwidth(draws, name).h for name in ("mbcv", "msjse", "msjmin")])


@jax.jit
def _streamed(draws: Array) -> Array:
    empty = Stream.from_range(-6, 6, chains=len(draws))
    stream, _ = lax.scan(lambda stream, x: (stream.update(x), None), empty, draws.T)
    return stream.kde().pdf(_POINTS)


def _pair_heights(draws: Array) -> Array:
    return pairs(draws)[0, 1].pdf(_POINTS[:, None], _POINTS[None])


def _log_density(x: Array) -> Array:
    return -jnp.sum(x**2) / 2


def _from_gradients(draws: Array) -> Array:
    return kde(draws, gradients=_log_density).pdf(_POINTS[:, None])


def _of_a_contrast(draws: Array) -> Array:
    def contrast(draw: dict[str, Array]) -> dict[str, Array]:
        return {"contrast": draw["x"][0] - draw["x"][1]}

    found = kde(
        {"x": draws},
        gradients=lambda draw: _log_density(draw["x"]),
        derived=contrast,
        variables=["contrast"],
    )
    return jnp.asarray(found["contrast"].pdf(_POINTS))


def _log_z(draws: Array) -> Array:
    return evidence(draws, _log_density).log_z


def _at_own_points(dataset: Array) -> Array:
    return gaussian_kde(dataset).logpdf(dataset)


@jax.jit
def _peer_curves(draws: Array) -> Array:
    by_variable = draws.reshape(draws.shape[0] * draws.shape[1], -1).T
    return jnp.asarray(lax.map(lambda x: stats.gaussian_kde(x)(_PEER_GRID), by_variable))


@jax.jit
def _peer_at_own_points(dataset: Array) -> Array:
    # In batches, since it would otherwise hold every pair at once.
    estimate = stats.gaussian_kde(dataset)
    return jnp.asarray(lax.map(estimate.logpdf, dataset.T, batch_size=1000))


JOBS = {
    "kde": DeviceJob(_heights, (4, 1000), _peer_curves),
    "kde-jit": DeviceJob(jax.jit(_heights), (4, 1000), _peer_curves),
    "many-variables": DeviceJob(_heights, (4, 1000, 1000), _peer_curves),
    "many-draws": DeviceJob(_heights, (4, 25_000_000)),
    "many-chains": DeviceJob(_heights, (1024, 200, 10), _peer_curves),
    "selectors": DeviceJob(_bandwidths, (4, 2500)),
    "streams": DeviceJob(_streamed, (100, 1000)),
    "pairs": DeviceJob(_pair_heights, (4, 1000, 4)),
    "gradients": DeviceJob(_from_gradients, (4, 25_000, 10)),
    "derived": DeviceJob(_of_a_contrast, (4, 25_000, 10)),
    "evidence": DeviceJob(_log_z, (4, 25_000, 10)),
    "gaussian_kde": DeviceJob(_at_own_points, (3, 100_000), _peer_at_own_points),
}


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


def run_device(arguments: argparse.Namespace) -> None:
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

    rows, agree = zip(
        *(_measured(name, device, cpu) for name in with_progress(chosen, "job")), strict=True
    )
    if all(agree):
        print("The results agree.")
    print(f"\njaxkde {__version__} and JAX {jax.__version__} on {device.device_kind}\n")
    for cells in (_HEADER, ["---"] * len(_HEADER), *rows):
        print(f"| {' | '.join(cells)} |")
    if wrong := [name for name, same in zip(chosen, agree, strict=True) if not same]:
        raise ValueError(f"the device failed, or it and the CPU disagree on: {', '.join(wrong)}")
