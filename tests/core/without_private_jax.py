"""Imports jaxkde afresh and fits a curve, with each of JAX's private interfaces hidden in turn.

JAX needs them itself, so they are hidden only from jaxkde's own imports.
"""

import builtins
import sys
from types import ModuleType

import jax
import numpy as np

PRIVATE = [
    "jax._src.config.trace_context",
    "jax.extend.core.get_opaque_trace_state",
    "jax.core.eval_context",
    "jax.core.Tracer",
    "jax.config.values",
    "jax.config.jax_default_device",
    "jax.debug_nans.value",
    "jax.experimental.serialize_executable",
]
real_import, asked = builtins.__import__, set()


class Veiled:
    """An object, but for one attribute, however deep."""

    def __init__(self, target, path, hidden):
        vars(self).update(vars(target) if isinstance(target, ModuleType) else {})
        vars(self).pop(hidden.removeprefix(f"{path}.").partition(".")[0], None)
        vars(self).update(_target=target, _path=path, _hidden=hidden)

    def __call__(self, *arguments):
        return self._target(*arguments)

    def __getattr__(self, name):
        path, found = f"{self._path}.{name}", getattr(self._target, name)
        if path == self._hidden:
            asked.add(path)
            raise AttributeError(path)
        return Veiled(found, path, self._hidden) if self._hidden.startswith(f"{path}.") else found


def hiding(hidden):
    def veiled_import(name, globals=None, locals=None, fromlist=(), level=0):
        scope, members = globals, fromlist
        found = real_import(name, scope, locals, members, level)
        if not (scope or {}).get("__name__", "").startswith("jaxkde"):
            return found
        if hidden in (name, *(f"{name}.{member}" for member in members or ())):
            asked.add(hidden)
            raise ImportError(hidden)
        return Veiled(jax, "jax", hidden) if name == "jax" and not members else found

    return veiled_import


draws = np.random.default_rng(0).normal(size=(4, 1000, 2))
for hidden in PRIVATE:
    for name in [name for name in sys.modules if name.startswith("jaxkde")]:
        del sys.modules[name]
    builtins.__import__ = hiding(hidden)
    import jaxkde

    density = jaxkde.kde(draws)
    heights = jax.jit(density.pdf)(0.0)
    builtins.__import__ = real_import
    assert hidden in asked, f"{hidden} is no longer used"
    assert not np.any(density.status) and np.allclose(heights, 0.399, rtol=0.06), hidden
