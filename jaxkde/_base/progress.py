"""A progress bar that appears only for long work, and only where someone is watching."""

import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

_PATIENCE = 2.0  # A bar is shown once more than this many seconds of work seem to be left.


def someone_is_watching() -> bool:
    """Whether standard error is a terminal or a notebook."""
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # Standard error is absent, or closed.
        return False


def with_progress(steps: Sequence[Item], unit: str) -> Iterator[Item]:
    """Yield the steps, and start a progress bar if the rest look like taking long."""
    started = time.monotonic()
    for done, step in enumerate(steps):
        yield step
        if done == 0:  # The first step compiles, so it is not timed.
            started = time.monotonic()
        elif (time.monotonic() - started) / done * (len(steps) - done) > _PATIENCE:
            yield from bar(steps, unit, done + 1)
            return


def bar(steps: Sequence[Item], unit: str, done: int = 0) -> Iterator[Item]:
    """Iterate over the steps after the first `done`, with a bar on a terminal or in a notebook."""
    try:
        with warnings.catch_warnings(action="ignore"):  # tqdm warns in a notebook without widgets.
            from tqdm.auto import tqdm
    except ImportError:  # a bar is a courtesy, and the work goes on without it
        return iter(steps[done:])
    hidden = not someone_is_watching()
    rest = steps[done:]
    return iter(tqdm(rest, initial=done, total=len(steps), unit=unit, leave=False, disable=hidden))
