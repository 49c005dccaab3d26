"""Lazy imports of the libraries behind the extras."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or raise an ImportError that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}; install jaxkde's '{extra}' extra "
            f"(in a clone: pip install '.[{extra}]')"
        ) from error
