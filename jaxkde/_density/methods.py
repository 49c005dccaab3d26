"""The methods. Each is a rule that chooses the kernel's width, and a form of curve."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._bandwidth.kernels import GAUSSIAN, KERNELS
from jaxkde._bandwidth.selectors import (
    SELECTORS,
    Distances,
    Objective,
    Selector,
    Zeta,
    pilot_factor,
    select_width,
)
from jaxkde._bandwidth.solvers import Optimizer
from jaxkde._bandwidth.zeta import BlockZeta, ExactZeta, Series, TabulatedZeta
from jaxkde._binning.assessment import Edges, Spread, assess, spread_of
from jaxkde._binning.coordinate import wrap
from jaxkde._binning.dependence import Dependence
from jaxkde._binning.grid import CELLS, Reach
from jaxkde._binning.histogram import Binning, Histogram
from jaxkde._binning.plan import Transform
from jaxkde._binning.precision import LEVELS, Precision
from jaxkde._core.numerics import IQR_PER_SD, divide, matmul, root, running_sum, take
from jaxkde._core.status import Status, flag, has
from jaxkde._core.types import Numbers
from jaxkde._density.adaptive import CellDensity, adaptive_density, plain_width
from jaxkde._density.assembly import TailFitter, with_fitted_tails
from jaxkde._density.smoothing import NARROWEST, STEP_WIDTH, Smoother, plain_kde
from jaxkde._inputs.options import checked_positive, method_name


class Method(NamedTuple):
    """A way to estimate a density: the functions that choose its width and make its curve."""

    width_rule: "WidthRule | None"  # None in the last stage, by which the width is known
    form: "CurveForm"
    reach: Reach = "global"  # the kind of kernel that its grid must serve
    selector: Selector | None = None  # the paper's criterion, for a width that comes from one
    thins: bool = False  # whether the width is chosen from every few draws


class Settings(NamedTuple):
    """The static options of a fit. Its programs are compiled for these and their arrays' shapes."""

    method: Method
    curve: bool  # whether a curve is wanted, or only a bandwidth
    bounded: bool = False
    periodic: bool = False
    independent: bool = False
    exact: bool = False
    thin: int = 5
    sweep: bool = False  # whether a criterion will be read at a whole range of h
    transform: Transform = "linear"
    kernel: str = GAUSSIAN
    optimizer: Optimizer | None = None

    def for_smoothing(self) -> "Settings":
        """Drop what smoothing does not depend on, so that more fits share its program.

        The selector is passed to that program as data.
        """
        return self._replace(
            method=self.method._replace(selector=None, thins=False),
            thin=1,
            transform="linear" if self.transform == "linear" else "auto",
            bounded=self.bounded and self.method.form.mirrors_at_bounds,
        )

    def for_concluding(self) -> "Settings":
        """Drop what the last stage does not depend on, so that all plain KDEs share its program."""
        return Settings(Method(None, self.method.form), self.curve, periodic=self.periodic)

    @property
    def cells(self) -> int:
        """The number of cells in the grid."""
        rule = self.method.width_rule
        if rule is not None and rule.is_learned:  # the network was trained on this grid
            return CELLS
        return CELLS * (16 if self.exact else 4 if self.sweep else 1)

    @property
    def binning(self) -> Binning:
        """The options that binning is compiled for."""
        return Binning(
            self.cells, self.periodic, self.independent, self.transform, self.method.reach
        )


class Analysis(NamedTuple):
    """A histogram's scale, dependence and flags. Lengths are in cells."""

    n: Array  # the sample size, but at least 2
    cell: Array  # the width of a cell in the first core, in y
    iqr: Array
    scale: Array
    dependence: Dependence
    zeta: Zeta
    ess: Array  # for the curve as a whole
    edges: Edges
    status: Array

    def objective(self, histogram: Histogram, settings: Settings, selector: Selector) -> Objective:
        """One of the paper's criteria for this histogram, as a function of h in cells."""
        padding = 4 if settings.exact else 2
        distances = Distances.of(histogram.mass, self.n, settings.periodic, padding)
        pilot = pilot_factor(distances, self.iqr, settings.kernel)
        return Objective(selector, distances, pilot, self.zeta, settings.kernel, settings.exact)


