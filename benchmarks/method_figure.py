"""The picture in docs/method/default-curve.md.

python benchmarks/method_figure.py FILE
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from targets import TARGETS, draw

import jaxkde

draws, x = draw("kurtotic", "tuned", 0, 1, 2500)[0], np.linspace(-3, 3, 600)
panels = {
    0.03: "A narrow kernel is noisy in the flanks",
    0.25: "A wide kernel flattens the peak",
    "adaptive": '"adaptive" chooses at each point',
}
_, axes = plt.subplots(1, 3, figsize=(10, 2.8), sharey=True, layout="constrained")
for ax, (bandwidth, title) in zip(axes, panels.items(), strict=True):
    ax.plot(x, TARGETS["kurtotic"].pdf(x), "k--", linewidth=0.9, label="true density", zorder=3)
    ax.plot(x, jaxkde.kde(draws, bandwidth=bandwidth).pdf(x))
    ax.set(title=title, ylim=(0, 1.75))
    ax.spines[["top", "right"]].set_visible(False)
axes[0].legend(frameon=False)
plt.savefig(sys.argv[1], dpi=100)
