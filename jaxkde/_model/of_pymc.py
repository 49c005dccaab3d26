"""The adapter for a PyMC model, or for bambi's, at draws that any sampler made."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from types import ModuleType
from typing import NamedTuple, NoReturn, TypeVar

import jax
import numpy as np
from jax import Array

from jaxkde._core.placement import enable_x64, fetch, is_traced
from jaxkde._core.row_function import RowFunction
from jaxkde._core.system import require
from jaxkde._core.types import Foreign
from jaxkde._inputs.constraints import bounds_under
from jaxkde._inputs.names import listed
from jaxkde._inputs.origin import working_dtype
from jaxkde._inputs.run import Interval, Run
from jaxkde._inputs.samplers import is_a
from jaxkde._model.model import Model, Point, UnconstrainedDraws, of_sites

Graph = Callable[[Mapping[str, Array]], dict[str, Array]]  # its inputs and outputs are by name

_TURN = (-np.pi, np.pi)
# Transforms that free each element by itself, with a log or a logit.
_BY_LOG_OR_LOGIT = ("LogTransform", "LogOddsTransform", "IntervalTransform")


class NoJaxForm(ValueError):
    """A part of a PyMC model cannot be turned into a JAX function."""


def _converter() -> ModuleType:
    """Import PyMC's JAX module, without the hundred devices that it asks XLA for.

    It turns on JAX's 64-bit mode, and only this once. That must stay, for PyMC's own samplers too.
    """
    jax.devices()  # They are fixed from now on.
    flags = os.environ.get("XLA_FLAGS", "")
    try:
        return require("pymc.sampling.jax", "pymc")
    finally:
        os.environ["XLA_FLAGS"] = flags


def _log_posterior(model: Foreign) -> Foreign:
    """The model's graph, in which a failed check of a parameter gives -inf, as it does in PyMC."""
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch as to_switch
    from pytensor.graph import FunctionGraph
    from pytensor.graph.rewriting.basic import in2out

    graph = FunctionGraph(outputs=[model.logp()], copy_inputs=False, copy_orphans=False)
    if model.check_bounds:
        in2out(to_switch).rewrite(graph)
    return graph.outputs[0]


def as_jax(
    inputs: Mapping[str, Foreign], outputs: Mapping[str, Foreign], like: Mapping[str, Foreign]
) -> Graph:
    """Turn PyTensor's graph from `inputs` to `outputs` into a JAX function of arrays `like` these.

    It computes in JAX's present precision, with the model's data as they are now.
    """
    converter = _converter()
    try:
        # The graph is traced here, once, so that its float64s are quietly narrowed if need be.
        with warnings.catch_warnings(), jax.default_matmul_precision("highest"):
            warnings.filterwarnings("ignore", "Explicitly requested dtype|Skipping .* Op")
            function = converter.get_jaxified_graph([*inputs.values()], [*outputs.values()])
            traced = jax.make_jaxpr(function)(*(like[name] for name in inputs))
    except (NotImplementedError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise NoJaxForm(f"this PyMC model has no JAX form: {cause}") from error

    def graph(values: Mapping[str, Array]) -> dict[str, Array]:
        found = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *(values[name] for name in inputs))
        return dict(zip(outputs, found, strict=True))

    return graph


def unconstraining_graph(model: Foreign) -> tuple[dict[str, Foreign], dict[str, Foreign]]:
    """The inputs and outputs of the graph from the free variables to their unconstrained values."""
    from pytensor.graph.replace import graph_replace

    inputs = {rv.name: rv.type(name=rv.name) for rv in model.free_RVs}
    outputs = []
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        outputs.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
    # `copy` gives a variable that has no transform a place of its own among the outputs.
    stand_ins = {rv: inputs[rv.name] for rv in model.free_RVs}
    freed = graph_replace([each.copy() for each in outputs], stand_ins, strict=False)
    return inputs, dict(zip(inputs, freed, strict=True))


class Supports(NamedTuple):
    """What a model's transforms say of its variables, by name."""

    bounds: dict[str, Interval]
    periods: dict[str, Interval]
    constraints: dict[str, str]
    coordinates: list[str]  # those whose elements are freed one by one
    varying: list[str]  # those with a bound that depends on another variable


