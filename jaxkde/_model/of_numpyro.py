"""The adapter for a NumPyro run: its model, rebuilt on the sampler's own unconstrained scale.

Every site's map comes from the model itself, so moving bounds and reparameterisers need no rule.
The rebuilt density is believed only if it gives the energy that the sampler recorded.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array

from jaxkde._base import Foreign, Numbers, PyTree, is_traced, library_for
from jaxkde._execution import RowFunction
from jaxkde._inputs import Run, checked_support, is_a, named_leaves
from jaxkde._model.model import (
    Coordinates,
    Model,
    centred,
    column_slices,
    joined,
    rounded_share,
    with_its_gradient,
)
from jaxkde._model.numpyro_sites import SiteFacts, site_facts
from jaxkde._unconstraining import Unbounded, Unconstraining, unbounded

Point = dict[str, Array]
_ENERGY_TOLERANCE = 1e-3, 1e-5  # absolute and relative: float32 sums differ by their order
_SAME_PLACE = 1e-3  # two maps are the same if they put the typical draw this near
_TURN = np.array([[-np.pi, np.pi]])

# Rebuilding takes seconds, so a model is kept with its run, and the states that it was made for.
_rebuilt: WeakKeyDictionary[Foreign, tuple[object, Model]] = WeakKeyDictionary()


class CannotRebuild(ValueError):
    """A run's model is missing, or no longer gives the density that was sampled."""

    def __init__(self, why: str) -> None:
        super().__init__(f"this run's model cannot be rebuilt: {why}")
        self.why = why


class _Sites(NamedTuple):
    """How the sites that the sampler moves are laid out in one row of free numbers.

    An angle that the sampler let wander over many turns is cut open, and is then bounded.
    """

    shapes: dict[str, tuple[int, ...]]  # on the sampler's scale
    angles: dict[str, Unconstraining]

    @property
    def columns(self) -> dict[str, slice]:
        sizes = map(math.prod, self.shapes.values())
        return dict(zip(self.shapes, column_slices(sizes), strict=True))

    def rows_of(self, points: Mapping[str, Numbers]) -> Numbers:
        """The sampler's points, each site `(row, ...)`, as rows of free numbers."""
        parts = {name: points[name].reshape(len(points[name]), -1) for name in self.shapes}
        cut_open = {name: each.forward(parts[name])[0] for name, each in self.angles.items()}
        return joined(list((parts | cut_open).values()))

    def point_at(self, row: Array) -> Point:
        parts = {name: row[own].reshape(self.shapes[name]) for name, own in self.columns.items()}
        return parts | {
            name: each.inverse(parts[name].ravel()) for name, each in self.angles.items()
        }

    def log_jacobian(self, row: Array) -> Array | int:
        return sum(each.log_jacobian(row[self.columns[name]]) for name, each in self.angles.items())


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
    """Minus the log density of the sampler's free numbers, with every constant and Jacobian."""
    from numpyro import handlers
    from numpyro.infer import init_to_value, util

    model, args, kwargs = mcmc.sampler.model, mcmc._args, mcmc._kwargs
    if not facts.needs_preparing:
        keyed = handlers.substitute(model, substitute_fn=_samplers_key)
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


def _samplers_key(site: Foreign) -> Array | None:
    """A sampler gives a model that asks for a random key this same one every time."""
    return jax.random.key(0) if site["type"] == "prng_key" else None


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


def _bounded_place(run: Run, name: str) -> Unbounded | None:
    """The map by which NumPyro frees a site of constant bounds, at each of its draws."""
    if (ends := run.bounds.get(name) or run.period.get(name)) is None:
        return None
    x = cast(Numbers, run[name])
    library = library_for(x)
    low, high = checked_support(name, x.shape[2:], ends, None).T[:, None]
    place = unbounded(library.asarray(x, float).reshape(-1, low.size), low, high, library)
    sign = np.where(np.isinf(low) & np.isfinite(high), -1, 1)  # an upper bound alone is mirrored
    return Unbounded(*(sign * field for field in place))


def _coordinates(run: Run, sites: _Sites, points: Mapping[str, Numbers]) -> dict[str, Coordinates]:
    """The sites whose elements the model frees one by one, by the log or logit that we know."""
    found = {}
    for name, columns in sites.columns.items():
        z = points[name].reshape(len(points[name]), -1)
        if name in sites.angles:
            found[name] = Coordinates(columns, sites.angles[name].place_of(z))
        elif name in run._coordinates:
            place = _bounded_place(run, name)
            if place is None or is_traced(z) or np.nanmedian(np.abs(place.z - z)) < _SAME_PLACE:
                found[name] = Coordinates(columns, place)
    return found


