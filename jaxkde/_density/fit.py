"""From a histogram to a bandwidth and a curve. Nothing here depends on the shape of the draws."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._bandwidth.selectors import SELECTORS, Selector
from jaxkde._bandwidth.zeta import Series
from jaxkde._binning.assessment import Edges, count_draws, take_probe
from jaxkde._binning.chains import Chains, in_value_order, thinned
from jaxkde._binning.coordinate import wrap
from jaxkde._binning.dependence import Hidden
from jaxkde._binning.histogram import LEAST_ESS, Counts, Histogram, make_histogram
from jaxkde._binning.plan import Plan, make_plan
from jaxkde._binning.precision import Precision, measure_precision
from jaxkde._core.batching import Job, Step, run_job, step
from jaxkde._core.stages import stage
from jaxkde._core.status import NO_ESTIMATE, Status, flag, has
from jaxkde._density.adaptive import CellDensity
from jaxkde._density.assembly import assemble, blanked
from jaxkde._density.curve import Curve
from jaxkde._density.methods import (
    FROM_BLEND,
    FROM_EARLIER_SEARCH,
    FROM_SELECTOR,
    PLAIN_KDE,
    Analysis,
    Method,
    Settings,
    analyse,
)

# The last two steps of a fit, from a histogram to a bandwidth and a curve. Neither depends on the
# shape of the draws.

# A curve that gradients have corrected no longer follows the draws' noise, so the check against
# them counts this share of their effective size. Its false alarms then fall from 1% to under
# 0.001%.
_TRUST_IF_SHARP = 0.4


class Fit(NamedTuple):
    """The outcome of fitting one scalar: its bandwidth, its flags and, if wanted, its curve."""

    h: Array
    zeta: Array
    ess: Array
    status: Array
    origin: Array  # (2,): see `_inputs/origin.py`
    edges: Edges
    hidden: Hidden
    curve: Curve | None
    # the factor by which gradients cut the squared error, if any were used
    gain: Array | None = None
    precision: Precision | None = None  # None if there is no curve


class Smoothed(NamedTuple):
    """A fit whose width is chosen, and whose density is still on the cells, with no tails."""

    fit: Fit  # with no curve yet
    on_cells: CellDensity | None
    h_in_y: Array
    ess: Array  # for the curve as a whole
    width_was_given: Array  # If so, constant draws get a curve too: the kernel itself.
    # The masses whose mean and sd are reported, if gradients have improved on the histogram.
    mass_for_moments: Array | None = None


def _where_there_is_one(
    fit: Fit, histogram: Histogram, width_was_given: Array, periodic: bool
) -> Fit:
    """Blank the fit of a constant or unusable variable, and add the histogram's flags.

    The fit's own flags mean nothing for such a variable, so all but `BAD_OPTION` are dropped.
    """
    failed = has(histogram.status | fit.status, NO_ESTIMATE)
    constant = has(histogram.status, Status.CONSTANT)
    own_flags = jnp.where(failed | constant, fit.status & int(Status.BAD_OPTION), fit.status)
    point = constant & ~failed & ~width_was_given
    value = wrap(histogram.extremes[0], *histogram.support) if periodic else histogram.extremes[0]
    zeta = jnp.where(failed, jnp.nan, jnp.where(constant, 1, fit.zeta))
    return fit._replace(
        h=jnp.where(failed, jnp.nan, jnp.where(point, 0, fit.h)),
        zeta=zeta,
        ess=histogram.size / zeta,
        status=histogram.status | own_flags,
        curve=None if fit.curve is None else blanked(fit.curve, value, point, failed),
    )


def smooth(
    histogram: Histogram,
    settings: Settings,
    given: Array,
    selector: Selector | None,
    analysis: Analysis,
) -> Smoothed:
    """Choose the width, and make the density on the cells. `given` is an h, if one is known."""
    rule, form = settings.method.choose_width, settings.method.form
    assert rule is not None
    width = rule.choose(histogram, analysis, settings, given, selector)
    in_y, h = form.bandwidths(histogram, width.in_cells) if width.given is None else (given, given)
    zeta = analysis.zeta(width.in_cells)
    ess = analysis.n / zeta

    status = width.status | analysis.status | flag(ess < LEAST_ESS, Status.LOW_ESS)
    status |= flag(form.outruns_grid(histogram, width.in_cells), Status.COARSE_GRID)
    fit = Fit(
        h=h,
        zeta=zeta,
        ess=histogram.size / zeta,
        status=status,
        origin=jnp.pad(histogram.grid.origin[None], (0, 1)),
        edges=analysis.edges,
        hidden=analysis.dependence.hidden,
        curve=None,
    )
    on_cells = None
    if settings.curve:
        density, error = form.on_cells(histogram, analysis, settings, width, ess)
        on_cells = CellDensity(density, error * analysis.dependence.allowance)
        precision = measure_precision(histogram, analysis.dependence, settings.periodic)
        fit = fit._replace(precision=precision)
    whole_ess = lax.stop_gradient(analysis.ess)
    return Smoothed(fit, on_cells, in_y, whole_ess, jnp.asarray(width.given is not None))


def conclude(histogram: Histogram, smoothed: Smoothed, settings: Settings) -> Fit:
    """Make the curve in the draws' units, with its tails, and check it against the draws."""
    fit, on_cells, h_in_y, ess, width_was_given, mass = smoothed
    if on_cells is not None:
        sharp = jnp.asarray(fit.gain is not None and fit.gain > 1)
        mass = histogram.mass if mass is None else mass
        curve, areas = assemble(histogram, settings, *on_cells, mass, h_in_y, ess, sharp)
        trust = jnp.where(sharp, _TRUST_IF_SHARP, 1)
        poor = settings.method.form.is_poor(
            histogram, areas, trust * jnp.minimum(ess, histogram.size)
        )
        fit = fit._replace(curve=curve, status=fit.status | flag(poor, Status.POOR_FIT))
    return _where_there_is_one(fit, histogram, width_was_given, settings.periodic)


# The steps from one variable's draws to its fit: probe, plan, count, smooth and conclude. Each is
# compiled on its own. Only the probe and the count see the shape of the draws, so a new size of run
# compiles nothing else.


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
