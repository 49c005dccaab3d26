"""From one scalar's draws to its whole distribution.

Most take one pass: bin, smooth, conclude. If that shows point masses or an edge, the same stages
run again, without those values or inside that bound. Under a trace the passes are one loop.
"""

import operator
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.assessment import bin_scalar
from jaxkde._binning.chains import Chains, thinned, usable
from jaxkde._binning.coordinate import wrap
from jaxkde._core.batching import in_any
from jaxkde._core.numerics import divide, root
from jaxkde._core.placement import is_traced
from jaxkde._core.stages import stage
from jaxkde._core.status import Status, flag, has
from jaxkde._core.types import Numbers, PyTree
from jaxkde._density.distribution import HEAVY
from jaxkde._density.empirical import MOST_ATOMS, Empirical, Tabulated, tabulate_draws
from jaxkde._density.fit import Fit, fit_binned, fit_by_thinning
from jaxkde._density.methods import BLEND, Settings
from jaxkde._fitting.flags import NEVER, inferred_bounds
from jaxkde._gradients.correction import Checks, Readings, corrected

Gradients = tuple[Readings, Checks] | None
MOST_GATHERED = 2**22  # draws, whose shares are finer than a table can hold
# The flags that describe all the draws, and so come from the first pass.
_OF_ALL = (
    Status.NONFINITE | Status.OUT_OF_BOUNDS | Status.NOT_MIXED | Status.DRIFTING | Status.LOW_ESS
)


def fit_curve(chains: Chains, h: Array, gradients: Gradients, settings: Settings) -> Fit:
    """One pass, from draws to a bandwidth and a curve. `h` is a fixed bandwidth, or 0."""
    binned = bin_scalar(chains, h, settings.binning)
    if settings.method.thins:
        return fit_by_thinning(chains, binned, h, settings)
    if gradients is None:
        return fit_binned(binned, h, settings, chains)
    return fit_binned(
        binned,
        h,
        settings,
        chains,
        lambda found: corrected(found, chains, binned, gradients, settings),
    )


class _Progress(NamedTuple):
    """What the passes so far have found."""

    left_out: Array  # (MOST_ATOMS,): the point masses that the curve is fitted without, or NaN
    bounds: Array  # (2,): those that were inferred, or infinite
    tabulated: Tabulated
    is_tabulated: Array
    has_bounds: Array
    goes_on: Array
    first: Fit


def _no_table(dtype: np.dtype) -> Tabulated:
    return Tabulated(Empirical.unused(dtype), jnp.full(MOST_ATOMS, np.nan, dtype), jnp.array(False))


@stage()
def _begun(like: Fit) -> _Progress:
    nothing, no = _no_table(like.h.dtype), jnp.array(False)
    open_ends = jnp.array([-np.inf, np.inf], like.h.dtype)
    return _Progress(nothing.atoms, open_ends, nothing, no, no, ~no, like)


@stage("periodic")
def _for_the_curve(chains: Chains, left_out: Array, bounds: Array, periodic: bool) -> Chains:
    """The draws without their point masses, and with any bounds that they show."""
    x = (
        wrap(chains.values, *chains.support)
        if periodic
        else jnp.clip(chains.values, *chains.support)
    )
    is_atom = reduce(operator.or_, (x == atom for atom in jnp.unstack(left_out)))
    # Under `grad`, an inferred bound moves with the draw that is nearest to it.
    keep = usable(chains, periodic)
    nearest = jnp.stack([jnp.where(keep, x, np.inf).min(), jnp.where(keep, x, -np.inf).max()])
    moved = jnp.nan_to_num(nearest - lax.stop_gradient(nearest))
    support = jnp.where(jnp.isinf(bounds), chains.support, bounds + moved)
    return chains._replace(values=jnp.where(is_atom, np.nan, chains.values), support=support)


@stage()
def _findings(progress: _Progress, fit: Fit, inference: Array) -> tuple[Numbers, Array]:
    """The bounds that a pass shows, and whether the draws must now be tabulated."""
    bounds = inferred_bounds(
        fit.edges, fit.origin, jnp.where(progress.has_bounds, NEVER, inference)
    )
    assert fit.is_heaped is not None and fit.strays is not None
    will_refit = jnp.isfinite(bounds).any()
    return bounds, (fit.is_heaped | (fit.strays & ~will_refit)) & ~progress.is_tabulated


