"""Converting a NumPyro run to a `Run`, with the constant bounds and periods of its model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxkde._core.placement import is_traced, stays_on_device
from jaxkde._core.types import Foreign, PyTree
from jaxkde._inputs.constraints import bounds_under
from jaxkde._inputs.run import Interval, Run, named_leaves
from jaxkde._inputs.samplers import is_a

_TURN = (-np.pi, np.pi)
# Our name for each of NumPyro's constraints on a whole array.
_CONSTRAINTS = {
    "_Simplex": "simplex",
    "_PositiveOrderedVector": "positive_ordered",
    "_OrderedVector": "ordered",
    "_ZeroSum": "zero_sum",
    "_CorrCholesky": "corr_cholesky",
    "_CorrMatrix": "corr_matrix",
    "_LowerCholesky": "lower_cholesky",
    "_SoftplusLowerCholesky": "lower_cholesky",
    "_ScaledUnitLowerCholesky": "lower_cholesky",
    "_PositiveDefinite": "positive_definite",
}
# The supports that NumPyro unconstrains element by element, by at most a log or a logit.
_BY_LOG_OR_LOGIT = (
    "_Real _Positive _Nonnegative _GreaterThan _GreaterThanEq _LessThan _LessThanEq _Interval "
    "_OpenInterval _UnitInterval _Circular"
).split()


class _Supports(NamedTuple):
    """What a trace of the model shows about its sites. It is filled in site by site."""

    bounds: dict[str, Interval]
    periods: dict[str, Interval]
    varying: list[str]  # sites with a bound that depends on another parameter
    deterministic: list[str]
    latent: list[str]  # the sites that `sample_prior` samples in place of its variables
    constraints: dict[str, str]
    coordinates: list[str]  # see `Run._coordinates`
    order: list[str]


def _elementwise(support: Foreign) -> Foreign:
    """Strip the wrappers, such as `independent`, from a constraint."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _joined(support: Foreign, shape: tuple[int, ...], varying: Callable[[], None]) -> Interval:
    """Return the bounds of `constraints.cat`, which has a constraint for each slice."""
    slices = []
    for part, length in zip(support.cseq, support.lengths, strict=True):
        own = list(shape)
        own[support.dim] = length
        ends = zip(_bounds(_elementwise(part), tuple(own), varying), (-np.inf, np.inf), strict=True)
        slices.append(
            [np.broadcast_to(default if end is None else end, own) for end, default in ends]
        )
    low, high = (np.concatenate(ends, support.dim) for ends in zip(*slices, strict=True))
    return low, high


def _bounds(support: Foreign, shape: tuple[int, ...], varying: Callable[[], None]) -> Interval:
    """Return the `(low, high)` that a NumPyro constraint puts on each element of a site.

    A traced bound may depend on another parameter, and so is no bound of the marginal. That end is
    left open, and `varying` is called.
    """

    def among(*kinds: str) -> bool:
        return is_a(support, "numpyro", *(f"_{kind}" for kind in kinds))

    if among("Cat"):
        return _joined(support, shape, varying)
    if getattr(support, "is_discrete", False):
        return None, None
    if among("Sphere", "L1Ball"):
        return -1.0, 1.0
    if among("PositiveSemiDefinite"):
        return bounds_under("positive_definite", shape)
    if kind := _CONSTRAINTS.get(type(support).__name__):
        return bounds_under(kind, shape)
    ends = [getattr(support, end, None) for end in ("lower_bound", "upper_bound")]
    if is_traced(ends):
        varying()
    low, high = (None if end is None or is_traced(end) else np.asarray(end) for end in ends)
    return low, high


def is_reparameterised_angle(name: str, sites: Mapping[str, Foreign]) -> bool:
    """Whether `CircularReparam` made this site, and not a user who chose a similar name."""
    unwrapped = sites.get(f"{name}_unwrapped", {}).get("fn")
    # A plate wraps a distribution to expand it.
    unwrapped = getattr(unwrapped, "base_dist", unwrapped)
    return is_a(unwrapped, "numpyro", "ImproperUniform") and f"{name}_factor" in sites


def _record(found: _Supports, name: str, support: Foreign, shape: tuple[int, ...]) -> None:
    """Add one site's period, or its bounds and its constraint, to `found`."""
    support = _elementwise(support)
    if is_a(support, "numpyro", "_Circular"):
        found.periods[name] = _TURN
        return
    ends = _bounds(support, shape, partial(found.varying.append, name))
    if any(end is not None for end in ends):
        found.bounds[name] = ends
    if (kind := _CONSTRAINTS.get(type(support).__name__)) and shape[-1] > 1:
        axes = support.event_dim
        found.constraints[name] = f"{kind}:{axes}" if kind == "zero_sum" and axes > 1 else kind


def _record_prior(found: _Supports, site: str, prior: Foreign) -> list[str]:
    """Record the supports of the variables behind `sample_prior`'s site, and return their names.

    A scope that has put a prefix before the site's name has put it before theirs too.
    """
    prefix = site.removesuffix(prior.site)
    found.latent.append(site)
    for key, (ends, periodic) in prior.supports().items():
        (found.periods if periodic else found.bounds)[prefix + key] = ends
    for key, (support, shape) in prior.array_supports().items():
        _record(found, prefix + key, support, shape)
    return [prefix + key for key in prior.keys]


