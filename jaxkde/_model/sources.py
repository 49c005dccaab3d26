"""Choosing the adapter for a run, and reading the gradients that BlackJAX and nutpie store."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from jax import Array

from jaxkde._core.placement import is_traced
from jaxkde._core.status import warn
from jaxkde._core.types import Foreign, PyTree
from jaxkde._inputs.numpyro_runs import from_mcmc
from jaxkde._inputs.origin import working_dtype
from jaxkde._inputs.run import HAND_WRITTEN_PRIOR, ByChain, Run
from jaxkde._inputs.samplers import is_a, is_chain_state, with_its_info
from jaxkde._inputs.variables import Inputs
from jaxkde._model.model import Coordinates, Model, Parameter, bounded_place, centred
from jaxkde._model.of_numpyro import (
    CannotRebuild,
    keeps_the_models_draws,
    of_numpyro,
    of_numpyro_at,
    of_stored_gradients,
    stored_gradients,
)
from jaxkde._model.of_pymc import is_pymc_model, of_pymc, with_pymc_supports
from jaxkde._model.of_user import of_function, of_gradients, of_values

# These hold the density that was sampled. `HMCState` also serves NUTS, RMHMC and adjusted MCLMC.
_EXACT = (
    "HMCState DynamicHMCState GHMCState GISTState MALAState BarkerState RWState SliceState".split()
)
_UNADJUSTED = "the sampler has no Metropolis step, so its draws are a little biased"
_LAPLACE = "the latent variables were integrated out by Laplace's approximation"
# So do these, but its integral is not quite the evidence.
_APPROXIMATE = {
    "IntegratorState": _UNADJUSTED,  # MCLMC
    "DiffusionState": _UNADJUSTED,
    "LaplaceHMCState": _LAPLACE,
    "LaplaceDynamicHMCState": _LAPLACE,
}
# In these the kernel holds the rest of the posterior.
_PARTS = {
    "EllipSliceState": "the likelihood alone",
    "MarginalState": "the likelihood alone",  # mgrad_gaussian
    "StateWithLogLikelihood": "the prior alone",  # nested sampling
}


def why_not_the_posterior(state: Foreign) -> str | None:
    """The reason why a state's log density cannot be taken for its draws'; None if it can."""
    name = type(state).__name__
    if name in _EXACT or name in _APPROXIMATE:
        return None
    return f"a BlackJAX {name} keeps {_PARTS.get(name, 'a log density that we do not know')}"


def caveats_of_state(state: Foreign) -> tuple[str, ...]:
    """Why the integral of a state's log density may be a little off the evidence."""
    doubt = _APPROXIMATE.get(type(state).__name__)
    return () if doubt is None else (doubt,)


# The adapter for a run of nutpie's that stored its unconstrained draws and their gradients. No
# model is at hand. So a variable is matched to its columns by its values, which must be the columns
# themselves, or their exponentials or logistic functions between constant bounds.

_ROWS_COMPARED = 64
_SAME_VALUE = 1e-9  # of the draws' size; nutpie computes in float64
_WHY_NO_MAP = "it was not given; pass the PyMC model as gradients="


def has_stored_gradients(run: Run) -> bool:
    """Whether a run holds all that this adapter needs."""
    return {"gradient", "unconstrained_draw"} <= run._sampler_stats.keys()


def _as_table(chains: ByChain) -> np.ndarray:
    """Chains as rows `(chain * draw, element)`. Shorter ones are padded, as the fit pads them."""
    tables = [np.reshape(chain, (len(chain), -1)) for chain in chains]
    longest = max(map(len, tables))
    return np.concatenate([np.pad(t, [(0, longest - len(t)), (0, 0)], "wrap") for t in tables])


def _ends(x: np.ndarray, z: np.ndarray) -> tuple[float, float] | None:
    """The bounds from which a sampler would free x as z; or None if z is no such function of x."""
    allowed = _SAME_VALUE * abs(x).max()

    def tidy(end: float) -> float:  # so that a bound of 0 or 1 is exactly that
        return float(round(end, -int(np.log10(allowed)) - 1))

    if (abs(x - z) <= allowed).all():
        return -np.inf, np.inf
    if np.ptp(lows := x - np.exp(z)) <= allowed:
        return tidy(lows[abs(x).argmin()]), np.inf
    if np.ptp(highs := x + np.exp(z)) <= allowed:
        return -np.inf, tidy(highs[abs(x).argmin()])
    shares = 1 / (1 + np.exp(-z))
    width, low = np.polyfit(shares, x, 1)
    fits = width > 0 and (abs(low + width * shares - x) <= allowed).all()
    return (tidy(low), tidy(low + width)) if fits else None


