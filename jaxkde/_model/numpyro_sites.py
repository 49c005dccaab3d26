"""What a NumPyro model's sites say of its log density."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxkde._base import Foreign, Numbers, is_traced
from jaxkde._inputs import is_a, is_reparameterised_angle


class SiteFacts(NamedTuple):
    """The facts that one trace of a model gives."""

    improper: list[str]  # sites whose priors have no finite integral
    doubts: list[str]  # why else the density's integral may not be the evidence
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


def _facts_of(sites: Mapping[str, Foreign]) -> SiteFacts:
    def of_type(*kinds: str) -> dict[str, Foreign]:
        return {name: site for name, site in sites.items() if site["type"] in kinds}

    angles = [name for name in sites if is_reparameterised_angle(name, sites)]
    unwrapped, params = [f"{name}_unwrapped" for name in angles], list(of_type("param"))
    doubts = [f"{name} is a param, which is held at its starting value" for name in params]
    improper, has_discrete = [], False
    for name, site in of_type("sample").items():
        law = _base_law(site)
        if site["scale"] is not None and (is_traced(site["scale"]) or np.any(site["scale"] != 1)):
            doubts.append(f"{name} is scaled, and so is not normalised")
        if site["is_observed"]:
            if is_a(law, "numpyro", "Unit") and name.removesuffix("_factor") not in angles:
                doubts.append(f"the factor {name} is taken to be normalised, as a likelihood is")
            continue
        has_discrete |= bool(site["fn"].support.is_discrete)
        is_flat = is_a(law, "numpyro", "ImproperUniform") or getattr(law, "_mask", True) is False
        if is_flat and name not in unwrapped and not _is_neutras_latent(name, sites):
            improper.append(name)

    plates = of_type("plate").items()
    subsampled = [name for name, site in plates if site["args"][1] not in (None, site["args"][0])]
    needs_preparing = has_discrete or bool(of_type("param", "mutable"))
    return SiteFacts(improper, doubts, unwrapped, params, subsampled, needs_preparing)


def site_facts(mcmc: Foreign, draw: Mapping[str, Numbers]) -> SiteFacts:
    """Trace a run's model at one draw, without computing anything, and read its sites."""
    from numpyro import handlers

    found = []

    def inspect(values: Mapping[str, Array]) -> None:
        model = handlers.substitute(handlers.seed(mcmc.sampler.model, 0), values)
        found.append(_facts_of(handlers.trace(model).get_trace(*mcmc._args, **mcmc._kwargs)))

    jax.eval_shape(inspect, dict(draw))
    return found[0]
