"""Converting xarray's and ArviZ's labelled arrays to a `Run`."""

import re
from dataclasses import replace

import jax
import numpy as np

from jaxkde._core.types import Foreign
from jaxkde._inputs.frames import chain_rows
from jaxkde._inputs.names import label_text
from jaxkde._inputs.run import ByChain, Run, stack_chains, with_each_series

_CHAIN_NAMES = ("chain", "walker")
# Statistics of PyMC's other steps. These move some variables after NUTS has recorded its `lp`.
_OF_OTHER_STEPS = ("accept", "accepted", "scaling", "nstep_in", "p_jump")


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


def _whole_dataset(dataset: Foreign) -> Run:
    draws: dict[str, ByChain] = {}
    coords, dims, notes, independent = {}, {}, [], False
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
        dims[name] = tuple(map(str, array.dims[2:]))
        coords[name] = tuple(
            tuple(map(label_text, array[dim].to_numpy())) for dim in array.dims[2:]
        )
    if not draws:
        raise ValueError("no variable has a dimension named 'draw'; rename the dimension of draws")
    return Run(draws, coords=coords, independent=independent, notes=tuple(notes), _dims=dims)


def _without_padding(run: Run) -> Run:
    """End each chain of an interrupted trace where its floats end.

    The steps that were not taken hold NaN in every float, and 0 in every integer.
    """
    arrays = [each for each in run.values() if isinstance(each, np.ndarray)]
    floats = [a.reshape(*a.shape[:2], -1) for a in arrays if a.dtype.kind == "f" and a.size]
    if not floats or len(arrays) < len(run) or len({a.shape[:2] for a in arrays}) > 1:
        return run
    if not np.isnan(floats[0][:, -1]).all(axis=1).any():
        return run
    is_taken = np.any([~np.isnan(a).all(axis=2) for a in floats], axis=0)
    room = is_taken.shape[1]
    lengths = np.where(is_taken.any(axis=1), room - is_taken[:, ::-1].argmax(axis=1), 0)
    if not lengths.any() or (lengths == room).all():
        return run

    def taken(chains: ByChain) -> ByChain:
        pairs = zip(chains, lengths, strict=True)
        return stack_chains([np.asarray(chain[:length]) for chain, length in pairs if length])

    note = (
        f"the run stopped, or is still going: its chains end after {lengths.min()} to "
        f"{lengths.max()} of {room} steps"
    )
    return replace(with_each_series(run, taken), notes=(*run.notes, note))


def from_dataset(dataset: Foreign) -> Run:
    """Convert an xarray `Dataset`, or any mapping of `DataArray`s, to a `Run`."""
    return _without_padding(_whole_dataset(dataset))


def _at_draws_of(posterior: Foreign, statistic: Foreign) -> np.ndarray | None:
    """A statistic at the posterior's chains and draws, which may have been trimmed; or None."""
    try:
        kept = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
        return np.asarray(statistic.sel(kept).transpose("chain", "draw", ...))
    except (KeyError, ValueError, IndexError):
        return None


def _sampler_stats(posterior: Foreign, stats: Foreign) -> dict[str, np.ndarray]:
    """What PyMC's samplers and nutpie recorded of the log density: see `Run._sampler_stats`."""
    attributes, names = {**posterior.attrs, **stats.attrs}, {}
    if attributes.get("inference_library") == "nutpie" or "unconstrained_draw" in stats:
        names = {"lp": "logp", "gradient": "gradient", "unconstrained_draw": "unconstrained_draw"}
    is_pymcs = attributes.get("inference_library") == "pymc" or "sampling_time" in attributes
    if is_pymcs and "lp" in stats and not any(name in stats for name in _OF_OTHER_STEPS):
        names["lp"] = "lp"
    aligned = {
        ours: _at_draws_of(posterior, stats[theirs])
        for ours, theirs in names.items()
        if theirs in stats
    }
    found = {name: a for name, a in aligned.items() if a is not None and not np.isnan(a).all()}
    if "lp" in found and found["lp"].ndim > 2:  # Each step has its own, and the last is the draw's.
        found["lp"] = found["lp"][..., -1]
    if "unconstrained_draw" in found and "unconstrained_parameter" in stats.coords:
        # An angle wanders over many turns there, and has no density. NaN marks it as not known.
        columns = stats["unconstrained_parameter"].to_numpy()
        is_angle = np.array(["_circular__" in str(name) for name in columns])
        found["unconstrained_draw"] = np.where(is_angle, np.nan, found["unconstrained_draw"])
    return found


def _divergent(posterior: Foreign, stats: Foreign) -> list[np.ndarray | None]:
    """Each step's marks of divergence. PyMC's zarr store names a statistic by its step."""
    names = [name for name in stats if re.fullmatch(r"(sampler_\d+__)?diverging", str(name))]
    marks = (_at_draws_of(posterior, stats[name]) for name in names)
    return [each if each is None else np.asarray(np.atleast_3d(each).any(axis=2)) for each in marks]


def from_posterior(posterior: Foreign, stats: Foreign) -> Run:
    """Convert ArviZ's posterior group, and its group `sample_stats` or None, to a `Run`."""
    if stats is None:
        return from_dataset(posterior)
    notes = []
    tuning = _at_draws_of(posterior, stats["in_warmup"]) if "in_warmup" in stats else None
    if tuning is not None and (steps := int((tuning > 0).sum(axis=1).max())):  # unfinished
        posterior = posterior.isel(draw=slice(steps, None))
        notes.append(f"left out {steps} tuning draws of each chain")
        if not any(
            np.isfinite(each).any() for each in posterior.values() if each.dtype.kind == "f"
        ):
            raise ValueError("the sampler is still tuning, and has no draws yet")
    run = replace(_whole_dataset(posterior), _sampler_stats=_sampler_stats(posterior, stats))
    marks = _divergent(posterior, stats)
    if any(each is None for each in marks):
        notes.append("left out the divergences, whose chains and draws are not the posterior's")
    elif marks:
        run = replace(run, divergent=np.any(np.array(marks), axis=0))
    return _without_padding(replace(run, notes=(*run.notes, *notes)))


def from_groups(data: Foreign) -> Run:
    """Convert the posterior of an `InferenceData` or a `DataTree` to a `Run`.

    A tree with no posterior group gives its own variables.
    """
    is_tree = hasattr(data, "children")
    groups = list(data.children if is_tree else data.groups())
    if "posterior" in groups:
        posterior = data["posterior"]
        stats = data["sample_stats"] if "sample_stats" in groups else None
        return from_posterior(posterior.to_dataset() if is_tree else posterior, stats)
    if is_tree and data.data_vars:
        return from_dataset(data.to_dataset())
    raise ValueError(f"there is no posterior group; pass one of these itself: {', '.join(groups)}")