def _constant(end: Foreign, model: Foreign) -> np.ndarray | None:
    """The value of a bound; or None if it depends on a variable of the model."""
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor import as_tensor_variable

    end = as_tensor_variable(end)
    if not set(model.basic_RVs).isdisjoint(ancestors([end])):
        return None
    return np.asarray(end.eval(mode="FAST_COMPILE"), np.float64)


def _record(found: Supports, rv: Foreign, transform: Foreign, model: Foreign, size: int) -> None:
    """Add to `found` what one transform says of a variable, whose last axis has this size."""

    def among(*kinds: str) -> bool:
        return is_a(transform, "pymc", *kinds)

    name, constraint = rv.name, None
    if among("LogTransform", "LogExpM1"):
        found.bounds[name] = 0.0, None
    elif among("LogOddsTransform"):
        found.bounds[name] = 0.0, 1.0
    elif among("CircularTransform"):
        found.periods[name] = _TURN
    elif among("IntervalTransform"):
        ends = transform.args_fn(*rv.owner.inputs)
        low, high = (None if end is None else _constant(end, model) for end in ends)
        found.bounds[name] = low, high
        if (low is None, high is None) != tuple(end is None for end in ends):
            found.varying.append(name)
    elif among("ChainedTransform"):  # only its first link acts on the variable's own values
        _record(found, rv, transform.transform_list[0], model, size)
    elif among("CholeskyCovPacked"):  # `LKJCholeskyCov`, which adds two deterministics
        is_diagonal = np.isin(np.arange(size), np.cumsum(np.arange(1, size + 1)) - 1)
        found.bounds[name] = np.where(is_diagonal, 0, -np.inf), None
        found.bounds[f"{name}_stds"] = 0.0, None
        found.constraints[f"{name}_corr"] = "corr_matrix"
    elif among("CholeskyCovTransform"):  # `Wishart`
        found.bounds[name] = np.where(np.eye(size, dtype=bool), 0, -np.inf), None
    elif among("SimplexTransform"):
        constraint = "simplex"
    elif among("CholeskyCorrTransform"):
        constraint = "corr_cholesky"
    elif among("ZeroSumTransform") and tuple(transform.zerosum_axes) == (-1,):
        constraint = "zero_sum"
    elif among("Ordered") and getattr(transform, "ascending", True):
        constraint = "positive_ordered" if getattr(transform, "positive", False) else "ordered"
    if constraint is not None and size > 1:
        found.constraints[name] = constraint


def supports_of(model: Foreign, run: Run) -> Supports:
    """Read the supports of those of a model's variables that the run holds."""
    found = Supports({}, {}, {}, [], [])
    shapes = {name: np.shape(chains)[2:] for name, chains in run.items()}
    for rv in (each for each in model.free_RVs if each.name in shapes):
        transform = model.rvs_to_transforms[rv]
        _record(found, rv, transform, model, (1, *shapes[rv.name])[-1])
        is_elementwise = transform is None or is_a(transform, "pymc", *_BY_LOG_OR_LOGIT)
        if is_elementwise and rv.name not in found.varying:
            found.coordinates.append(rv.name)
    for name, constraint in found.constraints.items():
        if name in shapes and any(e is not None for e in bounds_under(constraint, shapes[name])):
            found.bounds[name] = bounds_under(constraint, shapes[name])
    return found


def _is_built_from(rv: Foreign, model: Foreign, *kinds: str) -> bool:
    """Whether a variable's law is of these kinds, or has such a part, as a mixture may."""
    from pytensor.graph.traversal import ancestors

    others = [each for each in model.basic_RVs if each is not rv]
    ops = [each.owner.op for each in ancestors([rv], others) if each.owner and each not in others]
    inner = (part for op in ops for part in getattr(op, "inner_outputs", ()))
    return any(is_a(op, "pymc", *kinds) for op in ops) or any(
        _is_built_from(part, model, *kinds) for part in inner
    )


def improper_priors(model: Foreign) -> Sequence[str]:
    """The variables that are flat. A Potential that reads only such ones is their prior."""
    from pytensor.graph.traversal import ancestors

    flat = [rv for rv in model.free_RVs if _is_built_from(rv, model, "FlatRV", "HalfFlatRV")]
    every = set(model.basic_RVs)
    read = [every.intersection(ancestors([each], every)) for each in model.potentials]
    return [rv.name for rv in flat if not any(rv in own and own <= set(flat) for own in read)]


