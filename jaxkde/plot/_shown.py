"""Choosing the scalars that a figure has room for, and digesting each run's curves."""

import warnings
from collections.abc import Iterator, Sequence
from typing import cast

from jaxkde._base import JaxKDEWarning
from jaxkde._fitting import Task, run_task
from jaxkde._inputs import element_names, listed
from jaxkde._results import Density, Digest, make_digests
from jaxkde._tables import Gathered, digests_of

_MOST_CHAINS = 16
# NumPyro's reparameterisers sample a site whose name is the reported one's, with one of these.
_AUXILIARY_ENDINGS = ("_decentered", "_base", "_unwrapped", "_normal")


def auxiliary_among(names: Sequence[str]) -> set[str]:
    """The scalars that NumPyro samples only so as to compute others of these."""
    sites = {name.partition("[")[0] for name in names}
    auxiliary = {f"{site}{ending}" for site in sites for ending in _AUXILIARY_ENDINGS}
    auxiliary |= {site for site in sites if site.endswith("_shared_latent")}
    return {name for name in names if name.partition("[")[0] in auxiliary}


def within_room(gathered: Gathered, most: int) -> list[str]:
    """The chosen scalars, cut down to `most` with a warning. Those of least interest go first."""
    chosen = gathered.chosen
    if len(chosen) <= most:
        return chosen

    def is_constant(name: str) -> bool:
        return all(
            run[name].value_of(run[name].result.h) == 0 for run in gathered.runs if name in run
        )

    dull = auxiliary_among(gathered.every) | set(filter(is_constant, chosen))
    rest = [name for name in chosen if name not in dull] or chosen
    reasons = []
    if dropped := [name for name in chosen if name not in rest]:
        reasons.append(f"leaving out the auxiliary or constant {listed(dropped)}")
    if len(rest) > most:
        reasons.append(
            f"drawing the first {most} of {len(rest)} variables, without {listed(rest[most:])}"
        )
    warnings.warn(
        f"{'; '.join(reasons)}; see max_panels and variables", JaxKDEWarning, stacklevel=3
    )
    return rest[:most]


def digests_by_run(
    gathered: Gathered, shown: Sequence[str], hdi: float | None, band: float | None
) -> list[dict[str, Digest]]:
    """For each run, the digests of those of the shown scalars that it has."""
    runs = []
    for run in gathered.runs:
        own = {name: run[name] for name in shown if name in run}
        if lacking := [name for name in own if not isinstance(own[name].result, Density)]:
            raise TypeError(
                f"{lacking[0]} is a Selection, which has no curve; pass the result of kde"
            )
        digests = digests_of(own, *(0.9 if p is None else p for p in (hdi, band)))
        runs.append(dict(zip(own, cast(Iterator[Digest], digests), strict=True)))
    return runs


def single_chains(tasks: Sequence[Task], prob: float = 0.9) -> dict[str, list[Digest]]:
    """Fit the first `_MOST_CHAINS` chains one by one, and list each scalar's digests."""
    if not tasks:
        raise ValueError("chains=True needs the draws, since a Density does not keep them")
    found: dict[str, list[Digest]] = {}
    for task in tasks:
        variable = task.variable
        names = element_names(variable.name, variable.draws.shape, variable.coords)
        for chain in range(min(len(variable.draws.lengths), _MOST_CHAINS)):
            alone = cast(Density, run_task(task.of_chain(chain))[0])
            for name, digest in zip(names, make_digests(alone, prob), strict=True):
                found.setdefault(name, []).extend([digest] if digest.h > 0 else [])
    return found
