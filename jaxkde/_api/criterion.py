"""`criterion`: one of the paper's objectives, to hold and to minimise."""

from typing import Unpack

from jaxkde._base import Foreign, PyTree
from jaxkde._fitting import DensityOptions, Options, announce, inputs_of, make_tasks
from jaxkde._quantities import criterion_of, selector_name


def criterion(draws: Foreign, method: str, **options: Unpack[Options]) -> PyTree:
    """Bin the draws once, and return a selector's objective as a function of the bandwidth.

    It is `R(K) zeta(h) / (n h) + h**4 R(f'') / 4`, and is the very function that
    `select_bandwidth` minimises. The result is cheap to call, and works under `jit`, `vmap` and
    `grad`, in h and in the draws.

    Args:
        draws: anything that `kde` takes.
        method: `"bcv"`, `"mbcv"`, `"sj"` or `"msj"`, or the name of one of their selectors.
        **options: those of `select_bandwidth`, such as `kernel`, `weights` and `exact`.

    Returns:
        A `Criterion`, or the same tree or dict of them as `draws`.

    References:
        Kim, MacEachern and Jung (2016), "Bandwidth selection for kernel density estimation with a
        Markov chain Monte Carlo sample", arXiv:1607.08274.

    >>> error = jaxkde.criterion(jax.random.normal(jax.random.key(0), (4, 1000)), "msj")
    >>> bool(jax.grad(error)(0.05) < 0 < jax.grad(error)(0.5))
    True
    """
    if unknown := sorted(options.keys() - Options.__optional_keys__):
        raise TypeError(f"{unknown[0]!r} is not an option of criterion")
    own: DensityOptions = {**options, "bandwidth": selector_name(method)}
    inputs = inputs_of(draws, own)
    results, findings = zip(*map(criterion_of, make_tasks(inputs, own, curve=False)), strict=True)
    announce(list(findings), bool(options.get("strict")), stacklevel=2)
    return inputs.rebuild(list(results))
