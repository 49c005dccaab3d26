"""The default fit's steps, with two more between smoothing and concluding."""

from functools import cache

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base import Status, divide, flag, has, matmul, root
from jaxkde._density import NODE_LENGTHS, Settings, Smoothed, fit_job
from jaxkde._execution import Job, stage, step
from jaxkde._gradients.rises import BINS, Rises, bin_rises
from jaxkde._gradients.update import updated
from jaxkde._histogram import Chains, Plan, cell_widths

# A change of over twice the curve's error contradicts the draws. It stops 1% of sound margins.
_MOST_SURPRISE = 5
_UNSEEN_DRAWS = 2  # the mass beyond the readings is known only to about so many draws
# Readings that gain little are heavy-tailed, and promise too much: on horseshoes and hierarchies,
# bands would cover up to 20 points less than the default's. With this they lose 11 at most.
_DOUBT = 4
_NO_SLOPE = Status.DISCRETE | Status.POINT_MASS | Status.CONSTANT


@stage("periodic", lengthy=True)
def _correct(
    smoothed: Smoothed, plan: Plan, rises: Rises, exist: Array, sound: Array, periodic: bool
) -> Smoothed:
    assert smoothed.on_cells is not None
    fit, (density, error) = smoothed.fit, smoothed.on_cells
    change, sd, surprise = updated(*lax.stop_gradient((density, error, rises)), periodic)
    lengths, corrected = NODE_LENGTHS.astype(sd.dtype), density * jnp.exp(change)
    corrected *= divide(matmul(lengths, density), matmul(lengths, corrected))
    # Beyond the draws, the gradients say nothing.
    u = jnp.arange(len(sd))
    beyond = jnp.maximum(rises.edges[0] - u, u - rises.edges[-1]) / (
        (rises.edges[-1] - rises.edges[0]) / BINS
    )
    sd = jnp.hypot(sd, _UNSEEN_DRAWS / jnp.maximum(smoothed.ess, 1))
    relative = jnp.maximum(sd, jnp.clip(beyond / 4, 0, 1) * divide(error, density))
    log_widths = cell_widths(plan.grid, plan.coordinate, len(sd) - 1)[1]
    # As in the training's loss, the cells beside a spike count for no more than typical ones.
    per_x = jnp.exp(-jnp.maximum(log_widths - matmul(lengths * density, log_widths), -1))
    promised = divide(matmul(per_x, error**2), matmul(per_x, (relative * corrected) ** 2), 1.0)
    # This takes up to two fifths off a modest promise, and leaves a great one all but alone.
    gain = (promised**2 + _DOUBT) / (promised + _DOUBT)
    relative *= root(promised / gain)

    has_slope = exist & ~has(plan.status, _NO_SLOPE)
    agrees = sound & (surprise < _MOST_SURPRISE)
    used = agrees & has_slope & (gain > 1)
    fit = fit._replace(
        status=fit.status | flag(~agrees & has_slope, Status.BAD_GRADIENTS),
        gain=jnp.where(used, gain, 1),
    )
    on_cells = smoothed.on_cells._replace(
        density=jnp.where(used, corrected, density),
        error=jnp.where(used, relative * corrected, error),
    )
    return smoothed._replace(fit=fit, on_cells=on_cells)


def _as_given(chains: Chains) -> Chains:
    return chains


@cache
def corrected_fit_job(settings: Settings) -> Job:
    """The steps of `fit_job`, with the correction. `Slopes.as_inputs` gives its further inputs."""
    *smoothing, concluding = fit_job(settings)
    binned = "given", "slopes", "blocks", "plan", "smoothed.on_cells.density"
    return (
        step("given", _as_given, "chains"),
        *smoothing,
        step("rises", bin_rises, *binned, binning=settings.binning),
        step(
            "smoothed",
            _correct,
            "smoothed",
            "plan",
            "rises",
            "has_slopes",
            "sound",
            periodic=settings.periodic,
        ),
        concluding,
    )
