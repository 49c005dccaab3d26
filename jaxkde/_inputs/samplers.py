"""Converting the results of emcee, nested samplers, SMC and GetDist to a `Run`.

Other libraries' objects are told apart by their class names, so that none is imported.
"""

import numbers
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jax import Array

from jaxkde._core.placement import is_traced
from jaxkde._core.types import Foreign
from jaxkde._inputs.run import (
    HAND_WRITTEN_PRIOR,
    Run,
    bounds_and_periods,
    named_leaves,
    stack_chains,
    temperature_note,
    without_crossed_bounds,
)
from jaxkde._inputs.weights import from_logs

WHAT_WE_TAKE = (
    "arrays; dicts and other trees of them; lists of chains; the result of jaxkde.read; pandas, "
    "Polars and Arrow tables; ArviZ and xarray data; and the results of NumPyro, BlackJAX's SMC, "
    "emcee, dynesty, UltraNest, bilby, anesthetic and GetDist"
)


def is_a(data: Foreign, package: str, *names: str) -> bool:
    """Whether an object is an instance of one of a package's classes, given by their names."""
    return any(
        kind.__module__.partition(".")[0] == package and kind.__name__ in names
        for kind in type(data).__mro__
    )


def is_table(data: Foreign) -> bool:
    """Whether an object has named columns, which must never be pooled as one variable."""
    return any(
        hasattr(type(data), name) or name in getattr(data, "__dict__", ())
        for name in ("columns", "colnames")
    )


def check_is_array(leaf: Foreign, name: str) -> None:
    """Refuse a leaf of a tree that NumPy would turn into an array at the cost of its meaning."""
    for part in leaf if isinstance(leaf, list) and leaf and np.ndim(leaf[0]) else [leaf]:
        if is_a(part, "pandas", "NDFrame") and {"weight", "weights"} & set(part.index.names):
            raise TypeError(
                f"{name} has weights in its index, which would be lost; pass its frame whole"
            )
    if isinstance(
        leaf, np.ndarray | np.generic | Array | numbers.Number | Sequence
    ) and not hasattr(leaf, "_fields"):
        return
    tensor = hasattr(leaf, "shape") and hasattr(leaf, "dtype") and hasattr(leaf, "__array__")
    vector = hasattr(leaf, "__array__") and np.ndim(leaf) == 1
    if is_table(leaf) or not (tensor or vector):
        raise TypeError(
            f"{name} is a {type(leaf).__name__}, which cannot be read as draws here. We take "
            f"{WHAT_WE_TAKE}. Pass a table or a result by itself, and not inside a tree."
        )


def from_walkers(
    steps: np.ndarray, log_prob: np.ndarray | None, notes: tuple[str, ...] = ()
) -> Run:
    """Convert emcee's arrays `(step, walker, ...)` to a `Run` with a chain for each walker."""
    return Run(
        {"walkers": np.swapaxes(steps, 0, 1)},
        notes=notes,
        logdensity=None if log_prob is None else np.asarray(log_prob, np.float64).T,
        _caveats=(HAND_WRITTEN_PRIOR,),
    )


def from_emcee(sampler: Foreign) -> Run:
    """Convert an emcee sampler or backend to a `Run`, by parameter name if it has names."""
    run = from_walkers(sampler.get_chain(), sampler.get_log_prob())
    if not (names := getattr(sampler, "parameter_names", None)):
        return run
    walkers = np.asarray(run["walkers"])
    return replace(run, draws={name: walkers[:, :, index] for name, index in names.items()})


def is_dynesty_result(data: Foreign) -> bool:
    """Whether an object is dynesty's `Results`, or a dict with the same keys."""
    return is_a(data, "dynesty", "Results") or (
        isinstance(data, dict) and {"samples", "logwt", "logvol"} <= data.keys()
    )


def from_dynesty(results: Foreign) -> Run:
    """Convert dynesty's results to a `Run` of independent, weighted draws."""
    weights = from_logs(np.asarray(results["logwt"], np.float64))
    return Run({"samples": np.asarray(results["samples"])[None]}, weights[None], independent=True)


def is_ultranest_result(data: Foreign) -> bool:
    """Whether an object is the dict of results that UltraNest returns."""
    return isinstance(data, dict) and isinstance(data.get("weighted_samples"), dict)


