"""`select_bandwidth`: the choice of a kernel's width, without a curve."""

from collections.abc import Mapping
from typing import Unpack, overload

from jaxkde._bandwidth import Optimizer
from jaxkde._base import GAUSSIAN, Foreign, Key, PyTree
from jaxkde._density import SELECTOR_NAMES
from jaxkde._fitting import DensityOptions, Options, announce, fit_all
from jaxkde._inputs import ArrayDraws, ChainAxis, Default, Run, Supports, Weights, method_name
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
    kernel: str = GAUSSIAN,
    optimizer: Optimizer | None = None,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> PyTree:
    """Choose a kernel's standard deviation. The options are those of `kde`.

    With `R(g)` the integral of `g**2`, the integrated squared error of n draws is about::

        R(K) zeta(h) / (n h) + h**4 R(f'') / 4

    BCV minimises this with `R(f'')` taken from the estimate at `h` itself. SJmin takes it from a
    wider pilot, and SJse solves `h**5 = R(K) zeta(h) / (n R(f''))` with that pilot. The standard
    selectors set zeta to 1, and the modified ones measure it.

    Args:
        draws: anything that `kde` takes.
        method: `"auto"`, our best; `"mbcv"`, `"msjse"` or `"msjmin"`, the selectors of Kim,
            MacEachern and Jung; `"bcv"`, `"sjse"` or `"sjmin"`, which assume independence;
            or `"thin"`, which is `"sjse"` on every `thin`-th draw. Letter case is ignored.
        optimizer: any optax optimiser, in place of L-BFGS, for the selectors that minimise. It is
            given the log of the `criterion` as a function of log h, near its minimum. One that has
            not settled in 2,000 steps is flagged `NOT_CONVERGED`. Each new one is compiled anew.

    Returns:
        A `Selection`, or the same tree or dict of them as `draws`.

    References:
        Kim, MacEachern and Jung (2016), "Bandwidth selection for kernel density estimation with a
        Markov chain Monte Carlo sample", arXiv:1607.08274.
        Sheather and Jones (1991), "A reliable data-based bandwidth selection method for kernel
        density estimation", JRSS B 53, 683-690.
        Scott and Terrell (1987), "Biased and unbiased cross-validation in density estimation",
        JASA 82, 1131-1146.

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
        "kernel": kernel,
        "optimizer": optimizer,
        "chain_axis": chain_axis,
        "draw_axis": draw_axis,
    }
    result, findings = fit_all(draws, options, curve=False)
    announce(findings, strict, stacklevel=2)
    return result
