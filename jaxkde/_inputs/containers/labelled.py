"""Converting xarray's and ArviZ's labelled arrays to a `Run`."""

from dataclasses import replace

import jax
import numpy as np

from jaxkde._base import Foreign
from jaxkde._inputs.containers.tidy import chain_rows
from jaxkde._inputs.run import ByChain, Run, stack_chains

_CHAIN_NAMES = ("chain", "walker")


def _stacked_rows(array: Foreign) -> tuple[list[np.ndarray] | None, bool]:
    """Recover the chains of an array with a `sample` dimension, as `arviz.extract` makes.

    Returns:
        The rows of each chain in time order, or None if they need not or cannot be recovered; and
        whether some draw appears twice, which means that the array was resampled.
    """
    if "sample" not in array.dims or "draw" in array.dims or "draw" not in array.coords:
        return None, False
    index = {
        name: np.broadcast_to(array[name].to_numpy(), array.sizes["sample"])
        for name in ("chain", "draw")
        if name in array.coords
    }
    if len(set(zip(*index.values(), strict=True))) < array.sizes["sample"]:
        return None, True
    return chain_rows(index, array.sizes["sample"]), False


def _chain_and_draw(array: Foreign) -> Foreign:
    """Transpose an xarray variable to `(chain, draw, ...)`, or return None if it has no draws."""
    dims = {str(dim).lower(): dim for dim in array.dims}
    draw = dims.get("draw", dims.get("sample"))
    if draw is None:
        return None
    chain = next((dims[name] for name in _CHAIN_NAMES if name in dims), None)
    if chain is None:
        array, chain = (
            array.drop_vars(["chain", "draw", "sample"], errors="ignore").expand_dims("chain"),
            "chain",
        )
    return array.transpose(chain, draw, ...)


def from_dataset(dataset: Foreign) -> Run:
    """Convert an xarray `Dataset`, or any mapping of `DataArray`s, to a `Run`."""
    draws: dict[str, ByChain] = {}
    coords, notes, independent = {}, [], False
    for key, variable in dataset.items():
        array, name = _chain_and_draw(variable), str(key)
        if array is None or array.dtype.kind not in "biuf":
            notes.append(f"left out {name}: it is not numbers with a 'draw' dimension")
            continue
        draws[name] = array.data if isinstance(array.data, jax.Array) else array.to_numpy()
        rows, resampled = _stacked_rows(variable)
        if rows is not None:
            draws[name] = stack_chains([np.asarray(draws[name][0])[chain] for chain in rows])
        independent |= resampled
        coords[name] = tuple(
            tuple(v.decode() if isinstance(v, bytes) else str(v) for v in array[dim].to_numpy())
            for dim in array.dims[2:]
        )
    if not draws:
        raise ValueError("no variable has a dimension named 'draw'; rename the dimension of draws")
    return Run(draws, coords=coords, independent=independent, notes=tuple(notes))


def from_posterior(posterior: Foreign, diverging: Foreign) -> Run:
    """Convert ArviZ's posterior group and its marks of divergences, if any, to a `Run`.

    The marks are matched by chain and draw, since the posterior may have been trimmed.
    """
    run = from_dataset(posterior)
    if diverging is None:
        return run
    try:
        kept = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
        return replace(run, divergent=diverging.sel(kept).transpose("chain", "draw").to_numpy() > 0)
    except (KeyError, ValueError, IndexError):
        note = "left out the divergences, whose chains and draws are not the posterior's"
        return replace(run, notes=(*run.notes, note))


def from_groups(data: Foreign) -> Run:
    """Convert the posterior of an `InferenceData` or a `DataTree` to a `Run`.

    A tree with no posterior group gives its own variables.
    """
    is_tree = hasattr(data, "children")
    groups = list(data.children if is_tree else data.groups())
    if "posterior" in groups:
        posterior = data["posterior"]
        marks = data["sample_stats"].get("diverging") if "sample_stats" in groups else None
        return from_posterior(posterior.to_dataset() if is_tree else posterior, marks)
    if is_tree and data.data_vars:
        return from_dataset(data.to_dataset())
    raise ValueError(f"there is no posterior group; pass one of these itself: {', '.join(groups)}")
