"""Recognising the files that nested samplers write beside their posterior, but which are not it."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from jaxkde._inputs.files.sidecars import is_cluster
from jaxkde._inputs.files.source import ReadError


class _Companion(NamedTuple):
    """A kind of file that a nested sampler writes beside its posterior.

    `holds` describes its content for messages, and `alone` says what happens if it is given alone.
    """

    ending: str  # a regular expression for the end of its name
    main: str  # what replaces that ending in the name of the posterior's file
    holds: str
    alone: Literal["refused", "noted", "read"]


_UNWEIGHTED = "a nested sampler's dead or live points, which have no weights"
_COMPANIONS = (
    _Companion(r"_?(dead|phys_live)(-birth)?\.txt", ".txt", _UNWEIGHTED, "refused"),
    _Companion(
        r"(phys_)?live\.points|IS\.(points|ptprob|iterinfo)", ".txt", _UNWEIGHTED, "refused"
    ),
    _Companion(r"ev\.dat", ".txt", _UNWEIGHTED, "refused"),
    _Companion(
        r"summary\.txt|stats\.dat|resume\.dat", ".txt", "MultiNest's figures, not draws", "refused"
    ),
    _Companion(r"run\.txt", "weighted_post.txt", "UltraNest's progress, not draws", "refused"),
    _Companion(r"_untransformed\.txt", ".txt", "the draws in the unit cube", "noted"),
    _Companion(r"_prior\.txt", ".txt", "draws from the prior", "noted"),
    _Companion(r"equal_weighted_post\.txt", "weighted_post.txt", "a resample", "read"),
    _Companion(r"_equal_weights\.txt|post_equal_weights\.dat", ".txt", "a resample", "read"),
    _Companion(r"post_separate\.dat", ".txt", "the same draws, mode by mode", "read"),
)
# Ordinary files may have these endings too, so they count only beside one of the `_WITNESSES`.
_COMMON = re.compile(r"([^-_./\\]ev|stats|resume)\.dat$|(summary|run|_prior|_untransformed)\.txt$")
_WITNESSES = (
    ".paramnames",
    ".stats",
    "ev.dat",
    "phys_live.points",
    "post_equal_weights.dat",
    "weighted_post.txt",
)


def _companion(name: str) -> tuple[_Companion, str] | None:
    """Return a companion file's kind and the name of its posterior's file; None for other files."""
    for kind in _COMPANIONS:
        if found := re.search(f"(?:{kind.ending})$", name):
            root = name[: found.start()]
            witnessed = any(root + end != name and os.path.exists(root + end) for end in _WITNESSES)
            if witnessed or "weighted_post" in os.path.basename(name) or not _COMMON.search(name):
                return kind, root + kind.main
    return None


def refuse_companions(names: Sequence[str]) -> None:
    """Raise a `ReadError` if a file holds no posterior draws, or repeats another file's."""
    for name in names:
        if is_cluster(Path(name)) and len(names) > 1:
            raise ReadError(
                f"{name}: is one cluster of a PolyChord run; give ROOT.txt, one folder up"
            )
        if found := _companion(name):
            kind, main = found
            if kind.alone == "refused":
                raise ReadError(f"{name}: holds {kind.holds}; give the weighted file, {main}")
            if main in names:
                raise ReadError(
                    f"{name}: holds {kind.holds}, and repeats the draws of {main}; give only that"
                )


def caveats(path: Path) -> tuple[str, ...]:
    """Return a note if the file can be read, but is not the run's whole posterior."""
    if is_cluster(path):
        return ("holds one cluster alone; the whole posterior is in ROOT.txt, one folder up",)
    if (found := _companion(str(path))) and found[0].alone == "noted":
        return (f"holds {found[0].holds}; the posterior is in {found[1]}",)
    return ()
