"""Run by a test: `sharded.py` on 4 devices, or `sharded.py PORT RANK` in 2 processes."""

import re
import sys
import warnings

import jax
import numpy as np

import jaxkde
from jaxkde._core.placement import fetch
from jaxkde._fitting import pipeline

warnings.simplefilter("ignore", jaxkde.JaxKDEWarning)
several = len(sys.argv) > 1
jax.config.update("jax_num_cpu_devices", 2 if several else 4)
if several:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)

draws = np.random.default_rng(0).normal(size=(4, 70_001, 4)).astype("float32") * np.float32(
    [1, 2, 3, 4]
)
draws[..., 3] = np.maximum(draws[..., 3], -1)
pipeline.MOST_GATHERED = 10_000
expected = np.asarray(jaxkde.kde(draws, bandwidth="msjse").h)
auto, explicit = jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit
layouts = [(auto, jax.P("d")), (auto, jax.P(None, None, "d")), (explicit, jax.P("d"))]


def bandwidth(x):
    return jaxkde.kde(x, bandwidth="msjse").h


for kind, spec in layouts[:2] if several else layouts:
    sharding = jax.NamedSharding(jax.make_mesh((4,), ("d",), (kind,)), spec)
    sharded = jax.make_array_from_callback(draws.shape, sharding, lambda index: draws[index])
    found = jaxkde.kde(sharded, bandwidth="msjse")
    for shard in found.h.addressable_shards:
        np.testing.assert_allclose(shard.data, expected[shard.index], rtol=2e-3)
    censored = jax.tree.map(lambda leaf: fetch(leaf)[3], found)
    assert abs(censored.cdf(-1.0) - (draws[..., 3] == -1).mean()) < 0.02
    if not several and kind == auto:
        program = jax.jit(bandwidth).lower(sharded).compile().as_text()
        moved = re.findall(r"= (.*?) (?:all-\w+(?:-all)?|collective-permute)(?:-start)?\(", program)
        assert moved or spec != jax.P("d")
        # Only summaries travel: nothing has an axis as long as a slice of the draws.
        axes = {int(n) for shapes in moved for n in re.findall(r"(?<=[\[,])\d+(?=[,\]])", shapes)}
        assert not axes & {70_001, 2**14, 2**16}, moved
print("agreed")