def _exact_iqr(series: Series, histogram: Histogram, periodic: bool) -> Array:
    """The interquartile range of the draws themselves, and not of their histogram."""
    values = series.values - histogram.grid.origin
    values = wrap(values, *histogram.grid.extent) if periodic else values
    keyed = jnp.where(series.weights > 0, values, histogram.grid.extent[1]).ravel()
    order = jnp.argsort(lax.stop_gradient(keyed))
    # Ranks are counted as in NumPy and R. In units of draws, their sum is exact where it can be.
    ranks = jnp.cumsum(series.weights.ravel()[order] / series.weights.max())
    unit = ranks[-1] / jnp.maximum(histogram.size, 1)
    position = jnp.array([0.25, 0.75], keyed.dtype) * (histogram.size - 1)
    whole = jnp.floor(position)
    below, above = (
        take(keyed[order], jnp.searchsorted(ranks, (whole + offset) * unit))
        for offset in (0.5, 1.5)
    )
    quartiles = below + (position - whole) * (above - below)
    return quartiles[1] - quartiles[0]


def _pilot_iqr(
    histogram: Histogram, spread: Spread, series: Series | None, periodic: bool
) -> Array:
    """The IQR for the paper's pilots, in cells. The sd stands in for it at a point mass."""
    if series is None:
        x, _ = histogram.grid.from_cells(spread.quartiles)
        iqr = (x[1] - x[0]) / histogram.grid.cell[0]
    else:
        iqr = _exact_iqr(series, histogram, periodic) / histogram.grid.cell[0]
    return jnp.where(spread.collapsed | (iqr <= 0), IQR_PER_SD * spread.sd, iqr)


def analyse(
    histogram: Histogram,
    settings: Settings,
    series: Series | None = None,
    table: Numbers | None = None,
) -> Analysis:
    """Measure a histogram's scale and dependence.

    Given a `series`, zeta and the IQR are exact. A `table` is one that `zeta_table` made.
    """
    spread = spread_of(histogram)
    dependence, assessment = assess(histogram, spread.scale, settings.periodic)
    zeta: Zeta = BlockZeta(dependence.variances, dependence.floor, settings.kernel)
    if series is not None and not settings.independent:
        zeta = ExactZeta.of(series, histogram, dependence, settings.periodic, settings.kernel)
    iqr = _pilot_iqr(histogram, spread, series, settings.periodic)
    return Analysis(
        n=jnp.maximum(histogram.size, 2),
        cell=histogram.grid.cell[0],
        iqr=iqr,
        scale=spread.scale,
        dependence=dependence,
        zeta=zeta if table is None else TabulatedZeta(jnp.asarray(table), iqr, zeta),
        ess=assessment.ess,
        edges=assessment.edges,
        status=assessment.status,
    )


_KOLMOGOROV = 1.63  # the 1% point of sqrt(n) times the greatest gap between two cdfs
_HARMLESS_GAP = 0.01  # Smoothing may move this share of the mass, however many the draws.
_SPANS = 3, 8, 24  # the lengths, in cells, over which a curve's mass is compared with the draws'
# A span's mass must be wrong by this many standard errors, and by this factor. The test is strict
# because some 3,000 spans are tried, and a sticky chain's counts are far from normal.
_SURE, _WRONG_BY = 7, 3

_STRAY_ERRORS, _STRAY_DRAWS = 2, 3  # by which a curve's cdf may differ from the draws'
_MOST_TABULATED = 1e5  # effective draws; an `Empirical` table is no finer than their error
_SPIKE_ERRORS = 4.5


def fits_poorly(histogram: Histogram, areas: Array, ess: Array) -> Array:
    """Whether a curve's cdf is further from the draws' than Monte Carlo error allows.

    `areas` is the curve's mass in each cell.
    """
    gap = running_sum(jnp.pad(areas, (1, 0)) - histogram.mass) + histogram.mass / 2
    harmless = _HARMLESS_GAP + jnp.where(histogram.step > 0, histogram.mass.max(), 0)
    excess = jnp.maximum(jnp.abs(gap).max() - harmless, 0)
    # No curve can follow a cdf with jumps, and those have flags of their own.
    jumps = has(histogram.status, Status.POINT_MASS | Status.DISCRETE)
    return (excess**2 * jnp.minimum(ess, histogram.size) > _KOLMOGOROV**2) & ~jumps


