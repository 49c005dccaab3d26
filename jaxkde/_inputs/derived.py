"""`derived`: quantities that a user's function makes from each draw.

The function's trace is read once. That shows any index past an array's end, which JAX would clamp,
and which results are elementwise, and so keep their labels.
"""

import inspect
import itertools
import math
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._core.placement import enable_x64, inside_a_trace, is_traced, usual_modes
from jaxkde._core.row_function import RowFunction
from jaxkde._core.status import warn
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._inputs.arrays import Variable, real_array
from jaxkde._inputs.names import Variables, chosen_names, listed, matches
from jaxkde._inputs.run import UNNAMED, named_leaves
from jaxkde._inputs.variables import Derived, Inputs, scalar_names

DerivedOption: TypeAlias = Callable[[PyTree], Mapping[str, PyTree]] | None


# These may keep an array's shape, but move its elements.
_MOVES = ("rev", "sort", "cum", "gather", "transpose", "dot_general", "scan", "while", "pad")
_INDEXES = ("slice", "dynamic_slice", "gather")


class _Draw(dict[str, PyTree]):
    """One draw, in which the name that a table gives an element finds it."""

    def __init__(self, tree: PyTree, elements: Mapping[str, tuple[Array, int]]) -> None:
        super().__init__(tree)
        self._elements = elements

    def __missing__(self, key: str) -> Array:
        if len(found := matches(str(key), every := list(self._elements))) != 1:
            raise KeyError(f"derived asks for {key!r}, but the variables are: {listed(every, 20)}")
        leaf, place = self._elements[found[0]]
        # Reversed, the array has no labels, so this is not taken for indexing by number.
        return jnp.flip(jnp.ravel(leaf))[-1 - place]


def _by_name(
    function: Callable[[PyTree], PyTree], inputs: Inputs, leaves: list[Array]
) -> dict[str, Array]:
    """Call the user's function on one draw, and flatten its results."""
    draw = inputs.rebuild(leaves)
    try:  # A plain dict is a tree to JAX, so the function gets that unless it asks for more.
        found = function(draw)
    except KeyError:
        pairs = zip(inputs.variables, leaves, strict=True)
        elements = {name: (x, at) for own, x in pairs for at, name in enumerate(own.element_names)}
        is_jitted = isinstance(function, jax.stages.Wrapped)
        found = (inspect.unwrap(function) if is_jitted else function)(_Draw(draw, elements))
    if not isinstance(found, Mapping) or not found:
        raise TypeError(f"derived must return a dict of quantities, not {type(found).__name__}")
    flat = {
        f"{key}.{path}".removesuffix(f".{UNNAMED}"): leaf
        for key, tree in found.items()
        for path, leaf in named_leaves(tree).items()
    }
    # JAX would sort a plain dict, and the user's order is the one to report.
    return OrderedDict((name, jnp.asarray(leaf)) for name, leaf in flat.items())


def _may_guard(jaxpr: Foreign) -> bool:
    """Whether a trace chooses between real values, and so may never use an index that it makes."""
    return any(
        each.primitive.name == "cond"
        or (each.params.get("name") == "_where" and each.outvars[0].aval.dtype.kind == "f")
        for each in jaxpr.eqns
    )


