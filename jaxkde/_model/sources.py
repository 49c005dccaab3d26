"""Choosing the adapter for a run and a user's options. What a source does not state is not used."""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from jax import Array

from jaxkde._base import Foreign, JaxKDEWarning, PyTree, is_traced
from jaxkde._inputs import (
    HAND_WRITTEN_PRIOR,
    Inputs,
    Run,
    element_names,
    from_mcmc,
    is_a,
    is_chain_state,
)
from jaxkde._model.model import Model, Parameter
from jaxkde._model.of_blackjax import doubts_of_state, why_not_the_posterior
from jaxkde._model.of_numpyro import (
    CannotRebuild,
    keeps_the_models_draws,
    of_numpyro,
    of_numpyro_at,
    of_stored_gradients,
    stored_gradients,
)
from jaxkde._model.of_nutpie import has_stored_gradients, of_nutpie, with_nutpie_bounds
from jaxkde._model.of_pymc import is_pymc_model, of_pymc, with_pymc_supports
from jaxkde._model.of_user import of_function, of_gradients, of_values

GradientsOption: TypeAlias = Literal["auto"] | bool | Callable[[PyTree], Array] | PyTree

_REWEIGHTED = (
    "weights make another target than the one that was sampled, and its log density is not known"
)
_SAMPLERS_LP = (
    "a sampler's lp is on its unconstrained scale, where it holds the Jacobian of any bounded "
    "variable, and it may lack constants"
)


def _note(message: str) -> None:
    warnings.warn(message, JaxKDEWarning, stacklevel=2)


def _is_reweighted(inputs: Inputs) -> bool:
    """Whether the user has given weights, which are not those that came with the run."""
    weights, log_weights = inputs.weights
    return weights is not inputs.run.weights or log_weights is not None


def _is_the_runs_own(option: GradientsOption) -> bool:
    return isinstance(option, str | bool)


def is_whole_model(option: Foreign) -> bool:
    """Whether an option is a PyMC or bambi model, or a NumPyro run, which holds its model."""
    return is_pymc_model(option) or is_a(option, "numpyro", "MCMC")


def with_supports_of(source: Foreign, inputs: Inputs) -> Inputs:
    """The inputs, with the bounds, constraints and deterministics of the model behind them."""
    draws = [variable.draws for variable in inputs.variables]
    if any((each.lengths != draws[0].values.shape[1]).any() for each in draws):
        raise ValueError("with a model, the chains must have one length; cut them to the shortest")
    arrays = (each.values.reshape(*each.values.shape[:2], *each.shape) for each in draws)
    names = [variable.name for variable in inputs.variables]
    run = replace(inputs.run, draws=dict(zip(names, arrays, strict=True)))
    if is_pymc_model(source):
        run = with_pymc_supports(run, source)
    else:
        own = from_mcmc(source)
        facts = "bounds", "period", "constraints", "notes", "_coordinates"
        run = replace(
            run,
            deterministic=tuple(name for name in own.deterministic if name in run),
            **{fact: getattr(own, fact) for fact in facts},
        )
        run = replace(run, constraints={k: v for k, v in run.constraints.items() if k in run})
    for note in run.notes:
        _note(note)
    return replace(inputs, run=run)


def _of_whole_model(source: Foreign, inputs: Inputs) -> Model:
    """The model of inputs that `with_supports_of` has described."""
    if _is_reweighted(inputs):
        raise ValueError(f"{_REWEIGHTED}; pass that target's log density as a function")
    if is_pymc_model(source):
        return of_pymc(source, inputs.run)
    return of_numpyro_at(source, from_mcmc(source), inputs.run)


def with_gradients(inputs: Inputs, data: Foreign, option: GradientsOption) -> Inputs:
    """The inputs, with a note of where their gradients are, if `kde`'s option finds any."""
    if option is False or option is None:
        return inputs
    if not _is_the_runs_own(option):
        return replace(inputs, gradients=(data, option))
    if option not in ("auto", True):
        raise ValueError(
            f'gradients must be "auto", True, False, a model, a function or a tree, not {option!r}'
        )

    if is_chain_state(data) and hasattr(data, "logdensity_grad"):
        refusal = why_not_the_posterior(data)
    elif is_a(data, "numpyro", "MCMC") and (option is True or stored_gradients(data) is not None):
        changed = option == "auto" and not keeps_the_models_draws(data)
        refusal = "its postprocess_fn has changed the draws" if changed else None
    elif has_stored_gradients(inputs.run):
        inputs, refusal = replace(inputs, run=with_nutpie_bounds(inputs.run)), None
    elif "gradient" in inputs.run._sampler_stats and option == "auto":
        refusal = "nutpie must store the unconstrained draws too, with store_unconstrained=True"
    elif option is True:
        raise ValueError(
            "gradients=True needs a NumPyro run, which has its model; for other draws, pass their "
            "PyMC model or NumPyro run, the log density as a function, or its gradients as a tree "
            "like the draws"
        )
    else:
        return inputs
    if refusal := refusal or (_REWEIGHTED if _is_reweighted(inputs) else None):
        _note(
            f"the run's gradients are not used: {refusal}. Pass the draws' log density as "
            "gradients=, or False to silence this."
        )
        return inputs
    return replace(inputs, gradients=(data, option))