def misses_detail(histogram: Histogram, areas: Array, ess: Array) -> Array:
    """Whether a curve has filled a gap or erased a peak, which its cdf would hardly show."""
    through = running_sum(jnp.stack([areas, (histogram.mass[:-1] + histogram.mass[1:]) / 2]))
    fitted, drawn = jnp.concatenate([through[:, k:] - through[:, :-k] for k in _SPANS], axis=1)
    least, most = jnp.minimum(fitted, drawn), jnp.maximum(fitted, drawn)
    # The square root of a count has an sd of a half.
    sure = 4 * jnp.minimum(ess, histogram.size) * (root(most) - root(least)) ** 2 > _SURE**2
    jumps = has(histogram.status, Status.POINT_MASS | Status.DISCRETE) | (histogram.step > 0)
    return (sure & (most > _WRONG_BY * least) & (most > _HARMLESS_GAP / 2)).any() & ~jumps


def strays(
    histogram: Histogram, areas: Array, precision: Precision, repeated: Array
) -> tuple[Array, Array]:
    """Whether a curve's probabilities differ from the draws' own by over twice their error.

    Mass that is heaped on two nodes may lie anywhere in their cells, and counts as a difference.
    The second result is whether there is so much of that as to spoil the curve itself.
    """
    mass, near = histogram.mass, jnp.pad(histogram.mass, (1, 2))
    drawn = running_sum(mass) - mass / 2
    heaped = jnp.maximum(near[1:-2] + near[2:-1] - 2 * (near[:-3] + near[3:]), 0).at[-1].set(0) / 2
    gap = jnp.pad(abs(running_sum(areas) - drawn[1:])[:-1], 1) + heaped
    per_draw = divide(jnp.diag(precision.covariance), jnp.diag(precision.of_one_draw))
    per_draw = jnp.maximum(
        jnp.interp(drawn, LEVELS.astype(mass.dtype), per_draw), 1 / _MOST_TABULATED
    )
    allowed = _STRAY_ERRORS * root(per_draw * drawn * (1 - drawn)) + _STRAY_DRAWS * per_draw
    # A sticky chain heaps its draws too. Those that only fill one cell pass for `repeated` rows,
    # so here that part of their dependence is left out.
    of_a_stay = jnp.maximum(per_draw.max() / repeated, 1 / histogram.size)
    is_unresolved = heaped.max() > _HARMLESS_GAP + 2 * _STRAY_DRAWS * of_a_stay
    return (gap > allowed).any() | is_unresolved, is_unresolved


def has_a_spike(histogram: Histogram, ess: Array) -> Array:
    """Whether some pair of nodes holds clearly more than its neighbours, as at a point mass."""
    pairs = jnp.pad(histogram.mass[:-1] + histogram.mass[1:], 3)
    own, beside = pairs[3:-3], jnp.maximum(pairs[:-6], pairs[6:])
    return (4 * ess * jnp.maximum(root(own) - root(beside), 0) ** 2 > _SPIKE_ERRORS**2).any()


class Width(NamedTuple):
    """A chosen kernel width, with what was found on the way to it."""

    in_cells: Array
    status: Array
    blend: CellDensity | None = None  # the adaptive density, if the width was read off it
    given: Array | None = None  # the user's own bandwidth, which is reported to the last digit


class WidthRule(NamedTuple):
    """A function that chooses the width, from a histogram, a given h and a selector."""

    choose: Callable[[Histogram, Analysis, Settings, Array, Selector | None], Width]
    is_learned: bool = False  # whether it asks the network, which has its own grid and derivative


def _least_width(histogram: Histogram, analysis: Analysis) -> Array:
    """The narrowest kernel that shows no comb on discrete draws; 0 for continuous ones."""
    return STEP_WIDTH * histogram.step / analysis.cell


