"""The results of emcee, of nested and importance samplers, and of GetDist, with their weights."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxkde._base import Foreign, is_traced
from jaxkde._inputs.containers.frames import Columns, without_dollars
from jaxkde._inputs.containers.kinds import is_a
from jaxkde._inputs.containers.tidy import from_columns
from jaxkde._inputs.run import Run, named_leaves, sorted_ranges, stack_chains
from jaxkde._inputs.weights import from_logs

# bilby's priors that are bounded at 0 without saying so.
_POSITIVE_PRIORS = (
    "HalfGaussian",
    "HalfNormal",
    "LogNormal",
    "LogGaussian",
    "Exponential",
    "Gamma",
    "ChiSquared",
)
_BILBY_BOOKKEEPING = ("log_likelihood", "log_prior")


def from_emcee(sampler: Foreign) -> Run:
    walkers = np.swapaxes(sampler.get_chain(), 0, 1)
    names = getattr(sampler, "parameter_names", None)
    if not names:
        return Run({"walkers": walkers})
    return Run({name: walkers[:, :, index] for name, index in names.items()})


def is_dynesty_result(data: Foreign) -> bool:
    return is_a(data, "dynesty", "Results") or (
        isinstance(data, dict) and {"samples", "logwt", "logvol"} <= data.keys()
    )


def from_dynesty(results: Foreign) -> Run:
    weights = from_logs(np.asarray(results["logwt"], np.float64))
    return Run({"samples": np.asarray(results["samples"])[None]}, weights[None], independent=True)


def is_ultranest_result(data: Foreign) -> bool:
    return isinstance(data, dict) and isinstance(data.get("weighted_samples"), dict)


def from_ultranest(results: Foreign) -> Run:
    points, weights = (
        np.asarray(results["weighted_samples"][key]) for key in ("points", "weights")
    )
    names = results.get("paramnames") or [f"p{i + 1}" for i in range(points.shape[1])]
    draws = {name: column[None] for name, column in zip(names, points.T, strict=True)}
    return Run(draws, weights[None], independent=True)


def from_getdist(samples: Foreign) -> Run:
    chains = (
        [samples]
        if samples.chains is None and samples.chain_offsets is None
        else samples.getSeparateChains()
    )
    parameters, ranges = samples.paramNames.names, samples.ranges
    bounds, periods = sorted_ranges(
        (
            p.name,
            ranges.getLower(p.name),
            ranges.getUpper(p.name),
            p.name in getattr(ranges, "periodic", ()),
        )
        for p in parameters
    )
    weighted = any((chain.weights != 1).any() for chain in chains)
    return Run(
        {
            p.name: stack_chains([chain.samples[:, i] for chain in chains])
            for i, p in enumerate(parameters)
        },
        weights=stack_chains([chain.weights for chain in chains]) if weighted else None,
        bounds=bounds,
        period=periods,
        independent=samples.sampler in ("nested", "uncorrelated"),
        labels={p.name: p.label for p in parameters if p.label},
    )


def from_bilby_parts(
    columns: Columns, priors: Mapping[str, Mapping[str, Foreign]], nested: bool
) -> Run:
    """A bilby posterior, whose rows have equal weights. A prior is its `kind` and its arguments."""
    run = from_columns([column for column in columns if column[0] not in _BILBY_BOOKKEEPING])
    known = {name: prior for name, prior in priors.items() if name in run}
    bounds, periods = sorted_ranges(
        (
            name,
            prior.get("minimum", 0 if prior["kind"] in _POSITIVE_PRIORS else None),
            prior.get("maximum"),
            prior.get("boundary") == "periodic",
        )
        for name, prior in known.items()
    )
    labels = {name: without_dollars(prior.get("latex_label")) for name, prior in known.items()}
    return replace(
        run,
        bounds=bounds,
        period=periods,
        independent=nested,
        labels={k: v for k, v in labels.items() if v},
    )


def from_bilby(result: Foreign) -> Run:
    arguments = ("minimum", "maximum", "boundary", "latex_label")
    priors = {
        name: {"kind": type(prior).__name__} | {key: getattr(prior, key, None) for key in arguments}
        for name, prior in result.priors.items()
    }
    columns = [(str(name), column.to_numpy()) for name, column in result.posterior.items()]
    return from_bilby_parts(columns, priors, getattr(result, "_nested_samples", None) is not None)


def smc_state(state: Foreign) -> Foreign:
    """The part of a BlackJAX state that has weighted particles."""
    state = getattr(state, "sampler_state", state)
    if hasattr(state, "position"):
        raise TypeError("this is a BlackJAX state: pass its draws, `states.position`")
    if not (hasattr(state, "particles") and hasattr(state, "weights")):
        raise TypeError(
            f"a BlackJAX {type(state).__name__} has no weights of its own; pass its particles with "
            "their weights or log_weights, chain_axis=None and independent=True"
        )
    return state


def from_smc(state: Foreign) -> Run:
    if state.weights.ndim != 1:
        raise ValueError("this SMC state is a stack of several; pass the last one")
    draws = {name: leaf[None] for name, leaf in named_leaves(state.particles).items()}
    heat = getattr(state, "tempering_param", getattr(state, "lmbda", 1))
    unfinished = not is_traced(heat) and heat < 1 - 1e-6
    notes = (
        (f"the particles are tempered, at {heat:.3g}, and are not yet the posterior's",)
        if unfinished
        else ()
    )
    return Run(draws, state.weights[None], independent=True, notes=notes)
