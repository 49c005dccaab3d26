"""Simulate runs, train the network on them, and write its weights.

python -m training [--seed 0] [--shards 44] [--steps 40000] [--examples FOLDER] [--output FILE]
"""

import argparse
import tempfile
from pathlib import Path

from training.fingerprint import WEIGHTS, write_weights
from training.loop import train
from training.shards import simulate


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
    recipe = {name: vars(arguments)[name] for name in ("seed", "shards", "densities", "steps")}
    write_weights(arguments.output, weights, recipe)


if __name__ == "__main__":
    main()
