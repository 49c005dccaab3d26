"""The types of the estimators' options, and matching their entries to a run's variables."""

from collections.abc import Mapping, Sequence
from typing import TypedDict, cast

from jax.typing import ArrayLike

from jaxkde._bandwidth import Optimizer
from jaxkde._inputs import (
    ChainAxis,
    DerivedOption,
    Inputs,
    Supports,
    Weights,
    elements_called,
    unstarred,
)
from jaxkde._model import GradientsOption


class Options(TypedDict, total=False):
    """The options that `kde` and `select_bandwidth` both take. `kde` documents each one."""

    bounds: Supports
    period: Supports
    weights: Weights | str | None
    log_weights: Weights | str | None
    independent: bool
    exact: bool
    strict: bool
    thin: int
    kernel: str
    optimizer: Optimizer | None
    chain_axis: ChainAxis
    draw_axis: int | None


class DensityOptions(Options, total=False):
    """All the options of `kde`: the shared ones, and those that only a curve needs."""

    bandwidth: str | ArrayLike
    transform: str | Mapping[str, str]
    gradients: GradientsOption
    derived: DerivedOption


def own_options(options: DensityOptions, inputs: Inputs) -> DensityOptions:
    """Drop from each per-variable option the entries that name no variable of this run."""
    known = [variable.name for variable in inputs.variables]

    def own(key: str) -> bool:
        return any(name == unstarred(key, known) or name.startswith(f"{key}.") for name in known)

    kept = {
        option: {key: entry for key, entry in value.items() if own(key)}
        if isinstance(value, Mapping)
        else value
        for option, value in options.items()
    }
    return cast(DensityOptions, kept)


def check_names_in(options: DensityOptions, every: Sequence[str]) -> None:
    """Raise an error if a per-variable option has a key that matches none of the names `every`."""
    for argument, value in options.items():
        for key in value if isinstance(value, Mapping) else ():
            elements_called(key, every, argument)
