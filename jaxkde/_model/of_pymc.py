"""The adapter for a PyMC model, or for bambi's, at draws that any sampler has made.

The draws are freed by the model's own transforms. They are believed to be the model's only if it
has a density at them, and gives their deterministics and any `lp` that PyMC recorded.
"""

from collections.abc import Mapping
from dataclasses import replace
from operator import itemgetter
from typing import NoReturn

import jax
import numpy as np
from jax import Array

from jaxkde._base import Foreign, fetch, is_traced
from jaxkde._execution import RowFunction
from jaxkde._inputs import Run, is_a, listed, working_dtype
from jaxkde._model.model import Model
from jaxkde._model.of_bambi import intercepts_of, pymc_model_of, with_offsets
from jaxkde._model.pymc_graphs import (
    NoJaxForm,
    as_jax,
    doubts_about,
    freeing_graph,
    improper_priors,
    supports_of,
)
from jaxkde._model.sites import FreedDraws, Point, of_sites

_MOST_ODD = 0.05  # of the draws may have no density, or miss a value that was kept
_LP_TOLERANCE = 0.01, 1e-4  # absolute and relative: PyMC sums in float64, and we may not
_SAME_VALUE = 0.05  # sds
_ROWS_COMPARED = 512


def is_pymc_model(source: Foreign) -> bool:
    """Whether an object is a model of PyMC's or of bambi's."""
    return is_a(source, "pymc", "Model") or is_a(source, "bambi", "Model")


def with_pymc_supports(run: Run, source: Foreign) -> Run:
    """The run with its model's bounds, periods, constraints and deterministics."""
    model = pymc_model_of(source)
    if discrete := [each.name for each in model.discrete_value_vars]:
        raise ValueError(
            f"the model's {listed(discrete)} is discrete, and has no gradient or density; sum it "
            "out of the model, or leave the model out"
        )
    found = supports_of(model, run)
    moved = {each.name for each in intercepts_of(source)}
    notes = [f"a bound of {name} is not constant, and is not used" for name in found.varying]
    return replace(
        run,
        bounds={k: v for k, v in found.bounds.items() if k in run and k not in moved},
        period=found.periods,
        constraints={name: kind for name, kind in found.constraints.items() if name in run},
        deterministic=tuple(each.name for each in model.deterministics if each.name in run),
        notes=tuple(notes),
        _coordinates=tuple(name for name in found.coordinates if name not in moved),
    )


def _refuse(cause: str, model: Foreign) -> NoReturn:
    by_bambi = any(name.endswith("__obs__") for name in model.coords)
    advice = ". If you gave the PyMC model behind a fit of bambi's, pass the bambi model itself"
    raise ValueError(f"these draws are not the PyMC model's: {cause}{advice * by_bambi}")


def _axes_in_model(run: Run, name: str, model: Foreign) -> list[int]:
    """Which of a variable's axes in the run is each of the model's, as their labels show."""
    labels = list(run.coords.get(name, ()))
    dims = model.named_vars_to_dims.get(name, ())
    wanted = [tuple(map(str, model.coords.get(dim) or ())) for dim in dims]
    if wanted != labels and sorted(wanted) == sorted(labels) and len(set(labels)) == len(labels):
        return [labels.index(each) for each in wanted]
    return list(range(np.ndim(run[name]) - 2))


def _in_models_layout(run: Run, model: Foreign) -> dict[str, np.ndarray]:
    """The draws `(row, *shape)` of the model's variables, in float64."""
    draws = {}
    for name in run.keys() & model.named_vars.keys():
        chains = np.asarray(run[name], np.float64)
        axes = [1 + axis for axis in _axes_in_model(run, name, model)]
        draws[name] = chains.reshape(-1, *chains.shape[2:]).transpose(0, *axes)
    return draws


def _free_draws(kept: dict[str, np.ndarray], source: Foreign) -> dict[str, np.ndarray]:
    """The draws of the model's free variables as they were sampled, checked for their shapes."""
    model = pymc_model_of(source)
    free = {rv.name: rv for rv in model.free_RVs}
    draws = with_offsets(kept, free)
    if missing := [name for name in free if name not in draws]:
        offsets = any(name.endswith("_offset") for name in missing)
        _refuse(f"they lack {listed(missing)}{', which omit_offsets=False keeps' * offsets}", model)
    for name, rv in free.items():
        shape = tuple(int(size) for size in rv.shape.eval(mode="FAST_COMPILE"))
        if draws[name].shape[1:] != shape:
            _refuse(f"{name} has the shape {draws[name].shape[1:]}, and not {shape}", model)
    for intercept in intercepts_of(source):
        draws[intercept.name] = draws[intercept.name] + intercept.shift(draws, leading=1)
    return {name: draws[name] for name in free}


