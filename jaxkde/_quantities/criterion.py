"""`Criterion`: one of the paper's objectives for some draws, which are binned only once."""

from dataclasses import dataclass, field, replace
from functools import cache

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkde._bandwidth import SELECTORS, Objective, Selector
from jaxkde._base import NO_ESTIMATE, Numbers, Status, has, map_points
from jaxkde._density import Settings, analyse, binning_steps
from jaxkde._dependence import Series
from jaxkde._execution import Job, stage, step
from jaxkde._fitting import Finding, Task, run_batch
from jaxkde._histogram import Chains, Counts, Plan, make_histogram
from jaxkde._inputs import Coords, checked_positive, method_name
from jaxkde._results import Elementwise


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
    plan: Plan,
    counts: Counts,
    repeats: Array,
    exact: Chains | None,
    selector: Selector,
    settings: Settings,
) -> Criterion:
    histogram = make_histogram(plan, counts, repeats)
    series = None if exact is None else Series.of(exact, settings.periodic)
    analysis = analyse(histogram, settings, series)
    undefined = has(histogram.status, NO_ESTIMATE | Status.CONSTANT)
    return Criterion(
        histogram.status | jnp.where(undefined, 0, analysis.status),
        analysis.objective(histogram, settings, selector),
        jnp.where(undefined, jnp.nan, analysis.cell),
    )


@cache
def _criterion_job(settings: Settings) -> Job:
    """The steps of the selector's own fit, as far as its objective."""
    takes = "plan", "counts", "repeats", "chains" if settings.exact else None
    holding = step(
        "criterion", _held, *takes, settings.method.selector, settings=settings.for_smoothing()
    )
    return *binning_steps(settings), holding


def criterion_of(task: Task) -> tuple[Criterion, Finding]:
    """Make the criterion of every element of one variable, and collect their flags."""
    job, variable = _criterion_job(task.settings), task.variable
    found, _ = run_batch(job, [task.source], task.support, task.widths, task.settings.exact)
    return replace(found, _coords=variable.coords), Finding(
        variable.name, variable.coords, found.status
    )
