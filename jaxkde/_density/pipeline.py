"""The steps from one variable's draws to its fit: probe, plan, count, smooth and conclude.

Each is compiled on its own. Only the probe and the count see the shape of the draws, so a new size
of run compiles nothing else.
"""

from functools import cache

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._bandwidth import SELECTORS, Selector
from jaxkde._base import Status
from jaxkde._density.analysis import analyse
from jaxkde._density.fit import Fit, Smoothed, conclude, smooth
from jaxkde._density.forms import PLAIN_KDE
from jaxkde._density.settings import Method, Settings
from jaxkde._density.widths import FROM_BLEND, FROM_EARLIER_SEARCH, FROM_SELECTOR
from jaxkde._dependence import Series, count_draws, take_probe
from jaxkde._execution import Job, Step, run_job, stage, step
from jaxkde._histogram import (
    Chains,
    Counts,
    Plan,
    in_value_order,
    make_histogram,
    make_plan,
    thinned,
)


def probing(settings: Settings, chains: str = "chains", gives: str = "probe") -> Step:
    """The step that takes a `Probe` of the draws named `chains`."""
    return step(
        gives, take_probe, chains, periodic=settings.periodic, independent=settings.independent
    )


def planning(settings: Settings, h: str = "h") -> Step:
    """The step that chooses the coordinate and the grid from "probe".

    `h` names the input that holds the widest kernel for the grid, or 0 if the draws decide.
    """
    return step(
        "plan",
        make_plan,
        *("probe", "chains.support", h),
        transform=settings.transform,
        reach=settings.method.reach,
        cells=settings.cells,
        periodic=settings.periodic,
    )


def counting(settings: Settings, chains: str = "chains", gives: str = "counts") -> Step:
    """The step that bins the draws named `chains` as "plan" says."""
    return step(gives, count_draws, chains, "plan", binning=settings.binning)


@stage("settings", lengthy=True)
def _smooth(
    plan: Plan,
    counts: Counts,
    repeats: Array,
    h: Array,
    exact: Chains | None,
    selector: Selector | None,
    settings: Settings,
) -> Smoothed:
    series = None if exact is None else Series.of(exact, settings.periodic)
    if series is not None and settings.transform != "linear":
        series = series._replace(values=plan.coordinate.forward(series.values))
    # The blend's derivative comes from the pooled counts alone.
    if settings.method.choose_width == FROM_BLEND:
        counts = lax.stop_gradient(counts)._replace(pooled=counts.pooled)
    histogram = make_histogram(plan, counts, repeats)
    return smooth(histogram, settings, h, selector, analyse(histogram, settings, series))


@stage("settings")
def _conclude(
    plan: Plan, counts: Counts, repeats: Array, smoothed: Smoothed, settings: Settings
) -> Fit:
    return conclude(make_histogram(plan, counts, repeats), smoothed, settings)


def finishing(settings: Settings, chains: str = "chains", h: str = "h", gives: str = "fit") -> Job:
    """The steps from "plan", "counts" and "repeats" to a `Fit`. Only `exact` needs the chains."""
    binned, exact = ("plan", "counts", "repeats"), chains if settings.exact else None
    selector = settings.method.selector
    return (
        step("smoothed", _smooth, *binned, h, exact, selector, settings=settings.for_smoothing()),
        step(gives, _conclude, *binned, "smoothed", settings=settings.for_concluding()),
    )


@stage()
def _with_search_flags(fit: Fit, search: Fit) -> Fit:
    """Add to a fit the flags that arose in the earlier search for its width."""
    searched = Status.AT_EDGE | Status.DISCRETE | Status.COARSE_GRID | Status.NOT_CONVERGED
    return fit._replace(status=fit.status | (search.status & int(searched)))


def on_thinned_draws(settings: Settings) -> Job:
    """The steps that choose the width from every few draws, and then smooth them all."""
    with_that_width = settings._replace(method=Method(FROM_EARLIER_SEARCH, PLAIN_KDE))
    return (
        step("thinned", thinned, "chains", stride=settings.thin),
        counting(settings, "thinned"),
        *finishing(settings, "thinned", gives="search"),
        counting(settings),
        *finishing(with_that_width, h="search.h"),
        step("fit", _with_search_flags, "fit", "search"),
    )


def binning_steps(settings: Settings) -> Job:
    """The steps from "chains" and "h" to "plan" and "counts"."""
    ordering = (step("chains", in_value_order, "chains"),) if settings.independent else ()
    return *ordering, probing(settings), planning(settings), counting(settings)


@cache
def fit_job(settings: Settings) -> Job:
    """The steps from "chains", "repeats" and "h" to a `Fit`. "h" is a fixed bandwidth, or 0."""
    *planned, count = binning_steps(settings)
    own_steps = settings.method.own_steps
    return *planned, *(own_steps(settings) if own_steps else (count, *finishing(settings)))


def plan_for(chains: Chains, settings: Settings) -> Plan:
    """Probe and plan at once, for a fit whose draws decide the bandwidth."""
    zero = jnp.zeros((), chains.values.dtype)
    return run_job((probing(settings), planning(settings)), {"chains": chains, "h": zero})


def every_selector(values: Array, kernel: str) -> tuple[dict[str, Array], dict[str, Array]]:
    """Run each selector that can use a kernel on draws `(chain, draw)`, in one traceable call.

    Returns the bandwidths and the statuses, each by the selector's name.
    """
    settings, zero = (
        Settings(Method(FROM_SELECTOR, PLAIN_KDE), curve=False, kernel=kernel),
        jnp.zeros((), values.dtype),
    )
    lengths = jnp.full(len(values), values.shape[1], jnp.int32)
    chains = Chains(values, lengths, None, zero, jnp.array([-jnp.inf, jnp.inf], values.dtype))
    plan = plan_for(chains, settings)
    full, thin = (
        make_histogram(plan, count_draws(part, plan, settings.binning), zero)
        for part in (chains, thinned(chains, settings.thin))
    )
    analysis, thin = analyse(full, settings), thin._replace(blocks=None)
    usable = {name: each for name, each in SELECTORS.items() if each.can_use(kernel)}
    smoothed = {name: smooth(full, settings, zero, each, analysis) for name, each in usable.items()}
    smoothed["thin"] = smooth(thin, settings, zero, SELECTORS["sjse"], analyse(thin, settings))
    fits = {k: conclude(thin if k == "thin" else full, s, settings) for k, s in smoothed.items()}
    return {k: fit.h for k, fit in fits.items()}, {k: fit.status for k, fit in fits.items()}
