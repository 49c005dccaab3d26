"""Simulate runs, train the network on them, and write its weights.

python -m training [--seed 0] [--shards 44] [--steps 40000] [--examples FOLDER] [--output FILE]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import jaxkde._density
from training.loop import train
from training.shards import simulate

WEIGHTS = Path(jaxkde._density.__file__).with_name("weights.npz")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--shards", type=int, default=44)
    parser.add_argument("--densities", type=int, default=2048, help="in each shard")
    parser.add_argument("--steps", type=int, default=40_000)
    parser.add_argument("--examples", type=Path, help="keep the simulated runs here, for next time")
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    arguments = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.examples or Path(scratch)
        folder.mkdir(exist_ok=True)
        shards = simulate(folder, arguments.seed, arguments.shards, arguments.densities)
    weights = train(shards, arguments.seed, arguments.steps)
    np.savez_compressed(
        arguments.output, **{k: np.asarray(w, np.float16) for k, w in weights.items()}
    )


if __name__ == "__main__":
    main()
