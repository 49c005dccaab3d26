"""What a corner plot draws: each run's densities, and the marks that go over them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxkde._base import Foreign, fetch
from jaxkde._fitting import (
    DensityOptions,
    Finding,
    Variables,
    chosen_names,
    fit_pairs,
    inputs_of,
    scalar_names,
)
from jaxkde._inputs import Inputs, element_names, elements_called, laid_out, unstarred
from jaxkde._output import named_results, numpyro_density
from jaxkde._results import Density2D, Pairs, Readout, read_out
from jaxkde.plot._contours import COLORS, LINES

_MOST_VARIABLES = 60


class ShownRun(NamedTuple):
    pairs: Pairs
    inputs: Inputs | None  # the draws, unless the run came as a `Pairs`
    readouts: dict[str, Readout]
    color: Foreign
    line: str
    filled: bool


def _own_options(options: DensityOptions, inputs: Inputs) -> DensityOptions:
    """The options without the entries for variables that only other runs have."""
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


def estimated(
    runs: Sequence[Foreign], variables: Variables, options: DensityOptions
) -> tuple[list[str], list[tuple[Pairs, Inputs | None]], list[Finding]]:
    """The scalars to show, each run's densities for those that it has, and their flags."""
    if any(
        isinstance(run, Density2D) or named_results(run)
        for run in runs
        if not isinstance(run, Pairs)
    ):
        raise TypeError("a corner plot needs draws, or the result of pairs")
    if options and all(isinstance(run, Pairs) for run in runs):
        raise TypeError(f"{', '.join(options)} can only be given with draws, not with a result")
    sources = [run if isinstance(run, Pairs) else inputs_of(run, options) for run in runs]
    by_run = [
        source.names if isinstance(source, Pairs) else scalar_names(source) for source in sources
    ]
    every = list(dict.fromkeys(name for names in by_run for name in names))
    shown, found, findings = chosen_names(every, variables), [], []
    for value in options.values():
        for key in value if isinstance(value, Mapping) else ():
            elements_called(key, every, "an option")
    if len(shown) > _MOST_VARIABLES:
        raise ValueError(
            f"{len(shown)} scalars are too many for one figure; choose some with variables="
        )
    for number, (source, names) in enumerate(zip(sources, by_run, strict=True), 1):
        if not (own := [name for name in shown if name in names]):
            raise ValueError(f"run {number} has none of the variables to show")
        if isinstance(source, Pairs):
            found.append((source, cast(Inputs | None, None)))
            continue
        result, flags = fit_pairs(source, own, _own_options(options, source))
        found.append((result, source))
        findings += flags
    return shown, found, findings


def by_element(
    given: Foreign, shown: Sequence[str], every: Sequence[str], argument: str
) -> dict[str, Foreign]:
    """An option for each scalar, from a list in the figure's order or a dict by name.

    In a dict, an array's name takes a value for each of its elements, or one for all.
    """
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if isinstance(given, str) or len(given) != len(shown):
            raise ValueError(f"{argument} must be a dict by name, or a list of {len(shown)}")
        return {name: value for name, value in zip(shown, given, strict=True) if value is not None}
    found: dict[str, Foreign] = {}
    for key, value in given.items():
        elements = elements_called(key, every, argument)
        listed = isinstance(value, list | np.ndarray | Array) and np.size(value) == len(elements)
        found |= dict(
            zip(
                elements,
                np.ravel(value).tolist() if listed else [value] * len(elements),
                strict=True,
            )
        )
    return {name: value for name, value in found.items() if value is not None}


def divergent_draws(run: ShownRun, marks: Foreign) -> dict[str, np.ndarray]:
    """Each scalar's values at the marked draws. `marks` is a mask, or True for the run's own."""
    if marks is True:
        marks = None if run.inputs is None else run.inputs.run.divergent
    if run.inputs is None or marks is None:
        raise ValueError(
            "divergences=True needs a NumPyro, ArviZ or Stan run that recorded them; "
            "otherwise pass the draws with a mask (chain, draw)"
        )
    found: dict[str, Foreign] = {}
    for variable in run.inputs.variables:
        mask = laid_out(marks, variable.draws, "divergences", 0) > 0
        names = element_names(variable.name, variable.draws.shape, variable.coords)
        found |= dict(zip(names, fetch(variable.draws.values)[np.asarray(mask)].T, strict=True))
    return found


def prior_heights(prior: Foreign, x: np.ndarray) -> np.ndarray:
    """The density of a `Density`, of a SciPy or NumPyro distribution, or of a function."""
    if hasattr(prior, "log_prob"):
        return np.asarray(numpyro_density(prior, x), float)
    return np.asarray(prior.pdf(x) if hasattr(prior, "pdf") else prior(x), float)


def styled(
    found: Sequence[tuple[Pairs, Inputs | None]],
    shown: Sequence[str],
    prob: float,
    colors: Sequence[Foreign] | None,
    filled: bool | Sequence[bool] | None,
) -> list[ShownRun]:
    count = len(found)
    colors = [COLORS[number % len(COLORS)] for number in range(count)] if colors is None else colors
    fills = [number < 2 for number in range(count)] if filled is None else filled
    fills = [fills] * count if isinstance(fills, bool) else fills
    if isinstance(colors, str) or len(colors) != count or len(fills) != count:
        raise ValueError(
            f"colors and filled must each be a list with an entry for each of the {count} runs"
        )
    return [
        ShownRun(
            pairs,
            inputs,
            {name: next(read_out(pairs[name], prob)) for name in shown if name in pairs.names},
            colors[number],
            LINES[number % len(LINES)],
            fills[number],
        )
        for number, (pairs, inputs) in enumerate(found)
    ]