@np.errstate(all="ignore")
def _matches(run: Run) -> Iterator[tuple[str, slice, np.ndarray]]:
    """Each variable that has columns of its own: its name, those, and its bounds `(2, element)`."""
    z = _as_table(run._sampler_stats["unconstrained_draw"])
    rows = np.unique(np.linspace(0, len(z) - 1, _ROWS_COMPARED).astype(int))
    z = z[rows]
    # A monotone function rises and falls with its argument, or against it.
    by_pattern = defaultdict(list)
    for place, column in enumerate(z.T):
        for sign in (1, -1):
            by_pattern[(sign * np.diff(column) > 0).tobytes()].append(place)

    taken: set[int] = set()
    # nutpie may keep `x_log__` beside `x`, and it is `x` that should have the column.
    for name in sorted(run, key=lambda name: name.endswith("__")):
        x = _as_table(run[name])[rows].astype(np.float64)
        if not (x.size and np.isfinite(x).all() and np.ptp(x, axis=0).all()):
            continue
        for start in by_pattern[(np.diff(x[:, 0]) > 0).tobytes()]:
            columns = slice(start, start + x.shape[1])
            own = z[:, columns]
            if start in taken or own.shape != x.shape or not (np.ptp(own, axis=0) > 0).all():
                continue
            if None not in (ends := list(map(_ends, x.T, own.T))):
                taken.update(range(columns.start, columns.stop))
                yield name, columns, np.transpose(np.array(ends))
                break


def with_nutpie_bounds(run: Run) -> Run:
    """The run with the bounds that its sampler's transforms show."""
    bounds = {
        name: tuple(ends.reshape(2, *np.shape(run[name][0])[1:]))
        for name, _, ends in _matches(run)
        if np.isfinite(ends).any()
    }
    return replace(run, bounds={**run.bounds, **bounds})


@np.errstate(all="ignore")
def of_nutpie(run: Run) -> Model:
    """The model of a run that `with_nutpie_bounds` has described."""
    z, gradients = (_as_table(run._sampler_stats[k]) for k in ("unconstrained_draw", "gradient"))
    is_unknown, dtype = np.isnan(z).all(axis=0), working_dtype(z)
    own = {}
    for name, columns, _ in _matches(run):
        x = _as_table(run[name]).reshape(-1, *np.shape(run[name][0])[1:])
        own[name] = Coordinates(columns, bounded_place(run, name, x))
    layout = len(run.lengths), -1, z.shape[1]
    return Model(
        z=centred(np.where(is_unknown, 0, z), dtype)[0].reshape(layout),
        coordinates=own,
        is_read=np.ones(z.shape[1], bool),
        gradients=gradients.astype(dtype).reshape(layout),
        is_unknown=is_unknown,
        why_no_map=_WHY_NO_MAP,
    )


GradientsOption: TypeAlias = Literal["auto"] | bool | Callable[[PyTree], Array] | PyTree

_REWEIGHTED = (
    "weights make another target than the one that was sampled, and its log density is not known"
)
_SAMPLERS_LP = (
    "a sampler's lp is on its unconstrained scale, where it holds the Jacobian of any bounded "
    "variable, and it may lack constants"
)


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
    draws = inputs.variables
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
    warn(*run.notes)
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
    data = with_its_info(data)[0]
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
        warn(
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
            every = variable.element_names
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
    """The log density that a sampler kept at each draw, and the caveats that come with it."""
    if run.logdensity is not None:
        return run.logdensity, run._caveats
    if not is_chain_state(data := with_its_info(data)[0]):
        raise TypeError(
            "evidence needs the log density: a PyMC model, a function, or its value at each draw. "
            "These draws come with no values of it in their own units. Stan's lp__ is none, since "
            "it holds Jacobians and lacks constants"
        )
    if refusal := why_not_the_posterior(data):
        raise ValueError(f"{refusal}; pass the log of prior times likelihood")
    return data.logdensity, (HAND_WRITTEN_PRIOR, *caveats_of_state(data))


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
        return replace(model, caveats=(_SAMPLERS_LP,))

    if is_a(data, "numpyro", "MCMC"):
        model = of_numpyro(data, inputs.run)
    else:
        values, caveats = _stored_values(data, inputs.run)
        model = replace(of_values(inputs, parameters, constraints, values), caveats=caveats)
    if _is_reweighted(inputs):
        raise ValueError(f"{_REWEIGHTED}; pass it as logdensity")
    return model
