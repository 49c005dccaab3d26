"""`read`, which reads a sampler's output of any known format as one `Run`."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from jaxkde._base import JaxKDEWarning
from jaxkde._inputs.files import binary, coda, cosmology, plain, stan
from jaxkde._inputs.files.anesthetic import is_anesthetic, read_anesthetic
from jaxkde._inputs.files.bilby import is_json, read_bilby
from jaxkde._inputs.files.checks import (
    UNWEIGHTED_NOTE,
    doubts_about_chains,
    refuse_what_is_not_one_run,
)
from jaxkde._inputs.files.companions import caveats
from jaxkde._inputs.files.cosmosis import is_cosmosis, read_cosmosis
from jaxkde._inputs.files.layout import find_layout
from jaxkde._inputs.files.paths import PathLike, expand
from jaxkde._inputs.files.sidecars import ultranest_names
from jaxkde._inputs.files.source import ReadError, Source
from jaxkde._inputs.files.table import read_table
from jaxkde._inputs.run import ByChain, Run, stack_chains, without_crossed_bounds
from jaxkde._inputs.weights import Weighting, unused_weights_note, weighted_by


def _read_file(source: Source) -> Run:
    """Work out one file's format, and read it."""
    if binary.is_binary(source):
        return binary.read_binary(source)
    if is_json(source):
        return read_bilby(source)
    if is_cosmosis(source):
        return read_cosmosis(source)
    if is_anesthetic(source):
        return read_anesthetic(source)
    table = read_table(source, find_layout(source, ultranest_names(source.path)))
    if stan.is_stan(table):
        run = stan.read_stan(table)
        source.is_chain = True
    elif cosmology.is_cosmology(table):
        run = cosmology.read_cosmology(table)
    else:
        run = plain.read_plain(table)
    return replace(run, notes=(*table.notes, *run.notes, *caveats(source.path)))


def _merged(sources: Sequence[Source], runs: Sequence[Run]) -> Run:
    """Join the chains of every file into one run, after checking that they belong together."""
    first = runs[0]
    for source, run in zip(sources[1:], runs[1:], strict=True):
        ours, theirs = ({(k, v[0].shape[1:]) for k, v in r.items()} for r in (first, run))
        odd = sorted({name for name, _ in ours ^ theirs})
        if odd:
            raise source.error(
                f"its variables differ from {sources[0].name}'s: {', '.join(odd[:6])}"
            )
        kinds = [(r.weights is None, r.independent, r.bounds, r.period) for r in (first, run)]
        if kinds[0] != kinds[1] or any(first.coords.get(k, v) != v for k, v in run.coords.items()):
            raise source.error(
                f"its method, weights, ranges or labels differ from {sources[0].name}'s"
            )
    notes = [
        f"{s.name}: {note}" for s, run in zip(sources, runs, strict=True) for note in run.notes
    ]
    if len(runs) == 1:
        return replace(first, notes=tuple(notes))
    if not all(source.is_chain for source in sources):
        refuse_what_is_not_one_run(sources, runs)

    def joined(parts: list[ByChain | None]) -> ByChain | None:
        known = [part for part in parts if part is not None]
        return (
            stack_chains([np.asarray(chain) for part in known for chain in part])
            if len(known) == len(parts)
            else None
        )

    stats = {
        name: joined([run._sampler_stats.get(name) for run in runs])
        for name in first._sampler_stats
    }
    return replace(
        first,
        draws={
            name: stack_chains([np.asarray(chain) for run in runs for chain in run[name]])
            for name in first
        },
        weights=joined([run.weights for run in runs]),
        divergent=joined([run.divergent for run in runs]),
        logdensity=joined([run.logdensity for run in runs]),
        burn_removed=all(run.burn_removed for run in runs),
        _sampler_stats={name: chains for name, chains in stats.items() if chains is not None},
        notes=tuple(notes),
    )


def read(
    paths: PathLike | Iterable[PathLike],
    *,
    weights: str | None = None,
    log_weights: str | None = None,
) -> Run:
    """Read a sampler's output, working out its format.

    Args:
        paths: a file, a pattern such as `"output_*.csv"`, a GetDist run's root, `"-"` for standard
            input, or several of these. Their chains make up one run. The formats are Stan CSV,
            ArviZ netCDF or zarr, CODA, GetDist, Cobaya, CosmoMC, MontePython, MultiNest, PolyChord,
            CosmoSIS, UltraNest, bilby, anesthetic, emcee's HDF5, Turing, BEAST, MrBayes, RevBayes,
            `.npy`, `.npz`, Parquet and plain tables.
        weights: the name of a column that holds the rows' weights.
        log_weights: the name of one that holds their logarithms.

    Returns:
        A `Run`, which `kde` takes with its weights and bounds. Only warm-up that a file marks is
        dropped. Anything else left out is in its `notes`, and in a `JaxKDEWarning`.

    Raises:
        ValueError: naming the file, the line and the cause, if it cannot be read for certain.

    >>> np.savetxt("draws.csv", np.ones((5, 2)), delimiter=",", header="x,w", comments="")
    >>> jaxkde.read("draws.csv", weights="w")
    Run(1 chains, 5 draws, weighted: x)
    """
    weighting = Weighting.of(weights, log_weights)
    if weighting.given is not None and weighting.column is None:
        raise TypeError("read takes the name of a column of weights; give an array of them to kde")
    sources = [Source(name) for name in expand(paths)]
    if not sources:
        raise ReadError("no file of draws was given")
    found = [
        (s, None if binary.is_binary(s) or is_json(s) else coda.read_index(s)) for s in sources
    ]
    indexes = [(source, index) for source, index in found if index]
    sources = [source for source, index in found if not index]
    if indexes:
        runs = coda.read_coda(indexes, sources)
    else:
        runs = [_read_file(source) for source in sources]
    run = _merged(sources, runs)
    if not any(source.is_chain for source in sources) and UNWEIGHTED_NOTE not in str(run.notes):
        run = replace(run, notes=run.notes + doubts_about_chains(run))
    if weighting.given is not None:
        run = weighted_by(
            replace(run, notes=tuple(n for n in run.notes if UNWEIGHTED_NOTE not in n)), weighting
        )
    elif run.weights is None:
        run = replace(run, notes=run.notes + unused_weights_note(run))
    run = without_crossed_bounds(run)
    if run.notes:
        warnings.warn("\n".join(run.notes), JaxKDEWarning, stacklevel=2)
    return run
