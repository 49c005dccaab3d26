"""`kde` and `select_bandwidth`: a density or a bandwidth for each scalar of a run."""

from collections.abc import Mapping
from typing import Unpack, overload

from jax.typing import ArrayLike

from jaxkde._bandwidth.kernels import GAUSSIAN
from jaxkde._bandwidth.solvers import Optimizer
from jaxkde._core.types import Foreign, Key, PyTree
from jaxkde._density.methods import SELECTOR_NAMES
from jaxkde._density.results import Density, Selection
from jaxkde._fitting.flags import announce
from jaxkde._fitting.tasks import DensityOptions, Options, fit_all
from jaxkde._inputs.arrays import ArrayDraws, ChainAxis, Default, Weights
from jaxkde._inputs.derived import DerivedOption
from jaxkde._inputs.names import Variables
from jaxkde._inputs.options import method_name
from jaxkde._inputs.run import Run
from jaxkde._inputs.variables import Supports
from jaxkde._model.sources import GradientsOption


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
        bounds: `(low, high)`, with None for an open end, or a dict of them by name. Where none is
            given or known, the default curve infers them; `(None, None)` says that there is none.
            `"auto"` infers them for any method, and fills the open ends of a run's own.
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
        Draws that are NaN or out of bounds are left out, and flagged in `status`.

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
    result, diagnoses = fit_all(draws, options, variables=variables)
    announce(diagnoses, strict)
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
    result, diagnoses = fit_all(draws, options, curve=False)
    announce(diagnoses, strict)
    return result
