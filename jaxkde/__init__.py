"""Fast, accurate density estimates for MCMC draws, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.6.0"

if TYPE_CHECKING:
    from jaxkde._api import *  # noqa: F403
else:
    # JAX takes a second to import, which the command's help should not wait for.
    def __getattr__(name: str) -> object:
        if name.startswith("_") and name not in ("__all__", "_unpickled"):
            raise AttributeError(f"module 'jaxkde' has no attribute {name!r}")
        api = import_module("jaxkde._api")
        globals().update(
            {key: getattr(api, key) for key in (*api.__all__, "__all__", "_unpickled")}
        )
        if name not in globals():
            raise AttributeError(f"module 'jaxkde' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
