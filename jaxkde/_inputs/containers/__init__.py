"""Other libraries' containers as a `Run`. They are known by class name, so none is imported."""

import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxkde._base import Foreign, JaxKDEWarning
from jaxkde._inputs.containers.tidy import from_columns
from jaxkde._inputs.run import Run
from jaxkde._inputs.weights import Weighting

_CHAIN_NAMES = ("chain", "walker")


def _is(data: Foreign, package: str, *names: str) -> bool:
    return any(
        kind.__module__.partition(".")[0] == package and kind.__name__ in names
        for kind in type(data).__mro__
    )


def _chain_and_draw(array: Foreign) -> Foreign:
    """An xarray variable with dimensions (chain, draw, ...), or None if it has no draws."""
    if "sample" in array.dims and "draw" in array.coords and "draw" not in array.dims:
        array = array.unstack("sample")  # as `arviz.extract` gives it
    dims = {str(dim).lower(): dim for dim in array.dims}
    draw = dims.get("draw", dims.get("sample"))
    if draw is None:
        return None
    chain = next((dims[name] for name in _CHAIN_NAMES if name in dims), None)
    if chain is None:
        array, chain = array.drop_vars("chain", errors="ignore").expand_dims("chain"), "chain"
    return array.transpose(chain, draw, ...)


def from_dataset(dataset: Foreign) -> Run:
    draws, coords, notes = {}, {}, []
    for key, variable in dataset.items():
        array, name = _chain_and_draw(variable), str(key)
        if array is None or array.dtype.kind not in "biuf":
            notes.append(f"left out {name}: it is not numbers with a 'draw' dimension")
            continue
        draws[name] = array.data if isinstance(array.data, jax.Array) else array.to_numpy()
        coords[name] = tuple(
            tuple(v.decode() if isinstance(v, bytes) else str(v) for v in array[dim].to_numpy())
            for dim in array.dims[2:]
        )
    if not draws:
        raise ValueError("no variable has a dimension named 'draw'; rename the dimension of draws")
    return Run(draws, coords=coords, notes=tuple(notes))


def from_groups(data: Foreign) -> Run:
    """The posterior of an `InferenceData` or a `DataTree`, or the tree's own variables."""
    is_tree = hasattr(data, "children")
    groups = list(data.children if is_tree else data.groups())
    if "posterior" in groups:
        posterior = data["posterior"]
        return from_dataset(posterior.to_dataset() if is_tree else posterior)
    if is_tree and data.data_vars:
        return from_dataset(data.to_dataset())
    raise ValueError(f"there is no posterior group; pass one of these itself: {', '.join(groups)}")


def _from_frame(frame: Foreign) -> Run:
    if any(str(name).lower().lstrip(".") in ("chain", "draw") for name in frame.index.names):
        frame = frame.reset_index()
    columns = []
    for position, name in enumerate(frame.columns):
        column = frame.iloc[:, position]
        column = column.infer_objects() if column.dtype == object else column
        if column.dtype.kind in "biuf" and not isinstance(column.dtype, np.dtype):
            values = column.to_numpy(np.float64, na_value=np.nan)  # a nullable type
        else:
            values = column.to_numpy()
        columns.append((str(name), values))
    return from_columns(columns)


def _from_emcee(sampler: Foreign) -> Run:
    walkers = np.swapaxes(sampler.get_chain(), 0, 1)
    names = getattr(sampler, "parameter_names", None)
    if not names:
        return Run({"walkers": walkers})
    return Run({name: walkers[:, :, index] for name, index in names.items()})


def _from_numpyro(mcmc: Foreign) -> Run:
    from jaxkde._inputs.containers.numpyro_runs import from_mcmc

    return from_mcmc(mcmc)


def _converter(data: Foreign) -> tuple[Callable[[Foreign], Run] | None, bool]:
    if _is(data, "numpyro", "MCMC"):
        return _from_numpyro, False
    if _is(data, "arviz", "InferenceData") or _is(data, "xarray", "DataTree"):
        return from_groups, False
    if _is(data, "xarray", "Dataset"):
        return from_dataset, False
    if _is(data, "xarray", "DataArray"):
        return lambda array: from_dataset({array.name or "draws": array}), True
    if _is(data, "pandas", "DataFrame"):
        return _from_frame, False
    if _is(data, "pandas", "Series"):
        return lambda series: _from_frame(series.to_frame(series.name or "draws")), True
    if _is(data, "emcee", "EnsembleSampler", "Backend"):
        return _from_emcee, not getattr(data, "parameter_names", None)
    return None, False


def as_run(data: Foreign, weighting: Weighting) -> tuple[Run | None, bool]:
    """The run in a container (None for plain arrays), and whether it is a single variable."""
    if isinstance(data, Run):
        return data, False
    if isinstance(data, jax.Array | np.ndarray):
        return None, False
    if type(data).__module__.startswith("blackjax") and hasattr(data, "position"):
        raise TypeError("this is a BlackJAX state: pass its draws, `states.position`")
    convert, single = _converter(data)
    if convert is None:
        return None, False
    run = convert(data)
    for note in run.notes:
        warnings.warn(note, JaxKDEWarning, stacklevel=2)
    return run, single