class _Reading:
    """A walk through a trace, which follows the labels of arrays and checks constant indices."""

    def __init__(self) -> None:
        self.labelled: dict[int, Variable] = {}  # by the identity of a variable of the trace
        self.constants: dict[int, Callable[[], Numbers]] = {}  # evaluated only if they are indices
        self.counted_from_one: list[str] = []  # such arrays as were indexed by number

    def constant(self, var: Foreign) -> Callable[[], Numbers] | None:
        return (lambda: var.val) if hasattr(var, "val") else self.constants.get(id(var))

    def check_indices(self, equation: Foreign, jaxpr: Foreign) -> None:
        array, *indices = equation.invars
        own, options = self.labelled.get(id(array)), equation.params
        if own and own.coords and any(axis[:1] == ("1",) for axis in own.coords):
            self.counted_from_one.append(own.name)
        # A gather that clips or fills was asked to, unless `vmap` has made it of a slice.
        numbers, mode = options.get("dimension_numbers"), options.get("mode")
        is_strict = not numbers or mode == mode.PROMISE_IN_BOUNDS
        if not is_strict and (numbers.collapsed_slice_dims or _may_guard(jaxpr)):
            return
        starts: list[Foreign] = [
            (axis, self.constant(var), ...) for axis, var in enumerate(indices)
        ]
        if numbers:
            starts = [(a, starts[0][1], (..., i)) for i, a in enumerate(numbers.start_index_map)]
        for axis, value, part in starts:
            size, start = array.aval.shape[axis], np.asarray(value())[part] if value else 0
            if np.any((start < 0) | (start + options["slice_sizes"][axis] > size)):
                raise IndexError(
                    f"derived indexes {own.name if own else 'an array'} past the end of its {size} "
                    'elements. An array counts from 0; draw["a[1]"] is what the table calls a[1]'
                )

    def follow(self, sources: Sequence[Foreign], targets: Sequence[Foreign]) -> None:
        for source, target in zip(sources, targets, strict=True):
            self.labelled.pop(id(target), None)
            self.constants.pop(id(target), None)
            if constant := self.constant(source):
                self.constants[id(target)] = constant
            if id(source) in self.labelled:
                self.labelled[id(target)] = self.labelled[id(source)]

    def walk_loop(self, equation: Foreign) -> None:
        """Check the turns at which a loop's counter, or the whole numbers it takes, are extreme."""
        body, last = equation.params["jaxpr"], equation.params["length"] - 1
        if _may_guard(body.jaxpr):
            return
        steps = {
            id(each.invars[0]): each.invars[1].val
            for each in body.jaxpr.eqns
            if each.primitive.name == "add" and hasattr(each.invars[1], "val")
            if each.outvars[0] is body.jaxpr.outvars[0]
        }
        known = {}
        for source, var in zip(equation.invars, body.jaxpr.invars, strict=True):
            if (value := self.constant(source)) and jnp.issubdtype(var.aval.dtype, jnp.integer):
                if var.aval.ndim < source.aval.ndim:
                    known[id(var)] = np.asarray(value())[:: -1 if equation.params["reverse"] else 1]
                elif id(var) in steps:
                    known[id(var)] = np.asarray(value()) + steps[id(var)] * np.arange(last + 1)
        extremes = (
            np.argsort(each.reshape(last + 1, -1).sum(axis=1))[[0, -1]] for each in known.values()
        )
        for turn in {0, *itertools.chain(*extremes)}:
            self.follow(equation.invars, body.jaxpr.invars)
            for var in body.jaxpr.invars:
                self.constants.pop(id(var), None)
                if id(var) in known:
                    self.constants[id(var)] = partial(
                        np.asarray, known[id(var)][turn], var.aval.dtype
                    )
            self.walk(body)

    def walk(self, closed: Foreign) -> None:
        for var, value in zip(closed.jaxpr.constvars, closed.consts, strict=True):
            if not is_traced(value):
                self.constants[id(var)] = partial(np.asarray, value)
        for equation in closed.jaxpr.eqns:
            name, options, results = equation.primitive.name, equation.params, equation.outvars
            inner = options.get("jaxpr", options.get("call_jaxpr"))
            if name in _INDEXES:
                self.check_indices(equation, closed.jaxpr)
            if name == "scan" and options["length"]:
                self.walk_loop(equation)
            if name.startswith(_MOVES):
                continue
            for branch in options.get("branches", ()):
                self.follow(equation.invars[1:], branch.jaxpr.invars)
                self.walk(branch)
            if hasattr(inner, "consts"):
                self.follow(equation.invars, inner.jaxpr.invars)
                self.walk(inner)
                self.follow(inner.jaxpr.outvars, results)
            elif not equation.primitive.multiple_results:
                like = [self.labelled[id(v)] for v in equation.invars if id(v) in self.labelled]
                like = [own for own in like if own.shape == results[0].aval.shape]
                if len({own.coords for own in like}) == 1:
                    self.labelled[id(results[0])] = like[0]
                if all(known := list(map(self.constant, equation.invars))):
                    self.constants[id(results[0])] = partial(_evaluated, equation, known)


def _evaluated(equation: Foreign, arguments: Sequence[Foreign]) -> Array:
    with jax.ensure_compile_time_eval():
        return equation.primitive.bind(*(each() for each in arguments), **equation.params)


