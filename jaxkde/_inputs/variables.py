"""Converting other libraries' containers of draws to a `Run`."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._core.row_function import RowFunction
from jaxkde._core.status import warn
from jaxkde._core.types import Foreign, PyTree
from jaxkde._inputs.arrays import (
    ChainAxis,
    Default,
    Variable,
    arrange,
    is_flat,
    is_leaf,
    real_array,
    warn_of_layout,
)
from jaxkde._inputs.frames import from_any_frame, from_bilby, from_pandas, from_pandas_series
from jaxkde._inputs.labelled import from_dataset, from_groups
from jaxkde._inputs.numpyro_runs import from_mcmc
from jaxkde._inputs.run import (
    UNNAMED,
    Interval,
    Run,
    StarredNames,
    named_leaves,
    path_name,
    unstarred,
)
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


class Derived(NamedTuple):
    """The user's function of one draw, and the inputs to whose draws it was applied."""

    function: Callable[[PyTree], dict[str, Array]]  # its results are by their variables' names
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

    def by_name(
        self, option: PyTree, argument: str, known: Mapping[str, Interval] | None = None
    ) -> list[PyTree]:
        """Return an option's value for each variable.

        A dict sets it by name, and overrides the values that are `known` from the run. Anything
        else applies to every variable. `argument` is the option's name, for errors.
        """
        names = [variable.name for variable in self.variables]
        if option is not None and not isinstance(option, Mapping):
            return [option] * len(names)
        given = {unstarred(key, names): value for key, value in _flat(option or {}).items()}
        for key in given:
            if not any(name == key or name.startswith(f"{key}.") for name in names):
                raise ValueError(
                    f"{argument} names {key!r}, which is not one of the variables: "
                    + ", ".join(names[:20])
                )
        merged = {**(known or {}), **given}

        def closest(name: str) -> Interval | None:
            keys = [key for key in given if name.startswith(f"{key}.") and key not in names]
            return merged.get(name, given[max(keys, key=len)] if keys else None)

        return [closest(name) for name in names]

    def supports(
        self, bounds: Supports, period: Supports
    ) -> list[tuple[Interval | None, Interval | None]]:
        """Return each variable's `(bounds, period)`.

        If the user gives either one for a variable, it replaces both of the run's.
        """
        if bounds is None and period is None:
            return [
                (self.run.bounds.get(v.name), self.run.period.get(v.name)) for v in self.variables
            ]
        own = zip(self.by_name(bounds, "bounds"), self.by_name(period, "period"), strict=True)
        known = zip(
            self.by_name(bounds, "bounds", self.run.bounds),
            self.by_name(period, "period", self.run.period),
            strict=True,
        )
        return [_overriding(mine, theirs) for mine, theirs in zip(own, known, strict=True)]


def _overriding(
    mine: tuple[PyTree, PyTree], theirs: tuple[PyTree, PyTree]
) -> tuple[PyTree, PyTree]:
    """Choose between the user's `(bounds, period)`, `mine`, and the run's, `theirs`."""
    if isinstance(mine[0], str):  # "auto" looks for bounds, but keeps the run's period.
        return mine[0], theirs[1]
    return mine if any(part is not None for part in mine) else theirs


def _flat(option: Mapping[str, PyTree], prefix: str = "") -> dict[str, Interval]:
    """Flatten nested dicts into one, whose keys are joined by dots."""
    flat = {}
    for key, value in option.items():
        if isinstance(value, Mapping):
            flat.update(_flat(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def in_order(tree: PyTree, like: PyTree) -> PyTree:
    """Put a dict's keys back in the order of `like`, since JAX sorts them."""
    if type(like) is dict and type(tree) is dict:
        return {key: in_order(tree[key], value) for key, value in like.items()}
    return tree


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
    variables = [arrange(leaf, chain_axis, draw_axis, path_name(path)) for path, leaf in leaves]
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
            arrange(values, 0, 1, name), coords=run.coords.get(name), label=run.labels.get(name)
        )
        for name, values in run.items()
    ]
    rank = {name: place for place, name in enumerate(run._order)}

    def rebuild(results: list[PyTree]) -> PyTree:
        pairs = zip(run, results, strict=True)
        return (
            results[0] if single else named(sorted(pairs, key=lambda p: rank.get(p[0], len(rank))))
        )

    return Inputs(variables, rebuild, run)


def gather_inputs(
    data: Foreign, chain_axis: ChainAxis, draw_axis: int | None, weighting: Weighting = UNWEIGHTED
) -> Inputs:
    """Convert anything that `kde` takes as draws to `Inputs`.

    Weights that the user gives take the place of any that come with the draws.
    """
    if is_a(data, "jaxkde", "Stream"):
        raise TypeError("a Stream keeps no draws; call its kde method for its densities")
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
    if not inputs.variables:
        raise ValueError("draws holds no variables")
    own = (inputs.run.weights, None)
    return replace(inputs, weights=own if weighting.given is None else weighting.pair())


DerivedOption: TypeAlias = Callable[[PyTree], Mapping[str, PyTree]] | None


def _by_name(function: Callable[[PyTree], PyTree], draw: PyTree) -> dict[str, Array]:
    found = function(draw)
    if not isinstance(found, Mapping) or not found:
        raise TypeError(f"derived must return a dict of quantities, not {type(found).__name__}")
    flat = {
        f"{key}.{path}".removesuffix(f".{UNNAMED}"): leaf
        for key, tree in found.items()
        for path, leaf in named_leaves(tree).items()
    }
    # JAX would sort a plain dict, and the user's order is the one to report.
    return OrderedDict((name, jnp.asarray(leaf)) for name, leaf in flat.items())


def _rebuilder(inputs: Inputs, added: Sequence[str]) -> Callable[[list[PyTree]], PyTree]:
    """New quantities join a dict. Variable of any other structure become a dict by their names."""
    names = [variable.name for variable in inputs.variables]

    def rebuild(results: list[PyTree]) -> PyTree:
        tree = inputs.rebuild(results[: len(names)])
        is_dict = isinstance(inputs.rebuild(list(names)), dict)
        tree = tree if is_dict else dict(zip(names, results, strict=False))
        tree.update(zip(added, results[len(names) :], strict=True))
        return tree

    return rebuild


def with_derived(inputs: Inputs, function: DerivedOption) -> Inputs:
    """The inputs, with a variable for each quantity that the function makes from a draw."""
    if function is None:
        return inputs
    if not callable(function):
        raise TypeError(
            "derived must be a function of one draw, which returns a dict of quantities"
        )
    draws = inputs.variables
    if any(not np.array_equal(each.lengths, draws[0].lengths) for each in draws):
        raise ValueError("for derived, the variables must have the same chains and draws")

    by_name = partial(_by_name, function)
    rows = [each.values.reshape(-1, *each.shape) for each in draws]
    found = RowFunction(lambda leaves: by_name(inputs.rebuild(leaves)))(rows)
    if taken := [variable.name for variable in inputs.variables if variable.name in found]:
        raise ValueError(f"derived returns {taken[0]!r}, which is the name of a variable already")

    layout = draws[0].values.shape[:2]
    added = [
        Variable(name, real_array(x, name).reshape(*layout, -1), draws[0].lengths, x.shape[1:])
        for name, x in found.items()
    ]
    return replace(
        inputs,
        variables=[*inputs.variables, *added],
        rebuild=_rebuilder(inputs, list(found)),
        derived=Derived(by_name, inputs),
    )
