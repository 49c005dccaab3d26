"""`kde`: the density of each scalar of a run."""

from collections.abc import Mapping
from typing import Unpack, overload

from jax.typing import ArrayLike

from jaxkde._bandwidth import Optimizer
from jaxkde._base import GAUSSIAN, Foreign, Key, PyTree
from jaxkde._fitting import DensityOptions, announce, fit_all
from jaxkde._inputs import (
    ArrayDraws,
    ChainAxis,
    Default,
    DerivedOption,
    Run,
    Supports,
    Variables,
    Weights,
)
from jaxkde._model import GradientsOption
from jaxkde._results import Density


@overload
def kde(draws: ArrayDraws, **options: Unpack[DensityOptions]) -> Density: ...
@overload
def kde(draws: Run, **options: Unpack[DensityOptions]) -> dict[str, Density]: ...
@overload
def kde(
    draws: Mapping[Key, ArrayDraws], **options: Unpack[DensityOptions]
) -> dict[Key, Density]: ...
@overload
def kde(
    draws: object, *, variables: Variables = None, **options: Unpack[DensityOptions]
) -> PyTree: ...
def kde(
    draws: Foreign,
    *,
    variables: Variables = None,
    derived: DerivedOption = None,
    bandwidth: str | ArrayLike = "adaptive",
    transform: str | Mapping[str, str] = "auto",
    gradients: GradientsOption = "auto",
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
    """Estimate the density of MCMC draws, allowing for their dependence.

    A kernel estimate is the mean of `phi((x - draw) / h) / h`. Along a Markov chain its variance
    is `zeta(h)` times that for independent draws, while its bias is the same, so it needs a wider
    kernel. The default measures zeta, makes estimates at many widths and from several families,
    and blends them with shares that vary along the curve.

    Under `jax.grad` with respect to the draws, the default curve gives an estimate of how the
    true density would move. That is not the derivative of the computed curve, which jitters with
    the blend's shares, so finite differences agree only roughly. Derivatives for a shift or a
    rescaling of all the draws are exact. For other exact derivatives, use a plain KDE, such as
    one with a fixed `bandwidth`, or use `gaussian_kde`.

    Args:
        draws: `(draw,)`, `(chain, draw, *shape)`, a list of chains, a pytree of these, the
            result of `read`, a data frame, or a sampler's own result, as the recipes list.
        variables: names of variables or of elements, which give a dict by name. `*` matches any
            letters, and `"~name"` leaves one out. The others cost nothing, but for their gradients.
        derived: a JAX function of one draw, which is a tree like the draws. It returns a dict of
            further quantities, which join the variables and gain from any gradients.
        bandwidth: `"adaptive"`, our most accurate curve; any method of `select_bandwidth`;
            or the standard deviation of the kernel, in the draws' units.
        transform: the coordinate in which to smooth, or a dict of them by name: `"linear"`,
            `"log"` (of the distance from the bound) or `"logit"`. `"auto"` chooses from the draws
            for `"adaptive"`, and is `"linear"` for other methods, whose `h` is in the coordinate.
            The result is always a density in the draws' own units.
        gradients: those of the log density, which make the default curve far more accurate.
            `"auto"` uses any that the run stored: NumPyro's `extra_fields=("z_grad",)`, stacked
            BlackJAX states, or nutpie's. True computes them from a NumPyro run's model. A PyMC or
            bambi model, or the NumPyro run behind ArviZ data, gives the bounds too. A function is
            the log density of one draw, which is a tree like the draws, in their own units. A tree
            of the draws' shapes is that function's gradient at each. False uses none.
        bounds: `(low, high)`, with None for an open end, or a dict of them by name. `"auto"`
            adopts those that `UNDECLARED_BOUND` would suggest.
        period: `(low, high)` for an angle in any unit, or a dict of them by name.
        weights: `(draw,)` or `(chain, draw)`. Whole numbers count as repeats of a row.
            For a data frame or a dict, also the name of the column that holds them.
        log_weights: their logarithms, in place of `weights`, with any offset.
        independent: row order carries no dependence, as in importance or nested sampling.
        exact: take zeta and the quartiles from the draws themselves. The paper's selectors and a
            fixed bandwidth also get a grid 16 times finer; `"adaptive"` and `"auto"` do not.
        strict: outside `jit`, raise `JaxKDEError` rather than warn of a status flag.
        thin: `bandwidth="thin"` chooses its width from every `thin`-th draw.
        kernel: for the paper's selectors and a fixed bandwidth: `"gaussian"`, `"epanechnikov"`,
            `"biweight"`, `"triweight"` or `"triangular"`. As in R, h is its standard deviation.
        optimizer: as in `select_bandwidth`.
        chain_axis: the axis of chains, or None for one chain.
        draw_axis: the axis of draws.

    Returns:
        A `Density` with batch shape `shape`, or the same tree or dict of them as `draws`.
        Draws that are not finite or are out of bounds are left out, and flagged in `status`.

    References:
        Kim, MacEachern and Jung (2016), "Bandwidth selection for kernel density estimation with a
        Markov chain Monte Carlo sample", arXiv:1607.08274.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> round(float(jaxkde.kde(draws).pdf(0.0)), 1)
    0.4
    """
    options: DensityOptions = {
        "bandwidth": bandwidth,
        "transform": transform,
        "gradients": gradients,
        "derived": derived,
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
    result, findings = fit_all(draws, options, variables=variables)
    announce(findings, strict, stacklevel=2)
    return result
