"""Finding the files of draws that paths, patterns or a run's root refer to."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from jaxkde._inputs.files.companions import refuse_companions
from jaxkde._inputs.files.sidecars import LOG_PARAM, SIDECARS, beside
from jaxkde._inputs.files.source import PACKED_ENDING, ReadError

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
