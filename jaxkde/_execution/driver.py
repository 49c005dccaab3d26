"""Running a job, which is the list of steps that fits one variable.

Under a trace, each step is simply called in turn. For a plain call (one outside any trace), each
stage is traced from the shapes that the earlier ones gave, while those compile, and the driver
notes which arrays go where. From then on, a run of the job hands flat arrays from one program to
the next.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import jax
from jax import Array
from jax.tree_util import PyTreeDef

from jaxkde._base import Numbers, PyTree
from jaxkde._execution.context import Place, place_of_plain_call, usual_modes
from jaxkde._execution.programs import Kind, Program
from jaxkde._execution.staging import Fixed, Signature, kinds_of

Values = dict[str, PyTree]


class Step(NamedTuple):
    """One step of a job, which stands for `gives = function(*takes, **fixed)`.

    The function is a stage, or else it only puts its arguments in a tuple or a record. A string in
    `takes` names an earlier value or a field of one, as in "chains.support". Anything else is
    passed as it is.
    """

    gives: str
    function: Callable[..., PyTree]
    takes: tuple[object, ...]
    fixed: Fixed


Job = tuple[Step, ...]  # its result is what the last step gives


def step(gives: str, function: Callable[..., PyTree], *takes: object, **fixed: object) -> Step:
    """Make a `Step` that stores `function(*takes, **fixed)` under the name `gives`."""
    return Step(gives, function, takes, tuple(fixed.items()))


def _named(values: Values, path: str) -> PyTree:
    """Look up an earlier value, or a field of one, by a path such as "chains.support"."""
    name, *fields = path.split(".")
    return reduce(getattr, fields, values[name])


class Wiring(NamedTuple):
    """A job's compiled programs, and which arrays each one takes.

    Arrays are numbered: first the inputs, then the constants, and then each program's results.

    Attributes:
        constants: the arrays that the steps pass as they are.
        calls: each program in order, with the numbers of its arguments.
        results: the numbers of the leaves of the job's result.
        structure: the tree that those leaves make.
    """

    constants: list[Numbers]
    calls: list[tuple[Program, list[int]]]
    results: list[int]
    structure: PyTreeDef

    def run(self, inputs: Sequence[Numbers]) -> list[Array]:
        """Run the programs on the leaves of the job's inputs, and return its result's leaves."""
        arrays: list[PyTree] = [*inputs, *self.constants]
        with usual_modes():
            for program, taken in self.calls:
                arrays += jax.tree.leaves(program(*[arrays[number] for number in taken]))
        return [arrays[number] for number in self.results]


@lru_cache(maxsize=1024)
def wire(
    job: Job,
    structure: PyTreeDef,
    inputs: tuple[Kind, ...],
    place: Place,
    mapped: tuple[bool, ...] | None = None,
) -> Wiring:
    """Work out a job's `Wiring`, and start compiling each program that is not cached.

    Args:
        job: the steps.
        structure: the tree of the job's inputs.
        inputs: the shape and type of each of its leaves.
        place: the device and the JAX settings of the call.
        mapped: for each leaf, whether it has a leading axis of variables; None for one variable.
    """
    literals = [[None if isinstance(a, str) else a for a in each.takes] for each in job]
    constants, of_literals = jax.tree.flatten(literals)
    kinds = [*inputs, *(kinds_of(constants, place.device) or ())]
    shared = {n for n in range(len(kinds)) if n >= len(inputs) or not (mapped and mapped[n])}
    # Each array's number stands in for it as the steps are followed.
    values, calls = jax.tree.unflatten(structure, range(len(inputs))), []
    numbered = jax.tree.unflatten(of_literals, range(len(inputs), len(kinds)))
    for (gives, function, takes, fixed), own in zip(job, numbered, strict=True):
        arguments = [
            _named(values, name) if isinstance(name, str) else literal
            for name, literal in zip(takes, own, strict=True)
        ]
        if (stage := getattr(function, "stage", None)) is None:
            values[gives] = function(*arguments)
            continue
        taken, by_name = jax.tree.flatten(dict(zip(stage.names, arguments, strict=False)))
        axes = tuple(None if number in shared else 0 for number in taken) if mapped else None
        signature = Signature(by_name, fixed, tuple(kinds[number] for number in taken), axes)
        with usual_modes():
            program = stage.program(signature, place)
        calls.append((program, taken))
        values[gives] = program.structure.unflatten(
            range(len(kinds), len(kinds) + len(program.results))
        )
        kinds += program.results
    return Wiring(constants, calls, *jax.tree.flatten(values[job[-1].gives]))


def run_job(job: Job, inputs: Values) -> PyTree:
    """Run a job for one variable, whether its inputs are traced or not."""
    leaves, structure = jax.tree.flatten(inputs)
    place = place_of_plain_call()
    if place is not None and (kinds := kinds_of(leaves, place.device)) is not None:
        wiring = wire(job, structure, kinds, place)
        return wiring.structure.unflatten(wiring.run(leaves))
    values = dict(inputs)
    for gives, function, takes, fixed in job:
        arguments = (_named(values, a) if isinstance(a, str) else a for a in takes)
        values[gives] = function(*arguments, **dict(fixed))
    return values[job[-1].gives]
