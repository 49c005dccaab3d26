"""The paper's quantities, for looking inside a selection: objectives, zeta and tau."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkde._api.batching import Job, origin_of, run_batch
from jaxkde._api.pipeline import counts_for, plan_for
from jaxkde._api.report import Finding, announce
from jaxkde._bandwidth import SELECTORS, Selector, Series, geyer_time, kernel_time, pilot_factor
from jaxkde._base import Foreign, PyTree, Status, as_columns, flag, has, stage
from jaxkde._density import Settings, analyse
from jaxkde._inputs import (
    ChainAxis,
    Default,
    Draws,
    as_pair,
    checked_interval,
    checked_positive,
    gather_inputs,
    less_origin,
    method_name,
    working_dtype,
)
from jaxkde._summary import Chains, Counts, Plan, summarise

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
    summary = summarise(plan, counts, jnp.zeros((), h.dtype))
    seen = analyse(summary, settings, None if exact is None else Series.of(exact))

    def at(h: Array) -> Array:
        if selector is None:
            return seen.zeta(h)
        pairs = seen.distances(summary, settings)
        pilot = pilot_factor(pairs, seen.iqr)
        zeta = selector.inflation(seen.zeta, h, costly=settings.exact)
        return selector.objective(pairs, pilot, h, zeta) / seen.cell

    widths = h / seen.cell
    values = lax.map(at, widths) if settings.exact else jax.vmap(at)(widths)
    coarse = flag((widths < 0.5).any() & (selector is not None), Status.COARSE_GRID)
    undefined = has(summary.status, _UNDEFINED) | ~(h > 0)
    return jnp.where(undefined, jnp.nan, values), summary.status & int(_RELEVANT) | coarse


@stage()
def _widest(h: Array) -> Array:
    return h.max() / 2  # padding doubles the margin


@dataclass(frozen=True)
class _AtBandwidths:
    settings: Settings

    def __call__(self, chains: Chains, h: Array) -> tuple[Array, Array]:
        settings = self.settings._replace(sweep=True)
        plan = plan_for(chains, chains.support, _widest(h), settings)
        counts = counts_for(chains, plan, settings)
        return _evaluate(plan, counts, chains if settings.exact else None, h, *settings.split())


def _flagged(chains: Chains, series: Series, tau: Array) -> tuple[Array, Array]:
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
def _draw_times(chains: Chains, unused: Array) -> tuple[Array, Array]:
    series = Series.of(chains)
    first = series.values.ravel()[jnp.argmax(series.weights)]
    return _flagged(chains, series, geyer_time(series, series.values - first)[None])


@stage()
def _kernel_times(chains: Chains, points: Array) -> tuple[Array, Array]:
    series = Series.of(chains)
    tau, _ = kernel_time(series, points[:, 0], points[:, 1])
    return _flagged(chains, series, jnp.where(jnp.isnan(points[:, 0]), jnp.nan, tau))


def _over_variables(
    data: Foreign,
    axes: tuple[ChainAxis, int | None],
    job: Job,
    points: Callable[[Draws], Array],
    point_axes: int = 0,
    exact: bool = True,
) -> PyTree:
    inputs = gather_inputs(data, *axes)
    if inputs.run.weights is not None:
        raise ValueError("the paper's quantities are defined for draws without weights")
    results, findings = [], []
    for variable in inputs.variables:
        draws = variable.draws
        columns, back = as_columns(points(draws), draws.shape, point_axes)
        support = checked_interval(None, draws.shape, "bounds")
        (values, status), _ = run_batch(job, draws, support, None, np.zeros(()), columns, exact)
        results.append(back(values.reshape(columns.shape[:2])))
        findings.append(Finding(variable.name, variable.coords, status))
    announce(findings, strict=False, stacklevel=3)
    return inputs.rebuild(results)


def objective(
    draws: Foreign,
    h: ArrayLike,
    method: str,
    *,
    exact: bool = False,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> PyTree:
    """BCV, SJ, mBCV or mSJ at `h`, which broadcasts against the batch shape.

    `method` is a selector's name, or `"sj"` or `"msj"`; the two Sheather-Jones selectors share
    an objective. Constant draws give NaN and a warning.

    Args:
        draws: anything that `kde` takes, without weights.
        h: one bandwidth, or several.
        method: `"bcv"`, `"mbcv"`, `"sj"` or `"msj"`, in any letter case.
        exact: take zeta and the quartiles from the draws themselves.
        chain_axis: as in `kde`.
        draw_axis: as in `kde`.

    Returns:
        The estimated integrated squared error, as an array or a tree of them like `draws`.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> narrow, good = jaxkde.objective(draws, jnp.array([0.02, 0.2]), "msj")
    >>> bool(narrow > good)
    True
    """
    name = method_name(method, (*SELECTORS, "sj", "msj"), "method")
    settings = Settings(f"{name}min" if name.endswith("sj") else name, False, exact=bool(exact))
    widths = jnp.asarray(checked_positive(h, "h"), float)
    job = _AtBandwidths(settings)
    return _over_variables(draws, (chain_axis, draw_axis), job, lambda _: widths, exact=exact)


def zeta(
    draws: Foreign,
    h: ArrayLike,
    *,
    exact: bool = False,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> PyTree:
    """The factor by which dependence inflates the variance of a KDE of bandwidth `h`.

    It is `kernel_autocorr_time` averaged under the KDE. `h` broadcasts against the batch shape.

    Args:
        draws: anything that `kde` takes, without weights.
        h: one bandwidth, or several.
        exact: use the draws themselves, and not the histograms of their time blocks.
        chain_axis: as in `kde`.
        draw_axis: as in `kde`.

    Returns:
        An array, or a tree of them like `draws`; 1 for independent draws.

    >>> draws = jnp.repeat(jax.random.normal(jax.random.key(0), (2000,)), 5)
    >>> round(float(jaxkde.zeta(draws, 0.2)))
    5
    """
    job = _AtBandwidths(Settings("zeta", False, exact=bool(exact)))
    widths = jnp.asarray(checked_positive(h, "h"), float)
    return _over_variables(draws, (chain_axis, draw_axis), job, lambda _: widths, exact=exact)


def kernel_autocorr_time(
    draws: Foreign,
    x: ArrayLike,
    h: ArrayLike,
    *,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> PyTree:
    """tau(K_{h,x}), the integrated autocorrelation time of the kernel at the points `x`.

    `x` and `h` broadcast against each other and against the batch shape.

    Args:
        draws: anything that `kde` takes, without weights.
        x: where the kernel is centred.
        h: the kernel's standard deviation.
        chain_axis: as in `kde`.
        draw_axis: as in `kde`.

    Returns:
        An array, or a tree of them like `draws`.

    >>> draws = jnp.repeat(jax.random.normal(jax.random.key(0), (5000,)), 4)
    >>> round(float(jaxkde.kernel_autocorr_time(draws, 0.0, 0.3)))
    4
    """
    widths = checked_positive(h, "h")

    def points(draws: Draws) -> Array:
        dtype = working_dtype(draws.values)
        origin = origin_of(draws).reshape(*draws.shape, 2)
        pairs, shift = jnp.broadcast_arrays(as_pair(x, dtype, "x"), origin)
        both = jnp.broadcast_arrays(less_origin(pairs, shift), jnp.asarray(widths, dtype))
        return jnp.stack(both, axis=-1)

    return _over_variables(draws, (chain_axis, draw_axis), _kernel_times, points, point_axes=1)


def autocorr_time(
    draws: Foreign, *, chain_axis: ChainAxis = Default.AXIS, draw_axis: int | None = None
) -> PyTree:
    """The integrated autocorrelation time of the draws, by Geyer's initial monotone sequence.

    It is 1 for independent draws, and below 1 for antithetic ones. Constant draws give NaN and
    a warning.

    Args:
        draws: anything that `kde` takes, without weights.
        chain_axis: as in `kde`.
        draw_axis: as in `kde`.

    Returns:
        An array of the batch shape, or a tree of them like `draws`.

    >>> draws = jnp.repeat(jax.random.normal(jax.random.key(0), (5000,)), 4)
    >>> round(float(jaxkde.autocorr_time(draws)))
    4
    """
    return _over_variables(draws, (chain_axis, draw_axis), _draw_times, lambda _: jnp.zeros(()))
