"""Converting other libraries' containers of draws to a `Run`."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxkde._core.status import warn
from jaxkde._core.types import Foreign, PyTree
from jaxkde._inputs.arrays import (
    ChainAxis,
    Default,
    Variable,
    arrange,
    is_flat,
    is_leaf,
    warn_of_layout,
)
from jaxkde._inputs.frames import from_any_frame, from_bilby, from_pandas, from_pandas_series
from jaxkde._inputs.labelled import from_dataset, from_groups
from jaxkde._inputs.names import Starred, by_key, told_apart
from jaxkde._inputs.numpyro_runs import from_mcmc
from jaxkde._inputs.run import UNNAMED, Interval, Run, StarredNames, path_name
from jaxkde._inputs.samplers import (
    check_is_array,
    from_blackjax_nested,
    from_dynesty,
    from_emcee,
    from_getdist,
    from_smc,
    from_ultranest,
    is_a,
    is_blackjax_nested,
    is_chain_state,
    is_dynesty_result,
    is_table,
    is_ultranest_result,
    smc_state,
    with_its_info,
)
from jaxkde._inputs.weights import UNWEIGHTED, Weighting, unused_weights_note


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
    warn(*run.notes + (unused_weights_note(run) if unweighted else ()))
    return run, _is_one_variable(data, run)


# Bounds or a period: one for all variables, or some by name.
Supports: TypeAlias = Interval | Literal["auto"] | Mapping[str, PyTree] | None

_NOTHING_KNOWN = Run({})


class Spread(NamedTuple):
    """An option's value for a variable, and the values that some elements have in its place."""

    whole: PyTree
    elements: dict[int, PyTree]  # by flat position


class Derived(NamedTuple):
    """The user's function of one draw, and the inputs to whose draws it was applied."""

    function: Callable[[list[Array]], dict[str, Array]]  # from a draw's leaves to results by name
    before: "Inputs"


@dataclass(frozen=True)
class Inputs:
    """A user's input as a flat list of variables, with the means to restore its structure.

    `run` holds what the input says about its draws, and is empty for plain arrays.
    """

    variables: list[Variable]
    # This puts a list with one result for each variable into the input's structure.
    rebuild: Callable[[list[PyTree]], PyTree]
    run: Run
    weights: tuple[Foreign, Foreign] = (None, None)  # weights or log-weights, as given
    axes: tuple[ChainAxis, int | None] = (0, 1)  # of chains and of draws, in the arrays as given
    # The user's own object and the option `gradients`, if there are gradients to be had from them.
    gradients: tuple[Foreign, Foreign] | None = None
    derived: Derived | None = None

    def without_derived(self) -> "Inputs":
        """The inputs as they were before the user's derived quantities joined them."""
        return self if self.derived is None else self.derived.before

    def by_name(self, option: PyTree, argument: str) -> list[Spread]:
        """Return an option's value for each variable, and for any elements that it names alone.

        A dict sets it by name, and anything else applies to every variable. `argument` is the
        option's name, for errors.
        """
        if not isinstance(option, Mapping):
            return [Spread(option, {})] * len(self.variables)
        elements = [variable.element_names or [variable.name] for variable in self.variables]
        where = {name: (v, e) for v, own in enumerate(elements) for e, name in enumerate(own)}
        found = [Spread(None, {}) for _ in elements]
        for names, value in by_key(flat_option(option), list(where), argument):
            for place, group in itertools.groupby(map(where.__getitem__, names), itemgetter(0)):
                own = {element: value for _, element in group}
                if len(own) == len(elements[place]):
                    found[place] = found[place]._replace(whole=value)
                else:
                    found[place].elements.update(own)
        return found

    def supports(self, bounds: Supports, period: Supports) -> list[Spread]:
        """Return each variable's `(bounds, period)`.

        If the user gives either one for a variable or an element, it replaces both of the run's.
        """
        found = []
        given = self.by_name(bounds, "bounds"), self.by_name(period, "period")
        for variable, *mine in zip(self.variables, *given, strict=True):
            known = self.run.bounds.get(variable.name), self.run.period.get(variable.name)
            elements = {
                place: _overriding(tuple(each.elements.get(place) for each in mine), (None, None))
                for place in mine[0].elements | mine[1].elements
            }
            found.append(Spread(_overriding(tuple(each.whole for each in mine), known), elements))
        return found


