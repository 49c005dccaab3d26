"""The adapter for a NumPyro run: its model, rebuilt on the sampler's own scale."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array

from jaxkde._core.placement import is_traced, library_for
from jaxkde._core.row_function import RowFunction
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._inputs.numpyro_runs import is_reparameterised_angle, off_its_devices
from jaxkde._inputs.run import Run, named_leaves
from jaxkde._inputs.samplers import is_a
from jaxkde._model.model import (
    Coordinates,
    Model,
    Point,
    UnconstrainedDraws,
    bounded_place,
    centred,
    column_slices,
    joined,
    of_sites,
)


class SiteFacts(NamedTuple):
    """The facts that one trace of a model gives."""

    improper: list[str]  # sites whose priors have no finite integral
    constants: dict[str, float]  # that normalise those which are flat between two bounds
    caveats: list[str]  # why else the density's integral may not be the evidence
    unwrapped: list[str]  # the real sites that `CircularReparam` samples in place of angles
    params: list[str]
    subsampled: list[str]  # plates
    needs_preparing: bool  # whether the sampler wrapped the model before it took the potential


def _base_law(site: Foreign) -> Foreign:
    law = site["fn"]
    while is_a(law, "numpyro", "ExpandedDistribution", "Independent", "TransformedDistribution"):
        law = law.base_dist
    return law


def _is_neutras_latent(name: str, sites: Mapping[str, Foreign]) -> bool:
    """`NeuTraReparam` masks the site that it samples, and adds each prior back as a factor."""
    added_back = any(other.startswith("_") and other.endswith("_log_prob") for other in sites)
    return name.endswith("_shared_latent") and added_back


def _log_volume(site: Foreign) -> float:
    """The log of the volume between a site's bounds; infinite unless it has two constant ones."""
    support = site["fn"].support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    width = getattr(support, "upper_bound", math.inf) - getattr(support, "lower_bound", -math.inf)
    if is_traced(width):
        return math.inf
    return float(np.log(np.broadcast_to(width, np.shape(site["value"]))).sum())


def _facts_of(sites: Mapping[str, Foreign]) -> SiteFacts:
    def of_type(*kinds: str) -> dict[str, Foreign]:
        return {name: site for name, site in sites.items() if site["type"] in kinds}

    angles = [name for name in sites if is_reparameterised_angle(name, sites)]
    unwrapped, params = [f"{name}_unwrapped" for name in angles], list(of_type("param"))
    caveats = [f"{name} is a param, which is held at its starting value" for name in params]
    improper, constants, has_discrete = [], {}, False
    has_factors = any(
        is_a(_base_law(site), "numpyro", "Unit") for site in of_type("sample").values()
    )
    for name, site in of_type("sample").items():
        law = _base_law(site)
        if site["scale"] is not None and (is_traced(site["scale"]) or np.any(site["scale"] != 1)):
            caveats.append(f"{name} is scaled, and so is not normalised")
        if site["is_observed"]:
            if is_a(law, "numpyro", "Unit") and name.removesuffix("_factor") not in angles:
                caveats.append(f"the factor {name} is taken to be normalised, as a likelihood is")
            continue
        has_discrete |= bool(site["fn"].support.is_discrete)
        mask = getattr(law, "_mask", True)
        if mask is False and has_factors:  # The user has written its prior as a factor.
            continue
        is_flat = is_a(law, "numpyro", "ImproperUniform") or not (is_traced(mask) or np.all(mask))
        if is_flat and name not in unwrapped and not _is_neutras_latent(name, sites):
            if np.size(mask) == 1 and math.isfinite(volume := _log_volume(site)):
                constants[name] = -volume
            else:
                improper.append(name)

    plates = of_type("plate").items()
    subsampled = [name for name, site in plates if site["args"][1] not in (None, site["args"][0])]
    needs_preparing = has_discrete or bool(of_type("param", "mutable"))
    return SiteFacts(improper, constants, caveats, unwrapped, params, subsampled, needs_preparing)


