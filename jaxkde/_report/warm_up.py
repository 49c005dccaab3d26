"""`warm_up`: compiling in the background, before the draws are ready."""

import numbers
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from typing import Unpack, cast

import numpy as np
from jax import Array

from jaxkde._core.batching import as_shape
from jaxkde._core.threads import in_background
from jaxkde._density.marginal import make_marginals
from jaxkde._density.methods import bandwidth_option
from jaxkde._density.results import Density
from jaxkde._fitting.columns import fit_columns
from jaxkde._fitting.tasks import DensityOptions, inputs_of, make_tasks, run_task
from jaxkde._joint.evidence import evidence_of_run
from jaxkde._pairs.pairs import fit_pairs
from jaxkde._pairs.results import plain_surface


def _made_up_draws(shape: Sequence[int], options: DensityOptions) -> dict[str, np.ndarray]:
    """Make random draws for every name that the options mention, and for three more scalars."""
    if len(shape) not in (1, 2) or not all(
        isinstance(n, numbers.Integral) and n > 0 for n in shape
    ):
        raise ValueError(f"shape must be (chain, draw), in positive whole numbers, not {shape!r}")
    names = [name for option in options.values() if isinstance(option, Mapping) for name in option]
    names += [
        option for key, option in options.items() if "weights" in key and isinstance(option, str)
    ]
    rng = np.random.default_rng(0)
    draws = {name: rng.random(shape) for name in (*names, "first scalar", "second scalar")}
    return draws | {"read off its draws": np.round(9 * rng.random(shape))}


def _fit_a_model(shape: tuple[int, ...], parameters: int, pairs: bool) -> None:
    """Go through all that uses a log density, for a normal one with a computed quantity."""

    def logdensity(draw: Mapping[str, Array]) -> Array:
        return -(draw["z"] ** 2).sum() / 2

    z = np.random.default_rng(0).normal(size=(1, *shape, parameters)[-3:])
    options: DensityOptions = {"gradients": logdensity, "derived": lambda d: {"y": d["z"].sum()}}
    inputs, names = inputs_of({"z": z}, options), ["z[0]", "y"]
    (fit_pairs if pairs else fit_columns)(inputs, names, options)
    evidence_of_run({"z": z}, logdensity, None, None, None, {})


def warm_up(
    shape: Sequence[int] = (4, 1000),
    *,
    pairs: bool = False,
    parameters: int = 0,
    **options: Unpack[DensityOptions],
) -> Future[None]:
    """Start compiling what `kde`, `summary` and `plot.density` will need, while a sampler runs.

    A call that comes before it has finished waits for this work, and does not repeat it. With the
    programs on disk already, it only loads them.

    Args:
        shape: `(chain, draw)`, as the sampler will give them.
        pairs: also compile for `pairs` and `plot.corner`.
        parameters: about how many the model has. If given, also compile for its gradients and for
            `evidence`. Up to 16 share their programs, as do up to 32, and up to 64.
        **options: those of `kde`, as they will be given.

    Returns:
        A future, at once. Its `result()` waits until all is compiled.

    >>> jaxkde.warm_up((4, 1000)).result()
    """
    draws = _made_up_draws(as_shape(shape), options)
    options = options | {"gradients": False, "derived": None}
    options = options | {"chain_axis": 0 if len(as_shape(shape)) == 2 else None, "draw_axis": None}
    inputs = inputs_of(draws, options)
    bandwidth_option(options.get("bandwidth", "adaptive"))  # Raise any error now, in this thread.

    def compile_all() -> None:
        for task in make_tasks(inputs, options):
            next(make_marginals(cast(Density, run_task(task)[0])))
        if pairs:
            plain_surface(fit_pairs(inputs, None, options)[0][0, 1], [0.5])
        if parameters:
            _fit_a_model(as_shape(shape), parameters, pairs)

    return in_background(compile_all)
