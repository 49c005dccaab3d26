"""The paper's quantities, for looking inside a selection: objectives, zeta and tau."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde import _batching, _criteria, _options, _origin, _pipeline
from jaxkde._autocorr import Series, geyer_time, kernel_time
from jaxkde._binning import Counts
from jaxkde._draws import ChainAxis, Default, Draws
from jaxkde._estimate import analyse
from jaxkde._inputs import gather_inputs
from jaxkde._numerics import as_columns
from jaxkde._options import Settings
from jaxkde._plan import Plan
from jaxkde._probe import Chains
from jaxkde._report import Finding, announce
from jaxkde._selectors import SELECTORS, Selector
from jaxkde._staging import stage
from jaxkde._status import Status, flag, has
from jaxkde._summary import summarise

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
        pairs = seen.pairs(summary, settings)
        pilot = _criteria.pilot_factor(pairs, seen.iqr)
        zeta = selector.inflation(seen.zeta, h, costly=settings.exact)
        return selector.objective(pairs, pilot, h, zeta) / seen.cell

    widths = h / seen.cell
    values = lax.map(at, widths) if settings.exact else jax.vmap(at)(widths)
    coarse = flag((widths < 0.5).any() & (selector is not None), Status.COARSE_GRID)
    undefined = has(summary.status, _UNDEFINED) | ~(h > 0)
    return jnp.where(undefined, jnp.nan, values), summary.status & int(_RELEVANT) | coarse


@dataclass(frozen=True)
class _AtBandwidths:
    settings: Settings

    def __call__(self, chains: Chains, h: Array) -> tuple[Array, Array]:
        settings = self.settings._replace(sweep=True)
        plan = _pipeline.plan_for(chains, h.max() / 2, settings)  # padding doubles the margin
        counts = _pipeline.counts_for(chains, plan, settings)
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
    data: Any,
    axes: tuple[ChainAxis, int | None],
    job: _batching.Job,
    points: Callable[[Draws], Array],
    point_axes: int = 0,
    exact: bool = True,
) -> Any:
    inputs = gather_inputs(data, *axes)
    if inputs.run.weights is not None:
        raise ValueError("the paper's quantities are defined for draws without weights")
    results, findings = [], []
    for variable in inputs.variables:
        draws = variable.draws
        columns, back = as_columns(points(draws), draws.shape, point_axes)
        support = _options.interval(None, draws.shape, "bounds")
        (values, status), _ = _batching.run(job, draws, support, None, np.zeros(()), columns, exact)
        results.append(back(values.reshape(columns.shape[:2])))
        findings.append(Finding(variable.name, variable.coords, status))
    announce(findings, strict=False, stacklevel=3)
    return inputs.rebuild(results)


def objective(
    draws: Any,
    h: Any,
    method: str,
    *,
    exact: bool = False,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> Any:
    """BCV, SJ, mBCV or mSJ at `h`, which broadcasts against the batch shape.

    `method` is a selector's name, or `"sj"` or `"msj"`; the two Sheather-Jones selectors share
    an objective. Constant draws give NaN and a warning.
    """
    name = _options.method_name(method, (*SELECTORS, "sj", "msj"), "method")
    settings = Settings(f"{name}min" if name.endswith("sj") else name, False, exact=bool(exact))
    widths = jnp.asarray(_options.positive(h, "h"), float)
    job = _AtBandwidths(settings)
    return _over_variables(draws, (chain_axis, draw_axis), job, lambda _: widths, exact=exact)


def zeta(
    draws: Any,
    h: Any,
    *,
    exact: bool = False,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> Any:
    """The factor by which dependence inflates the variance of a KDE of bandwidth `h`.

    It is `kernel_autocorr_time` averaged under the KDE. `h` broadcasts against the batch shape.
    """
    job = _AtBandwidths(Settings("zeta", False, exact=bool(exact)))
    widths = jnp.asarray(_options.positive(h, "h"), float)
    return _over_variables(draws, (chain_axis, draw_axis), job, lambda _: widths, exact=exact)


def kernel_autocorr_time(
    draws: Any,
    x: Any,
    h: Any,
    *,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> Any:
    """tau(K_{h,x}), the integrated autocorrelation time of the kernel at the points `x`.

    `x` and `h` broadcast against each other and against the batch shape.
    """
    widths = _options.positive(h, "h")

    def points(draws: Draws) -> Array:
        dtype = _origin.working_dtype(draws.values)
        origin = _batching.origin_of(draws).reshape(*draws.shape, 2)
        pairs, shift = jnp.broadcast_arrays(_origin.as_pair(x, dtype, "x"), origin)
        both = jnp.broadcast_arrays(_origin.subtract(pairs, shift), jnp.asarray(widths, dtype))
        return jnp.stack(both, axis=-1)

    return _over_variables(draws, (chain_axis, draw_axis), _kernel_times, points, point_axes=1)


def autocorr_time(
    draws: Any, *, chain_axis: ChainAxis = Default.AXIS, draw_axis: int | None = None
) -> Any:
    """The integrated autocorrelation time of the draws, by Geyer's initial monotone sequence.

    It is 1 for independent draws, and below 1 for antithetic ones. Constant draws give NaN and
    a warning.

    >>> draws = jnp.repeat(jax.random.normal(jax.random.key(0), (5000,)), 4)
    >>> round(float(autocorr_time(draws)))
    4
    """
    return _over_variables(draws, (chain_axis, draw_axis), _draw_times, lambda _: jnp.zeros(()))
