"""Signs that an array's axes are not `(chain, draw)`, where the user has not said what they are."""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxkde._base import JaxKDEWarning, Numbers, is_traced

_FEWEST_DRAWS = 10  # in a chain; a shorter second axis, after a longer first, holds variables
_CORNER = 96  # chains and draws that are looked at
_ALIKE, _SIGNIFICANT = 0.1, 5  # a correlation, and its standard errors
_ERRATIC = 3  # standard errors of a mean over chains; from one draw to the next, 1.7 is typical


def is_flat(shapes: Sequence[tuple[int, ...]]) -> bool:
    """Whether a tree's arrays are all `(draw, *shape)`, as `get_samples()` and a guide give them.

    They are if they agree on a long first axis, and on no second.
    """
    firsts, seconds = {shape[:1] for shape in shapes}, {shape[1:2] for shape in shapes}
    if len(firsts) > 1 or len(seconds) < 2:
        return False
    return () in seconds or min(firsts) > max(seconds)


def _what_it_resembles(values: Numbers) -> str | None:
    """From values `(chain, draw, variable)`."""
    chains, draws, _ = values.shape
    as_columns = "For a (draw, variable) array pass chain_axis=None"
    if chains > draws and draws < _FEWEST_DRAWS:
        return as_columns
    local = isinstance(values, np.ndarray) or (not is_traced(values) and len(values.devices()) == 1)
    if chains < _FEWEST_DRAWS or draws < 2 or not local:
        return None
    corner = np.asarray(values)[:_CORNER, -_CORNER:, 0].astype(float)
    # Signs about the median have the same noise for any shape.
    with np.errstate(all="ignore"):
        signs = np.nan_to_num(np.sign(corner - np.median(np.nan_to_num(corner))))
    by_time = signs.mean(axis=0)
    own, noise = signs - by_time, max(signs.var(), 1e-9)
    across, along = (abs(np.mean(a[1:] * a[:-1])) / noise for a in (own, own.T))
    if (
        chains > draws
        and np.median(abs(np.diff(by_time, 2))) > _ERRATIC * (noise / len(own)) ** 0.5
    ):
        return f"Its columns differ as variables do. {as_columns}"
    if across > max(along, _ALIKE + 1 / len(own), _SIGNIFICANT / own.size**0.5):
        return (
            "Neighbouring chains are more alike than neighbouring draws. For a scan's "
            f"(draw, chain) pass chain_axis=1, draw_axis=0. {as_columns}"
        )
    return None


def warn_of_layout(named: dict[str, Numbers]) -> None:
    """One warning for all the variables, which share their layout."""
    for name, values in named.items():
        if advice := _what_it_resembles(values):
            warnings.warn(
                f"{name} was read as {len(values)} chains of {values.shape[1]} draws. {advice}. "
                "If it was read rightly, pass chain_axis=0.",
                JaxKDEWarning,
                stacklevel=2,
            )
            return