def site_facts(mcmc: Foreign, draw: Mapping[str, Numbers]) -> SiteFacts:
    """Trace a run's model at one draw, without computing anything, and read its sites."""
    from numpyro import handlers

    found = []

    def inspect(values: Mapping[str, Array]) -> None:
        model = handlers.substitute(handlers.seed(mcmc.sampler.model, 0), values)
        found.append(_facts_of(handlers.trace(model).get_trace(*mcmc._args, **mcmc._kwargs)))

    jax.eval_shape(inspect, dict(draw))
    return found[0]


# The adapter for a NumPyro run: its model, rebuilt on the sampler's own unconstrained scale. Every
# site's map comes from the model itself, so moving bounds and reparameterisers need no rule. The
# rebuilt density is believed only if it gives the energy that the sampler recorded.

_ENERGY_TOLERANCE = 1e-3, 1e-5  # absolute and relative: float32 sums differ by their order

# Rebuilding takes seconds, so a model is kept with its run, and the states that it was made for.
_rebuilt: WeakKeyDictionary[Foreign, tuple[object, Model]] = WeakKeyDictionary()


class CannotRebuild(ValueError):
    """A run's model is missing, or no longer gives the density that was sampled."""

    def __init__(self, why: str) -> None:
        super().__init__(f"this run's model cannot be rebuilt: {why}")
        self.why = why


def _check_sampler(sampler: Foreign) -> None:
    if is_a(sampler, "numpyro", "HMCECS"):
        raise CannotRebuild("HMCECS sees only a subsample of the likelihood")
    if hasattr(sampler, "inner_kernel"):
        kernel = type(sampler).__name__
        raise CannotRebuild(f"{kernel} moves some sites by Gibbs steps, with no gradient")
    if getattr(sampler, "model", None) is None:
        raise CannotRebuild(
            "it was given a potential_fn and no model; pass the log density as a function"
        )


def _potential(mcmc: Foreign, facts: SiteFacts, draw: Point) -> Callable[[Point], Array]:
    """Minus the log density of the sampler's parameters, with every constant and Jacobian."""
    from numpyro.infer import init_to_value, util

    model, args, kwargs = mcmc.sampler.model, mcmc._args, mcmc._kwargs
    if not facts.needs_preparing:
        keyed = _with_samplers_key(model)
        return lambda point: util.potential_energy(keyed, args, kwargs, point)
    # This is slower to build. It holds the params fixed, and sums out any discrete sites.
    prepared = util.initialize_model(
        jax.random.PRNGKey(0),
        model,
        init_strategy=init_to_value(values=draw),
        model_args=args,
        model_kwargs=kwargs,
        validate_grad=False,
    )
    return cast(Callable[[Point], Array], prepared.potential_fn)


def _with_samplers_key(model: Foreign) -> Foreign:
    """Give a model that asks for a random key the same one every time, as its sampler did."""
    from numpyro.primitives import Messenger

    class SameKey(Messenger):
        def process_message(self, msg: dict[str, Foreign]) -> None:
            if msg["type"] == "prng_key" and msg["value"] is None:
                msg["value"] = jax.random.key(0)

    return SameKey(model)