def _from_user(
    histogram: Histogram, analysis: Analysis, settings: Settings, h: Array, _: Selector | None
) -> Width:
    """Use the given h, and flag it unless it is positive and finite."""
    valid = (h > 0) & (h < jnp.inf)
    in_cells = jnp.where(valid, h / analysis.cell, 1)
    return Width(in_cells, flag(~valid, Status.BAD_OPTION), given=h)


def _from_earlier_search(
    histogram: Histogram, analysis: Analysis, settings: Settings, h: Array, _: Selector | None
) -> Width:
    """Use the h that an earlier step chose from thinned draws."""
    # The search was on thinned draws, which may all be one value, and then give an h of 0.
    return Width(jnp.where(h > 0, h / analysis.cell, analysis.scale), jnp.int32(0))


def _from_selector(
    histogram: Histogram,
    analysis: Analysis,
    settings: Settings,
    _: Array,
    selector: Selector | None,
) -> Width:
    """Choose the width by one of the paper's selectors, but too wide to show discrete steps."""
    assert selector is not None
    objective = analysis.objective(histogram, settings, selector)
    width, status = select_width(objective, analysis.iqr, settings.optimizer)
    least = _least_width(histogram, analysis)
    return Width(jnp.maximum(width, least), jnp.where(width < least, int(Status.DISCRETE), status))


def _from_blend(
    histogram: Histogram, analysis: Analysis, settings: Settings, h: Array, _: Selector | None
) -> Width:
    """Fit the adaptive density, and choose the plain width that would be best if it were true."""
    blend = adaptive_density(histogram, analysis.dependence, settings.periodic)
    width = plain_width(blend.density, analysis.n, analysis.dependence, settings.periodic)
    return Width(jnp.maximum(width, _least_width(histogram, analysis)), jnp.int32(0), blend)


FROM_USER = WidthRule(_from_user)
FROM_EARLIER_SEARCH = WidthRule(_from_earlier_search)
FROM_SELECTOR = WidthRule(_from_selector)
FROM_BLEND = WidthRule(_from_blend, is_learned=True)


_CROWDED_NODE = 0.1  # A node with more than this share of the draws is crowded.


class CurveForm(NamedTuple):
    """The functions that make one form of curve, once its width has been chosen."""

    # Converts a width in cells to the bandwidth in y, and to the one that is reported.
    bandwidths: Callable[[Histogram, Array], tuple[Array, Array]]
    # Tests whether the grid is too coarse for a width in cells.
    outruns_grid: Callable[[Histogram, Array], Array]
    # Makes the density on the cells, given the effective size at that width.
    on_cells: Callable[[Histogram, Analysis, Settings, Width, Array], CellDensity]
    # Replaces the curve's ends by fitted tails. None keeps the kernel's own.
    fit_tails: TailFitter | None
    # Tests whether the curve contradicts the draws, given its masses and the effective size.
    is_poor: Callable[[Histogram, Array, Array], Array]
    usual_transform: Transform  # if the user leaves it to us; "auto" chooses from the draws
    mirrors_at_bounds: bool  # If so, smoothing is compiled separately for bounded variables.


def _kernel_bandwidths(histogram: Histogram, width: Array) -> tuple[Array, Array]:
    """Convert a plain KDE's width to y, which is also how it is reported."""
    return width * histogram.grid.cell[0], width * histogram.grid.cell[0]


def _typical_bandwidths(histogram: Histogram, width: Array) -> tuple[Array, Array]:
    """Convert the blend's width to y and to x, at a typical draw. The one in x is reported."""
    cell = histogram.grid.cell[0]
    log_widths = jnp.stack(histogram.nodes.log_widths(histogram.grid.cell[0]))
    in_y, in_x = width * jnp.exp(matmul(log_widths, histogram.mass))
    # The width in y only shapes the curve where that is nearly 0, so under `grad` it need only
    # follow the grid.
    return lax.stop_gradient(in_y) * cell, in_x * cell


def _kernel_outruns_grid(histogram: Histogram, width: Array) -> Array:
    return width < NARROWEST


