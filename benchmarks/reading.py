"""Time and peak memory for a 200 MB Stan CSV, beside pandas.read_csv. Memory needs Linux.

python benchmarks/reading.py
"""

import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd
from speed import extra_memory, seconds

import jaxkde

READERS = {"jaxkde": jaxkde.read, "pandas": partial(pd.read_csv, comment="#")}
SHAPES = {"wide": (22_000, 1000), "long": (1_100_000, 20)}


def write(path, shape):
    names = ",".join(["lp__", *(f"theta.{i}" for i in range(1, shape[1]))])
    header = f"# stan_version_major = 2\n# method = sample\n{names}\n# Adaptation terminated"
    values = np.random.default_rng(0).normal(size=shape)
    np.savetxt(path, values, "%.6g", ",", header=header, footer="# Elapsed Time", comments="")


def compare(label, shape, path):
    write(path, shape)
    rounds = [[seconds(partial(read, path)) for read in READERS.values()] for _ in range(5)]
    ours, theirs = np.median(rounds, axis=0)
    print(f"{label} {shape}: {ours:.2f} s, {ours / theirs:.2f} times pandas' time")
    for name in READERS:
        extra = float(subprocess.check_output([sys.executable, __file__, name, path]))
        print(f"  {name}: peak memory {extra / (8 * np.prod(shape)):.2f} times the array")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(extra_memory(lambda: len(READERS[sys.argv[1]](sys.argv[2]))))
    else:
        with tempfile.TemporaryDirectory() as folder:
            for layout in SHAPES.items():
                compare(*layout, f"{folder}/output.csv")
