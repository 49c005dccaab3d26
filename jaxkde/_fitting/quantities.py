"""The paper's quantities by themselves: its objectives, zeta, and autocorrelation times."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Unpack

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkde._bandwidth.kernels import GAUSSIAN
from jaxkde._bandwidth.selectors import SELECTORS, Objective, Selector
from jaxkde._bandwidth.zeta import Series, geyer_time, kernel_time
from jaxkde._binning.assessment import bin_scalar
from jaxkde._binning.chains import Chains
from jaxkde._binning.histogram import Binned, make_histogram
from jaxkde._core.batching import as_columns, map_points
from jaxkde._core.stages import stage
from jaxkde._core.status import NO_ESTIMATE, Status, flag, has
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._density.fit import lacks_a_table, with_the_papers_zeta
from jaxkde._density.methods import (
    FIXED,
    FROM_SELECTOR,
    PLAIN_KDE,
    Method,
    Settings,
    analyse,
    checked_kernel,
)
from jaxkde._density.results import Elementwise
from jaxkde._fitting.batches import Task, origin_of, run_batch
from jaxkde._fitting.flags import Diagnosis, announce
from jaxkde._fitting.tasks import DensityOptions, Options, inputs_of, make_tasks
from jaxkde._inputs.arrays import ChainAxis, Default, Variable
from jaxkde._inputs.names import Coords
from jaxkde._inputs.options import checked_interval, checked_positive, method_name
from jaxkde._inputs.origin import as_pair, less_origin, working_dtype
from jaxkde._inputs.variables import gather_inputs


def selector_name(method: object) -> str:
    """The name of a selector that has this objective. "sj" and "msj" each stand for two."""
    name = method_name(method, (*SELECTORS, "sj", "msj"), "method")
    return f"{name}min" if name.endswith("sj") else name


@stage("of_zeta")
def _evaluate(objective: Objective, cell: Array, h: Numbers, of_zeta: bool) -> Array:
    """Evaluate a batch of objectives, or their zetas, at bandwidths in the draws' units."""

    def one(variable: tuple[Objective, Array], widths: Array) -> Array:
        objective, cell = variable

        def at(h: Array) -> Array:
            value = objective.zeta(h / cell) if of_zeta else objective(h / cell) / cell
            return jnp.where((h > 0) & (cell > 0), value, jnp.nan)

        return lax.map(at, widths) if objective.is_costly else jax.vmap(at)(widths)

    return map_points(one, (objective, cell), cell.shape, jnp.asarray(h, cell.dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Criterion(Elementwise):
    """A selector's estimate of the integrated squared error, as a function of the bandwidth.

    `criterion` makes it. It is a pytree, and is differentiable in h and in the draws. Bandwidths
    broadcast against `batch_shape`. It is accurate for those between about a fiftieth of the draws'
    standard deviation and twice it. Constant or unusable draws give NaN, and are flagged.

    Attributes:
        status: the `Status` flags of the draws; 0 when all is well.
    """

    status: Array
    _objective: Objective
    _cell: Array  # the unit of the objective's lengths; NaN if there is no objective
    _coords: Coords | None = field(default=None, metadata={"static": True})

    def __call__(self, h: ArrayLike) -> Array:
        """The estimated integrated squared error at bandwidth h."""
        return _evaluate(self._objective, self._cell, checked_positive(h, "h"), of_zeta=False)

    def zeta(self, h: ArrayLike) -> Array:
        """The factor by which dependence inflates the variance at h. BCV and SJ leave it out."""
        return _evaluate(self._objective, self._cell, checked_positive(h, "h"), of_zeta=True)

    def __repr__(self) -> str:
        return f"Criterion(kernel={self._objective.kernel}, batch_shape={self.batch_shape})"


@stage("settings")
def _held(
    binned: Binned,
    exact: Chains | None,
    table: Numbers | None,
    selector: Selector | None,
    settings: Settings,
) -> tuple[Criterion, Array | None]:
    assert selector is not None
    histogram = make_histogram(*binned)
    series = None if exact is None else Series.of(exact, settings.periodic)
    analysis = analyse(histogram, settings, series, table)
    undefined = has(histogram.status, NO_ESTIMATE | Status.CONSTANT)
    return Criterion(
        histogram.status | jnp.where(undefined, 0, analysis.status),
        analysis.objective(histogram, settings, selector),
        jnp.where(undefined, jnp.nan, analysis.cell),
    ), lacks_a_table(analysis, table)


def _criterion_of_scalar(chains: Chains, h: Array, settings: Settings) -> Criterion:
    """The pipeline of the selector's own fit, as far as its objective."""
    binned, exact = bin_scalar(chains, h, settings.binning), chains if settings.exact else None
    selector, shared = settings.method.selector, settings.for_smoothing()
    return with_the_papers_zeta(
        lambda table: _held(binned, exact, table, selector, shared), chains, binned, settings
    )


def criterion_of(task: Task) -> tuple[Criterion, Diagnosis]:
    """Make the criterion of every element of one variable, and collect their flags."""
    found, _ = run_batch(_criterion_of_scalar, task, settings=task.settings)
    name, coords = task.variable.name, task.variable.coords
    return replace(found, _coords=coords), Diagnosis(name, coords, found.status)


_UNDEFINED = Status.NO_DRAWS | Status.CONSTANT
_RELEVANT = _UNDEFINED | Status.NONFINITE


@stage("settings")
def _at_bandwidths(
    binned: Binned,
    exact: Chains | None,
    h: Array,
    table: Numbers | None,
    selector: Selector | None,
    settings: Settings,
) -> tuple[tuple[Array, Array], Array | None]:
    """Evaluate a selector's objective, or zeta if there is none, at each h. Also return flags."""
    histogram = make_histogram(*binned)
    analysis = analyse(histogram, settings, None if exact is None else Series.of(exact), table)

    def at(h: Array) -> Array:
        if selector is None:
            return analysis.zeta(h)
        return analysis.objective(histogram, settings, selector)(h) / analysis.cell

    widths = h / analysis.cell
    values = lax.map(at, widths) if settings.exact else jax.vmap(at)(widths)
    coarse = flag((widths < 0.5).any() & (selector is not None), Status.COARSE_GRID)
    undefined = has(histogram.status, _UNDEFINED) | ~(h > 0)
    found = jnp.where(undefined, jnp.nan, values), histogram.status & int(_RELEVANT) | coarse
    return found, lacks_a_table(analysis, table)


@stage()
def _widest(h: Array) -> Array:
    """The kernel width that the grid must make room for."""
    return h.max() / 2  # Half is enough, since the FFT's padding doubles the margin.


def _sweep(chains: Chains, h: Array, settings: Settings) -> tuple[Array, Array]:
    """The pipeline from one scalar's draws to an objective, or to zeta, at each h."""
    binned, exact = (
        bin_scalar(chains, _widest(h), settings.binning),
        chains if settings.exact else None,
    )
    at = partial(_at_bandwidths, binned, exact, h)
    selector, shared = settings.method.selector, settings.for_smoothing()
    # Zeta by itself is that of the modified selectors.
    settings = settings._replace(
        method=settings.method._replace(selector=selector or SELECTORS["mbcv"])
    )
    return with_the_papers_zeta(lambda table: at(table, selector, shared), chains, binned, settings)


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
def _draw_times(chains: Chains, _: Array) -> tuple[Array, Array]:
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


def quantity_of_each(
    data: Foreign,
    axes: tuple[ChainAxis, int | None],
    pipeline: Callable[..., tuple[Array, Array]],
    points: Callable[[Variable], Array],
    point_axes: int = 0,
    exact: bool = True,
    **fixed: Hashable,
) -> PyTree:
    """Compute a quantity for every variable, warn of flags, and keep the input's structure.

    Args:
        data: the user's draws, which must have no weights.
        axes: the options `(chain_axis, draw_axis)`.
        pipeline: gives the values at one scalar's points, and a status.
        points: gives the points at which to evaluate, from a variable's draws.
        point_axes: how many last axes make up one point, such as 1 for pairs `(x, h)`.
        exact: whether it needs so much memory that elements must go one at a time.
        **fixed: its static options.
    """
    inputs = gather_inputs(data, *axes)
    if inputs.run.weights is not None:
        raise ValueError("the paper's quantities are defined for draws without weights")
    results, diagnoses = [], []
    for variable in inputs.variables:
        columns, back = as_columns(points(variable), variable.shape, point_axes)
        support = checked_interval(None, variable.shape, "bounds")
        task = Task(variable, Settings(FIXED, curve=False, exact=exact), support, columns)
        (values, status), _ = run_batch(pipeline, task, infers=False, **fixed)
        results.append(back(values.reshape(columns.shape[:2])))
        diagnoses.append(Diagnosis(variable.name, variable.coords, status))
    announce(diagnoses, strict=False)
    return inputs.rebuild(results)


def _at_each_bandwidth(
    draws: Foreign,
    axes: tuple[ChainAxis, int | None],
    h: ArrayLike,
    selector: Selector | None,
    exact: bool,
    kernel: str,
) -> PyTree:
    """A selector's objective for every variable at each h, or zeta if there is no selector."""
    method, widths = (
        Method(FROM_SELECTOR, PLAIN_KDE, selector=selector),
        jnp.asarray(checked_positive(h, "h"), float),
    )
    settings = Settings(
        method, False, exact=exact, sweep=True, kernel=checked_kernel(kernel, method)
    )
    return quantity_of_each(draws, axes, _sweep, lambda _: widths, 0, exact, settings=settings)


def criterion(draws: Foreign, method: str, **options: Unpack[Options]) -> PyTree:
    """Bin the draws once, and return a selector's objective as a function of the bandwidth.

    It is `R(K) zeta(h) / (n h) + h**4 R(f'') / 4`, and is the very function that
    `select_bandwidth` minimises. The result is cheap to call, and works under `jit`, `vmap` and
    `grad`, in h and in the draws.

    Args:
        draws: anything that `kde` takes.
        method: `"bcv"`, `"mbcv"`, `"sj"` or `"msj"`, or the name of one of their selectors.
        **options: those of `select_bandwidth`, such as `kernel`, `weights` and `exact`.

    Returns:
        A `Criterion`, or the same tree or dict of them as `draws`.

    References:
        Kim, MacEachern and Jung (2016), "Bandwidth selection for kernel density estimation with a
        Markov chain Monte Carlo sample", arXiv:1607.08274.

    >>> error = jaxkde.criterion(jax.random.normal(jax.random.key(0), (4, 1000)), "msj")
    >>> bool(jax.grad(error)(0.05) < 0 < jax.grad(error)(0.5))
    True
    """
    if unknown := sorted(options.keys() - Options.__optional_keys__):
        raise TypeError(f"{unknown[0]!r} is not an option of criterion")
    own: DensityOptions = {**options, "bandwidth": selector_name(method)}
    inputs = inputs_of(draws, own)
    results, diagnoses = zip(*map(criterion_of, make_tasks(inputs, own, curve=False)), strict=True)
    announce(list(diagnoses), options.get("strict"))
    return inputs.rebuild(list(results))


def objective(
    draws: Foreign,
    h: ArrayLike,
    method: str,
    *,
    exact: bool = False,
    kernel: str = GAUSSIAN,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> PyTree:
    """Evaluate a selector's estimate of the integrated squared error at bandwidth `h`.

    The objectives are BCV, SJ, mBCV and mSJ. `h` broadcasts against the batch shape.

    Each is `R(K) zeta(h) / (n h) + h**4 R(f'') / 4`, as `select_bandwidth` explains.
    `method` is a selector's name, or `"sj"` or `"msj"`; the two Sheather-Jones selectors share
    an objective. Constant draws give NaN and a warning. Each call bins the draws again, so to call
    it often, hold a `criterion` instead.

    Args:
        draws: anything that `kde` takes, without weights.
        h: one bandwidth, or several.
        method: `"bcv"`, `"mbcv"`, `"sj"` or `"msj"`, in any letter case.
        exact: take zeta and the quartiles from the draws themselves.
        kernel: as in `kde`.
        chain_axis: as in `kde`.
        draw_axis: as in `kde`.

    Returns:
        The estimated integrated squared error, as an array or a tree of them like `draws`.

    References:
        Kim, MacEachern and Jung (2016), "Bandwidth selection for kernel density estimation with a
        Markov chain Monte Carlo sample", arXiv:1607.08274.
        Sheather and Jones (1991), "A reliable data-based bandwidth selection method for kernel
        density estimation", JRSS B 53, 683-690.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> narrow, good = jaxkde.objective(draws, jnp.array([0.02, 0.2]), "msj")
    >>> bool(narrow > good)
    True
    """
    selector = SELECTORS[selector_name(method)]
    return _at_each_bandwidth(draws, (chain_axis, draw_axis), h, selector, bool(exact), kernel)


def zeta(
    draws: Foreign,
    h: ArrayLike,
    *,
    exact: bool = False,
    kernel: str = GAUSSIAN,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> PyTree:
    """The factor by which dependence inflates the variance of a KDE of bandwidth `h`.

    It is `kernel_autocorr_time` averaged under the KDE f, as the integral of `tau(x, h) f(x)`.
    `h` broadcasts against the batch shape.

    Args:
        draws: anything that `kde` takes, without weights.
        h: one bandwidth, or several.
        exact: use the draws themselves, and not the histograms of their time blocks.
        kernel: as in `kde`.
        chain_axis: as in `kde`.
        draw_axis: as in `kde`.

    Returns:
        An array, or a tree of them like `draws`; 1 for independent draws.

    References:
        Kim, MacEachern and Jung (2016), "Bandwidth selection for kernel density estimation with a
        Markov chain Monte Carlo sample", arXiv:1607.08274.

    >>> draws = jnp.repeat(jax.random.normal(jax.random.key(0), (2000,)), 5)
    >>> round(float(jaxkde.zeta(draws, 0.2)))
    5
    """
    return _at_each_bandwidth(draws, (chain_axis, draw_axis), h, None, bool(exact), kernel)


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

    References:
        Geyer (1992), "Practical Markov chain Monte Carlo", Statistical Science 7, 473-483.

    >>> draws = jnp.repeat(jax.random.normal(jax.random.key(0), (5000,)), 4)
    >>> round(float(jaxkde.autocorr_time(draws)))
    4
    """
    return quantity_of_each(draws, (chain_axis, draw_axis), _draw_times, lambda _: jnp.zeros(()))


def kernel_autocorr_time(
    draws: Foreign,
    x: ArrayLike,
    h: ArrayLike,
    *,
    kernel: str = GAUSSIAN,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> PyTree:
    """The integrated autocorrelation time of a kernel of the draws, centred at `x`.

    This is the paper's tau(K_{h,x}): the factor by which dependence inflates a KDE's variance at x.

    `x` and `h` broadcast against each other and against the batch shape.

    Args:
        draws: anything that `kde` takes, without weights.
        x: where the kernel is centred.
        h: the kernel's standard deviation.
        kernel: as in `kde`.
        chain_axis: as in `kde`.
        draw_axis: as in `kde`.

    Returns:
        An array, or a tree of them like `draws`.

    References:
        Kim, MacEachern and Jung (2016), "Bandwidth selection for kernel density estimation with a
        Markov chain Monte Carlo sample", arXiv:1607.08274.

    >>> draws = jnp.repeat(jax.random.normal(jax.random.key(0), (5000,)), 4)
    >>> round(float(jaxkde.kernel_autocorr_time(draws, 0.0, 0.3)))
    4
    """
    widths = checked_positive(h, "h")

    def points(draws: Variable) -> Array:
        dtype = working_dtype(draws.values)
        origin = origin_of(draws).reshape(*draws.shape, 2)
        pairs, shift = jnp.broadcast_arrays(as_pair(x, dtype, "x"), origin)
        both = jnp.broadcast_arrays(less_origin(pairs, shift), jnp.asarray(widths, dtype))
        return jnp.stack(both, axis=-1)

    return quantity_of_each(
        draws,
        (chain_axis, draw_axis),
        _kernel_times,
        points,
        1,
        kernel=checked_kernel(kernel, FIXED),
    )
