"""Reading the files beside a chain, which give its names, labels, limits, periods and sampler.

Nothing here is executed. YAML goes through a safe loader, and `log.param` is only parsed.
"""

import ast
import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jaxkde._core.system import require
from jaxkde._core.types import Foreign
from jaxkde._files.source import PACKED_ENDING, ReadError, Source
from jaxkde._files.table import is_comment, number
from jaxkde._inputs.run import temperature_note

SIDECARS = (
    ".paramnames",
    ".ranges",
    ".properties.ini",
    ".updated.yaml",
    ".input.yaml",
    "__full.yaml",
)
LOG_PARAM = "log.param"
_NESTED_SAMPLERS = (
    "nested",
    "uncorrelated",
    "polychord",
    "multinest",
    "nautilus",
    "ultranest",
    "dynesty",
)
_PARAMETER = re.compile(r"""\s*data\.parameters\[['"](.+?)['"]\]\s*=\s*(\[.*?\])""")
_MOST_YAML = 2**22  # characters
# What may follow a run's root in the name of a chain file.
_ENDINGS = r"[._]\d+|_+\d+|_equal_weights|post_equal_weights\.dat|post_separate\.dat"

Range = tuple[str, object, object, bool]  # a name, its two ends, and whether it is periodic


@dataclass
class Metadata:
    """What the files beside a chain say about it. Each reader adds what it finds."""

    ranges: dict[str, Range] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    # The columns' names in order, as `log.param` gives them.
    order: list[str] = field(default_factory=list)
    derived: set[str] = field(default_factory=set)
    temperature: object = None
    independent: bool = False
    burn_removed: bool = False
    notes: list[str] = field(default_factory=list)


def is_cluster(path: Path) -> bool:
    """Whether a file holds one cluster of a PolyChord run."""
    return path.resolve().parent.name == "clusters" and bool(re.search(r"_\d+\.txt", path.name))


def ultranest_names(path: Path) -> list[str]:
    """Read the parameter names from an UltraNest run's `info/results.json`, if there is one.

    The header of its table joins names by spaces, and so cannot show a name that holds one.
    """
    results = path.resolve().parent.parent / "info" / "results.json"
    if "weighted_post" not in path.name or not results.is_file():
        return []
    with (
        suppress(ValueError, KeyError, TypeError, RecursionError),
        Source(str(results)).opened() as file,
    ):
        return list(map(str, json.load(file)["paramnames"]))
    return []


def beside(path: Path, suffix: str) -> Path | None:
    """Find the file with this suffix that belongs to a chain file, or return None."""
    if suffix == LOG_PARAM:
        candidates = [path.parent / LOG_PARAM] if re.search(r"__\d+\.txt", path.name) else []
    else:
        stem = re.sub(rf"(\.txt)?{PACKED_ENDING}$", "", path.name, count=1, flags=re.IGNORECASE)
        roots = [stem, *(re.sub(f"({ending})$", "", stem) for ending in _ENDINGS.split("|"))]
        # Cobaya's files have no root if its output is a folder. PolyChord's clusters lie in a
        # folder of their own, below the files that describe them.
        names = [root + suffix for root in roots] + [suffix.lstrip("._")] * stem.isdigit()
        folders = [path.parent, *(path.resolve().parents[1:2] if is_cluster(path) else ())]
        candidates = [folder / name for folder in folders for name in names]
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _entries(source: Source) -> list[tuple[int, str]]:
    lines = ((n, line) for n, line in source.lines() if line.strip() and not is_comment(line))
    return [(n, line.strip()) for n, line in lines]


def read_paramnames(path: Path) -> list[tuple[str, str]]:
    """Read a `.paramnames` file as `(name, label)` pairs, without the stars of derived names."""
    entries = ([*line.split(None, 1), ""] for _, line in _entries(Source(str(path))))
    # GetDist lets "!" stand for a backslash, and starts a comment with "#".
    return [
        (name.rstrip("*"), label.partition("#")[0].strip().replace("!", "\\"))
        for name, label, *_ in entries
    ]


def _read_stars(source: Source, found: Metadata) -> None:
    """Note the names that a `.paramnames` file marks as derived, with a star."""
    names = (text.split()[0] for _, text in _entries(source))
    found.derived.update(name.rstrip("*") for name in names if name.endswith("*"))


def _read_ranges(source: Source, found: Metadata) -> None:
    """Read GetDist's `.ranges`, whose lines are `name low high` and perhaps a mark of a period."""
    for line, text in _entries(source):
        name, *words = text.split()
        if len(words) < 2:
            found.notes.append(
                f"skipped line {line} of {source.path.name}, which has no two limits"
            )
            continue
        low, high = (
            infinity if word.lower() in ("n", "none") else number(word)
            for word, infinity in zip(words, (-np.inf, np.inf), strict=False)
        )
        if low is None or high is None or not low <= high:
            raise source.error("expected `name low high`, with low below high", line)
        periodic = [word.lower() for word in words[2:3]] in (["t"], ["true"], ["periodic"])
        found.ranges[name.rstrip("*")] = (name.rstrip("*"), low, high, periodic)


def _read_properties(source: Source, found: Metadata) -> None:
    pairs = (text.partition("=") for _, text in _entries(source))
    settings = {key.strip().lower(): value.strip().lower() for key, _, value in pairs}
    found.independent |= settings.get("sampler") in _NESTED_SAMPLERS
    found.burn_removed |= settings.get("burn_removed") in ("t", "true")
    if settings.get("temperature"):
        found.temperature = number(settings["temperature"])


