"""`kde2d`: the joint density of two scalars."""

import numbers
from collections.abc import Sequence
from typing import Literal, cast

import numpy as np

from jaxkde._fitting import DensityOptions, announce, inputs_of
from jaxkde._inputs import ArrayDraws, Interval, Supports, Weights
from jaxkde._model import GradientsOption
from jaxkde._pairs import Density2D, fit_pairs


def _for_each(option: object, argument: str) -> Supports:
    """Convert an option given as `(x's, y's)` to a dict by name. None and strings pass through."""
    if option is None or isinstance(option, str):
        return cast(Supports, option)
    if (
        not isinstance(option, Sequence)
        or len(option) != 2
        or any(isinstance(part, numbers.Real) for part in option)
    ):
        raise ValueError(f"{argument} must be (x's, y's), such as ((0, 1), None), not {option!r}")
    return {"x": option[0], "y": option[1]}


def kde2d(
    x: ArrayDraws,
    y: ArrayDraws,
    *,
    bounds: tuple[Supports, Supports] | Literal["auto"] | None = None,
    period: tuple[Interval | None, Interval | None] | None = None,
    weights: Weights | None = None,
    log_weights: Weights | None = None,
    gradients: GradientsOption = "auto",
    independent: bool = False,
    strict: bool = False,
) -> Density2D:
    """Estimate the joint density of two scalars from MCMC draws, with no smoothing to tune.

    Args:
        x: `(draw,)`, `(chain, draw)` or a list of chains.
        y: the same rows of the other variable.
        bounds: `(x's, y's)`, each as in `kde`, or None.
        period: the same, for angles.
        weights: as in `kde`.
        log_weights: as in `kde`.
        gradients: as in `kde`, for the draws `{"x": x, "y": y}`, if those are all the model's
            parameters.
        independent: as in `kde`.
        strict: as in `kde`.

    Returns:
        A `Density2D`, whose margins are `kde(x)` and `kde(y)`.

    References:
        Hyndman (1996), "Computing and graphing highest density regions", Am. Stat. 50, 120-126.

    >>> x, y = jax.random.normal(jax.random.key(0), (2, 4, 1000))
    >>> round(float(jaxkde.kde2d(abs(x), y, bounds=((0, None), None)).pdf(0.5, 0)), 1)
    0.3
    """
    options: DensityOptions = {
        "bounds": _for_each(bounds, "bounds"),
        "period": _for_each(period, "period"),
        "weights": weights,
        "log_weights": log_weights,
        "gradients": gradients,
        "independent": independent,
    }
    if any(
        np.ndim(draws[0] if isinstance(draws, list) and draws else draws)
        > 2 - isinstance(draws, list)
        for draws in (x, y)
    ):
        raise ValueError("x and y must each be draws of one scalar; for more, use pairs")
    result, findings = fit_pairs(inputs_of({"x": x, "y": y}, options), None, options)
    announce(findings, strict, stacklevel=2)
    return result["x", "y"]