def _results_of(
    function: Callable[[list[Array]], dict[str, Array]], draws: Sequence[Variable]
) -> dict[str, Variable]:
    """The function's results, with no draws yet. Raise or warn if it indexes wrongly."""
    row = [np.zeros(own.shape, own.values.dtype) for own in draws]
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(row)
    reading = _Reading()
    for var, own in zip(closed.jaxpr.invars, draws, strict=True):
        if own.coords:
            reading.labelled[id(var)] = own
    reading.walk(closed)
    if names := reading.counted_from_one:
        warn(
            f"this run counts {names[0]} from 1, but derived indexes it by number, from 0; "
            f'draw["{names[0]}[1]"] is the element that the table calls so'
        )
    found = (reading.labelled.get(id(var)) for var in closed.jaxpr.outvars)
    return {
        name: Variable(name, np.empty(0), draws[0].lengths, x.shape, own.coords if own else None)
        for (name, x), own in zip(shapes.items(), found, strict=True)
    }


def _chosen(inputs: Inputs, made: Mapping[str, Variable], variables: Variables) -> list[str]:
    """The quantities that are wanted. If a key may be meant for another run, they all are."""
    if variables is None or not all(isinstance(key, str) for key in variables):
        return list(made)
    elements = {name: own.element_names for name, own in made.items()}
    every = [*scalar_names(inputs), *itertools.chain(*elements.values())]
    try:
        chosen = set(chosen_names(every, variables))
    except ValueError:
        return list(made)
    return [name for name, own in elements.items() if chosen.intersection(own)]


def _only(results: Mapping[str, Array], names: Sequence[str]) -> dict[str, Array]:
    return {name: results[name] for name in names}


def _rebuilder(inputs: Inputs, added: Sequence[str]) -> Callable[[list[PyTree]], PyTree]:
    """New quantities join a dict. Variables of any other structure become a dict by their names."""
    names = [variable.name for variable in inputs.variables]

    def rebuild(results: list[PyTree]) -> PyTree:
        tree = inputs.rebuild(results[: len(names)])
        is_dict = isinstance(inputs.rebuild(list(names)), dict)
        tree = tree if is_dict else dict(zip(names, results, strict=False))
        tree.update(zip(added, results[len(names) :], strict=True))
        return tree

    return rebuild


def with_derived(inputs: Inputs, function: DerivedOption, variables: Variables = None) -> Inputs:
    """The inputs, with a variable for each quantity that the function makes from a draw.

    One that `variables` does not choose has its name and shape, but is never computed.
    """
    if function is None:
        return inputs
    if not callable(function):
        raise TypeError(
            "derived must be a function of one draw, which returns a dict of quantities"
        )
    draws = inputs.variables
    if any(not np.array_equal(each.lengths, draws[0].lengths) for each in draws):
        raise ValueError("for derived, the variables must have the same chains and draws")

    by_name, layout = partial(_by_name, function, inputs), draws[0].values.shape[:2]
    rows = [each.values.reshape(layout[0] * layout[1], *each.shape) for each in draws]
    # A difference of two dates is lost in 32 bits, and some accelerators have no more.
    is_wide = any(each.dtype != jax.dtypes.canonicalize_dtype(each.dtype) for each in rows)
    with ExitStack() as modes:
        if is_wide and not (is_traced(rows) or inside_a_trace()):
            modes.enter_context(enable_x64(True))
            modes.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
            try:
                jax.eval_shape(by_name, [each[0] for each in rows])
            except TypeError:  # as from a loop whose carry is float32; any other fault comes again
                modes.close()
                jax.eval_shape(by_name, [each[0] for each in rows])
                warn("derived mixes its draws with 32-bit state, so it is computed in 32 bits")
        with usual_modes():
            made = _results_of(by_name, draws)
        wanted = _chosen(inputs, made, variables)
        found = RowFunction(lambda row: _only(by_name(row), wanted))(rows) if wanted else {}
    if taken := [name for own in draws for name in (own.name, *own.element_names) if name in made]:
        raise ValueError(f"derived returns {taken[0]!r}, which is the name of a variable already")

    added = []
    for name, own in made.items():
        size = *layout, math.prod(own.shape)
        x = real_array(found[name], name).reshape(size) if name in found else None
        added.append(replace(own, values=np.broadcast_to(np.nan, size) if x is None else x))
    return replace(
        inputs,
        variables=[*inputs.variables, *added],
        rebuild=_rebuilder(inputs, list(made)),
        derived=Derived(by_name, inputs),
    )
