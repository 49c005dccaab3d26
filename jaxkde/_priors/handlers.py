"""What the NumPyro handlers around a model would put in place of some sample sites."""

from collections.abc import Sequence
from contextlib import suppress

from jaxkde._base import PyTree, require


def set_by_handlers(names: Sequence[str]) -> tuple[dict[str, PyTree], dict[str, PyTree]]:
    """Find the values that the active NumPyro handlers would give to sites with these names.

    Handlers act on sample sites, which `sample_prior`'s variables are not. So each handler is shown
    a stand-in site of that name, which nothing records. It is marked as observed, so that no
    initial value is made.

    Returns:
        Two dicts by name: the values from `condition` or `substitute`, and those from `do`.
    """
    handlers = require("numpyro.handlers", "numpyro")
    stack = require("numpyro.primitives", "numpyro")._PYRO_STACK
    given, intervened = {}, {}
    for name in names:
        site: dict[str, PyTree] = {
            "type": "sample",
            "name": name,
            "value": None,
            "is_observed": True,
        }
        for handler in reversed(stack):
            if isinstance(handler, handlers.do) and site["name"] in handler.data:
                intervened[name] = handler.data[site["name"]]
            elif isinstance(
                handler, handlers.scope | handlers.block | handlers.condition | handlers.substitute
            ):
                # A handler that needs a real site's other fields is skipped.
                with suppress(KeyError, AttributeError, TypeError):
                    handler.process_message(site)
            if site.get("stop"):
                break
        if site["value"] is not None:
            given[name] = site["value"]
    return given, intervened