def _blend_outruns_grid(histogram: Histogram, width: Array) -> Array:
    """Test whether the blend needs a finer grid.

    It narrows only where it must, so a spike of little mass needs none.
    """
    return (width < NARROWEST) & (histogram.mass.max() > _CROWDED_NODE)


def _kernel_on_cells(
    histogram: Histogram, analysis: Analysis, settings: Settings, width: Width, ess: Array
) -> CellDensity:
    smoother = Smoother.plain(histogram, settings.bounded, settings.periodic)
    density, variance = plain_kde(
        smoother, histogram.mass, width.in_cells, ess, analysis.scale, settings.kernel
    )
    return CellDensity(density, root(variance * analysis.dependence.profile(width.in_cells)))


def _blend_on_cells(
    histogram: Histogram, analysis: Analysis, settings: Settings, width: Width, ess: Array
) -> CellDensity:
    assert width.blend is not None
    return width.blend


def _blend_is_poor(histogram: Histogram, areas: Array, ess: Array) -> Array:
    """Test the blend's cdf against the draws', and its fine detail too.

    Unlike a plain KDE, the blend should not blur what is finer than its typical width.
    """
    return fits_poorly(histogram, areas, ess) | misses_detail(histogram, areas, ess)


PLAIN_KDE = CurveForm(
    bandwidths=_kernel_bandwidths,
    outruns_grid=_kernel_outruns_grid,
    on_cells=_kernel_on_cells,
    fit_tails=None,
    is_poor=fits_poorly,
    usual_transform="linear",
    mirrors_at_bounds=True,
)
BLEND = CurveForm(
    bandwidths=_typical_bandwidths,
    outruns_grid=_blend_outruns_grid,
    on_cells=_blend_on_cells,
    fit_tails=with_fitted_tails,
    is_poor=_blend_is_poor,
    usual_transform="auto",
    mirrors_at_bounds=False,
)


ADAPTIVE = Method(FROM_BLEND, BLEND, reach="local")
FIXED = Method(FROM_USER, PLAIN_KDE, reach="shared")
METHODS = {
    "adaptive": ADAPTIVE,
    "auto": Method(FROM_BLEND, PLAIN_KDE, reach="shared"),
    **{name: Method(FROM_SELECTOR, PLAIN_KDE, selector=each) for name, each in SELECTORS.items()},
    "thin": Method(FROM_SELECTOR, PLAIN_KDE, selector=SELECTORS["sjse"], thins=True),
}
BANDWIDTH_NAMES = tuple(METHODS)
SELECTOR_NAMES = tuple(name for name, method in METHODS.items() if method.form is PLAIN_KDE)


def bandwidth_option(bandwidth: object) -> tuple[Method, Numbers | None]:
    """Read the option `bandwidth`: its method, and the width if it is a fixed one."""
    if isinstance(bandwidth, str | bool | None):
        name = method_name(bandwidth, BANDWIDTH_NAMES, "bandwidth", " or a positive number")
        return METHODS[name], None
    return FIXED, checked_positive(bandwidth, "bandwidth")


def checked_kernel(kernel: object, method: Method) -> str:
    """Check the option `kernel`, and that this method can use it."""
    name = method_name(kernel, tuple(KERNELS), "kernel")
    if name != GAUSSIAN and method.width_rule == FROM_BLEND:
        raise ValueError(
            f'"adaptive" and "auto" were learned for a Gaussian kernel; give kernel={name!r} with '
            'one of the paper\'s selectors, such as "msjse", or with a fixed bandwidth'
        )
    if method.selector is not None and not method.selector.can_use(name):
        raise ValueError(
            f"biased cross-validation needs the kernel's second derivative, and the {name} kernel "
            'has corners; use "biweight" or a smoother one, or one of the Sheather-Jones selectors'
        )
    return name


def checked_optimizer(optimizer: Optimizer | None, method: Method) -> Optimizer | None:
    """Check the option `optimizer`, and that this method minimises something."""
    if optimizer is None:
        return None
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be one of optax's, such as optax.lbfgs(), not {optimizer!r}"
        )
    if method.selector is None or method.selector.solves:
        raise ValueError(
            'optimizer is for the selectors that minimise: "mbcv", "msjmin", "bcv" and "sjmin"'
        )
    return optimizer