def from_ultranest(results: Foreign) -> Run:
    """Convert UltraNest's results to a `Run` of independent, weighted draws."""
    points, weights = (
        np.asarray(results["weighted_samples"][key]) for key in ("points", "weights")
    )
    names = results.get("paramnames") or [f"p{i + 1}" for i in range(points.shape[1])]
    draws = {name: column[None] for name, column in zip(names, points.T, strict=True)}
    return Run(draws, weights[None], independent=True)


def from_getdist(samples: Foreign) -> Run:
    """Convert GetDist's `MCSamples` to a `Run`, with its weights, ranges and labels."""
    chains = (
        [samples]
        if samples.chains is None and samples.chain_offsets is None
        else samples.getSeparateChains()
    )
    parameters, ranges = samples.paramNames.names, samples.ranges
    bounds, periods = bounds_and_periods(
        (
            p.name,
            ranges.getLower(p.name),
            ranges.getUpper(p.name),
            p.name in getattr(ranges, "periodic", ()),
        )
        for p in parameters
    )
    weighted = any((chain.weights != 1).any() for chain in chains)
    temperature = float(
        getattr(getattr(samples, "properties", None), "params", {}).get("temperature", 1)
    )
    independent = samples.sampler in ("nested", "uncorrelated")
    # A nested run keeps the likelihood alone in that place.
    has_posterior = not independent and temperature == 1 and np.any(samples.loglikes)
    run = Run(
        {
            p.name: stack_chains([chain.samples[:, i] for chain in chains])
            for i, p in enumerate(parameters)
        },
        weights=stack_chains([chain.weights for chain in chains]) if weighted else None,
        bounds=bounds,
        period=periods,
        independent=independent,
        labels={p.name: p.label for p in parameters if p.label},
        notes=temperature_note(temperature),
        deterministic=tuple(p.name for p in parameters if p.isDerived),
        logdensity=stack_chains([-chain.loglikes for chain in chains]) if has_posterior else None,
        _caveats=(HAND_WRITTEN_PRIOR,),
    )
    return without_crossed_bounds(run)


def is_chain_state(data: Foreign) -> bool:
    """Whether an object is one of BlackJAX's MCMC states, or a stack of them."""
    return (
        type(data).__module__.startswith("blackjax")
        and hasattr(data, "position")
        and hasattr(data, "logdensity")
        and not hasattr(data, "loglikelihood_birth")
    )


def with_its_info(data: Foreign) -> tuple[Foreign, Foreign]:
    """Part BlackJAX's `(states, info)`. Anything else is returned whole, with no info."""
    is_pair = type(data) is tuple and len(data) == 2 and is_chain_state(data[0])
    return data if is_pair and type(data[1]).__name__.endswith("Info") else (data, None)


def is_blackjax_nested(data: Foreign) -> bool:
    """Whether an object holds the points of BlackJAX's nested sampler, or is those points."""
    points = getattr(data, "particles", data)
    return type(data).__module__.startswith("blackjax") and hasattr(points, "loglikelihood_birth")


def from_blackjax_nested(data: Foreign) -> Run:
    """Convert a finished run of BlackJAX's nested sampler to independent, weighted draws.

    Each death shrinks the log of the prior's remaining volume by one over the number of live
    points, on average. A point's weight is its likelihood times the volume around it.
    """
    points: Foreign = getattr(data, "particles", data)
    deaths = np.asarray(points.loglikelihood, np.float64)
    births = np.asarray(points.loglikelihood_birth, np.float64)
    births = np.sort(np.where(np.isnan(births), -np.inf, births))  # NaN: drawn from the prior
    if deaths.ndim != 1 or not births[-1] >= deaths.min():
        raise ValueError(
            "these are not the points of one whole nested run; pass what "
            "blackjax.ns.utils.finalise returns"
        )
    order = np.argsort(deaths)
    born = np.maximum(np.searchsorted(births, deaths[order]), np.sum(births == -np.inf))
    live = np.maximum(born - np.arange(len(deaths)), 1)
    log_volumes = np.concatenate([[0], -np.cumsum(1 / live), [-np.inf]])
    before, after = log_volumes[:-2], log_volumes[2:]

    log_weights = np.empty_like(deaths)
    log_weights[order] = deaths[order] + before + np.log(-np.expm1(after - before))
    draws = {name: leaf[None] for name, leaf in named_leaves(points.position).items()}
    return Run(draws, from_logs(log_weights)[None], independent=True)


def smc_state(state: Foreign) -> Foreign:
    """Return the part of a BlackJAX state that has weighted particles, or raise a TypeError."""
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
    """Convert a BlackJAX SMC state to a `Run` of independent, weighted particles."""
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
