"""Making examples on every core, a shard at a time."""

import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from training.examples import Example, make_examples
from training.fingerprint import changed_features, reference_features


def _write_shard(folder: Path, seed: int, densities: int, shard: int) -> Path:
    path = folder / f"{seed}-{densities}-{shard}.pickle"
    fingerprint = path.with_suffix(".npy")
    if not (path.exists() and fingerprint.exists()) or changed_features(np.load(fingerprint)):
        draft = path.with_suffix(".part")
        draft.write_bytes(pickle.dumps(make_examples((seed, shard), densities)))
        path.unlink(missing_ok=True)  # so that old examples never lie beside a new fingerprint
        np.save(fingerprint, reference_features())
        draft.replace(path)
    return path


def simulate(folder: Path, seed: int, shards: int, densities: int) -> list[Example]:
    """Shards of examples, made on every core, or read from `folder` if today's code made them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # or each worker's threads would spin on all the cores
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        paths = pool.map(partial(_write_shard, folder, seed, densities), range(shards))
        return [pickle.loads(path.read_bytes()) for path in paths]
