"""What each family of candidates earns: a short training without it, and one with them all.

python -m training.ablation --examples FOLDER [--shards 6] [--steps 3000]
"""

import argparse
from pathlib import Path

import jax
import numpy as np

from jaxkde._density.candidates import GLOBAL_FITS, MIXTURE_FITS
from jaxkde._density.network import CANDIDATE_NAMES, FEATURE_NAMES
from training.examples import Example
from training.loop import train
from training.model import loss
from training.shards import simulate

FAMILIES = {
    "none": (),
    "corrected": [name for name in CANDIDATE_NAMES if name.startswith("corrected")],
    "quadratic": [name for name in CANDIDATE_NAMES if name.startswith("quadratic")],
    "open exponential": GLOBAL_FITS[:4],
    "cut exponential": GLOBAL_FITS[4:],
    "mixtures": MIXTURE_FITS,
}


def without(family: list[str], examples: Example) -> Example:
    """A great misfit rules a candidate out. Its features go too, unless others need it."""
    table, misfit, _ = examples.features
    gone = {name for name in family if not name.startswith("corrected")}
    blind = [bool(gone & set(name.partition(": ")[2].split(" less "))) for name in FEATURE_NAMES]
    features = examples.features._replace(
        table=np.where(blind, 0, table),
        misfit=np.where(np.isin(CANDIDATE_NAMES, family), np.float16(6e4), misfit),
    )
    return examples._replace(features=features)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--examples", type=Path, required=True)
    parser.add_argument("--shards", type=int, default=6)
    parser.add_argument("--steps", type=int, default=3000)
    arguments = parser.parse_args()
    shards, errors = simulate(arguments.examples, 0, arguments.shards, 2048), {}
    for name, family in FAMILIES.items():
        test, *rest = (without(family, shard) for shard in shards)
        # The guidance must not point to what is ruled out.
        hopeless = np.isin(CANDIDATE_NAMES, family)
        rest = [s._replace(misses=np.where(hopeless, np.float16(1e3), s.misses)) for s in rest]
        weights = train(rest, 0, arguments.steps)
        errors[name] = np.exp(jax.jit(loss)(weights, test, 0.0)[1]["log squared"])
        print(f"Without {name}, the squared error is {errors[name] / errors['none']:.3f} times")
