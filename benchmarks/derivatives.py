"""The default curve's derivatives in its draws: their errors, and their time to compile.

python benchmarks/derivatives.py
"""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxkde

AT, LEVEL, STEP = 0.5, 0.9, 0.01
# Ways to move normal draws, each with its slope.
MOVES = {
    "stretch": (lambda x: x, np.ones_like),
    "x^2": (np.square, lambda x: 2 * x),
    "sin x": (np.sin, np.cos),
    "sin 2x": (lambda x: np.sin(2 * x), lambda x: 2 * np.cos(2 * x)),
}


def readings(draws):
    density = jaxkde.kde(draws)
    return jnp.stack([density.logpdf(AT), density.quantile(LEVEL)])


def errors():
    """Draws that move by v(x) change the true density by -(v f)', and a quantile by v there."""
    along = jax.jit(lambda x, v: jax.jvp(readings, (x,), (v,)))
    runs, rows = np.random.default_rng(0).normal(size=(24, 4, 1000)), {}
    for name, (move, slope) in MOVES.items():
        true = np.array([AT * move(AT) - slope(AT), move(stats.norm.ppf(LEVEL))])
        ours = np.array([along(x, move(x))[1] for x in runs])
        above, below = (
            np.array([along(x + step * move(x), x)[0] for x in runs]) for step in (STEP, -STEP)
        )
        finite = (above - below) / (2 * STEP)
        misses = {"ours - true": ours - true, "finite - true": finite - true}
        rows[name] = {
            (kind, reading): np.median(abs(miss[:, k] / true[k]))
            for kind, miss in (misses | {"ours - finite": ours - finite}).items()
            for k, reading in enumerate(("logpdf", "quantile"))
        }
    print("Median errors, over the true derivative:", pd.DataFrame(rows).T.round(2), sep="\n")


def compile_time(function):
    jax.clear_caches()
    start = time.perf_counter()
    jax.jit(function).lower(np.zeros((4, 1000), np.float32)).compile()
    return time.perf_counter() - start


def entropy(draws):
    return -jaxkde.kde(draws).logpdf(draws).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pd.set_option("display.width", 120, "display.max_columns", None)
    times = np.median(
        [[compile_time(f) for f in (entropy, jax.grad(entropy))] for _ in range(3)], 0
    )
    print(f"An entropy compiles in {times[0]:.1f} s, and its gradient in {times[1]:.1f} s")
    errors()
