"""What a corner plot draws: each run's densities, and the marks that go over them."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxkde._base import Foreign, JaxKDEWarning, fetch
from jaxkde._comparison import counted_like
from jaxkde._fitting import DensityOptions, Finding, check_names_in, inputs_of, own_options
from jaxkde._inputs import (
    Inputs,
    Variables,
    chosen_names,
    element_names,
    laid_out,
    listed,
    scalar_names,
)
from jaxkde._pairs import Pairs, fit_pairs
from jaxkde._results import Digest, make_digests
from jaxkde._tables import named_results
from jaxkde.plot._shown import auxiliary_among
from jaxkde.plot._style import LINES, run_color

_MOST_VARIABLES = 60


class ShownRun(NamedTuple):
    """One run of a corner plot: its densities, and the style in which they are drawn."""

    pairs: Pairs
    inputs: Inputs | None  # the draws, unless the run came as a `Pairs`
    digests: dict[str, Digest]
    color: Foreign
    line: str
    filled: bool


def estimated(
    runs: Sequence[Foreign], variables: Variables, options: DensityOptions
) -> tuple[list[str], list[tuple[Pairs, Inputs | None]], list[Finding]]:
    """Choose the scalars to show, and fit the pairs of each run that is given as draws.

    Returns:
        The scalars' names; each run's `Pairs` with its inputs, which are None if it came as a
        `Pairs`; and the flags to announce.
    """
    if any(named_results(run) for run in runs if not isinstance(run, Pairs)):
        raise TypeError("a corner plot needs draws, or the result of pairs")
    if options and all(isinstance(run, Pairs) for run in runs):
        raise TypeError(f"{', '.join(options)} can only be given with draws, not with a result")
    sources = [run if isinstance(run, Pairs) else inputs_of(run, options) for run in runs]
    if isinstance(first := sources[0], Inputs):
        sources = [counted_like(s, first) if isinstance(s, Inputs) else s for s in sources]
    by_run = [
        source.names if isinstance(source, Pairs) else scalar_names(source) for source in sources
    ]
    every = list(dict.fromkeys(name for names in by_run for name in names))
    shown, found, findings = chosen_names(every, variables), [], []
    check_names_in(options, every)
    if len(shown) > _MOST_VARIABLES and (dull := auxiliary_among(shown)):
        message = f"leaving out the auxiliary {listed([name for name in shown if name in dull])}"
        warnings.warn(message, JaxKDEWarning, stacklevel=3)
        shown = [name for name in shown if name not in dull]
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
        result, flags = fit_pairs(source, own, own_options(options, source))
        found.append((result, source))
        findings += flags
    return shown, found, findings


def divergent_draws(run: ShownRun, marks: Foreign) -> dict[str, np.ndarray]:
    """Return each scalar's values at the divergent draws, by name.

    `marks` is a mask `(chain, draw)`, or True for the divergences that the run recorded.
    """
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


def styled(
    found: Sequence[tuple[Pairs, Inputs | None]],
    shown: Sequence[str],
    prob: float,
    colors: Sequence[Foreign] | None,
    filled: bool | Sequence[bool] | None,
) -> list[ShownRun]:
    """Give each run its colour, line and fill, and digests whose intervals have mass `prob`."""
    count = len(found)
    colors = [run_color(number) for number in range(count)] if colors is None else colors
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
            {name: next(make_digests(pairs[name], prob)) for name in shown if name in pairs.names},
            colors[number],
            LINES[number % len(LINES)],
            fills[number],
        )
        for number, (pairs, inputs) in enumerate(found)
    ]