def unread_names(model: Model, inputs: Inputs) -> list[str]:
    """The scalars that the log density does not read, though nothing marks them as computed."""
    names: list[str] = []
    if is_traced(model.is_read):
        return names
    for variable in inputs.variables:
        own = model.coordinates.get(variable.name)
        if own is not None and variable.name not in inputs.run.deterministic:
            every = element_names(variable.name, variable.draws.shape, variable.coords)
            names += itertools.compress(every, ~np.asarray(model.is_read)[own.columns])
    return names


def model_with_gradients(inputs: Inputs, parameters: Callable[[], Sequence[Parameter]]) -> Model:
    """The model behind the gradients that `with_gradients` found.

    `parameters` gives every variable of the draws themselves with its declared support, if the
    adapter needs those.
    """
    assert inputs.gradients is not None
    (data, option), inputs = inputs.gradients, inputs.without_derived()
    if is_whole_model(option):
        return _of_whole_model(option, inputs)
    if callable(option):
        return of_function(inputs, parameters(), inputs.run.constraints, option)
    if not _is_the_runs_own(option):
        return of_gradients(inputs, parameters(), option)
    if is_chain_state(data):
        return of_gradients(inputs, parameters(), data.logdensity_grad)
    if has_stored_gradients(inputs.run):
        return of_nutpie(inputs.run)
    try:
        return of_numpyro(data, inputs.run)
    except Exception as error:  # the model is the user's code, and can fail in any way
        if stored_gradients(data) is None or not keeps_the_models_draws(data):
            raise
        why = error.why if isinstance(error, CannotRebuild) else str(error).partition("\n")[0][:100]
        return replace(of_stored_gradients(data, inputs.run), why_no_map=why)


def _stored_values(data: Foreign, run: Run) -> tuple[Foreign, tuple[str, ...]]:
    """The log density that a sampler kept at each draw, and the doubts that come with it."""
    if run.logdensity is not None:
        return run.logdensity, run._doubts
    if not is_chain_state(data):
        raise TypeError(
            "evidence needs the log density: a PyMC model, a function, or its value at each draw. "
            "These draws come with no values of it in their own units"
        )
    if refusal := why_not_the_posterior(data):
        raise ValueError(f"{refusal}; pass the log of prior times likelihood")
    return data.logdensity, (HAND_WRITTEN_PRIOR, *doubts_of_state(data))


def model_with_values(
    data: Foreign,
    inputs: Inputs,
    logdensity: Foreign,
    parameters: Sequence[Parameter],
    constraints: Mapping[str, str],
) -> Model:
    """The model whose integral `evidence` is asked for."""
    if is_whole_model(logdensity):
        return _of_whole_model(logdensity, inputs)
    if callable(logdensity):
        if len(parameters) < len(inputs.variables):
            raise ValueError(
                "a function takes whole draws; leave out of them all that is no parameter"
            )
        return of_function(inputs, parameters, constraints, logdensity)
    if logdensity is not None:
        model = of_values(inputs, parameters, constraints, logdensity)
        if getattr(logdensity, "name", None) not in ("lp", "lp__", "logp"):
            return model
        if constraints or any(own.place is not None for own in model.coordinates.values()):
            raise ValueError(f"{_SAMPLERS_LP}; pass the log density in the draws' own units")
        return replace(model, doubts=(_SAMPLERS_LP,))

    if is_a(data, "numpyro", "MCMC"):
        model = of_numpyro(data, inputs.run)
    else:
        values, doubts = _stored_values(data, inputs.run)
        model = replace(of_values(inputs, parameters, constraints, values), doubts=doubts)
    if _is_reweighted(inputs):
        raise ValueError(f"{_REWEIGHTED}; pass it as logdensity")
    return model
