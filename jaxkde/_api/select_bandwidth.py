"""`select_bandwidth`."""

from collections.abc import Mapping
from typing import Unpack, overload

from jaxkde._base import Foreign, PyTree
from jaxkde._density import SELECTOR_NAMES
from jaxkde._fitting import ArrayDraws, DensityOptions, Key, Options, Weights, announce, fit_all
from jaxkde._inputs import ChainAxis, Default, Run, Supports, method_name
from jaxkde._results import Selection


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
    weights: Weights | str | None = None,
    log_weights: Weights | str | None = None,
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
    options: DensityOptions = {
        "bandwidth": method_name(method, SELECTOR_NAMES, "method"),
        "bounds": bounds,
        "period": period,
        "weights": weights,
        "log_weights": log_weights,
        "independent": independent,
        "exact": exact,
        "thin": thin,
        "chain_axis": chain_axis,
        "draw_axis": draw_axis,
    }
    result, findings = fit_all(draws, options, curve=False)
    announce(findings, strict, stacklevel=2)
    return result
