"""Jobs that compute the objectives, zeta and tau, and the function that runs them on a run."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._bandwidth import Selector
from jaxkde._base import Foreign, PyTree, Status, as_columns, flag, has
from jaxkde._density import (
    FIXED,
    FROM_SELECTOR,
    PLAIN_KDE,
    Method,
    Settings,
    analyse,
    checked_kernel,
    counting,
    planning,
    probing,
)
from jaxkde._dependence import Series, geyer_time, kernel_time
from jaxkde._execution import Job, stage, step
from jaxkde._fitting import Finding, Source, announce, run_batch
from jaxkde._histogram import Chains, Counts, Plan, make_histogram
from jaxkde._inputs import (
    ChainAxis,
    Draws,
    checked_interval,
    gather_inputs,
)

_UNDEFINED = Status.NO_DRAWS | Status.CONSTANT
_RELEVANT = _UNDEFINED | Status.NONFINITE


@stage("settings")
def _evaluate(
    plan: Plan,
    counts: Counts,
    exact: Chains | None,
    h: Array,
    selector: Selector | None,
    settings: Settings,
) -> tuple[Array, Array]:
    """Evaluate a selector's objective, or zeta if there is none, at each h. Also return flags."""
    histogram = make_histogram(plan, counts, jnp.zeros((), h.dtype))
    analysis = analyse(histogram, settings, None if exact is None else Series.of(exact))

    def at(h: Array) -> Array:
        if selector is None:
            return analysis.zeta(h)
        return analysis.objective(histogram, settings, selector)(h) / analysis.cell

    widths = h / analysis.cell
    values = lax.map(at, widths) if settings.exact else jax.vmap(at)(widths)
    coarse = flag((widths < 0.5).any() & (selector is not None), Status.COARSE_GRID)
    undefined = has(histogram.status, _UNDEFINED) | ~(h > 0)
    return jnp.where(undefined, jnp.nan, values), histogram.status & int(_RELEVANT) | coarse


@stage()
def _widest(h: Array) -> Array:
    """The kernel width that the grid must make room for."""
    return h.max() / 2  # Half is enough, since the FFT's padding doubles the margin.


def at_bandwidths(selector: Selector | None, exact: bool, kernel: str) -> Job:
    """The job that gives a selector's objective at each of "h", or zeta if there is no selector."""
    method = Method(FROM_SELECTOR, PLAIN_KDE, selector=selector)
    kernel = checked_kernel(kernel, method)
    settings = Settings(method, curve=False, exact=exact, sweep=True, kernel=kernel)
    takes = "plan", "counts", "chains" if exact else None, "h", selector
    return (
        step("widest", _widest, "h"),
        probing(settings),
        planning(settings, "widest"),
        counting(settings),
        step("values", _evaluate, *takes, settings=settings.for_smoothing()),
    )


def _flagged(chains: Chains, series: Series, tau: Array) -> tuple[Array, Array]:
    """Return tau and the draws' flags. Tau becomes NaN if the draws are constant or absent."""
    kept = series.weights > 0
    constant = jnp.where(kept, series.values, -jnp.inf).max() == (
        jnp.where(kept, series.values, jnp.inf).min()
    )
    status = (
        flag(kept.sum() < chains.lengths.sum(), Status.NONFINITE)
        | flag(~kept.any(), Status.NO_DRAWS)
        | flag(constant, Status.CONSTANT)
    )
    return jnp.where(has(status, _UNDEFINED), jnp.nan, tau), status


@stage()
def _draw_times(chains: Chains) -> tuple[Array, Array]:
    """The autocorrelation time of the draws themselves, and their flags."""
    series = Series.of(chains)
    first = series.values.ravel()[jnp.argmax(series.weights)]
    return _flagged(chains, series, geyer_time(series, series.values - first)[None])


@stage("kernel")
def _kernel_times(chains: Chains, points: Array, kernel: str) -> tuple[Array, Array]:
    """The autocorrelation time of the kernel at each row `(x, h)` of `points`, and the flags."""
    series = Series.of(chains)
    tau, _ = kernel_time(series, points[:, 0], points[:, 1], kernel=kernel)
    return _flagged(chains, series, jnp.where(jnp.isnan(points[:, 0]), jnp.nan, tau))


DRAW_TIMES = (step("times", _draw_times, "chains"),)


def kernel_times(kernel: str) -> Job:
    """The job that gives a kernel's autocorrelation time at each row `(x, h)` of "h"."""
    return (step("times", _kernel_times, "chains", "h", kernel=checked_kernel(kernel, FIXED)),)


def quantity_of_each(
    data: Foreign,
    axes: tuple[ChainAxis, int | None],
    job: Job,
    points: Callable[[Draws], Array],
    point_axes: int = 0,
    exact: bool = True,
) -> PyTree:
    """Compute a quantity for every variable, warn of flags, and keep the input's structure.

    Args:
        data: the user's draws, which must have no weights.
        axes: the options `(chain_axis, draw_axis)`.
        job: steps that return the values at the points "h", and a status.
        points: gives the points at which to evaluate, from a variable's draws.
        point_axes: how many last axes make up one point, such as 1 for pairs `(x, h)`.
        exact: as in `run_batch`.
    """
    inputs = gather_inputs(data, *axes)
    if inputs.run.weights is not None:
        raise ValueError("the paper's quantities are defined for draws without weights")
    results, findings = [], []
    for variable in inputs.variables:
        draws = variable.draws
        columns, back = as_columns(points(draws), draws.shape, point_axes)
        support = checked_interval(None, draws.shape, "bounds")
        (values, status), _ = run_batch(
            job, [Source(draws, None, np.zeros(()))], support, columns, exact
        )
        results.append(back(values.reshape(columns.shape[:2])))
        findings.append(Finding(variable.name, variable.coords, status))
    announce(findings, strict=False, stacklevel=3)
    return inputs.rebuild(results)
