"""A NumPyro run as a `Run`, with the bounds and periods that its model declares."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxkde._base import Foreign, is_traced
from jaxkde._inputs.run import Interval, Run

_TURN = (-np.pi, np.pi)


def _elementwise(support: Foreign) -> Foreign:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _bounds(support: Foreign, shape: tuple[int, ...]) -> Interval:
    from numpyro.distributions import constraints

    def among(*kinds: Foreign) -> bool:
        return isinstance(support, tuple(map(type, kinds)))

    if getattr(support, "is_discrete", False):
        return None, None
    if among(constraints.simplex):
        return 0.0, 1.0
    if among(constraints.positive_ordered_vector):
        return 0.0, None
    if among(constraints.corr_matrix, constraints.sphere, constraints.l1_ball):
        return -1.0, 1.0
    if among(constraints.corr_cholesky):
        return np.eye(shape[-1]) - 1, 1.0
    if among(constraints.positive_definite, constraints.lower_cholesky):
        return np.where(np.eye(shape[-1]), 0, -np.inf), None
    # A bound that depends on another parameter is traced, and is no bound of the marginal.
    ends = (getattr(support, end, None) for end in ("lower_bound", "upper_bound"))
    low, high = (None if end is None or is_traced(end) else np.asarray(end) for end in ends)
    return low, high


def _supports(
    mcmc: Foreign, draws: Mapping[str, Foreign]
) -> tuple[dict[str, Foreign], dict[str, Foreign]]:
    from numpyro import handlers
    from numpyro.distributions import constraints

    bounds, periods = {}, {}

    def inspect(values: dict[str, Foreign]) -> None:
        model = handlers.substitute(handlers.seed(mcmc.sampler.model, 0), values)
        sites = handlers.trace(model).get_trace(*mcmc._args, **mcmc._kwargs)
        for name, value in values.items():
            if f"{name}_unwrapped" in sites:  # made by CircularReparam
                periods[name] = periods[f"{name}_unwrapped"] = _TURN
            elif sites.get(name, {}).get("type") == "sample":
                support = _elementwise(sites[name]["fn"].support)
                ends = _bounds(support, value.shape)
                if (
                    isinstance(support, type(constraints.circular))
                    and support == constraints.circular
                ):
                    periods[name] = _TURN
                elif any(end is not None for end in ends):
                    bounds[name] = ends

    with jax.ensure_compile_time_eval():
        jax.vmap(inspect)({name: value[0, :1] for name, value in draws.items()})
    return bounds, periods


def from_mcmc(mcmc: Foreign) -> Run:
    if getattr(mcmc, "_states", None) is None:
        raise ValueError("this MCMC object has no draws yet; call its run method first")
    draws = mcmc.get_samples(group_by_chain=True)
    if getattr(mcmc.sampler, "model", None) is None:  # a potential function declares no supports
        leaves = jax.tree.flatten_with_path(draws)[0]
        return Run(
            {jax.tree_util.keystr(p, simple=True, separator=".") or "draws": a for p, a in leaves}
        )
    bounds, periods = _supports(mcmc, draws)
    return Run(draws, bounds=bounds, period=periods)
