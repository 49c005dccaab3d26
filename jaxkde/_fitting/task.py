"""`Task`: all that is needed to fit one named variable; and running it."""

from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Numbers, Side, is_traced
from jaxkde._density import Fit, Settings, fit_job
from jaxkde._dependence import worth_job
from jaxkde._execution import (
    inside_a_trace,
    running_on,
    stage,
)
from jaxkde._fitting.batches import Source, run_batch
from jaxkde._fitting.warning import Finding
from jaxkde._gradients import Slopes, corrected_fit_job
from jaxkde._inputs import Coords, Draws, Interval, Variable, in_likelihood_order, working_dtype
from jaxkde._results import Density, Selection


@dataclass(frozen=True)
class Task:
    """Everything that is needed to fit one named variable, which may be an array."""

    variable: Variable
    settings: Settings
    support: Numbers  # (element, 2): the bounds or the period
    widths: Numbers  # (element,): a fixed bandwidth, or 0
    weights: Numbers | None
    repeats: Numbers
    slopes: Slopes | None = None
    is_fixed: np.ndarray | None = None  # (element,): whether the variable's constraint fixes it
    side: Side | None = None  # where the whole job runs, of which this task is a part
    # The task's result, if the search for bounds has already computed it. `replace` does not copy
    # this field, so a changed task is fitted afresh.
    known: list[tuple[Selection | Density, Finding]] = field(init=False, default_factory=list)

    @property
    def source(self) -> Source:
        """The draws, weights and slopes, in the form that `run_batch` takes."""
        return Source(self.variable.draws, self.weights, self.repeats, self.slopes)

    @property
    def is_traced(self) -> bool:
        """Whether its result would be traced."""
        own = self.variable.draws.values, self.support, self.widths, self.weights
        return is_traced(own) or inside_a_trace()

    def of_chain(self, chain: int) -> "Task":
        """The same task for one chain alone."""
        draws, one = self.variable.draws, slice(chain, chain + 1)
        alone = replace(draws, values=draws.values[one], lengths=draws.lengths[one])
        weights = None if self.weights is None else self.weights[one]
        slopes = self.slopes and self.slopes.of_chains(one)
        return replace(
            self, variable=replace(self.variable, draws=alone), weights=weights, slopes=slopes
        )

    def of_elements(self, picks: list[int], dtype: np.dtype) -> "Task":
        """The same task for some elements, as a flat batch that is fitted in `dtype`.

        `picks` are flat positions. A scalar variable stays a scalar.
        """
        draws, index = self.variable.draws, np.array(picks)
        whole = picks == list(range(len(self.support)))
        values = draws.values if whole else draws.values[..., index]
        values = values if working_dtype(values) == dtype else values.astype(dtype)
        some = Draws(values, draws.lengths, (len(picks),) if draws.shape else ())
        variable = replace(self.variable, draws=some, coords=None)
        slopes = self.slopes and self.slopes.of_elements(index)
        return replace(
            self,
            variable=variable,
            support=self.support[index],
            widths=self.widths[index],
            slopes=slopes,
            is_fixed=None if self.is_fixed is None else self.is_fixed[index],
        )

    def ends(self) -> tuple[Interval | None, Interval | None]:
        """Convert the support back to the options `(bounds, period)`, one of which is None."""
        shape = self.variable.draws.shape
        interval = self.support[:, 0].reshape(shape), self.support[:, 1].reshape(shape)
        return (None, interval) if self.settings.periodic else (interval, None)


@stage()
def _moved(origin: Numbers, shift: Array) -> Array:
    """Add a shift to an origin that is held as two floats, without losing digits."""
    leading = origin[..., 0] + shift[..., 0]
    lost = shift[..., 0] - (lax.optimization_barrier(leading) - origin[..., 0])
    return jnp.stack([leading, origin[..., 1] + jnp.where(origin[..., 0] == 0, 0, lost)], axis=-1)


def _whole_origin(on_host: Numbers, in_fit: Array) -> Array:
    """Add up what was subtracted from the draws: first on the host, and then by the fit itself."""
    untouched = isinstance(on_host, np.ndarray) and not np.count_nonzero(on_host)
    return in_fit if untouched else _moved(on_host, in_fit)


def package(
    fit: Fit,
    origin: Numbers,
    name: str,
    coords: Coords | None,
    periodic: bool,
    label: str | None = None,
) -> tuple[Selection | Density, Finding]:
    """Wrap a batch of fits as a result for the user, and a `Finding` of its flags.

    The result is a `Density`, or a `Selection` if the fit has no curve. `origin` is what was
    subtracted from the draws before they were fitted.
    """
    whole = _whole_origin(origin, fit.origin)
    head = (fit.h, fit.zeta, fit.ess, fit.status, coords)
    result = (
        Selection(*head)
        if fit.curve is None
        else Density(*head, fit.curve, whole, periodic, label, fit.gain, fit.precision)
    )
    return result, Finding(name, coords, fit.status, fit.edges, whole, hidden=fit.hidden)


def _knowing_its_run(finding: Finding, task: Task) -> Finding:
    """Add to a finding the facts about the run that decide which advice it gets."""
    lengths = task.variable.draws.lengths
    as_a_chain = not task.settings.independent
    nested = as_a_chain and in_likelihood_order(task.weights, task.repeats, lengths[0])
    return finding._replace(by_likelihood=nested, chains=len(lengths))


def run_task(task: Task) -> tuple[Selection | Density, Finding]:
    """Fit every element of one variable, and collect their flags."""
    if task.known:
        return task.known[0]
    variable, settings = task.variable, task.settings
    job = fit_job(settings) if task.slopes is None else corrected_fit_job(settings)
    with running_on(task.side):
        fit, origin = run_batch(job, [task.source], task.support, task.widths, settings.exact)
        result, finding = package(
            fit, origin, variable.name, variable.coords, settings.periodic, variable.label
        )
    if task.is_fixed is not None and isinstance(result, Density):
        is_fixed = task.is_fixed.reshape(variable.draws.shape)
        result, finding = replace(result, _is_fixed=is_fixed), finding._replace(is_fixed=is_fixed)
    return result, _knowing_its_run(finding, task)


def check_task(task: Task) -> Finding:
    """Find a task's flags and hidden dependence, without fitting a curve."""
    variable, settings = task.variable, task.settings
    job = worth_job(settings.periodic, settings.independent, settings.transform)
    source = task.source._replace(slopes=None)
    with running_on(task.side):
        (worth, shift), origin = run_batch(
            job, [source], task.support, 0 * task.widths, exact=False
        )
        whole = _whole_origin(origin, shift)
    finding = Finding(variable.name, variable.coords, worth.status, worth.edges, whole)
    return _knowing_its_run(finding._replace(hidden=worth.hidden), task)