def _reach(transform: Foreign, rv: Foreign, model: Foreign) -> object:
    """What tells the set that a transform reaches: its ends where it has any, and else its kind."""
    if is_a(transform, "pymc", "LogTransform", "LogExpM1", "LogOddsTransform"):
        return [{0}, {1} if is_a(transform, "pymc", "LogOddsTransform") else None]
    if not is_a(transform, "pymc", "IntervalTransform"):
        return type(transform)
    ends = transform.args_fn(*rv.owner.inputs)
    return [None if end is None else set(np.ravel(np.array(_constant(end, model)))) for end in ends]


def _have_one_law(rv: Foreign, model: Foreign) -> bool:
    """Whether the elements along a variable's last axis are known to be alike and independent."""
    if getattr(rv.owner.op, "ndim_supp", None) != 0:
        return False
    # A plain random variable's first two inputs are its generator and its size.
    inputs = rv.owner.inputs[2 * is_a(rv.owner.op, "pytensor", "RandomVariable") :]
    numbers = (each for each in inputs if hasattr(each, "dtype"))
    varying = (each for each in numbers if each.ndim and not each.type.broadcastable[-1])
    values = (_constant(each, model) for each in varying)
    return all(value is not None and not np.ptp(value, axis=-1).any() for value in values)


def _missing_constant(rv: Foreign, model: Foreign) -> float:
    """What PyMC's log density of a variable lacks to be normalised; NaN if it is not known."""
    from pymc.distributions.transforms import _default_transform, log

    op, transform = rv.owner.op, model.rvs_to_transforms.get(rv)
    # A free variable's censored mass is not sampled, nor is the negative half of a law for sds.
    is_cut = (rv in model.free_RVs and is_a(op, "pymc", "CensoredRV")) or (
        is_a(op, "pymc", "_LKJCholeskyCovRV")
        and is_a(rv.owner.inputs[-1].owner.op, "pytensor", "NormalRV")
    )
    if is_cut or _is_built_from(rv, model, "CARRV", "ICARRV"):
        return math.nan
    links = [] if transform is None else getattr(transform, "transform_list", [transform])
    orders = [link for link in links if is_a(link, "pymc", "Ordered")]
    others = [link for link in links if link not in orders]
    others += [log for link in orders if getattr(link, "positive", False)]
    is_users_own = is_a(op, "pymc", "CustomDistRV", "CustomSymbolicDistRV")
    if others and not is_users_own:
        usual = _reach(_default_transform(op, rv), rv, model)
        if len(others) > 1 or _reach(others[0], rv, model) != usual:
            return math.nan
    if not orders:
        return 0.0
    if is_users_own or not _have_one_law(rv, model):
        return math.nan
    *rows, size = rv.shape.eval(mode="FAST_COMPILE").tolist()
    return float(math.prod(rows) * math.lgamma(size + 1))  # An order keeps one of K! equal parts.


# What bambi does to a PyMC model's draws after sampling, and how to undo it. It drops the standard
# normal offsets of non-centred effects, moves the intercept from the centred predictors' origin to
# the user's, and may swap an array's axes.

Values = TypeVar("Values", Array, np.ndarray)


class Intercept(NamedTuple):
    """An intercept that was sampled at the means of the predictors, and is reported at 0."""

    name: str
    terms: list[str]  # the coefficients of those predictors
    means: np.ndarray

    def shift(self, draw: Mapping[str, Values], leading: int) -> Values:
        """The sampled intercept less the reported one. The arrays have so many axes of draws."""
        layout, total, used = draw[self.name].shape, 0 * draw[self.name], 0
        for term in self.terms:
            # A term has a coefficient for each of its columns, and for each of the intercept's.
            by_column = draw[term].reshape(*layout[:leading], -1, *layout[leading:])
            count = by_column.shape[leading]
            others = (1,) * leading, (1,) * (len(layout) - leading)
            means = self.means[used : used + count].reshape(*others[0], count, *others[1])
            total = total + (by_column * means.astype(by_column.dtype)).sum(axis=leading)
            used += count
        return total


def pymc_model_of(source: Foreign) -> Foreign:
    """The PyMC model itself, or the one that a bambi model has built."""
    if not is_a(source, "bambi", "Model"):
        return source
    if source.backend is None:
        raise ValueError("this bambi model has not been built; call its fit or build method")
    return source.backend.model


