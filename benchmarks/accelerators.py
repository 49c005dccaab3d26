"""Compile for an A100 or a TPU v5e without having one. Nothing runs, so nothing is timed but this.

`make accelerators` installs each compiler, and runs this with no network:

unshare -n python benchmarks/accelerators.py {gpu,tpu} [JOB...]
"""

import os
import re
import socket
import sys

DEVICE = sys.argv[1]
if any(name.startswith(("eth", "en", "wl")) for _, name in socket.if_nameindex()):
    sys.exit("run this under `unshare -n`: the TPU's library looks for a cloud metadata server")
os.environ.update(
    JAX_PLATFORMS="cpu",
    JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1",
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
)

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import jaxkde  # noqa: E402
from jaxkde._cli.device import JOBS as DEVICE_JOBS  # noqa: E402

# An A100's public figures.
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "max_blocks_per_multiprocessor": 32,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "memory_bandwidth": 1_555_200_000_000,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 42_298_834_944,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 8 }",
}


def devices():
    if DEVICE == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    figures = " ".join(f"{key}: {value}" for key, value in A100.items())
    text = f'gpu_device_info {{ {figures} }} platform_name: "CUDA"'
    text += ' device_description_str: "NVIDIA A100"'
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=text, topology="1x1x1"
    ).devices


# Each job's function, the shape of its draws, and the chips that their first axis is spread over.
JOBS = {
    name: (job.function, job.shape, 1) for name, job in DEVICE_JOBS.items() if name != "kde-jit"
}
JOBS |= {
    "compare": (lambda x: jaxkde.compare(x[:4], x[4:]), (8, 1000), 1),
    "grad": (jax.grad(lambda x: jaxkde.select_bandwidth(x, "msjse").h), (4, 2500), 1),
    "sharded": (jaxkde.kde, (4, 250_000), 4),
}


def cpu_seconds():
    """This process's and its children's, among which is a GPU's assembler."""
    return sum(os.times()[:4])


def report(name, chips):
    function, shape, count = JOBS[name]
    sharding = jax.NamedSharding(
        jax.sharding.Mesh(np.array(chips[:count]), ("chain",)), jax.P("chain")
    )
    lowered = jax.jit(function).lower(jax.ShapeDtypeStruct(shape, "float32", sharding=sharding))
    start = cpu_seconds()
    program = lowered.compile({"xla_gpu_autotune_level": 0} if DEVICE == "gpu" else None)
    elapsed, text = cpu_seconds() - start, program.as_text()
    kernels = len(re.findall(r" (?:fusion|fft|sort|custom-call)\(", text))
    loops = [line for line in text.splitlines() if " while(" in line]
    steps = [re.search(r'known_trip_count":\{"n":"(\d+)', loop) for loop in loops]
    known = [int(found[1]) for found in steps if found]  # a TPU's program does not say
    shown = f"{len(loops)}, of up to {max(known)} steps" if known else len(loops)
    if re.search(r"= c(64|128)\[\S* scatter\(", text):
        sys.exit(f"{name} scatters complex numbers")
    if DEVICE == "gpu" and max(known, default=0) > 1000:
        sys.exit(f"{name} has a loop of {max(known)} steps")
    memory = program.memory_analysis().temp_size_in_bytes / 1e6
    print(
        f"| {name} | {DEVICE} | {elapsed:.0f} s | {memory:.1f} MB | {kernels} | {shown} |",
        flush=True,
    )


if __name__ == "__main__":
    found = devices()
    print("| Job | Device | Compile, CPU time | Temporary memory | Kernels | Loops |")
    for job in sys.argv[2:] or JOBS:
        if JOBS[job][2] <= len(found):
            report(job, found)
