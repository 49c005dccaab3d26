"""From a histogram to a bandwidth and a curve. Nothing here depends on the shape of the draws."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._bandwidth.selectors import SELECTORS, Selector
from jaxkde._bandwidth.zeta import (
    MOST_TABULATED,
    TABLE_WIDTHS,
    ExactZeta,
    Series,
    cubic_through,
    is_slow,
)
from jaxkde._binning.assessment import Edges, count_draws, plan_for
from jaxkde._binning.chains import Chains, in_value_order, thinned
from jaxkde._binning.coordinate import wrap
from jaxkde._binning.dependence import HiddenDependence
from jaxkde._binning.histogram import LEAST_ESS, Binned, Histogram, make_histogram
from jaxkde._binning.precision import Precision, measure_precision, unless_a_few_rule
from jaxkde._core.batching import in_any, size_class
from jaxkde._core.placement import is_traced
from jaxkde._core.stages import stage
from jaxkde._core.status import NO_ESTIMATE, Status, flag, has
from jaxkde._core.types import Numbers, Tree
from jaxkde._density.adaptive import CellDensity
from jaxkde._density.assembly import assemble, blanked
from jaxkde._density.curve import Curve
from jaxkde._density.methods import (
    FIXED,
    FROM_BLEND,
    FROM_EARLIER_SEARCH,
    FROM_SELECTOR,
    PLAIN_KDE,
    Analysis,
    Method,
    Settings,
    analyse,
    has_a_spike,
    strays,
)

# A curve that gradients have corrected no longer follows the draws' noise, so the check against
# them counts this share of their effective size. Its false alarms then fall from 1% to under
# 0.001%.
_TRUST_IF_SHARP = 0.4
_SHORT_RUN = 2048  # draws, whose zeta is so rough in h that every entry of its table is measured


class Fit(NamedTuple):
    """The outcome of fitting one scalar: its bandwidth, its flags and, if wanted, its curve."""

    h: Array
    zeta: Array
    ess: Array
    status: Array
    origin: Array  # (2,): see `_inputs/origin.py`
    edges: Edges
    hidden: HiddenDependence
    curve: Curve | None
    # the factor by which gradients cut the squared error, if any were used
    gain: Array | None = None
    precision: Precision | None = None  # None if there is no curve

    # Signs that the curve alone will not do: a heap of draws on one value, and a cdf unlike theirs.
    is_heaped: Array | None = None
    strays: Array | None = None
    is_unresolved: Array | None = (
        None  # It strays since whole modes, or rounded draws, fill a cell.
    )


class Smoothed(NamedTuple):
    """A fit whose width is chosen, and whose density is still on the cells, with no tails."""

    fit: Fit  # with no curve yet
    on_cells: CellDensity | None
    h_in_y: Array
    ess: Array  # for the curve as a whole
    width_was_given: Array  # If so, constant draws get a curve too: the kernel itself.
    # The masses whose mean and sd are reported, if gradients have improved on the histogram.
    mass_for_moments: Array | None = None


def _blanked_if_degenerate(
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
    rule, form = settings.method.width_rule, settings.method.form
    assert rule is not None
    # For the paper's selectors this is `methods._from_selector`; `METHODS` names the others.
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
        curve, areas = assemble(
            histogram,
            settings.periodic,
            settings.method.form.fit_tails,
            *on_cells,
            mass,
            h_in_y,
            ess,
            sharp,
        )
        trust = jnp.where(sharp, _TRUST_IF_SHARP, 1)
        poor = settings.method.form.is_poor(
            histogram, areas, trust * jnp.minimum(ess, histogram.size)
        )
        assert fit.precision is not None
        has_ties = has(histogram.status, Status.POINT_MASS | Status.DISCRETE)
        # A plain KDE is what was asked for, and gradients know more than the draws do.
        should_follow = ~sharp & (settings.method.form.fit_tails is not None)
        astray, unresolved = strays(histogram, areas, fit.precision, fit.hidden.repeated)
        fit = fit._replace(
            curve=curve,
            status=fit.status | flag(poor, Status.POOR_FIT),
            precision=fit.precision
            if settings.periodic
            else unless_a_few_rule(fit.precision, histogram),
            is_heaped=has_ties
            | has(histogram.status, Status.NONFINITE)
            | has_a_spike(histogram, fit.ess),
            is_unresolved=unresolved & should_follow & ~has_ties,
            strays=astray & should_follow & ~has(histogram.status, Status.CONSTANT),
        )
    return _blanked_if_degenerate(fit, histogram, width_was_given, settings.periodic)


def _series(chains: Chains, binned: Binned, settings: Settings) -> Series:
    """The draws in the coordinate in which they were binned."""
    series = Series.of(chains, settings.periodic)
    if settings.transform == "linear":
        return series
    return series._replace(values=binned.plan.coordinate.forward(series.values))


def _room(chains: Chains) -> int:
    """The number of draws with their padding, alike under a trace and in a plain call."""
    return len(chains.values) * size_class(chains.values.shape[1])


@stage("settings", hot_loop=True)
def zeta_table(chains: Chains, binned: Binned, settings: Settings) -> Array:
    """The logarithm of the paper's zeta, from the draws themselves, at `TABLE_WIDTHS`."""
    histogram = make_histogram(*binned)
    analysis, series = analyse(histogram, settings), _series(chains, binned, settings)
    zeta = ExactZeta.of(series, histogram, analysis.dependence, settings.periodic, settings.kernel)
    widths = analysis.iqr * TABLE_WIDTHS.astype(analysis.iqr.dtype)
    step = 1 if _room(chains) <= _SHORT_RUN else 3
    logs = jnp.log(lax.map(zeta, widths[::step]))
    return cubic_through(logs, jnp.arange(len(widths), dtype=logs.dtype) / step)