def _last_points(mcmc: Foreign, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    return {name: np.reshape(mcmc.last_state.z[name], (-1, *own)) for name, own in shapes.items()}


def _check_energy(
    mcmc: Foreign, found: np.ndarray, as_sampled: Callable[[], np.ndarray], params: Sequence[str]
) -> None:
    """Compare the log density at the chains' last points with what the sampler recorded there.

    The run holds its arguments by reference, and they may have been changed since. `as_sampled`
    gives the values with the device's usual, coarser matrix products, which the sampler used.
    """
    recorded = -np.ravel(mcmc.last_state.potential_energy)
    allowed = _ENERGY_TOLERANCE[0] + _ENERGY_TOLERANCE[1] * abs(recorded)
    if (abs(found - recorded) <= allowed).all():
        return
    if (abs(found - recorded) <= allowed + 4 * abs(found - as_sampled()).max()).all():
        return
    cause = "its arguments or data have changed since the run"
    if params:
        cause = f"the param {', '.join(params)} may have been drawn from the run's key, or {cause}"
    raise CannotRebuild(
        f"it now gives a log density of {found[0]:.7g} where the sampler had {recorded[0]:.7g}, "
        f"so {cause}"
    )


def keeps_the_models_draws(mcmc: Foreign) -> bool:
    """Whether the kept draws are on the model's own scale. A `postprocess_fn` may change them."""
    if mcmc.postprocess_fn is None:
        return True
    last = mcmc.last_state.z
    if is_traced(last):
        return False
    one = jax.tree.map(itemgetter(0), last) if mcmc.num_chains > 1 else last
    try:
        usual = named_leaves(mcmc.sampler.postprocess_fn(mcmc._args, mcmc._kwargs)(one))
        own = named_leaves(mcmc.postprocess_fn(one))
        return all(np.allclose(own[name], usual[name]) for name in named_leaves(one))
    except Exception:  # both are the user's code, and can fail in any way
        return False


def _as_rows(chains: Numbers) -> Numbers:
    return library_for(chains).asarray(chains).reshape(-1, *chains.shape[2:])


def _moved_draws(mcmc: Foreign) -> dict[str, Numbers]:
    """The draws `(row, *shape)` of each site that the sampler moves."""
    if not keeps_the_models_draws(mcmc):
        raise CannotRebuild("its postprocess_fn has changed the draws")
    samples, moved = (
        off_its_devices(mcmc.get_samples(group_by_chain=True)),
        sorted(mcmc.last_state.z),
    )
    if missing := [name for name in moved if name not in samples]:
        raise CannotRebuild(f"the draws of {', '.join(missing)} were not kept")
    return {name: _as_rows(samples[name]) for name in moved}


def _check_rebuilt(
    mcmc: Foreign,
    model: Model,
    freed: UnconstrainedDraws,
    logdensity_at: Callable[[Point], Array],
    facts: SiteFacts,
) -> None:
    """Check a rebuilt model at the chains' last points, if the sampler recorded its energy."""
    if not hasattr(mcmc.last_state, "potential_energy") or is_traced(mcmc.last_state, model.z):
        return
    assert model.with_gradient is not None
    last = _last_points(mcmc, freed.sites.shapes)
    rows = (freed.sites.rows_of(last) - freed.centre[None]).astype(model.z.dtype)
    cuts = freed.sites.log_jacobian_of(last)
    coarse = RowFunction(freed.of_row(logdensity_at), precision="default")
    found = model.with_gradient(rows)[0] - cuts
    _check_energy(mcmc, found, lambda: coarse(rows) - cuts, facts.params)


@np.errstate(all="ignore")  # a draw that was rounded onto its bound is left out later
def _rebuild(mcmc: Foreign, run: Run, rows: np.ndarray | None = None) -> Model:
    """Build the model at the run's draws, or at those of these row numbers."""
    from numpyro import handlers
    from numpyro.infer import util

    _check_sampler(mcmc.sampler)
    draws = _moved_draws(mcmc)
    draws = draws if rows is None else jax.tree.map(itemgetter(rows), draws)
    first = jax.tree.map(itemgetter(0), draws)
    facts = site_facts(mcmc, first)
    if facts.subsampled:
        plate = facts.subsampled[0]
        raise CannotRebuild(f"the plate {plate} is subsampled, so its likelihood is random")

    # No function below holds the run itself, so that the model can be dropped with it.
    program, arguments = mcmc.sampler.model, (mcmc._args, mcmc._kwargs)
    potential = _potential(mcmc, facts, first)

    def point_of(draw: Point) -> Point:
        return cast(Point, util.unconstrain_fn(handlers.seed(program, 0), *arguments, draw))

    def logdensity_at(point: Point) -> Array:
        return -potential(point)

    def draw_at(point: Point) -> Point:
        seeded = handlers.seed(program, 0)
        return named_leaves(util.constrain_fn(seeded, *arguments, point, return_deterministic=True))

    points = RowFunction(point_of)(draws)
    dtype = np.result_type(*(site.dtype for site in points.values()))
    freed = UnconstrainedDraws.of(draws, points, facts.unwrapped, dtype)
    model = of_sites(run, freed, logdensity_at, draw_at)
    _check_rebuilt(mcmc, model, freed, logdensity_at, facts)
    return replace(
        model,
        improper=tuple(facts.improper),
        caveats=tuple(facts.caveats),
        missing_constants=facts.constants,
    )


def _rows_in(own: Run, given: Run) -> np.ndarray:
    """Find where each of the given draws stands among a run's `own`, or raise an error."""
    shared = [name for name in given if name in own]
    odd = [name for name in shared if np.shape(given[name])[2:] != np.shape(own[name])[2:]]
    if odd or not shared:
        cause = f"{odd[0]} has another shape" if odd else "they have no variable in common"
        raise ValueError(f"these draws are not those of the NumPyro run: {cause}")

    def keys(run: Run) -> list[bytes]:
        table = joined([_as_rows(np.asarray(run[name], np.float32)) for name in shared])
        return [row.tobytes() for row in table]

    ours, theirs = keys(own), keys(given)
    if ours == theirs:
        return np.arange(len(ours))
    places = {key: place for place, key in enumerate(ours)}
    if strangers := sum(key not in places for key in theirs):
        raise ValueError(
            f"these draws are not those of the NumPyro run: {strangers} of {len(theirs)} are not "
            "among its own"
        )
    return np.array([places[key] for key in theirs])


def of_numpyro_at(mcmc: Foreign, own: Run, given: Run) -> Model:
    """The model of a NumPyro run at some of its draws, which were `given` with their labels."""
    rows = _rows_in(own, given)
    if given.lengths == own.lengths and np.array_equal(rows, np.arange(len(rows))):
        return of_numpyro(mcmc, own)
    model = _rebuild(mcmc, given, rows)
    return replace(model, computes=tuple(name for name in model.computes if name in own))


def _has_changed(model: Model) -> bool:
    """Whether a kept model now gives other values, because its data were changed in place."""
    assert model.with_gradient is not None and model.values is not None
    now = model.with_gradient.afresh()(model.z[:, 0])[0]
    return is_traced(now) or not np.allclose(now, model.values[:, 0], 1e-6, 1e-6, equal_nan=True)


def of_numpyro(mcmc: Foreign, run: Run) -> Model:
    """The model of a NumPyro run, which has been read as `run`. It may raise `CannotRebuild`."""
    states, model = _rebuilt.get(mcmc, (None, None))
    if model is None or states is not mcmc._states or _has_changed(model):
        model = _rebuild(mcmc, run)
        if not is_traced(model.z, model.values):
            _rebuilt[mcmc] = mcmc._states, model
    return model


def stored_gradients(mcmc: Foreign) -> PyTree:
    """What the run kept of `z_grad`, the gradient of minus the log density; or None."""
    return off_its_devices(mcmc.get_extra_fields(group_by_chain=True)).get("z_grad")


@np.errstate(all="ignore")
def of_stored_gradients(mcmc: Foreign, run: Run) -> Model:
    """The model of a run that cannot be rebuilt, from its `z_grad` alone.

    Only a site of constant bounds has known unconstrained parameters. The others' are given as 0,
    and their gradients still serve as control variates.
    """
    stored = named_leaves(stored_gradients(mcmc))
    library = library_for(stored)
    by_site = {
        name: -library.asarray(g).reshape(math.prod(g.shape[:2]), -1) for name, g in stored.items()
    }
    columns = column_slices(g.shape[1] for g in by_site.values())
    own, parts = {}, []
    for (name, gradient), where in zip(by_site.items(), columns, strict=True):
        if name in run._coordinates:
            x = _as_rows(cast(Numbers, run[name]))
            own[name] = Coordinates(where, place := bounded_place(run, name, x))
            parts.append(x.reshape(gradient.shape) if place is None else place.z)
        else:
            parts.append(np.zeros(gradient.shape))
    gradients, chains = joined(list(by_site.values())), len(next(iter(stored.values())))
    z, layout = centred(joined(parts), gradients.dtype)[0], (chains, -1, gradients.shape[1])
    return Model(
        z=z.reshape(layout),
        coordinates=own,
        is_read=np.ones(z.shape[1], bool),
        gradients=gradients.reshape(layout),
        is_unknown=np.repeat(
            [name not in own for name in by_site], [g.shape[1] for g in by_site.values()]
        ),
    )
