"""Colours and type sizes, which follow matplotlib's settings."""

import numpy as np

from jaxkde._base import Foreign, require

# Okabe and Ito's colours, in an order whose lightness alternates. The entry None stands for the
# text's colour.
_COLORS = ("#0072B2", "#E69F00", None, "#CC79A7", "#009E73", "#D55E00", "#56B4E9")
LINES = ("solid", "dashed", "dashdot", "dotted")
# A corner plot's small panels take this share of `font.size`, unless a size has been set.
_COMPACT = {
    "axes.labelsize": 0.9,
    "xtick.labelsize": 0.8,
    "ytick.labelsize": 0.8,
    "axes.titlesize": 0.85,
    "legend.fontsize": 0.9,
}


def _settings() -> Foreign:
    return require("matplotlib", "plot").rcParams


def is_customised(key: str) -> bool:
    """Test whether a matplotlib setting has been changed from its default."""
    return bool(_settings()[key] != require("matplotlib", "plot").rcParamsDefault[key])


def font_size(key: str) -> float:
    """Return the user's type size for a setting, in points, or else our compact default."""
    if not is_customised(key):
        return float(_COMPACT[key] * _settings()["font.size"])
    return float(
        require("matplotlib.font_manager", "plot").FontProperties(size=_settings()[key]).get_size()
    )


def _mixed(color: Foreign, other: Foreign, strength: float) -> tuple[float, ...]:
    rgb = require("matplotlib.colors", "plot").to_rgb
    return tuple((strength * np.array(rgb(color)) + (1 - strength) * np.array(rgb(other))).tolist())


def faded(color: Foreign, strength: float) -> tuple[float, ...]:
    """Mix a colour with the background. A `strength` of 1 leaves it as it is."""
    behind = (_settings()[key] for key in ("axes.facecolor", "figure.facecolor"))
    return _mixed(color, next((c for c in behind if c != "none"), "white"), strength)


def ink(strength: float) -> tuple[float, ...]:
    """Return a grey that stands out as much on a dark background as on a light one."""
    return faded(_settings()["text.color"], strength)


def legible(color: Foreign) -> tuple[float, ...]:
    """Mix a little of the text's colour into a colour, so that it can be read as text."""
    return _mixed(color, _settings()["text.color"], 0.8)


def run_color(number: int) -> Foreign:
    """Return a run's colour, from the user's colour cycle if they set one, and else from ours."""
    cycle = _settings()["axes.prop_cycle"].by_key().get("color")
    colors = cycle if cycle and is_customised("axes.prop_cycle") else _COLORS
    return colors[number % len(colors)] or ink(0.87)


def truth_style() -> dict[str, Foreign]:
    return {"color": ink(0.85), "linewidth": 0.7, "linestyle": (0, (4, 2)), "zorder": 4}


def prior_style() -> dict[str, Foreign]:
    return {"color": ink(0.55), "linewidth": 1.1, "linestyle": "dotted"}
