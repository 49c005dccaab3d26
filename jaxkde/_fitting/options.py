"""The types of the estimators' arguments, so that an editor can check and complete them."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypedDict, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._inputs import ChainAxis, Supports

Key = TypeVar("Key")

# One variable's draws: an array, a list of numbers, or a list of chains.
ArrayDraws: TypeAlias = Array | np.ndarray | list[float] | list[np.ndarray] | list[Array]
Weights: TypeAlias = Array | np.ndarray | Sequence[float] | Sequence[Array | np.ndarray]


class Options(TypedDict, total=False):
    """What `kde` and `select_bandwidth` both take; `kde` says what each one means."""

    bounds: Supports
    period: Supports
    weights: Weights | str | None
    log_weights: Weights | str | None
    independent: bool
    exact: bool
    strict: bool
    thin: int
    chain_axis: ChainAxis
    draw_axis: int | None


class DensityOptions(Options, total=False):
    bandwidth: str | ArrayLike
    transform: str | Mapping[str, str]
