"""How far the fast path's h is from the exact one, on 30 of the paper's Metropolis chains.

python benchmarks/fast_path.py
"""

import jax
import numpy as np

import jaxkde
from jaxkde import study

keys = iter(jax.random.split(jax.random.key(1), 30))
targets = (study.NORMAL, study.MIXTURE, study.LOG_NORMAL)
chains = np.stack([study.metropolis(next(keys), t, 10_000) for t in targets * 10], axis=1)

for method in ("bcv", "sjse", "sjmin", "mbcv", "msjse", "msjmin", "thin"):
    fast, exact = (
        jaxkde.select_bandwidth(chains, method, exact=flag, chain_axis=None).h
        for flag in (False, True)
    )
    miss = np.abs(fast / exact - 1)
    print(f"{method:7} median {np.median(miss):.2%}, worst {miss.max():.2%}", flush=True)
