"""Arrays as users give them, checked and laid out as (chain, draw, variable)."""

import enum
import math
import numbers
import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._base import Foreign, JaxKDEWarning, Numbers, is_traced, library_for

_MOST_REPEATS = 2**24  # above this, every float32 is a whole number


class Default(enum.Enum):
    """Marks an axis that the caller did not give, since None means no chain axis."""

    AXIS = enum.auto()

    def __repr__(self) -> str:
        return "<by shape>"


ChainAxis = int | None | Default


@dataclass(frozen=True)
class Draws:
    """One array-valued variable. `values` stays on the host if it came from there."""

    values: Numbers  # (chain, draw, variable), padded on the right
    lengths: np.ndarray
    shape: tuple[int, ...]


def is_leaf(node: object) -> bool:
    """Whether a list is draws (numbers, or chains) rather than a branch of a tree."""
    if isinstance(node, tuple) and not hasattr(node, "_fields"):
        return bool(node) and all(isinstance(item, numbers.Number) for item in node)
    return isinstance(node, list) and not any(
        isinstance(item, dict) or hasattr(item, "_fields") for item in node[:1]
    )


def real_array(data: Foreign, name: str) -> Numbers:
    """A NumPy or JAX array of real numbers; masked entries become NaN."""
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
    if array.dtype == object and all(isinstance(v, numbers.Real | None) for v in array.flat):
        array = array.astype(np.float64)
    if not (array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating)):
        kind = {"c": "complex numbers", "U": "text", "S": "text"}.get(array.dtype.kind, array.dtype)
        raise TypeError(f"{name} must hold real numbers (float, integer or boolean), not {kind}")
    return array


def _is_list_of_chains(data: Foreign) -> bool:
    return isinstance(data, list) and bool(data) and np.ndim(data[0]) > 0


def _pad_chains(data: list[Foreign], name: str) -> tuple[Numbers, np.ndarray]:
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
    draw = None if draw_axis is None else _axis(draw_axis, array, "draw_axis")
    if isinstance(chain_axis, Default):
        chain_axis = None if array.ndim == 1 else int(draw == 0)
    chain = None if chain_axis is None else _axis(chain_axis, array, "chain_axis")
    if draw is None:
        draw = int(chain == 0)
    if chain == draw or draw >= array.ndim:
        raise ValueError(f"chain_axis and draw_axis must be two different axes of {array.shape}")
    return chain, draw


def arrange(data: Foreign, chain_axis: ChainAxis, draw_axis: int | None, name: str) -> Draws:
    guessed = isinstance(chain_axis, Default) and draw_axis is None
    lengths = None
    if _is_list_of_chains(data) and (guessed or (chain_axis, draw_axis) == (0, 1)):
        array, lengths = _pad_chains(data, name)
    else:
        array = real_array(data, name)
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
    if guessed and chains > draws:
        warnings.warn(
            f"{name} has shape {array.shape}, read as {chains} chains of {draws} draws. For a "
            "(draw, variable) array pass chain_axis=None; if it is right, pass chain_axis=0.",
            JaxKDEWarning,
            stacklevel=2,
        )
    return Draws(
        values=array.reshape(chains, draws, math.prod(shape)),
        lengths=np.full(chains, draws, np.int32) if lengths is None else lengths,
        shape=tuple(shape),
    )


def arrange_weights(weights: Foreign, draws: Draws, independent: bool) -> tuple[Numbers, Numbers]:
    """Weights `(chain, draw)` scaled to at most 1, and the scale if they are repeat counts.

    Traced weights cannot raise an error, so bad ones become all 0, which is flagged later.
    """
    layout = draws.values.shape[:2]
    if _is_list_of_chains(weights):
        array, lengths = _pad_chains(weights, "weights")
        if not np.array_equal(lengths, draws.lengths):
            raise ValueError(
                f"weights has chains of length {lengths.tolist()}, "
                f"but the draws have {draws.lengths.tolist()}"
            )
    else:
        array = real_array(weights, "weights")
    if array.shape not in (layout, layout[1:]):
        raise ValueError(
            f"weights must have shape (draw,) = {layout[1:]} or (chain, draw) = {layout}, "
            f"not {array.shape}"
        )
    library = jnp if isinstance(array, jax.Array) else np
    array = library.broadcast_to(array.astype(float), layout)
    top = array.max()
    valid = (array.min() >= 0) & (top > 0) & (top < np.inf)
    if not is_traced(valid) and not valid:
        raise ValueError("weights must be finite, not negative, and not all zero")
    counts = (
        valid & (array == library.round(array)).all() & (top < _MOST_REPEATS) & (not independent)
    )
    return library.where(valid, array, 0) / library.where(valid, top, 1), library.where(
        counts, top, 0
    )
