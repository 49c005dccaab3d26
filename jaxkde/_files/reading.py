"""`read`, which finds a sampler's files, works out their format, and joins them as one `Run`."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxkde._core.status import warn
from jaxkde._files.binary import is_binary, is_json, is_saved_result, read_bilby, read_binary
from jaxkde._files.chains import (
    doubts_about_chains,
    is_stan,
    read_coda,
    read_index,
    read_plain,
    read_stan,
    refuse_what_is_not_one_run,
)
from jaxkde._files.cosmology import (
    is_anesthetic,
    is_cosmology,
    is_cosmosis,
    read_anesthetic,
    read_cosmology,
    read_cosmosis,
)
from jaxkde._files.sidecars import (
    LOG_PARAM,
    SIDECARS,
    beside,
    caveats,
    refuse_companions,
    ultranest_names,
)
from jaxkde._files.source import PACKED_ENDING, ReadError, Source
from jaxkde._files.table import find_layout, read_table
from jaxkde._inputs.run import ByChain, Run, Suggestion, stack_chains, without_crossed_bounds
from jaxkde._inputs.weights import Weighting, unused_weights_note, weighted_by

PathLike = str | os.PathLike[str]

# What samplers leave beside their chains, which a pattern such as `run.*` picks up too.
_BYPRODUCTS = (
    ".yaml",
    ".covmat",
    ".checkpoint",
    ".progress",
    ".stats",
    ".resume",
    ".bestfit",
    ".locked",
    ".dill_pickle",
    ".minimum",
)


_SHORT_TEXT = 4096  # bytes


def _of_root(root: str) -> list[str]:
    """List the chain files of a run that is named by its root, as GetDist names runs.

    They are `root_1.txt`, `root.1.txt` and so on, or else `root.txt`.
    """
    prefix = os.path.basename(root)  # Cobaya's root may be a folder, and then it is empty
    stem = re.escape(prefix) + r"(?:\.|__?)" * bool(prefix)
    numbered = re.compile(rf"{stem}(\d+)\.txt{PACKED_ENDING}")
    found = (
        (numbered.fullmatch(os.path.basename(n)), n) for n in glob.glob(f"{glob.escape(root)}*")
    )
    chains = [name for _, name in sorted((int(match[1]), name) for match, name in found if match)]
    # PolyChord numbers the files of its clusters, which repeat the draws of the whole.
    whole = [f"{root}.txt"] if os.path.isfile(f"{root}.txt") else []
    return whole if whole and (not chains or os.path.exists(f"{root}.stats")) else chains


def _named_by(path: str) -> list[str]:
    """List the files that one path, pattern or root names, or else the path itself."""
    if os.path.isfile(path) or path == "-":
        return [path]
    if os.path.exists(path):  # a pipe, or a folder that shares its name with a run
        return (_of_root(path) if os.path.isdir(path) else []) or [path]
    return sorted(glob.glob(path)) or _of_root(path) or [path]


def _is_about_draws(name: str) -> bool:
    """Whether a file only describes a run, and holds no draws."""
    return name.endswith(SIDECARS + _BYPRODUCTS) or os.path.basename(name) == LOG_PARAM


def expand(paths: PathLike | Iterable[PathLike]) -> list[str]:
    """List the files that paths, patterns and roots name, except those that only describe a run."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    names = [name for path in given for name in _named_by(os.path.expanduser(path))]
    if len({Path(name).resolve() for name in names}) < len(names):
        raise ReadError("a file is given twice, which would count its draws twice")
    names = [name for name in names if not _is_about_draws(name)]
    refuse_companions(names)
    return names


def input_files(paths: Iterable[PathLike]) -> list[str]:
    """List the files of draws that these paths name, and the files of metadata beside them."""
    names = expand(paths)
    sidecars = (beside(Path(name), end) for name in names for end in (*SIDECARS, LOG_PARAM))
    return names + [str(path) for path in sidecars if path]


def _read_file(source: Source) -> Run:
    """Work out one file's format, and read it."""
    if is_binary(source):
        return read_binary(source)
    if is_json(source):
        return read_bilby(source)
    if is_cosmosis(source):
        return read_cosmosis(source)
    if is_anesthetic(source):
        return read_anesthetic(source)
    table = read_table(source, find_layout(source, ultranest_names(source.path)))
    if is_stan(table):
        run = read_stan(table)
        source.is_chain = True
    elif is_cosmology(table):
        run = read_cosmology(table)
    else:
        run = read_plain(table)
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
        Suggestion(f"{s.name}: {note}", note.option)
        if isinstance(note, Suggestion)
        else f"{s.name}: {note}"
        for s, run in zip(sources, runs, strict=True)
        for note in run.notes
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


def _but_for_weights(notes: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(note for note in notes if getattr(note, "option", None) != "weights")


def holds_draws(path: PathLike) -> bool:
    """Whether a file exists and may hold draws, even damaged ones, and so must not be replaced.

    Only a saved result, or a short text with hardly any numbers, is known to hold none.
    """
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        start = file.read(_SHORT_TEXT + 1)
    if start.startswith(b"PK"):
        return not is_saved_result(path)
    return len(start) > _SHORT_TEXT or b"\0" in start or len(re.findall(rb"\d+", start)) > 3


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
    found = [(s, None if is_binary(s) or is_json(s) else read_index(s)) for s in sources]
    indexes = [(source, index) for source, index in found if index]
    sources = [source for source, index in found if not index]
    run = _merged(sources, read_coda(indexes, sources) if indexes else [*map(_read_file, sources)])
    if not any(source.is_chain for source in sources) and _but_for_weights(run.notes) == run.notes:
        run = replace(run, notes=run.notes + doubts_about_chains(run))
    if weighting.given is not None:
        run = weighted_by(replace(run, notes=_but_for_weights(run.notes)), weighting)
    elif run.weights is None:
        run = replace(run, notes=run.notes + unused_weights_note(run))
    run = without_crossed_bounds(run)
    warn(*run.notes)
    return run