def _read_log_param(source: Source, found: Metadata) -> None:
    """Read the parameters' order and limits from MontePython's `log.param`.

    Its lines are like `data.parameters['h'] = [mean, low, high, step, scale, 'cosmo']`.
    """
    derived: dict[str, list[str]] = {"derived": [], "derived_lkl": []}  # in the columns' order
    for line, text in _entries(source):
        if not (match := _PARAMETER.match(text)):
            continue
        try:
            _, low, high, step, scale, role, *_ = ast.literal_eval(match[2])
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            found.notes.append(
                f"skipped line {line} of {LOG_PARAM}, which is not a list of plain values"
            )
            continue
        name, sampled = match[1], str(role) not in derived
        if sampled and step:
            found.order.append(name)
            # MontePython writes the integer -1 for no limit. It does not enforce the limits of
            # derived parameters, so those are not used.
            ends = (None if isinstance(end, int) and end == -1 else end for end in (low, high))
            found.ranges[name] = (name, next(ends), next(ends), False)
        if not sampled:
            derived[role].append(name)
        if scale != 1 and (step or not sampled):
            found.notes.append(f"{name} and its limits are in units of {scale}, as in the chain")
    found.order += [name for names in derived.values() for name in names]
    found.derived.update(*derived.values())


def _mapping(node: object) -> dict[str, Foreign]:
    return node if isinstance(node, dict) else {}


def _real(value: object) -> float | None:
    """Convert a YAML value to a number, or None.

    Text is parsed too, since YAML 1.1 takes 1e-3 for it.
    """
    return number(str(value)) if isinstance(value, int | float | str) else None


def _cobaya_range(name: str, parameter: dict[str, Foreign]) -> Range:
    """Return the `(name, low, high, periodic)` of one parameter in Cobaya's YAML."""
    prior = parameter.get("prior", parameter)  # a derived parameter holds its limits itself
    prior = (
        dict(zip(("min", "max"), prior, strict=False))
        if isinstance(prior, list)
        else _mapping(prior)
    )
    periodic = bool(parameter.get("periodic") or prior.get("periodic"))
    low, high = _real(prior.get("min")), _real(prior.get("max"))
    # A prior with only one end takes the other from SciPy's standard interval, (0, 1).
    if prior is not parameter and (low is None) != (high is None):
        low, high = 0 if low is None else low, 1 if high is None else high
    if low is None and high is None and prior is not parameter:
        from scipy import stats  # slow to import; Cobaya's priors are its distributions

        law = getattr(stats, str(prior.get("dist", "uniform")), None)
        arguments = {
            key: _real(value) for key, value in prior.items() if key not in ("dist", "periodic")
        }
        if isinstance(law, stats.rv_continuous) and arguments:
            with suppress(TypeError):
                low, high = law.support(**arguments)
    return name, low, high, periodic


def _load_yaml(source: Source) -> dict[str, Foreign]:
    yaml = require("yaml", "files")
    loader: Foreign = type("Loader", (yaml.SafeLoader,), {})
    # Cobaya also writes tagged Python objects, which are loaded as None.
    loader.add_multi_constructor("", lambda *_: None)
    if source.size > _MOST_YAML:
        raise source.error(f"is over the limit of {_MOST_YAML:,} bytes for YAML")
    try:
        return _mapping(yaml.load("\n".join(line for _, line in source.lines()), loader))
    except (yaml.YAMLError, RecursionError) as error:
        raise source.error(f"is not valid YAML: {' '.join(str(error).split())[:200]}") from None


def _read_cobaya(source: Source, found: Metadata) -> None:
    """Read the limits, labels, sampler and burn-in from Cobaya's updated YAML."""
    try:
        info = _load_yaml(source)
    except ImportError as error:
        found.notes.append(f"the limits in {source.path.name} are not used: {error}")
        return
    post = _mapping(info.get("post"))
    added = _mapping(_mapping(post.get("add")).get("params"))
    for name, parameter in [*_mapping(info.get("params")).items(), *added.items()]:
        parameter = {"prior": parameter} if isinstance(parameter, list) else _mapping(parameter)
        if {"prior", "min", "max"} & parameter.keys():
            found.ranges[str(name)] = _cobaya_range(str(name), parameter)
        if "prior" not in parameter:
            found.derived.add(str(name))
        if isinstance(parameter.get("latex"), str):
            found.labels[str(name)] = parameter["latex"]
    for name, options in _mapping(info.get("sampler")).items():
        kinds = str(name).lower().rpartition(".")[2], _mapping(options).get("sampler_type")
        found.independent |= any(kind in _NESTED_SAMPLERS for kind in kinds)
        if not post and ".post." not in source.path.name:  # post-processing cools a chain
            found.temperature = _real(_mapping(options).get("temperature"))
    found.burn_removed |= bool(post.get("skip"))


def _read_cobaya_input(source: Source, found: Metadata) -> None:
    """Read from a post-processed run's input YAML whether burn-in was skipped.

    Since Cobaya 3.6, no other file says so.
    """
    if ".post." in source.path.name:
        # Reading the updated YAML has already left a note if PyYAML is missing.
        with suppress(ImportError):
            found.burn_removed |= bool(_mapping(_load_yaml(source).get("post")).get("skip"))


def read_metadata(chain: Path) -> Metadata:
    """Read all the files beside a chain. Where they differ, `.ranges` has the last word."""
    found = Metadata()
    readers = {
        LOG_PARAM: _read_log_param,
        "__full.yaml": _read_cobaya,
        ".updated.yaml": _read_cobaya,
        ".input.yaml": _read_cobaya_input,
        ".properties.ini": _read_properties,
        ".paramnames": _read_stars,
        ".ranges": _read_ranges,
    }
    for suffix, reader in readers.items():
        if path := beside(chain, suffix):
            reader(Source(str(path)), found)
    found.notes += temperature_note(found.temperature)
    return found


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
