"""The README's picture: one Metropolis run, as GetDist, corner.py, ArviZ and jaxkde draw it.

python benchmarks/corner_figure.py FILE
"""

import sys

import corner
import matplotlib.pyplot as plt
import numpy as np
import peers
from targets2d import TARGETS, draw

import jaxkde

PROBS = (0.68, 0.95)
target, draws = TARGETS["banana"], draw("banana", "Metropolis", 0, 1)[0]


def regions(ax, x, y, heights, **style):
    ordered = np.sort(heights.ravel())[::-1]
    levels = np.interp(PROBS[::-1], np.cumsum(ordered) / ordered.sum(), ordered)
    if not style:
        ax.contourf(x, y, heights.T, [*levels, np.inf], colors=["#b8d8e9", "#338ec1"])
    ax.contour(x, y, heights.T, levels, **({"colors": "#0072B2", "linewidths": 0.8} | style))


_, axes = plt.subplots(1, 4, figsize=(11, 3), sharex=True, sharey=True, layout="constrained")
corner.hist2d(*draws.reshape(2, -1), ax=axes[0], levels=PROBS, color="#0072B2", quiet=True)
regions(axes[1], *peers.arviz_2d(draws, target.bounds))
regions(axes[2], *peers.getdist_2d(draws, target.bounds))
jaxkde.plot.contours(jaxkde.kde2d(*draws), ax=axes[3], legend=False)
for ax, title in zip(axes, ("corner.py", "ArviZ", "GetDist", "jaxkde"), strict=True):
    regions(ax, *target.midpoints(), target.truth, colors="k", linestyles="--", linewidths=0.7)
    ax.set(title=title, xlim=(-3.2, 3.2), ylim=(-1.5, 4.5), xlabel="", ylabel="")
plt.suptitle(
    "68% and 95% regions from 4 x 1,000 Metropolis draws; the true ones are dashed", size=10
)
plt.savefig(sys.argv[1], dpi=100)
