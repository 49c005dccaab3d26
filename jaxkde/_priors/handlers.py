"""What the NumPyro handlers around a model would put in place of some sample sites."""

from collections.abc import Sequence
from contextlib import suppress

from jaxkde._base import PyTree, require


def set_by_handlers(names: Sequence[str]) -> tuple[dict[str, PyTree], dict[str, PyTree]]:
    """The values that `condition` or `substitute` give, and those that `do` gives, by name.

    Handlers act on sample sites, and `sample_prior`'s variables are none. So each is shown a site
    of that name, which nothing records. It is marked as observed, so that no initial value is made.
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
                with suppress(KeyError, AttributeError, TypeError):  # it wants a real site
                    handler.process_message(site)
            if site.get("stop"):
                break
        if site["value"] is not None:
            given[name] = site["value"]
    return given, intervened
