"""What each scalar is called, and the one matcher that finds scalars by a user's key.

An element is its variable and its position. Its name is made here, unlike any other, for showing
and for looking up.
"""

import itertools
import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jax import Array

from jaxkde._core.status import printable
from jaxkde._core.types import Foreign

Coords: TypeAlias = tuple[tuple[str, ...], ...]
# Names of variables or of their elements, or positions among all the elements.
Variables: TypeAlias = Sequence[str | int] | str | None

MOST_NAMES = 6  # A message lists at most this many names.
_TIME = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d(?::\d\d){0,2}(?:\.\d+)?)(?![\d:])")
_INDEX = re.compile(r"\[(.*?)\]|\.(\d+)(?=[.:]|$)")


class Starred(str):
    """A name from a file whose stars mark derived variables. There, `b*` is `b` and no pattern."""

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def unstarred(name: str, known: Container[str]) -> str:
    """Remove the star with which GetDist marks a derived variable, unless the name is `known`."""
    return name if name in known or not isinstance(name, str) else name.removesuffix("*")


def with_short_dates(label: str) -> str:
    """Drop a time's needless zeros, so that equal dates read alike whatever their unit."""

    def short(found: re.Match[str]) -> str:
        time = found[2] + "00:00:00.0"[len(found[2]) :]
        time = time.rstrip("0").removesuffix(".").removesuffix(":00")
        return found[1] if time == "00:00" else f"{found[1]}T{time}"

    return _TIME.sub(short, label)


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Tell repeated names apart: a second `Lake` becomes `Lake#2`, as does one that is `taken`."""
    names, used, found = list(names), set(taken), []
    given, counts = set(names), Counter[str]()
    for name in names:
        own = name
        while own in used or (own != name and own in given):
            counts[name] += 1
            own = f"{name}#{counts[name] + 1}"
        used.add(own)
        found.append(own)
    return found


def element_names(name: str, shape: tuple[int, ...], coords: Coords | None) -> list[str]:
    """Name an array's elements in row-major order, like `theta[Choate]` or `Z[0,2]`."""
    if not shape:
        return [name]
    axes = [
        distinct(with_short_dates(str(label)) for label in axis)
        for axis in coords or map(range, shape)
    ]
    return [f"{name}[{index}]" for index in distinct(map(",".join, itertools.product(*axes)))]


def told_apart(variables: Sequence[tuple[str, tuple[int, ...], Coords | None]]) -> list[str]:
    """The names of `(name, shape, coords)`, changed where one is another's, or an element's."""
    names = [name for name, _, _ in variables]
    stems = {name.partition("[")[0] for name in names if "[" in name}
    arrays = (each for each in variables if each[1] and each[0].partition("[")[0] in stems)
    return distinct(names, (name for each in arrays for name in element_names(*each)))


def _spellings(name: str) -> set[tuple[str, ...]]:
    """What the ways to write one name share: `Z[1, 2]`, `Z[1,2]` and Stan's `Z.1.2` are alike.

    Stan puts an index before a tuple's slot or a complex number's part, as in `z.1.real`.
    """
    plain = re.sub(r",\s+", ",", with_short_dates(printable(name)))
    indices = ",".join(a or b for a, b in _INDEX.findall(plain))
    return {(re.sub(r"[\[,]", ".", plain).replace("]", ""),), (_INDEX.sub("", plain), indices)}


def matches(key: str | int, every: Sequence[str]) -> list[str]:
    """The scalars that a key stands for, if any. The first of these readings that fits is taken.

    It is a position; a scalar's name; an array's; another spelling of a scalar's; that of a branch
    of a tree, or of a tuple; or a pattern, in which `*` matches any letters.
    """
    if not isinstance(key, str):
        return [every[key]]

    def readings() -> Iterator[Iterable[str]]:
        yield (name for name in every if name == key)
        yield (name for name in every if name.startswith(f"{key}[") and name.endswith("]"))
        yield (name for name in every if printable(name) == key)
        spelt = _spellings(key)
        yield (name for name in every if spelt & _spellings(name))
        yield (name for name in every if name.startswith((f"{key}.", f"{key}:")))
        yield (name for name in every if isinstance(name, Starred) and key == f"{name}*")
        parts = map(re.escape, printable(key).replace(", ", ",").split("*"))
        pattern = re.compile(".*".join(parts) + r"([\[.].*)?")
        yield (name for name in every if pattern.fullmatch(printable(name).replace(", ", ",")))

    return next(filter(None, map(list, readings())), [])


def elements_called(key: str | int, every: Sequence[str], argument: str) -> list[str]:
    """The scalars that a key stands for. If there are none, the error names the `argument`."""
    if not (found := matches(key, every)):
        raise ValueError(f"{argument} names {key!r}, but the variables are: {listed(every, 20)}")
    return found


