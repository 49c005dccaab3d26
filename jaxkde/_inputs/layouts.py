"""Signs that an array's axes are not `(chain, draw)`, where the user has not said what they are."""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxkde._base import JaxKDEWarning, Numbers, is_traced

# A second axis that is shorter than this, after a longer first, holds variables and not draws.
_FEWEST_DRAWS = 10
# At most this many draws of each chain are looked at, and as many chains for correlations.
_CORNER = 96
_MANY_ROWS = 1024  # At most this many chains are used to test whether the columns differ.
# A correlation between neighbouring chains counts if it exceeds the first of these, and is more
# standard errors from 0 than the second.
_ALIKE, _SIGNIFICANT = 0.1, 5
# The limit on the median t statistic of the second differences of the chains' mean. A sound run has
# 0.7. But neighbouring second differences of antithetic chains are so alike that their median is
# hardly steadier than one of them.
_ERRATIC = 3


def is_flat(shapes: Sequence[tuple[int, ...]]) -> bool:
    """Whether a tree's arrays are all `(draw, *shape)`, as `get_samples()` and a guide give them.

    They are if they agree on a long first axis, and on no second.
    """
    firsts, seconds = {shape[:1] for shape in shapes}, {shape[1:2] for shape in shapes}
    if len(firsts) > 1 or len(seconds) < 2:
        return False
    return () in seconds or min(firsts) > max(seconds)


def _columns_differ(signs: np.ndarray) -> bool:
    """Whether the chains' mean jumps from each draw to the next, by more than its own noise."""
    if signs.shape[1] < 3:
        return False
    bends = np.diff(signs, 2, axis=1)
    errors = np.maximum(bends.std(axis=0), 1e-9) / len(bends) ** 0.5
    return bool(np.median(abs(bends.mean(axis=0)) / errors) > _ERRATIC)


def _what_it_resembles(values: Numbers) -> str | None:
    """Return advice if `(chain, draw, variable)` values look wrongly laid out, or else None."""
    chains, draws, _ = values.shape
    as_columns = "For a (draw, variable) array pass chain_axis=None"
    if chains > draws and draws < _FEWEST_DRAWS:
        return as_columns
    local = isinstance(values, np.ndarray) or (not is_traced(values) and len(values.devices()) == 1)
    if chains < _FEWEST_DRAWS or draws < 2 or not local:
        return None
    corner = np.asarray(values[:_MANY_ROWS, -_CORNER:, 0], float)
    # The signs of the draws about their median have the same noise for any distribution.
    with np.errstate(all="ignore"):
        signs = np.nan_to_num(np.sign(corner - np.median(np.nan_to_num(corner))))
    if chains > draws and _columns_differ(signs):
        return f"Its columns differ as variables do. {as_columns}"

    signs = signs[:_CORNER]
    own, noise = signs - signs.mean(axis=0), max(signs.var(), 1e-9)
    across, along = (abs(np.mean(a[1:] * a[:-1])) / noise for a in (own, own.T))
    if across > max(along, _ALIKE + 1 / len(own), _SIGNIFICANT / own.size**0.5):
        return (
            "Neighbouring chains are more alike than neighbouring draws. For a scan's "
            f"(draw, chain) pass chain_axis=1, draw_axis=0. {as_columns}"
        )
    return None


def warn_of_layout(named: dict[str, Numbers]) -> None:
    """Warn if any variable's axes do not look like `(chain, draw)`.

    The variables share their layout, so there is at most one warning.
    """
    for name, values in named.items():
        if advice := _what_it_resembles(values):
            warnings.warn(
                f"{name} was read as {len(values)} chains of {values.shape[1]} draws. {advice}. "
                "If it was read rightly, pass chain_axis=0.",
                JaxKDEWarning,
                stacklevel=2,
            )
            return