@stage("separates")
def _advanced(
    progress: _Progress, fit: Fit, bounds: Numbers, found: Tabulated, is_new: Array, separates: bool
) -> _Progress:
    """Decide on the next pass: without the point masses, or else inside the bounds, or none."""
    is_first = ~progress.has_bounds & jnp.isnan(progress.left_out).all()
    has_atoms = is_new & separates & found.has_others & ~jnp.isnan(found.atoms).all()
    adopts = jnp.isfinite(bounds).any() & ~has_atoms
    return _Progress(
        left_out=jnp.where(has_atoms, found.atoms, progress.left_out),
        bounds=jnp.where(adopts, bounds, progress.bounds),
        tabulated=found,
        is_tabulated=progress.is_tabulated | is_new,
        has_bounds=progress.has_bounds | adopts,
        goes_on=has_atoms | adopts,
        first=jax.tree.map(partial(jnp.where, is_first), fit, progress.first),
    )


def _tabulated(
    chains: Chains, wanted: Array, otherwise: Tabulated, settings: Settings
) -> Tabulated:
    """The table of the draws, which are sorted only if it is wanted."""
    if jax.typeof(chains.values).sharding.mesh.size > 1:  # A sort gathers them on one device.
        chains = thinned(chains, -(-chains.values.size // MOST_GATHERED))
    tabulate = partial(tabulate_draws, chains, settings.periodic, settings.independent)
    if not is_traced(wanted):
        return tabulate() if wanted else otherwise
    found = lax.cond(in_any(wanted), tabulate, lambda: otherwise)
    return jax.tree.map(partial(jnp.where, wanted), found, otherwise)


def _after_pass(
    progress: _Progress, fit: Fit, chains: Chains, inference: Array, settings: Settings
) -> _Progress:
    bounds, wants_table = _findings(progress, fit, inference)
    found = _tabulated(chains, wants_table, progress.tabulated, settings)
    return _advanced(progress, fit, bounds, found, wants_table, settings.method.form == BLEND)


@stage()
def _whole(fit: Fit, progress: _Progress, inference: Array) -> Fit:
    """Join the last pass's curve to the table, and to what the first pass knew of all the draws."""
    first, found = progress.first, progress.tabulated
    assert fit.curve is not None and first.curve is not None
    assert fit.strays is not None and fit.is_unresolved is not None
    has_atoms, is_apart = ~jnp.isnan(found.atoms).all(), ~jnp.isnan(progress.left_out).all()
    is_discrete = has(first.status, Status.DISCRETE) & ~is_apart
    is_all = (
        has(fit.status, Status.DISCRETE)
        | (has_atoms & ~is_apart)
        | fit.strays
        | has(fit.status, Status.POINT_MASS | Status.CONSTANT)
    )
    table = found.part(has(fit.status, Status.DISCRETE), is_all)
    infinite = jnp.where(jnp.isinf(table.values), table.masses, 0).sum()
    table = table._replace(
        values=table.values - fit.origin[0], area=jnp.where(is_apart, table.area, 1 - infinite)
    )
    is_used = (
        progress.is_tabulated
        & ~jnp.isnan(fit.h)
        & jnp.where(fit.h == 0, infinite > 0, table.rest < 1)
    )
    table = jax.tree.map(partial(jnp.where, is_used), table, fit.curve.empirical)

    mean = first.curve.mean + (first.origin[0] - fit.origin[0])
    of_all = jax.tree.map(
        partial(jnp.where, is_apart),
        (mean, first.curve.sd, first.precision, first.status & int(_OF_ALL)),
        (fit.curve.mean, fit.curve.sd, fit.precision, fit.status),
    )
    status = fit.status & ~int(Status.NONFINITE | Status.OUT_OF_BOUNDS) | of_all[3]
    status |= flag(has_atoms & ~is_discrete & (fit.h != 0), Status.POINT_MASS)
    status |= flag(
        ((found.table.through - found.table.below).max() < HEAVY) & fit.is_unresolved,
        Status.POOR_FIT,
    )
    status &= ~flag(inference != NEVER, Status.UNDECLARED_BOUND)
    curve = fit.curve._replace(mean=of_all[0], sd=of_all[1], empirical=table)
    return fit._replace(curve=curve, status=status, precision=of_all[2])


def _moving_with(chains: Chains, fit: Fit, periodic: bool) -> Fit:
    """The first pass's fit, whose mean and sd now have the derivatives of the draws' own."""
    assert fit.curve is not None
    keep = usable(chains, periodic)
    x, weights = (
        jnp.where(keep, chains.values, 0),
        jnp.where(keep, 1 if chains.weights is None else chains.weights, 0),
    )
    mean = divide((weights * x).sum(), weights.sum())
    own = jnp.stack([mean, root(divide((weights * (x - mean) ** 2).sum(), weights.sum()))])
    moved = jnp.nan_to_num(own - lax.stop_gradient(own))
    return fit._replace(
        curve=fit.curve._replace(mean=fit.curve.mean + moved[0], sd=fit.curve.sd + moved[1])
    )


@partial(jax.custom_jvp, nondiff_argnums=(4,))
def _in_one_loop(
    chains: Chains, h: Array, gradients: Gradients, inference: Array, settings: Settings
) -> tuple[Fit, _Progress]:
    """Make the passes inside a trace, so that their stages are compiled once."""

    def one_pass(state: tuple[Fit, _Progress]) -> tuple[Fit, _Progress]:
        rest = _for_the_curve(chains, state[1].left_out, state[1].bounds, settings.periodic)
        fit = fit_curve(rest, h, gradients, settings)
        return fit, _after_pass(state[1], fit, chains, inference, settings)

    shapes = jax.eval_shape(partial(fit_curve, settings=settings), chains, h, gradients)
    nothing = jax.tree.map(jnp.zeros_like, shapes)
    return lax.while_loop(lambda state: state[1].goes_on, one_pass, (nothing, _begun(nothing)))


@_in_one_loop.defjvp
def _in_one_loop_jvp(
    settings: Settings, primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """The derivative is that of the last pass."""
    progress = _in_one_loop(*lax.stop_gradient(primals), settings)[1]

    def last_pass(
        chains: Chains, h: Array, gradients: Gradients, _: Array
    ) -> tuple[Fit, _Progress]:
        rest = _for_the_curve(chains, progress.left_out, progress.bounds, settings.periodic)
        found = _tabulated(chains, progress.is_tabulated, progress.tabulated, settings)
        first = _moving_with(chains, progress.first, settings.periodic)
        return fit_curve(rest, h, gradients, settings), progress._replace(
            tabulated=found, first=first
        )

    return jax.jvp(last_pass, primals, tangents)


def _is_complete(fit: Fit, inference: Array) -> bool:
    """Whether a plain call's first pass is all that it needs. Given shapes, it is taken to be."""
    if isinstance(fit.status, jax.ShapeDtypeStruct):
        return True
    has_edge = inference != NEVER and not np.isnan(np.asarray(fit.edges.place)).all()
    return not (has_edge or np.asarray(fit.is_heaped) or np.asarray(fit.strays))


def fit_scalar(
    chains: Chains, options: tuple[Array, Array], settings: Settings, gradients: Gradients = None
) -> Fit:
    """The pipeline of one scalar. `options` are any fixed bandwidth, and when to infer bounds."""
    h, inference = options
    if not settings.curve:
        return fit_curve(chains, h, gradients, settings)
    if is_traced(chains, h) and settings.method.form == BLEND:
        return _whole(*_in_one_loop(chains, h, gradients, inference, settings), inference)
    fit = fit_curve(chains, h, gradients, settings)
    if not is_traced(fit) and _is_complete(fit, inference):
        return fit
    progress = _after_pass(_begun(fit), fit, chains, inference, settings)
    while settings.method.form == BLEND and progress.goes_on:
        rest = _for_the_curve(chains, progress.left_out, progress.bounds, settings.periodic)
        fit = fit_curve(rest, h, gradients, settings)
        progress = _after_pass(progress, fit, chains, inference, settings)
    return _whole(fit, progress, inference)
