"""The gradient of the log density at every draw, in the draws' own units, from wherever it is."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Literal, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxkde._base import Foreign, Numbers, PyTree, library_for
from jaxkde._inputs import Inputs, arrange, checked_support, is_a, is_leaf, named_leaves, path_name
from jaxkde._model.evaluation import in_batches
from jaxkde._model.numpyro_model import model_of
from jaxkde._unconstraining import unbounded

GradientsOption: TypeAlias = Literal["auto"] | bool | Callable[[PyTree], Array] | PyTree
ByName = dict[str, Numbers]  # (chain, draw, element)


def _attached(inputs: Inputs, own: ByName, others: list[Numbers]) -> Inputs:
    """A deterministic variable, or an element under a constraint, cannot move by itself."""
    tied = (*inputs.run.deterministic, *inputs.run.constraints)
    variables = [
        replace(v, gradient=own[v.name]) if v.name in own and v.name not in tied else v
        for v in inputs.variables
    ]
    return replace(inputs, variables=variables, other_gradients=tuple(others))


def _from_sampler(inputs: Inputs, in_z: Mapping[str, Numbers]) -> Inputs:
    """From NumPyro's gradients `(chain, draw, ...)`, on its unconstrained scale."""
    run, own = inputs.run, {}
    flat = {name: g.reshape(*g.shape[:2], -1) for name, g in in_z.items()}
    for variable in inputs.variables:
        name, x = variable.name, variable.draws.values
        if name in run._coordinates and name in flat:
            ends = run.bounds.get(name) or run.period.get(name)
            low, high = checked_support(name, variable.draws.shape, ends, None).T[:, None, None]
            library = library_for(x, flat[name])
            own[name] = library.asarray(flat.pop(name))
            if ends is not None:
                # NumPyro maps an upper bound alone by a falling function.
                direction = np.where(np.isinf(low) & np.isfinite(high), -1, 1)
                with np.errstate(all="ignore"):  # a draw that was rounded onto its bound has none
                    own[name] = unbounded(library.asarray(x), low, high, library).in_x(
                        direction * own[name]
                    )
    return _attached(inputs, own, list(flat.values()))


def _from_model(inputs: Inputs, mcmc: Foreign) -> Inputs:
    model = model_of(mcmc)
    found = in_batches(model.value_and_gradient, model.draws)[1]
    by_chain = {name: g.reshape(model.chains, -1, *g.shape[1:]) for name, g in found.items()}
    return _from_sampler(inputs, by_chain)


def _from_tree(inputs: Inputs, tree: PyTree) -> Inputs:
    tree = dict(tree) if isinstance(tree, Mapping) else tree
    given = {path_name(path): g for path, g in jax.tree.flatten_with_path(tree, is_leaf)[0]}
    draws, own = {v.name: v.draws for v in inputs.variables}, {}
    for name, gradient in given.items():
        if name not in draws:
            raise ValueError(
                f"gradients names {name!r}, but the variables are: {', '.join(list(draws)[:20])}"
            )
        found, wanted = arrange(gradient, *inputs.axes, f"the gradient of {name}"), draws[name]
        if (found.shape, found.lengths.tolist()) != (wanted.shape, wanted.lengths.tolist()):
            shapes = [(*d.values.shape[:2], *d.shape) for d in (found, wanted)]
            raise ValueError(
                f"the gradient of {name} has the shape (chain, draw, ...) = {shapes[0]}, but its "
                f"draws have {shapes[1]}"
            )
        own[name] = found.values
    return _attached(inputs, own, [])


@lru_cache(maxsize=8)
def _gradient_of(logdensity: Callable[[PyTree], Array]) -> Callable[[PyTree], PyTree]:
    """The same function each time, so that it is compiled once. Integers get no gradient."""

    def gradient(draw: PyTree) -> PyTree:
        found = jax.grad(logdensity, allow_int=True)(draw)
        return jax.tree.map(lambda g: None if g.dtype == jax.dtypes.float0 else g, found)

    return gradient


def _from_function(inputs: Inputs, logdensity: Callable[[PyTree], Array]) -> Inputs:
    layout = inputs.variables[0].draws.values.shape[:2]
    rows = [v.draws.values.reshape(-1, *v.draws.shape) for v in inputs.variables]
    found = named_leaves(in_batches(_gradient_of(logdensity), inputs.rebuild(rows)))
    names = named_leaves(inputs.rebuild([v.name for v in inputs.variables]))
    return _attached(inputs, {names[key]: g.reshape(*layout, -1) for key, g in found.items()}, [])


def with_gradients(inputs: Inputs, data: Foreign, option: GradientsOption) -> Inputs:
    """The inputs, with the gradients that `kde`'s option asks for."""
    if option is False or option is None:
        return inputs
    if callable(option):
        return _from_function(inputs, option)
    if not isinstance(option, str | bool):
        return _from_tree(inputs, option)
    if option not in ("auto", True):
        raise ValueError(
            f'gradients must be "auto", True, False, a function or a tree, not {option!r}'
        )
    if (stored := getattr(data, "logdensity_grad", None)) is not None and hasattr(data, "position"):
        return _from_tree(inputs, stored)
    if is_a(data, "numpyro", "MCMC"):
        if (stored := data.get_extra_fields(group_by_chain=True).get("z_grad")) is not None:
            return _from_sampler(
                inputs, {k: -library_for(g).asarray(g) for k, g in named_leaves(stored).items()}
            )
        return _from_model(inputs, data) if option is True else inputs
    if option is True:
        raise ValueError(
            "gradients=True needs a NumPyro run, which has its model; for other draws, pass the "
            "log density as a function, or its gradients as a tree like the draws"
        )
    return inputs
