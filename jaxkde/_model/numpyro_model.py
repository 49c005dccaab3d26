"""A NumPyro run's model, rebuilt on the sampler's own unconstrained scale."""

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array

from jaxkde._base import Foreign, Numbers, is_traced
from jaxkde._inputs import is_a
from jaxkde._model.evaluation import in_batches

Point = dict[str, Array]

_ENERGY_TOLERANCE = 1e-3, 1e-5  # absolute and relative: float32 sums differ by their order


class Model(NamedTuple):
    logdensity: Callable[[Point], Array]  # with every constant and Jacobian
    value_and_gradient: Callable[[Point], tuple[Array, Point]]
    draws: dict[str, Numbers]  # (chain * draw, *shape), for each site that the sampler moves
    chains: int
    improper: tuple[str, ...]  # the sites whose priors have no finite integral
    doubts: tuple[str, ...]  # why else its integral may not be the model's evidence


# Rebuilding compiles, so a model is kept with its run, and the states that it was made for.
_rebuilt: WeakKeyDictionary[Foreign, tuple[object, Model]] = WeakKeyDictionary()


def _cannot(why: str) -> ValueError:
    return ValueError(f"this run's model cannot be rebuilt: {why}")


def _doubts(sites: dict[str, Foreign]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    improper, doubts = [], []
    for name, site in sites.items():
        law = site.get("fn")
        while is_a(
            law, "numpyro", "ExpandedDistribution", "Independent", "TransformedDistribution"
        ):
            law = law.base_dist
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise _cannot(f"the plate {name} is subsampled, so its likelihood is random")
        if site["type"] == "param":
            doubts.append(f"{name} is a param, which is held at its starting value")
        elif site["type"] == "sample" and site["is_observed"]:
            if is_a(law, "numpyro", "Unit"):
                doubts.append(f"the factor {name} is taken to be normalised, as a likelihood is")
        elif is_a(law, "numpyro", "ImproperUniform") or getattr(law, "_mask", True) is False:
            improper.append(name)
    return tuple(improper), tuple(doubts)


def _check_energy(mcmc: Foreign, logdensity: Callable[[Point], Array], shapes: Point) -> None:
    """The run holds its arguments by reference, and they may have been changed since."""
    state = mcmc.last_state
    if (energy := getattr(state, "potential_energy", None)) is None or is_traced(energy):
        return
    last = {name: np.reshape(state.z[name], (-1, *like.shape)) for name, like in shapes.items()}
    found, recorded = -in_batches(logdensity, last), np.ravel(energy)
    if not np.allclose(found, recorded, _ENERGY_TOLERANCE[1], _ENERGY_TOLERANCE[0]):
        raise _cannot(
            f"it now gives a log density of {-found[0]:.7g} where the sampler had "
            f"{-recorded[0]:.7g}, so its arguments or data have changed since the run"
        )


def _rebuild(mcmc: Foreign) -> Model:
    from numpyro import handlers
    from numpyro.infer import init_to_value, util

    sampler, (args, kwargs) = mcmc.sampler, (mcmc._args, mcmc._kwargs)
    if is_a(sampler, "numpyro", "HMCECS"):
        raise _cannot("HMCECS sees only a subsample of the likelihood")
    if hasattr(sampler, "inner_kernel"):
        raise _cannot(f"{type(sampler).__name__} moves some sites by Gibbs steps, with no gradient")
    if getattr(sampler, "model", None) is None:
        raise _cannot(
            "it was given a potential_fn and no model; pass the log density as a function"
        )
    samples, moved = mcmc.get_samples(group_by_chain=True), list(mcmc.last_state.z)
    if missing := [name for name in moved if name not in samples]:
        raise _cannot(f"the draws of {', '.join(missing)} were not kept")
    rows = {name: samples[name].reshape(-1, *samples[name].shape[2:]) for name in moved}
    seeded = handlers.seed(sampler.model, 0)
    one = {name: values[0] for name, values in rows.items()}
    sites = handlers.trace(handlers.substitute(seeded, one)).get_trace(*args, **kwargs)
    doubts = _doubts(sites)

    def unconstrained(values: Point) -> Point:
        return util.unconstrain_fn(handlers.seed(sampler.model, 0), args, kwargs, values)

    # This is the sampler's own function, in which any discrete sites are summed out.
    start = jax.random.PRNGKey(0)
    potential = util.initialize_model(
        start,
        sampler.model,
        init_strategy=init_to_value(values=one),
        model_args=args,
        model_kwargs=kwargs,
        validate_grad=False,
    ).potential_fn

    def logdensity(z: Point) -> Array:
        return -potential(z)

    draws = in_batches(unconstrained, rows)
    _check_energy(mcmc, logdensity, {name: values[0] for name, values in draws.items()})
    return Model(logdensity, jax.value_and_grad(logdensity), draws, len(samples[moved[0]]), *doubts)


def model_of(mcmc: Foreign) -> Model:
    states, model = _rebuilt.get(mcmc, (None, None))
    if model is None or states is not mcmc._states:
        model = _rebuild(mcmc)
        if not is_traced(model.draws):
            _rebuilt[mcmc] = mcmc._states, model
    return model
