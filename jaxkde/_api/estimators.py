"""`kde` and `select_bandwidth`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkde._api.batching import run_batch
from jaxkde._api.pipeline import fit_variable
from jaxkde._api.report import Finding, announce
from jaxkde._api.results import Density, Selection
from jaxkde._api.signatures import ArrayDraws, DensityOptions, Key, Options, Weights
from jaxkde._base import Foreign, Numbers, PyTree, with_progress
from jaxkde._density import SELECTOR_NAMES, Fit, Settings, bandwidth_option
from jaxkde._inputs import (
    ChainAxis,
    Coords,
    Default,
    Interval,
    Run,
    Supports,
    Variable,
    arrange_weights,
    checked_support,
    checked_thin,
    gather_inputs,
    method_name,
    per_variable,
)
from jaxkde._summary import Chains


@dataclass(frozen=True)
class _FitJob:
    settings: Settings

    def __call__(self, chains: Chains, h: Array) -> Fit:
        return fit_variable(chains, h, self.settings)


@jax.jit
def _moved(origin: Array, shift: Array) -> Array:
    """An origin's two parts after a further shift, with no digit lost."""
    leading = origin[..., 0] + shift[..., 0]
    lost = shift[..., 0] - (lax.optimization_barrier(leading) - origin[..., 0])
    return jnp.stack([leading, origin[..., 1] + jnp.where(origin[..., 0] == 0, 0, lost)], axis=-1)


def package(
    fit: Fit, origin: Numbers, name: str, coords: Coords | None, periodic: bool
) -> tuple[Selection | Density, Finding]:
    """A batch of fits as a result. `origin` was taken off the draws before they were fitted."""
    untouched = isinstance(origin, np.ndarray) and not np.count_nonzero(origin)
    origin = fit.origin if untouched else _moved(origin, fit.origin)
    head = (fit.h, fit.zeta, fit.ess, fit.status, coords)
    result = Selection(*head) if fit.curve is None else Density(*head, fit.curve, origin, periodic)
    return result, Finding(name, coords, fit.status, fit.h, fit.edges, origin)


def _fit_array(
    variable: Variable,
    settings: Settings,
    h: Numbers | None,
    bounds: Interval | None,
    period: Interval | None,
    weights: Foreign,
) -> tuple[Selection | Density, Finding]:
    draws = variable.draws
    support = checked_support(variable.name, draws.shape, bounds, period)
    if period is not None:
        settings = settings._replace(periodic=True, bounded=False)
    if not (count := math.prod(draws.shape)):
        raise ValueError(f"{variable.name} has no elements: its shape is {draws.shape}")
    widths = np.zeros(count) if h is None else per_variable(h, draws.shape, "bandwidth")
    repeats = np.zeros(())
    if weights is not None:
        weights, repeats = arrange_weights(weights, draws, settings.independent)
    fit, origin = run_batch(
        _FitJob(settings), draws, support, weights, repeats, widths, settings.exact
    )
    return package(fit, origin, variable.name, variable.coords, settings.periodic)


