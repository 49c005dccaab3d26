"""Converting other libraries' containers of draws to a `Run`."""

import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxkde._base import Foreign, JaxKDEWarning
from jaxkde._inputs.containers.bilby_results import from_bilby
from jaxkde._inputs.containers.frames import from_any_frame, from_pandas, from_pandas_series
from jaxkde._inputs.containers.kinds import is_a, is_table
from jaxkde._inputs.containers.labelled import from_dataset, from_groups
from jaxkde._inputs.containers.numpyro_runs import from_mcmc
from jaxkde._inputs.containers.samplers import (
    from_blackjax_nested,
    from_dynesty,
    from_emcee,
    from_getdist,
    from_smc,
    from_ultranest,
    is_blackjax_nested,
    is_dynesty_result,
    is_ultranest_result,
    smc_state,
)
from jaxkde._inputs.run import UNNAMED, Run
from jaxkde._inputs.weights import Weighting, unused_weights_note


def _finished(sampler: Foreign) -> Foreign:
    if (results := getattr(sampler, "results", None)) is None:
        raise ValueError("this sampler has no results yet; run it first")
    return results


def _converter(data: Foreign) -> Callable[[Foreign], Run] | None:
    """Return the function that converts this kind of container, or None if there is none."""
    if is_a(data, "numpyro", "MCMC"):
        return from_mcmc
    if is_a(data, "arviz", "InferenceData") or is_a(data, "xarray", "DataTree"):
        return from_groups
    if is_a(data, "xarray", "Dataset"):
        return from_dataset
    if is_a(data, "xarray", "DataArray"):
        return lambda array: from_dataset({array.name or UNNAMED: array})
    if is_a(data, "pandas", "DataFrame"):
        return from_pandas
    if is_a(data, "pandas", "Series"):
        return from_pandas_series
    if is_a(data, "emcee", "EnsembleSampler", "Backend"):
        return from_emcee
    if is_dynesty_result(data):
        return from_dynesty
    if is_a(data, "dynesty", "Sampler", "DynamicSampler"):
        return lambda sampler: from_dynesty(_finished(sampler))
    if is_ultranest_result(data):
        return from_ultranest
    if is_a(data, "ultranest", "ReactiveNestedSampler", "NestedSampler"):
        return lambda sampler: from_ultranest(_finished(sampler))
    if is_a(data, "getdist", "MCSamples"):
        return from_getdist
    if is_a(data, "bilby", "Result"):
        return from_bilby
    if is_blackjax_nested(data):
        return from_blackjax_nested
    if _is_blackjax_state(data):
        return lambda state: from_smc(smc_state(state))
    return from_any_frame if is_table(data) else None


def _is_blackjax_state(data: Foreign) -> bool:
    parts = ("position", "particles", "sampler_state")
    return type(data).__module__.startswith("blackjax") and any(
        hasattr(data, name) for name in parts
    )


def _is_one_variable(data: Foreign, run: Run) -> bool:
    """Whether the container gives its draws no name, so that the result is not a dict."""
    if is_a(data, "xarray", "DataArray") or is_a(data, "pandas", "Series"):
        return True
    if is_a(data, "emcee", "EnsembleSampler", "Backend"):
        return not getattr(data, "parameter_names", None)
    unnamed_particles = _is_blackjax_state(data) and list(run) == [UNNAMED]
    return (
        unnamed_particles
        or is_dynesty_result(data)
        or is_a(data, "dynesty", "Sampler", "DynamicSampler")
    )


def is_container(data: Foreign) -> bool:
    """Whether a node of a tree is a sampler's result, and not a branch."""
    return _is_blackjax_state(data) or is_dynesty_result(data) or is_ultranest_result(data)


def as_run(data: Foreign, weighting: Weighting) -> tuple[Run | None, bool]:
    """Convert a container to a `Run`, and warn of anything that was left out.

    Returns:
        The run, or None for plain arrays and trees of them; and whether the container is a single
        unnamed variable, whose result should not be put in a dict.
    """
    if isinstance(data, Run):
        return data, False
    convert = None if isinstance(data, jax.Array | np.ndarray) else _converter(data)
    if convert is None:
        return None, False
    run = convert(data)
    unweighted = is_table(data) and run.weights is None and weighting.given is None
    for note in run.notes + (unused_weights_note(run) if unweighted else ()):
        warnings.warn(note, JaxKDEWarning, stacklevel=2)
    return run, _is_one_variable(data, run)