def lacks_a_table(analysis: Analysis, table: Numbers | None) -> Array | None:
    """Whether a run that may have a table of zeta needs one."""
    return None if table is None else is_slow(analysis.zeta, analysis.iqr, analysis.n)


def with_the_papers_zeta(
    given_a_table: Callable[[Numbers | None], tuple[Tree, Array | None]],
    chains: Chains | None,
    binned: Binned,
    settings: Settings,
) -> Tree:
    """Call a selector's stage with the blocks' zeta; and, if the chain is slow, with the paper's.

    The stage returns its result, and `lacks_a_table`. Under a trace, only the second is kept of the
    first call.
    """
    selector = settings.method.selector
    if selector is None or settings.exact or settings.independent:
        return given_a_table(None)[0]
    none = np.zeros(len(TABLE_WIDTHS), binned.repeats.dtype)
    found, lacks = given_a_table(none)
    if chains is None or _room(chains) > MOST_TABULATED or not selector.modified:
        return found
    shared = Settings(FIXED, False, periodic=settings.periodic, kernel=settings.kernel)
    shared = shared._replace(transform=settings.for_smoothing().transform)
    tabulate = partial(zeta_table, chains, binned, shared)
    if is_traced(lacks):
        table = lax.cond(in_any(lacks), tabulate, lambda: jnp.asarray(none))
        return given_a_table(jnp.where(cast(Array, lacks), table, 0))[0]
    if isinstance(lacks, jax.ShapeDtypeStruct) or not lacks:
        return found
    return given_a_table(tabulate())[0]


@stage("settings", lengthy=True)
def _smooth(
    binned: Binned,
    h: Array,
    exact: Chains | None,
    table: Numbers | None,
    selector: Selector | None,
    settings: Settings,
) -> tuple[Smoothed, Array | None]:
    plan, counts, repeats = binned
    series = None if exact is None else _series(exact, binned, settings)
    # The blend's derivative comes from the pooled counts alone.
    if settings.method.width_rule == FROM_BLEND:
        counts = lax.stop_gradient(counts)._replace(pooled=counts.pooled)
    histogram = make_histogram(plan, counts, repeats)
    analysis = analyse(histogram, settings, series, table)
    return smooth(histogram, settings, h, selector, analysis), lacks_a_table(analysis, table)


@stage("settings")
def _conclude(binned: Binned, smoothed: Smoothed, settings: Settings) -> Fit:
    return conclude(make_histogram(*binned), smoothed, settings)


def fit_binned(
    binned: Binned,
    h: Array,
    settings: Settings,
    chains: Chains | None = None,
    correct: Callable[[Smoothed], Smoothed] | None = None,
) -> Fit:
    """Smooth a scalar's counts, let any gradients `correct` the curve, and add its tails.

    `h` is a fixed bandwidth, or 0. Only the paper's own zeta needs the chains themselves.
    """
    exact = chains if settings.exact else None
    selector, shared = settings.method.selector, settings.for_smoothing()
    smoothed = with_the_papers_zeta(
        lambda table: _smooth(binned, h, exact, table, selector, shared), chains, binned, settings
    )
    smoothed = correct(smoothed) if correct else smoothed
    return _conclude(binned, smoothed, settings.for_concluding())


@stage()
def _with_search_flags(fit: Fit, search: Fit) -> Fit:
    """Add to a fit the flags that arose in the earlier search for its width."""
    searched = Status.AT_EDGE | Status.DISCRETE | Status.COARSE_GRID | Status.NOT_CONVERGED
    return fit._replace(status=fit.status | (search.status & int(searched)))


def fit_by_thinning(chains: Chains, binned: Binned, h: Array, settings: Settings) -> Fit:
    """Choose the width from every few draws, and then smooth them all."""
    few = thinned(in_value_order(chains) if settings.independent else chains, settings.thin)
    counts = count_draws(few, binned.plan, settings.binning.for_counting())
    search = fit_binned(binned._replace(counts=counts), h, settings, few)
    with_that_width = settings._replace(method=Method(FROM_EARLIER_SEARCH, PLAIN_KDE))
    return _with_search_flags(fit_binned(binned, search.h, with_that_width, chains), search)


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
    plan = plan_for(chains, settings.binning, zero)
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