def _supports(mcmc: Foreign, draws: Mapping[str, PyTree]) -> _Supports:
    """Trace the model on an abstract draw, and collect the supports of its sites."""
    from numpyro import handlers

    found = _Supports({}, {}, [], [], [], {}, [], [])

    def inspect(key: Array, values: dict[str, PyTree]) -> None:
        model = handlers.substitute(handlers.seed(mcmc.sampler.model, key), values)
        sites = handlers.trace(model).get_trace(*mcmc._args, **mcmc._kwargs)
        from_prior = []
        found.order.extend(sites)
        for name, site in sites.items():
            # A plate wraps a distribution to expand it.
            base = getattr(site.get("fn"), "base_dist", site.get("fn"))
            if is_a(base, "jaxkde", "JointLatent"):
                from_prior += _record_prior(found, name, base)
            elif is_reparameterised_angle(name, sites):
                found.periods[name] = found.periods[f"{name}_unwrapped"] = _TURN
            elif name in values and site["type"] == "sample":
                _record(found, name, site["fn"].support, values[name].shape)
                if type(_elementwise(site["fn"].support)).__name__ in _BY_LOG_OR_LOGIT:
                    found.coordinates.append(name)
        computed = (name for name, site in sites.items() if site["type"] == "deterministic")
        found.deterministic.extend(name for name in computed if name not in from_prior)

    def with_constants_known(key: Array, values: dict[str, PyTree]) -> None:
        with jax.ensure_compile_time_eval():
            inspect(key, values)

    # The key is traced too, so that a site that was not kept cannot pass for a constant.
    one_draw = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[2:], a.dtype), dict(draws))
    jax.eval_shape(with_constants_known, jax.random.PRNGKey(0), one_draw)
    return found


def _with_supports(mcmc: Foreign) -> Run:
    """Make a `Run` of the sampler's draws, with what its model says about their supports."""
    samples = off_its_devices(mcmc.get_samples(group_by_chain=True))
    draws = named_leaves(samples)
    if getattr(mcmc.sampler, "model", None) is None:  # a potential function declares no supports
        as_moved = mcmc.postprocess_fn is None
        return Run(draws, _coordinates=tuple(draws) if as_moved else ())
    try:
        found = _supports(mcmc, samples)
    except Exception as error:  # the model is the user's code, and can fail in any way
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:100]}"
        return Run(
            draws,
            notes=(
                f"the model could not be inspected ({cause}), so no bounds are used; "
                "give them with bounds=",
            ),
        )
    names = ", ".join(dict.fromkeys(found.varying))
    notes = (f"a bound of {names} is not known to be constant, and is not used",) if names else ()
    unwrapped = [f"{name}_unwrapped" for name in found.periods]  # these are moved as they are
    computed = named_leaves(
        {name: samples[name] for name in found.deterministic if name in samples}
    )
    return Run(
        {name: values for name, values in draws.items() if name not in found.latent},
        bounds=found.bounds,
        period={name: ends for name, ends in found.periods.items() if name in draws},
        notes=notes,
        deterministic=tuple(computed),
        constraints=found.constraints,
        _order=tuple(found.order),
        _coordinates=tuple(
            name for name in found.coordinates if name not in found.varying + unwrapped
        ),
    )


def _only_warmed_up(mcmc: Foreign) -> bool:
    """Whether an `MCMC` object has been warmed up, but has no draws.

    `warmup` leaves room for the draws, full of zeros, unless it is told to collect its own.
    """
    last = getattr(mcmc, "_last_state", None)
    if last is None or last is not mcmc.post_warmup_state or is_traced(mcmc._states):
        return False
    return not any(np.any(leaf) for leaf in jax.tree.leaves(mcmc._states[mcmc._sample_field]))


def from_mcmc(mcmc: Foreign) -> Run:
    """Convert a finished `numpyro.infer.MCMC` to a `Run`, with its supports and divergences."""
    if getattr(mcmc, "_states", None) is None:
        raise ValueError("this MCMC object has no draws yet; call its run method first")
    if _only_warmed_up(mcmc):
        raise ValueError("this MCMC object has only warmed up; call its run method for draws")
    fields = off_its_devices(mcmc.get_extra_fields(group_by_chain=True))
    # A Gibbs kernel keeps the divergences in the state of its inner kernel.
    marks = [value for name, value in fields.items() if name.rpartition(".")[2] == "diverging"]
    return replace(_with_supports(mcmc), divergent=marks[0] if marks else None)


def off_its_devices(tree: PyTree) -> PyTree:
    """A run's small arrays as NumPy's. `pmap` ties them to devices that the user never named."""

    def fetched(leaf: PyTree) -> PyTree:
        is_spread = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
        is_small = is_spread and leaf.is_fully_addressable and not stays_on_device(leaf)
        return np.asarray(leaf) if is_small else leaf

    return (
        jax.tree.map(fetched, tree)
        if not isinstance(tree, dict)
        else {key: off_its_devices(own) for key, own in tree.items()}
    )