def _points_of(draws: dict[str, np.ndarray], model: Foreign) -> dict[str, np.ndarray]:
    """The draws on the sampler's scale. A transform may take small differences, so in float64."""
    with jax.enable_x64():
        freeing = as_jax(*freeing_graph(model), like=jax.tree.map(itemgetter(0), draws))
        return jax.tree.map(fetch, RowFunction(freeing)(draws))


def _check_values(found: Model, freed: FreedDraws, run: Run, model: Foreign) -> None:
    """Check that the model has a density at the draws, and that it is the one that was sampled."""
    assert found.values is not None
    values = fetch(found.values).ravel() - freed.sites.log_jacobian_of(freed.points)
    if np.mean(~np.isfinite(values)) > _MOST_ODD:
        _refuse("it has no density at them", model)
    if "lp" not in run._sampler_stats:
        return
    # PyMC's NumPyro sampler records it with the opposite sign.
    recorded = np.ravel(run._sampler_stats["lp"])
    allowed = _LP_TOLERANCE[0] + _LP_TOLERANCE[1] * abs(recorded)
    if min(np.mean(abs(values - sign * recorded) > allowed) for sign in (1, -1)) > 0.5:
        _refuse(
            f"it gives a log density of {values[0]:.7g} where the sampler had {recorded[0]:.7g}; "
            "have its data changed since the run?",
            model,
        )


def _check_variables(found: Model, run: Run, names: list[str], model: Foreign) -> None:
    """Check that the model gives back these variables of the run, from the free numbers."""
    assert found.draw_at is not None
    z = fetch(found.z).reshape(-1, found.z.shape[2])
    rows = np.linspace(0, len(z) - 1, _ROWS_COMPARED).astype(int)
    rebuilt = RowFunction(found.draw_at)(z[rows])
    for name in names:
        kept = np.asarray(run[name], np.float64).reshape(len(z), -1)[rows]
        again = fetch(rebuilt[name]).reshape(len(rows), -1)
        allowed = _SAME_VALUE * kept.std(axis=0) + 1e-4 * (abs(kept) + abs(kept).max())
        if again.shape != kept.shape or np.mean(abs(again - kept) > allowed) > _MOST_ODD:
            _refuse(f"it computes other values of {name} from them", model)


@np.errstate(all="ignore")
def of_pymc(source: Foreign, run: Run) -> Model:
    """The model of draws that `with_pymc_supports` has described. It may raise `NoJaxForm`."""
    if is_traced(dict(run)):
        raise TypeError("a PyMC model's draws cannot be traced; call this outside jit")
    model, intercepts = pymc_model_of(source), intercepts_of(source)
    draws = _free_draws(_in_models_layout(run, model), source)
    points = _points_of(draws, model)
    dtype = working_dtype(next(iter(points.values())))
    freed = FreedDraws.of(draws, points, [name for name in draws if name in run.period], dtype)

    inputs = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
    like = {name: site[0].astype(dtype) for name, site in points.items()}
    log_posterior = as_jax(inputs, {"total": model.logp()}, like)
    names = [each.name for each in (*model.free_RVs, *model.deterministics) if each.name in run]
    axes = {name: np.argsort(_axes_in_model(run, name, model)).tolist() for name in names}

    def draw_at(point: Point) -> Point:
        draw = variables_at(point)
        draw |= {each.name: draw[each.name] - each.shift(draw, leading=0) for each in intercepts}
        return {name: draw[name].transpose(axes[name]) for name in names}

    def logdensity_at(point: Mapping[str, Array]) -> Array:
        return log_posterior(point)["total"]

    found = of_sites(run, freed, logdensity_at, draw_at)
    _check_values(found, freed, run, model)
    try:
        graphs = model.replace_rvs_by_values([model[name] for name in names])
        variables_at = as_jax(inputs, dict(zip(names, graphs, strict=True)), like)
        _check_variables(found, run, [name for name in run.deterministic if name in names], model)
    except NoJaxForm:
        found = replace(found, draw_at=None, why_no_map="one of its deterministics has no JAX form")
    # A swapped array's elements are not in the order of its free numbers.
    in_order = {
        k: v for k, v in found.coordinates.items() if axes.get(k) == sorted(axes.get(k, []))
    }
    return replace(
        found,
        coordinates=in_order,
        computes=tuple(name for name in names if name not in in_order),
        improper=tuple(improper_priors(model)),
        doubts=tuple(doubts_about(model)),
    )
