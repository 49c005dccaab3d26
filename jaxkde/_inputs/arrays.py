"""Checking arrays as users give them, and laying them out as `(chain, draw, element)`."""

import enum
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._core.placement import fetched_if_small, is_traced, library_for
from jaxkde._core.status import warn
from jaxkde._core.types import Foreign, Numbers
from jaxkde._inputs.names import Coords, element_names


class Default(enum.Enum):
    """Marks an axis that the caller did not give, since None means no chain axis."""

    AXIS = enum.auto()

    def __repr__(self) -> str:
        return "<by shape>"


ChainAxis = int | None | Default


@dataclass(frozen=True)
class Variable:
    """The draws of one named variable, which may be an array, in the standard layout.

    Attributes:
        values: `(chain, draw, element)`, with the elements flattened and short chains padded at the
            end. It stays on the host if it came from there.
        lengths: the number of draws in each chain, without padding.
        shape: the shape of one draw.
        coords: the labels along its axes.
        label: in LaTeX.
    """

    name: str
    values: Numbers
    lengths: np.ndarray
    shape: tuple[int, ...]
    coords: Coords | None = None
    label: str | None = None

    @property
    def element_names(self) -> list[str]:
        """The name of each element, as a table shows it."""
        return element_names(self.name, self.shape, self.coords)

    @property
    def is_present(self) -> np.ndarray:
        """`(chain, draw)`: which rows are draws, and not padding."""
        return np.arange(self.values.shape[1])[None] < self.lengths[:, None]


def is_leaf(node: object) -> bool:
    """Whether a list or tuple is draws (numbers, or chains) rather than a branch of a tree."""
    if isinstance(node, tuple) and not hasattr(node, "_fields"):
        return bool(node) and all(isinstance(item, numbers.Number) for item in node)
    return isinstance(node, list) and not any(
        isinstance(item, dict) or hasattr(item, "_fields") for item in node[:1]
    )


def real_array(data: Foreign, name: str) -> Numbers:
    """Convert data to a NumPy or JAX array of real numbers, with NaN for masked entries."""
    if type(data) is np.ndarray and data.dtype.kind in "biuf":
        return data
    if isinstance(data, jax.Array) or (isinstance(data, list | tuple) and is_traced(data)):
        array: Numbers = jnp.asarray(data)
    elif isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biuf":
        array = np.ma.filled(data.astype(np.float64), np.nan)
    else:
        try:
            array = np.asarray(data)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array: {error}") from None
    if array.dtype == object and all(isinstance(v, numbers.Real | None) for v in np.ravel(array)):
        array = array.astype(np.float64)
    if not (array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating)):
        kind = {"c": "complex numbers", "U": "text", "S": "text"}.get(array.dtype.kind, array.dtype)
        raise TypeError(f"{name} must hold real numbers (float, integer or boolean), not {kind}")
    return array


def is_list_of_chains(data: Foreign) -> bool:
    return isinstance(data, list) and bool(data) and np.ndim(data[0]) > 0


def pad_chains(data: list[Foreign], name: str) -> tuple[Numbers, np.ndarray]:
    """Stack chains that may differ in length. Returns the padded array and their lengths."""
    chains = [real_array(chain, name) for chain in data]
    if any(chain.ndim == 0 for chain in chains) or len({c.shape[1:] for c in chains}) > 1:
        raise ValueError(f"the chains of {name} must have one shape after their draw axis")
    lengths = np.array([len(chain) for chain in chains], np.int32)
    library = library_for(chains)
    # Repeating a draw, not padding with 0, keeps the host's estimate of the origin right.
    padded = [
        library.pad(
            chain,
            [(0, lengths.max() - len(chain))] + [(0, 0)] * (chain.ndim - 1),
            mode="wrap" if len(chain) else "constant",
        )
        for chain in chains
    ]
    return library.stack(padded), lengths


def _axis(axis: object, array: Numbers, name: str) -> int:
    if not isinstance(axis, int | numbers.Integral) or not -array.ndim <= int(axis) < array.ndim:
        raise ValueError(f"{name}={axis!r} is not an axis of draws with shape {array.shape}")
    return int(axis) % array.ndim


def _axes(array: Numbers, chain_axis: ChainAxis, draw_axis: int | None) -> tuple[int | None, int]:
    """Return the chain axis (or None) and the draw axis, filling in whichever was not given."""
    draw = None if draw_axis is None else _axis(draw_axis, array, "draw_axis")
    if isinstance(chain_axis, Default):
        chain_axis = None if array.ndim == 1 else int(draw == 0)
    chain = None if chain_axis is None else _axis(chain_axis, array, "chain_axis")
    if draw is None:
        draw = int(chain == 0)
    if chain == draw or draw >= array.ndim:
        raise ValueError(f"chain_axis and draw_axis must be two different axes of {array.shape}")
    return chain, draw


def arrange(data: Foreign, chain_axis: ChainAxis, draw_axis: int | None, name: str) -> Variable:
    """Check one variable's draws, and lay them out as `(chain, draw, variable)`.

    `data` is an array or a list of chains. `name` is the variable's name, for errors.
    """
    guessed = isinstance(chain_axis, Default) and draw_axis is None
    lengths = None
    if is_list_of_chains(data) and (guessed or (chain_axis, draw_axis) == (0, 1)):
        array, lengths = pad_chains(data, name)
    else:
        array = fetched_if_small(real_array(data, name))
        if array.ndim == 0:
            raise ValueError(f"{name} must be an array of draws, not a single number")
        chain, draw = _axes(array, chain_axis, draw_axis)
        leading = [draw] if chain is None else [chain, draw]
        order = leading + [axis for axis in range(array.ndim) if axis not in leading]
        array = array if order == sorted(order) else array.transpose(order)
        array = array[None] if chain is None else array
    chains, draws, *shape = array.shape
    if chains * draws == 0:
        raise ValueError(f"{name} is empty: a density needs draws")
    return Variable(
        name,
        values=array.reshape(chains, draws, math.prod(shape)),
        lengths=np.full(chains, draws, np.int32) if lengths is None else lengths,
        shape=tuple(shape),
    )


# One variable's draws: an array, a list of numbers, or a list of chains.
ArrayDraws: TypeAlias = Array | np.ndarray | list[float] | list[np.ndarray] | list[Array]
Weights: TypeAlias = Array | np.ndarray | Sequence[float] | Sequence[Array | np.ndarray]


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
            warn(
                f"{name} was read as {len(values)} chains of {values.shape[1]} draws. {advice}. "
                "If it was read rightly, pass chain_axis=0."
            )
            return