def fit_all(
    draws: Foreign,
    settings: Settings,
    *,
    h: Numbers | None = None,
    bounds: Supports = None,
    period: Supports = None,
    weights: Weights | None = None,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> tuple[PyTree, list[Finding]]:
    """The results in the structure of the input, and their flags."""
    inputs = gather_inputs(draws, chain_axis, draw_axis)
    run = inputs.run
    supports = inputs.supports(bounds, period)
    settings = settings._replace(
        independent=bool(settings.independent or run.independent),
        bounded=any(limits is not None for limits, _ in supports),
    )
    weights = run.weights if weights is None else weights
    jobs = list(zip(inputs.variables, supports, strict=True))
    fitted = [
        _fit_array(variable, settings, h, support[0], support[1], weights)
        for variable, support in with_progress(jobs, "variable")
    ]
    return inputs.rebuild([result for result, _ in fitted]), [finding for _, finding in fitted]


@overload
def kde(draws: ArrayDraws, **options: Unpack[DensityOptions]) -> Density: ...
@overload
def kde(draws: Run, **options: Unpack[DensityOptions]) -> dict[str, Density]: ...
@overload
def kde(
    draws: Mapping[Key, ArrayDraws], **options: Unpack[DensityOptions]
) -> dict[Key, Density]: ...
@overload
def kde(draws: object, **options: Unpack[DensityOptions]) -> PyTree: ...
def kde(
    draws: Foreign,
    *,
    bandwidth: str | ArrayLike = "adaptive",
    bounds: Supports = None,
    period: Supports = None,
    weights: Weights | None = None,
    independent: bool = False,
    exact: bool = False,
    strict: bool = False,
    thin: int = 5,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> PyTree:
    """Estimate the density of MCMC draws, allowing for their dependence.

    Args:
        draws: `(draw,)`, `(chain, draw, *shape)`, a list of chains, a pytree of these, the
            result of `read`, or a NumPyro, ArviZ, xarray, pandas or emcee container.
        bandwidth: `"adaptive"`, our most accurate curve; any method of `select_bandwidth`;
            or the standard deviation of a Gaussian kernel, in the draws' units.
        bounds: `(low, high)`, with None for an open end, or a dict of them by name.
        period: `(low, high)` for an angle in any unit, or a dict of them by name.
        weights: `(draw,)` or `(chain, draw)`. Whole numbers count as repeats of a row.
        independent: row order carries no dependence, as in importance or nested sampling.
        exact: take zeta and the quartiles from the draws themselves, on a grid 16 times finer.
        strict: outside `jit`, raise `JaxKDEError` rather than warn of a status flag.
        thin: the step of `"thin"`.
        chain_axis: the axis of chains, or None for one chain.
        draw_axis: the axis of draws.

    Returns:
        A `Density` with batch shape `shape`, or the same tree or dict of them as `draws`.
        Draws that are not finite or are out of bounds are left out, and flagged in `status`.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> round(float(jaxkde.kde(draws).pdf(0.0)), 1)
    0.4
    """
    method, h = bandwidth_option(bandwidth)
    settings = Settings(
        method, curve=True, independent=independent, exact=bool(exact), thin=checked_thin(thin)
    )
    options = {"bounds": bounds, "period": period, "weights": weights}
    result, findings = fit_all(
        draws, settings, h=h, chain_axis=chain_axis, draw_axis=draw_axis, **options
    )
    announce(findings, strict, stacklevel=2)
    return result


@overload
def select_bandwidth(
    draws: ArrayDraws, method: str = ..., **options: Unpack[Options]
) -> Selection: ...
@overload
def select_bandwidth(
    draws: Run, method: str = ..., **options: Unpack[Options]
) -> dict[str, Selection]: ...
@overload
def select_bandwidth(
    draws: Mapping[Key, ArrayDraws], method: str = ..., **options: Unpack[Options]
) -> dict[Key, Selection]: ...
@overload
def select_bandwidth(draws: object, method: str = ..., **options: Unpack[Options]) -> PyTree: ...
def select_bandwidth(
    draws: Foreign,
    method: str = "auto",
    *,
    bounds: Supports = None,
    period: Supports = None,
    weights: Weights | None = None,
    independent: bool = False,
    exact: bool = False,
    strict: bool = False,
    thin: int = 5,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> PyTree:
    """Choose the standard deviation of a Gaussian kernel. The options are those of `kde`.

    Args:
        draws: anything that `kde` takes.
        method: `"auto"`, our best; `"mbcv"`, `"msjse"` or `"msjmin"`, the selectors of Kim,
            MacEachern and Jung; `"bcv"`, `"sjse"` or `"sjmin"`, which assume independence;
            or `"thin"`, which is `"sjse"` on every `thin`-th draw. Letter case is ignored.

    Returns:
        A `Selection`, or the same tree or dict of them as `draws`.

    >>> draws = jnp.repeat(jax.random.normal(jax.random.key(0), (2000,)), 5)
    >>> round(float(jaxkde.select_bandwidth(draws, "mSJse").zeta))
    5
    """
    method = method_name(method, SELECTOR_NAMES, "method")
    settings = Settings(
        method,
        curve=False,
        independent=independent,
        exact=bool(exact),
        thin=checked_thin(thin),
    )
    options = {"bounds": bounds, "period": period, "weights": weights}
    result, findings = fit_all(
        draws, settings, chain_axis=chain_axis, draw_axis=draw_axis, **options
    )
    announce(findings, strict, stacklevel=2)
    return result
