"""Turning any input, from an array to a sampler object, into a list of named variables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxkde._base import Foreign, PyTree
from jaxkde._inputs.containers import as_run, is_container
from jaxkde._inputs.containers.kinds import check_is_array, is_a
from jaxkde._inputs.containers.samplers import is_chain_state
from jaxkde._inputs.draws import ChainAxis, Default, Draws, arrange, is_leaf
from jaxkde._inputs.layouts import is_flat, warn_of_layout
from jaxkde._inputs.run import UNNAMED, Coords, Interval, Run, StarredNames, path_name, unstarred
from jaxkde._inputs.weights import UNWEIGHTED, Weighting

# Bounds or a period: one for all variables, or some by name.
Supports: TypeAlias = Interval | Literal["auto"] | Mapping[str, PyTree] | None

_NOTHING_KNOWN = Run({})


@dataclass(frozen=True)
class Variable:
    """One named variable of the input: its draws, and the labels along its axes."""

    name: str
    draws: Draws
    coords: Coords | None
    label: str | None = None  # in LaTeX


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
    variables = [
        Variable(path_name(path), arrange(leaf, chain_axis, draw_axis, path_name(path)), None)
        for path, leaf in leaves
    ]
    if guessed:
        given = zip(variables, leaves, strict=True)
        warn_of_layout({v.name: v.draws.values for v, (_, x) in given if not isinstance(x, list)})
    return Inputs(
        variables,
        lambda results: in_order(jax.tree.unflatten(tree, results), data),
        _NOTHING_KNOWN,
        axes=(chain_axis, draw_axis),
    )


def _from_run(run: Run, single: bool) -> Inputs:
    named = StarredNames if run._starred else dict
    variables = [
        Variable(name, arrange(values, 0, 1, name), run.coords.get(name), run.labels.get(name))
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
        variable = Variable(UNNAMED, arrange(data, chain_axis, draw_axis, UNNAMED), None)
        if isinstance(chain_axis, Default) and draw_axis is None:
            warn_of_layout({UNNAMED: variable.draws.values})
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