def _moved_draws(mcmc: Foreign) -> dict[str, Numbers]:
    """The draws `(row, *shape)` of each site that the sampler moves."""
    if not keeps_the_models_draws(mcmc):
        raise CannotRebuild("its postprocess_fn has changed the draws")
    samples, moved = mcmc.get_samples(group_by_chain=True), sorted(mcmc.last_state.z)
    if missing := [name for name in moved if name not in samples]:
        raise CannotRebuild(f"the draws of {', '.join(missing)} were not kept")
    library = library_for(samples)
    return {n: library.asarray(samples[n]).reshape(-1, *samples[n].shape[2:]) for n in moved}


@np.errstate(all="ignore")  # a draw that was rounded onto its bound is left out later
def _rebuild(mcmc: Foreign, run: Run) -> Model:
    from numpyro import handlers
    from numpyro.infer import util

    _check_sampler(mcmc.sampler)
    draws = _moved_draws(mcmc)
    first = jax.tree.map(itemgetter(0), draws)
    facts = site_facts(mcmc, first)
    if facts.subsampled:
        plate = facts.subsampled[0]
        raise CannotRebuild(f"the plate {plate} is subsampled, so its likelihood is random")

    # No function below holds the run itself, so that the model can be dropped with it.
    model, arguments = mcmc.sampler.model, (mcmc._args, mcmc._kwargs)
    points = RowFunction(lambda x: util.unconstrain_fn(handlers.seed(model, 0), *arguments, x))(
        draws
    )
    shapes = {name: points[name].shape[1:] for name in draws}
    angles = {
        name: Unconstraining.around(
            joined([points[name]]), shapes[name], _TURN.repeat(math.prod(shapes[name]), axis=0)
        )
        for name in facts.unwrapped
    }
    sites, potential = _Sites(shapes, angles), _potential(mcmc, facts, first)
    z, centre = centred(sites.rows_of(points), np.result_type(*(a.dtype for a in points.values())))

    def logdensity(z: Array) -> Array:
        return sites.log_jacobian(z + centre) - potential(sites.point_at(z + centre))

    def draw_at(z: Array) -> Point:
        point = sites.point_at(z + centre)
        found = util.constrain_fn(
            handlers.seed(model, 0), *arguments, point, return_deterministic=True
        )
        return named_leaves(found)

    with_gradient = RowFunction(partial(with_its_gradient, logdensity))
    if hasattr(mcmc.last_state, "potential_energy") and not is_traced(mcmc.last_state, z):
        last = _last_points(mcmc, shapes)
        rows = (sites.rows_of(last) - centre[None]).astype(z.dtype)
        cuts = sum(each.forward(joined([last[name]]))[1] for name, each in angles.items())
        coarse = RowFunction(logdensity, precision="default")
        _check_energy(
            mcmc, with_gradient(rows)[0] - cuts, lambda: coarse(rows) - cuts, facts.params
        )

    values, gradients = with_gradient(z)
    own, chains = _coordinates(run, sites, points), len(next(iter(run.values())))
    return Model(
        z=z.reshape(chains, -1, z.shape[1]),
        coordinates=own,
        is_read=np.ones(z.shape[1], bool),
        values=values.reshape(chains, -1),
        gradients=gradients.reshape(chains, -1, z.shape[1]),
        logdensity=RowFunction(logdensity),
        with_gradient=with_gradient,
        draw_at=draw_at,
        computes=tuple(name for name in run if name not in own),
        rounded_share=rounded_share(z, {name: joined([draws[name]]) for name in own}, own),
        improper=tuple(facts.improper),
        doubts=tuple(facts.doubts),
    )


def of_numpyro(mcmc: Foreign, run: Run) -> Model:
    """The model of a NumPyro run, which has been read as `run`. It may raise `CannotRebuild`."""
    states, model = _rebuilt.get(mcmc, (None, None))
    if model is None or states is not mcmc._states:
        model = _rebuild(mcmc, run)
        if not is_traced(model.z, model.values):
            _rebuilt[mcmc] = mcmc._states, model
    return model


def stored_gradients(mcmc: Foreign) -> PyTree:
    """What the run kept of `z_grad`, the gradient of minus the log density; or None."""
    return mcmc.get_extra_fields(group_by_chain=True).get("z_grad")


@np.errstate(all="ignore")
def of_stored_gradients(mcmc: Foreign, run: Run) -> Model:
    """The model of a run that cannot be rebuilt, from its `z_grad` alone.

    Only a site of constant bounds has known free numbers. The others' are given as 0, and their
    gradients still serve as control variates.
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
            own[name] = Coordinates(where, place := _bounded_place(run, name))
            parts.append(
                library.asarray(run[name]).reshape(gradient.shape) if place is None else place.z
            )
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