def chosen_names(
    every: Sequence[str], variables: Variables, argument: str = "variables"
) -> list[str]:
    """The scalar names that `variables` selects from `every`, each once; all of them for None.

    "~name" leaves a variable out: of all, if none is named to be kept. `argument` is the option's
    name, for errors.
    """
    if variables is None:
        return list(every)
    keys = [variables] if isinstance(variables, str) else list(variables)
    kept, left_out = [], set()
    for key in keys:
        if isinstance(key, str) and key.startswith("~") and not matches(key, every):
            left_out.update(elements_called(key[1:], every, argument))
        else:
            kept += elements_called(key, every, argument)
    names = [n for n in dict.fromkeys(kept or (every if keys else ())) if n not in left_out]
    if not names:
        raise ValueError(f"{argument} leaves nothing" if keys else f"{argument} is empty")
    return names


def by_key(
    option: Mapping[str, Foreign], every: Sequence[str], argument: str
) -> list[tuple[list[str], Foreign]]:
    """Each entry's scalars and its value. Narrower keys come later, so that they prevail."""
    keys = sorted(option, key=lambda key: "*" not in str(key))
    found = [(elements_called(key, every, argument), option[key]) for key in keys]
    return sorted(found, key=lambda entry: -len(entry[0]))


def looks_like_latex(label: str) -> bool:
    """Test whether a label has a dollar sign, a backslash, or a subscript or power in braces."""
    return re.search(r"[$\\]|[_^]\{", label) is not None


def _indexed(label: str, elements: Sequence[str]) -> list[str | None]:
    """One label for several scalars, each with its index; or None if that would become markup."""
    is_latex = looks_like_latex(label)
    label = f"${label}$" if is_latex and "$" not in label else label
    indices = [name.partition("[")[2][:-1] or name for name in elements]
    indices = indices if len(set(indices)) == len(indices) else list(elements)
    return [
        None
        if looks_like_latex(index) or (is_latex and re.search(r"[^a-zA-Z0-9 ,.:-]", index))
        else f"{label}[{index}]"
        for index in indices
    ]


def by_element(
    given: Foreign, shown: Sequence[str], every: Sequence[str], argument: str
) -> dict[str, Foreign]:
    """Spread an option, such as `labels` or `truths`, into a dict with an entry for each scalar.

    Args:
        given: a list in the order of `shown`, or a dict by name. In a dict, an array's name takes a
            value for each of its elements, or one for all. None gives no entry.
        shown: the scalars in the table or figure. If there is one, a bare value will do.
        every: all the scalars that a dict may name.
        argument: the option's name, for error messages.
    """
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        is_list_of_one = isinstance(given, list | tuple | np.ndarray) and np.shape(given) == (1,)
        if len(shown) == 1 and not is_list_of_one:
            return {shown[0]: given}
        if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != len(shown):
            raise ValueError(f"{argument} must be a dict by name, or a list of {len(shown)}")
        return {name: value for name, value in zip(shown, given, strict=True) if value is not None}
    found: dict[str, Foreign] = {}
    for elements, value in by_key(given, every, argument):
        values = [value] * len(elements)
        is_list = isinstance(value, list | np.ndarray | Array) and np.size(value) == len(elements)
        if is_list and argument not in ("ranges", "reference"):  # whose one value is a pair
            values = np.ravel(value).tolist()
        elif argument == "labels" and isinstance(value, str) and len(elements) > 1:
            values = _indexed(value, elements)
        found |= dict(zip(elements, values, strict=True))
    return {name: value for name, value in found.items() if value is not None}


def shortened(text: str, room: int, others: Iterable[str]) -> str:
    """Leave out the middle of a text that is too long, unless only that tells it from `others`."""

    def cut(whole: str) -> str:
        ends = whole[: room // 2], whole[1 - room // 2 :]
        return whole if len(whole) <= room else "\N{HORIZONTAL ELLIPSIS}".join(ends)

    is_needed = any(other != text and cut(other) == cut(text) for other in others)
    return printable(text if is_needed else cut(text))


def listed(names: Sequence[str], most: int | None = MOST_NAMES) -> str:
    """Join names with commas for a message, showing at most `most` of them.

    More than `MOST_NAMES` elements of one array are shortened to its name and their number.
    """
    arrays = [name.partition("[")[0] if name.endswith("]") else None for name in names]
    counts = Counter(filter(None, arrays))
    names = list(
        dict.fromkeys(
            f"{array} ({counts[array]} elements)" if array and counts[array] > MOST_NAMES else name
            for name, array in zip(names, arrays, strict=True)
        )
    )
    shown = names[:most]
    return printable(", ".join(shown)) + (
        f" and {len(names) - len(shown)} more" if shown != names else ""
    )


def label_text(label: object) -> str:
    """A coordinate's value as text, in which equal dates and durations are equal."""
    if isinstance(label, np.timedelta64):
        return str(label.astype("m8[us]").item()).replace(",", "").removesuffix(" 0:00:00")
    return label.decode() if isinstance(label, bytes) else with_short_dates(str(label))
