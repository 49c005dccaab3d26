"""Giving one warning for each figure, though ArviZ asks for its curves a variable at a time.

ArviZ tells us nothing when a figure is done. But Python can, through `sys.monitoring`, call back as
one function returns. So flags are held until the function that the user called does.
"""

import sys
import threading
from dataclasses import dataclass, field
from functools import cache
from types import CodeType, FrameType

from jaxkde._base import Foreign
from jaxkde._fitting import Finding, announce, describe

_TOOLS = (4, 3)  # the ids of `sys.monitoring` that Python reserves for nobody


@dataclass
class _Held(threading.local):
    """The findings and notes that are held back until the ArviZ function `call` returns."""

    call: FrameType | None = None
    findings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


_held = _Held()
_monitoring: Foreign = getattr(sys, "monitoring", None)


def arviz_calls() -> list[tuple[int, FrameType]]:
    """List the running ArviZ functions as `(depth from the caller, frame)`, outermost last."""
    frames, frame = [], sys._getframe(1).f_back
    while frame is not None:
        frames.append(frame)
        frame = frame.f_back
    return [
        (depth, frame)
        for depth, frame in enumerate(frames, 1)
        if frame.f_globals.get("__name__", "").startswith(("arviz.", "arviz_"))
    ]


def _on_return(code: CodeType, *_: object) -> None:
    """Announce what was held back, if the function that is returning is the one awaited."""
    if sys._getframe(1) is _held.call:
        findings, notes = _held.findings, _held.notes
        _held.call, _held.findings, _held.notes = None, [], []
        announce(findings, strict=False, stacklevel=3, notes=list(dict.fromkeys(notes)))


@cache
def _tool() -> int | None:
    """Claim a free id of `sys.monitoring` and register `_on_return`; None if no id is free."""
    free = next((tool for tool in _TOOLS if _monitoring.get_tool(tool) is None), None)
    if free is not None:
        _monitoring.use_tool_id(free, "jaxkde")
        _monitoring.register_callback(free, _monitoring.events.PY_RETURN, _on_return)
    return free


def tell(findings: list[Finding], notes: list[str], strict: bool) -> None:
    """Announce findings and notes when the outermost running ArviZ function returns.

    They are announced at once if `strict` is set, or if that return cannot be watched for.
    """
    if not notes and not describe(findings):
        return
    calls = arviz_calls()
    if strict or not calls or _tool() is None:
        announce(findings, strict, 2 + (calls[-1][0] if calls else 1), notes)
        return
    call = calls[-1][1]
    # What is held from an earlier call is dropped: it ended in an error, and drew nothing.
    if call is not _held.call:
        _held.call, _held.findings, _held.notes = call, [], []
        _monitoring.set_local_events(_tool(), call.f_code, _monitoring.events.PY_RETURN)
    _held.findings += findings
    _held.notes += notes