def intercepts_of(source: Foreign) -> list[Intercept]:
    """The intercepts that a bambi model moves. Any other model has none."""
    if not is_a(source, "bambi", "Model") or not source.center_predictors:
        return []
    found = []
    for built in source.backend.distributional_components.values():
        intercept, terms = built.component.intercept_term, built.component.common_terms.values()
        if intercept and terms:
            names = [term.alias or term.name for term in (intercept, *terms)]
            found.append(
                Intercept(names[0], names[1:], built.design_matrix_without_intercept.mean(0))
            )
    return found


def with_offsets(
    draws: dict[str, np.ndarray], free: Mapping[str, Foreign]
) -> dict[str, np.ndarray]:
    """Recover each missing variable `a_offset` as `a / a_sigma`. The draws are `(row, ...)`."""
    found = dict(draws)
    for name in free.keys() - draws.keys():
        effect = name.removesuffix("_offset")
        if effect in draws and (scale := draws.get(f"{effect}_sigma")) is not None:
            found[name] = draws[effect] / np.expand_dims(
                scale, tuple(range(1, 1 + draws[effect].ndim - scale.ndim))
            )
    return found


# The adapter for a PyMC model, or for bambi's, at draws that any sampler has made. The draws are
# freed by the model's own transforms. They are believed to be the model's only if it has a density
# at them, and gives their deterministics and any `lp` that PyMC recorded.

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
    if named := [rv.name for rv in model.free_RVs if is_a(rv.type, "pytensor", "XTensorType")]:
        raise ValueError(
            f"{listed(named)} is from pymc.dims, which we cannot read; leave the model out"
        )
    _converter()  # The precision is settled before any draws are cast.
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
    """Which of a variable's axes in the run is each of the model's, by their names or labels."""
    labels = list(run.coords.get(name, ()))
    dims = model.named_vars_to_dims.get(name, ())
    if dims and set(dims) == set(own := run._dims.get(name, ())):
        return list(map(own.index, dims))
    wanted = [tuple(map(str, model.coords.get(dim) or ())) for dim in dims]
    if wanted != labels and sorted(wanted) == sorted(labels) and len(set(labels)) == len(labels):
        return [labels.index(each) for each in wanted]
    return list(range(np.ndim(run[name]) - 2))


def _is_predicted(name: str, run: Run, model: Foreign) -> bool:
    """Whether bambi's `predict` has added a variable for other rows than the model's own."""
    dims = run._dims.get(name, ())
    rows = np.shape(run[name])[2 + dims.index("__obs__")] if "__obs__" in dims else None
    return rows is not None and rows != len(model.coords["__obs__"])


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
    with enable_x64():
        freeing = as_jax(*unconstraining_graph(model), like=jax.tree.map(itemgetter(0), draws))
        return jax.tree.map(fetch, RowFunction(freeing)(draws))


def _check_values(found: Model, freed: UnconstrainedDraws, run: Run, model: Foreign) -> None:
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
    """Check that the model gives back these variables of the run, from the parameters."""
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
    try:
        points, total = _points_of(draws, model), _log_posterior(model)
    except (NotImplementedError, AttributeError) as error:
        raise NoJaxForm(f"PyMC gives this model no density that we can use: {error}") from error
    dtype = working_dtype(next(iter(points.values())))
    freed = UnconstrainedDraws.of(
        draws, points, [name for name in draws if name in run.period], dtype
    )

    inputs = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
    like = {name: site[0].astype(dtype) for name, site in points.items()}
    log_posterior = as_jax(inputs, {"total": total}, like)
    names = [each.name for each in (*model.free_RVs, *model.deterministics) if each.name in run]
    names = [name for name in names if not _is_predicted(name, run, model)]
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
        _check_variables(
            found,
            run,
            [
                name
                for name in run.deterministic
                if name in names and "__obs__" not in run._dims.get(name, ())
            ],
            model,
        )
    except NoJaxForm:
        found = replace(found, draw_at=None, why_no_map="one of its deterministics has no JAX form")
    # A swapped array's elements are not in the order of its unconstrained parameters.
    in_order = {
        k: v for k, v in found.coordinates.items() if axes.get(k) == sorted(axes.get(k, []))
    }
    return replace(
        found,
        coordinates=in_order,
        computes=tuple(name for name in names if name not in in_order),
        improper=tuple(improper_priors(model)),
        caveats=tuple(
            f"the Potential {each.name} is taken as written" for each in model.potentials
        ),
        missing_constants={rv.name: _missing_constant(rv, model) for rv in model.basic_RVs},
    )
