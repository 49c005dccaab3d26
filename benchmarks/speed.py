"""The whole job, from a NumPy array to a finished curve, beside the peers in one run.

python benchmarks/speed.py [--quick] [--warm] [--figure FILE]
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import peers
from jax.scipy.stats import gaussian_kde
from tqdm import tqdm

import jaxkde

OURS = ("msjse", "mbcv", "adaptive")
LENGTHS = {f"10^{power} draws": (4, 10**power // 4, 1) for power in range(3, 8)}
BATCHES = {f"{count:,} variables": (4, 1000, count) for count in (1, 10, 100, 1000, 5000)}
JOBS = LENGTHS | BATCHES | {"1,024 x 50": (1024, 50, 1)}
PEER_VARIABLES = 20  # peers loop over variables, so their time for more is scaled from this many


@jax.jit
def jax_scipy(draws):
    return gaussian_kde(draws.ravel())(jax.numpy.linspace(draws.min(), draws.max(), 256))


PEERS = {"ArviZ": peers.arviz, "GetDist": peers.getdist, "KDEpy": peers.kdepy, "JAX": jax_scipy}


def ours(method, draws):
    draws = draws[..., 0] if draws.shape[2] == 1 else draws
    density = jaxkde.kde(draws, bandwidth=method, chain_axis=0)
    return density.grid, density.values


def each_variable(peer, columns):
    return [peer(column) for column in columns]


def seconds(job):
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def warm_times(shape):
    """Medians over rounds in which every contender takes a turn, so that drift hits all alike."""
    draws = np.random.default_rng(0).normal(size=shape)
    columns = np.moveaxis(draws[..., :PEER_VARIABLES], 2, 0).copy()
    jobs = {"one pass": draws.sum} | {method: partial(ours, method, draws) for method in OURS}
    for name, peer in PEERS.items():
        if name != "JAX" or columns[0].size <= 10**5:  # it makes an array of draws by points
            jobs[name] = partial(each_variable, peer, columns)
    times = {name: [] for name in jobs}
    rounds = 25 if draws.size <= 10**4 else 7 if draws.size <= 10**6 else 3
    for _ in range(rounds):
        for name, job in jobs.items():
            turn = [seconds(job)]
            while sum(turn) < 2 / rounds:
                turn.append(seconds(job))
            times[name].append(np.median(turn))
    scale = dict.fromkeys(PEERS, shape[2] / len(columns))
    return {name: np.median(found) * scale.get(name, 1) for name, found in times.items()}


def resident_bytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def extra_memory(job):
    """The rise in peak memory while a job runs: the device's if it says, else Linux's."""
    device = jax.devices()[0]
    if before := device.memory_stats():
        seconds(job)
        return device.memory_stats()["peak_bytes_in_use"] - before["bytes_in_use"]
    if not Path("/proc/self/clear_refs").exists():
        return np.nan
    Path("/proc/self/clear_refs").write_text("5")
    before = resident_bytes("VmRSS")
    seconds(job)
    return resident_bytes("VmHWM") - before


def cold(name):
    """What only a new process can show."""
    rng = np.random.default_rng(0)
    job = partial(ours, name) if name in OURS else PEERS[name]

    def computed_once(job, length):
        return seconds(partial(job, rng.normal(size=(4, length, 1))))

    found = {"first call (s)": computed_once(job, 2500), "new length (s)": computed_once(job, 3700)}
    if name in OURS:
        found["10^6 next (s)"] = computed_once(job, 250_000)
        found["under jit (s)"] = computed_once(jax.jit(job), 2500)
    if name != "JAX":
        draws, curves = rng.standard_normal((4, 10**7, 1), np.float32), []
        found["memory / input"] = extra_memory(lambda: curves.append(job(draws))) / draws.nbytes
        found["pdf(0) / truth"] = np.interp(0, *curves[0]) * np.sqrt(2 * np.pi)
    return found


def in_new_process(name):
    # Two processes cannot both claim most of a GPU's memory.
    env = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    return json.loads(subprocess.check_output([sys.executable, __file__, "--cold", name], env=env))


def command_line():
    with tempfile.TemporaryDirectory() as folder:
        for chain, draws in enumerate(np.random.default_rng(0).normal(size=(4, 1000, 2))):
            np.savetxt(f"{folder}/{chain}.csv", draws, delimiter=",", header="lp__,x", comments="")
        env = os.environ | {"JAXKDE_CACHE_DIR": folder}

        def process(*arguments):
            return seconds(lambda: subprocess.check_output([sys.executable, *arguments], env=env))

        times = [process("-m", "jaxkde", "fit", f"{folder}/?.csv") for _ in range(4)]
        bare = np.median([process("-c", "import jax") for _ in range(3)])
    print(f"\njaxkde fit: {times[0]:.1f} s, then {np.median(times[1:]):.1f} s", end="; ")
    print(f"a process that only imports JAX: {bare:.1f} s")


def figure(table, device, path):
    _, axes = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
    panels = {"draws of one variable": LENGTHS, "variables of 4 x 1,000 draws": BATCHES}
    for ax, (label, jobs) in zip(axes, panels.items(), strict=True):
        rows = [job for job in jobs if job in table.index]
        x = [np.prod(jobs[job][:2]) if jobs is LENGTHS else jobs[job][2] for job in rows]
        for name in table:
            style = "o-" if name in OURS else "k:" if name == "one pass" else "--"
            ax.loglog(x, 1000 * table.loc[rows, name], style, label=name, markersize=4)
        ax.set(xlabel=label, ylabel="warm time (ms)")
        ax.spines[["top", "right"]].set_visible(False)
    axes[1].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    plt.suptitle(f"jaxkde (solid) and its peers (dashed) on {device}", fontsize=10)
    plt.savefig(path, dpi=100)


def new_processes():
    names = [*OURS * 3, *PEERS]
    fresh = pd.DataFrame(map(in_new_process, names), names).groupby(level=0, sort=False).median()
    print(f"New processes; memory is at 4 x 10^7 float32 draws\n{fresh.round(3).to_string()}")
    command_line()


def main(arguments):
    if not arguments.warm:
        new_processes()  # first, while this process has not yet claimed an accelerator
    device = f"{jax.devices()[0].device_kind} ({os.cpu_count()} cores)"
    print(f"\nDevice: {device}; JAX {jax.__version__}, Python {platform.python_version()}")
    jobs = {
        k: shape for k, shape in JOBS.items() if np.prod(shape) <= 4 * 10**6 or not arguments.quick
    }
    table = pd.DataFrame({k: warm_times(shape) for k, shape in tqdm(jobs.items(), disable=None)}).T
    print(f"\nWarm time (ms)\n{(1000 * table).round(2).to_string()}")
    pairs = [*((method, "ArviZ") for method in OURS), ("adaptive", "GetDist")]
    ratios = pd.DataFrame({f"{us} vs {peer}": table[peer] / table[us] for us, peer in pairs})
    print(f"\nTimes as fast\n{ratios.round(1).to_string()}")
    figure(table, device, arguments.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="leave out the largest jobs")
    parser.add_argument("--warm", action="store_true", help="leave out the new processes")
    parser.add_argument("--figure", default="speed.png")
    parser.add_argument("--cold", help=argparse.SUPPRESS)
    parsed = parser.parse_args()
    warnings.simplefilter("ignore")
    if parsed.cold:
        print(json.dumps(cold(parsed.cold)))
    else:
        main(parsed)
