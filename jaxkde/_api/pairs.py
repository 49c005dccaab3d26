"""`pairs`: the density of every scalar of a run, and of every pair of them."""

from typing import Unpack

from jaxkde._base import (
    Foreign,
)
from jaxkde._fitting import DensityOptions, announce, inputs_of
from jaxkde._inputs import Variables
from jaxkde._pairs import Pairs, fit_pairs


def pairs(
    draws: Foreign,
    variables: Variables = None,
    **options: Unpack[DensityOptions],
) -> Pairs:
    """Estimate the density of every scalar, and of every pair of them, allowing for dependence.

    Args:
        draws: anything that `kde` takes.
        variables: names of variables or of elements, such as `"theta"` or `"theta[0]"`, in the
            order wanted; by default, all.
        **options: those of `kde`.

    Returns:
        A `Pairs`. A row with a NaN is left out of the pairs that it touches, with a flag.

    >>> x, y = jax.random.normal(jax.random.key(0), (2, 4, 1000))
    >>> round(float(jaxkde.pairs({"a": x, "b": x + y})["a", "b"].pdf(0, 0)), 2)  # truly 0.159
    0.15
    """
    result, findings = fit_pairs(inputs_of(draws, options), variables, options)
    announce(findings, bool(options.get("strict")), stacklevel=2)
    return result