def _overriding(mine: tuple[PyTree, ...], theirs: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
    """Choose between the user's `(bounds, period)`, `mine`, and the run's, `theirs`."""
    if isinstance(mine[0], str):  # "auto" looks for bounds, but keeps the run's period.
        return mine[0], theirs[1]
    return mine if any(part is not None for part in mine) else theirs


def flat_option(option: Mapping[str, PyTree], prefix: str = "") -> dict[str, Interval]:
    """Flatten nested dicts into one, whose keys are joined by dots."""
    flat = {}
    for key, value in option.items():
        if isinstance(value, Mapping):
            flat.update(flat_option(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def in_order(tree: PyTree, like: PyTree) -> PyTree:
    """Put a dict's keys back in the order of `like`, since JAX sorts them."""
    if type(like) is dict and type(tree) is dict:
        return {key: in_order(tree[key], value) for key, value in like.items()}
    return tree


def _named_apart(variables: list[Variable]) -> list[Variable]:
    names = told_apart([(each.name, each.shape, each.coords) for each in variables])
    return [replace(each, name=name) for each, name in zip(variables, names, strict=True)]


def _from_tree(data: PyTree, chain_axis: ChainAxis, draw_axis: int | None) -> Inputs:
    data = dict(data) if isinstance(data, Mapping) and not isinstance(data, dict) else data
    leaves, tree = jax.tree.flatten_with_path(
        data, is_leaf=lambda node: is_leaf(node) or is_container(node)
    )
    for path, leaf in leaves:
        check_is_array(leaf, path_name(path))
    guessed = isinstance(chain_axis, Default) and draw_axis is None
    if guessed and is_flat([getattr(leaf, "shape", ()) for _, leaf in leaves]):
        chain_axis = None
    variables = _named_apart(
        [arrange(leaf, chain_axis, draw_axis, path_name(path)) for path, leaf in leaves]
    )
    if guessed:
        given = zip(variables, leaves, strict=True)
        warn_of_layout({v.name: v.values for v, (_, x) in given if not isinstance(x, list)})
    return Inputs(
        variables,
        lambda results: in_order(jax.tree.unflatten(tree, results), data),
        _NOTHING_KNOWN,
        axes=(chain_axis, draw_axis),
    )


def _from_run(run: Run, single: bool) -> Inputs:
    named = StarredNames if run._starred else dict
    variables = [
        replace(
            arrange(values, 0, 1, Starred(name) if run._starred else name),
            coords=run.coords.get(name),
            label=run.labels.get(name),
        )
        for name, values in run.items()
    ]
    rank = {name: place for place, name in enumerate(run._order)}

    def rebuild(results: list[PyTree]) -> PyTree:
        pairs = zip(run, results, strict=True)
        return (
            results[0] if single else named(sorted(pairs, key=lambda p: rank.get(p[0], len(rank))))
        )

    return Inputs(_named_apart(variables), rebuild, run)


def gather_inputs(
    data: Foreign, chain_axis: ChainAxis, draw_axis: int | None, weighting: Weighting = UNWEIGHTED
) -> Inputs:
    """Convert anything that `kde` takes as draws to `Inputs`.

    Weights that the user gives take the place of any that come with the draws.
    """
    if is_a(data, "jaxkde", "Stream"):
        raise TypeError("a Stream keeps no draws; call its kde method for its densities")
    data, info = with_its_info(data)
    if (marks := getattr(info, "is_divergent", None)) is not None:
        inputs = gather_inputs(data, chain_axis, draw_axis, weighting)
        return replace(inputs, run=Run({}, divergent=marks))
    if is_chain_state(data):
        if not (axes := np.ndim(data.logdensity)):
            raise TypeError(
                "this is a single BlackJAX state: pass all of them, as a scan stacks them"
            )
        chain_axis = None if axes == 1 else chain_axis
        data = data.position
    if isinstance(data, np.ndarray | jax.Array) and weighting.column is None:
        variable = arrange(data, chain_axis, draw_axis, UNNAMED)
        if isinstance(chain_axis, Default) and draw_axis is None:
            warn_of_layout({UNNAMED: variable.values})
        return Inputs(
            [variable], itemgetter(0), _NOTHING_KNOWN, weighting.pair(), (chain_axis, draw_axis)
        )
    run, single = as_run(data, weighting)
    if run is not None and (not isinstance(chain_axis, Default) or draw_axis is not None):
        raise ValueError(
            f"a {type(data).__name__} names its own axes: leave out chain_axis and draw_axis"
        )
    if weighting.column is not None:
        weighting, data = weighting.taken_from(data if run is None else run)
        run = None if run is None else replace(run, draws=data)
    inputs = _from_tree(data, chain_axis, draw_axis) if run is None else _from_run(run, single)
    if not any(variable.values.size for variable in inputs.variables):
        raise ValueError("draws holds no variables")
    own = (inputs.run.weights, None)
    return replace(inputs, weights=own if weighting.given is None else weighting.pair())


def _in_given_order(tree: PyTree) -> list[PyTree]:
    if isinstance(tree, dict):
        return [leaf for value in tree.values() for leaf in _in_given_order(value)]
    return jax.tree.leaves(tree)


def scalar_names(inputs: Inputs, as_modelled: bool = False) -> list[str]:
    """List the name of every scalar element of the variables, in the order they were given.

    A NumPyro run's variables are listed alphabetically, which is how positions count them in
    `pairs` and `joint`. With `as_modelled` they are in the model's own order.
    """
    by_name = {variable.name: variable for variable in inputs.variables}
    ordered = [by_name[name] for name in _in_given_order(inputs.rebuild(list(by_name)))]
    ordered = inputs.variables if inputs.run._order and not as_modelled else ordered
    return [name for v in ordered for name in v.element_names]
