"""Reading emcee's HDF5 backend: a group whose `chain` is `(step, walker, parameter)`."""

import numpy as np

from jaxkde._base import Foreign
from jaxkde._inputs.containers.samplers import from_walkers
from jaxkde._inputs.files.source import Source
from jaxkde._inputs.run import Run

_USUAL_NAME = "mcmc"


def emcee_groups(file: Foreign) -> list[str]:
    """List the emcee runs in a file that is open in h5py, by the names of their backends."""
    found: list[str] = []

    def visit(name: str, node: Foreign) -> None:
        if hasattr(node, "keys") and "chain" in node and {"nwalkers", "iteration"} <= {*node.attrs}:
            found.append(name)

    file.visititems(visit)
    return found


def read_emcee(source: Source, file: Foreign, names: list[str]) -> Run:
    """Read one of the runs in `names`: the only one, or else the one with emcee's default name."""
    if len(names) > 1 and _USUAL_NAME not in names:
        raise source.error(
            f"holds several emcee runs ({', '.join(names)}); "
            "pass emcee.backends.HDFBackend(path, name=..., read_only=True) to kde for one"
        )
    name = _USUAL_NAME if _USUAL_NAME in names else names[0]
    group = file[name]
    # emcee makes room for all the steps first, and it holds zeros until they are taken.
    chain, steps = group["chain"], int(group.attrs["iteration"])
    if getattr(chain, "ndim", 0) != 3 or steps > len(chain):
        raise source.error(f"{name}/chain is not emcee's array of {steps} steps")
    if steps < 1:
        raise source.error("holds no draws: emcee has not taken a step yet")
    source.check_size(size := chain.nbytes // len(chain) * steps, size)
    notes = [f"left out the run {other}, and read {name}" for other in names if other != name]
    if steps < len(chain):
        notes.append(f"the run stopped, or is still going, after {steps} of {len(chain)} steps")
    if group.attrs.get("has_blobs"):
        notes.append("left out the blobs")
    values = chain[:steps]  # The backend may keep long doubles, which JAX does not support.
    values = values.astype(np.float64) if values.itemsize > 8 else values
    has_log_prob = getattr(group.get("log_prob"), "shape", ()) == chain.shape[:2]
    return from_walkers(values, group["log_prob"][:steps] if has_log_prob else None, tuple(notes))
