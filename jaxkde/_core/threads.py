"""Running work on other threads, without delaying Python's exit for longer than is needed.

A thread that is inside XLA when the interpreter ends would crash it. So at exit no new work starts,
and only the programs that are being compiled at that moment are waited for.
"""

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack

import jax
import numpy as np

from jaxkde._core.placement import enable_x64, location_of_job, setting, usual_modes
from jaxkde._core.types import Foreign, Tree


def _thread_settings() -> list[Foreign]:
    """List JAX's `with` settings, such as `debug_nans`; none if this JAX hides their values."""
    if not hasattr(jax.debug_nans, "value"):
        return []
    return [found for found in vars(jax).values() if isinstance(found, type(jax.debug_nans))]


_SETTINGS = _thread_settings()
# A thread that cannot be handed the caller's settings would compute something else.
CAN_USE_THREADS = bool(_SETTINGS)
_leaving = threading.Event()
_running: set[threading.Thread] = set()


def stop_if_leaving() -> None:
    """Cancel the work of a background thread, by raising an error, if Python is exiting."""
    if _leaving.is_set() and threading.current_thread() in _running:
        raise CancelledError("Python is exiting")


def in_background(work: Callable[[], Tree]) -> Future[Tree]:
    """Start `work` on a new thread with the caller's JAX settings, and return its future.

    If no thread can be used, the work is done before this returns.
    """
    future: Future[Tree] = Future()
    future.set_running_or_notify_cancel()
    work = with_current_settings(work)

    def run() -> None:
        try:
            stop_if_leaving()
            future.set_result(work())
        except BaseException as error:  # whoever waits must be woken, whatever happened
            future.set_exception(error)
        finally:
            _running.discard(thread)

    thread = threading.Thread(target=run, name="jaxkde", daemon=True)
    if not CAN_USE_THREADS:
        run()
        return future
    _running.add(thread)
    try:
        thread.start()
    except RuntimeError:  # No thread can be started, as during exit.
        _running.discard(thread)
        run()
    return future


def is_background() -> bool:
    """Whether the calling thread was started by `in_background`."""
    return threading.current_thread() in _running


def with_current_settings(work: Callable[..., Tree]) -> Callable[..., Tree]:
    """Wrap a function so that any thread runs it with this thread's JAX settings.

    JAX's `with` settings belong to a thread, so another must be handed them. They also shield it
    from `jax.config.update`, which acts on every thread at once.
    """
    current = [(each, each.value) for each in _SETTINGS]
    current.append((enable_x64, setting("jax_enable_x64")))
    location = location_of_job.get()

    def call(*arguments: object) -> Tree:
        with ExitStack() as stack, np.errstate(all="ignore"):
            for each, value in current:
                stack.enter_context(each(value))
            stack.enter_context(usual_modes())
            stack.callback(location_of_job.reset, location_of_job.set(location))
            return work(*arguments)

    return call


@atexit.register
def _leave() -> None:
    _leaving.set()
    while alive := [thread for thread in list(_running) if thread.is_alive()]:
        alive[0].join()
