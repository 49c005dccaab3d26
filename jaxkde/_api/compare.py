"""`compare`: a test of whether two runs agree, and measures of how far they differ."""

from typing import Unpack, overload

from jaxkde._base import Foreign, PyTree
from jaxkde._comparison import Comparison, compare_all
from jaxkde._fitting import DensityOptions, announce
from jaxkde._inputs import ArrayDraws, Variables


@overload
def compare(
    a: ArrayDraws, b: ArrayDraws, variables: None = None, **options: Unpack[DensityOptions]
) -> Comparison: ...
@overload
def compare(
    a: object, b: object, variables: Variables = None, **options: Unpack[DensityOptions]
) -> PyTree: ...
def compare(
    a: Foreign, b: Foreign, variables: Variables = None, **options: Unpack[DensityOptions]
) -> PyTree:
    """Test whether two runs agree in each scalar's distribution, allowing for dependence.

    The runs may differ in length, chains, sampler and weights, and their order does not matter.
    They must be independent of each other, and so have different seeds.

    The test takes the runs' differences in the means of 16 orthogonal polynomials of rank, each
    over its own Monte Carlo error. `js` is `(KL(p, m) + KL(q, m)) / 2`, with m the mean of the two
    densities p and q, and `overlap` is the integral of `min(p, q)`.

    Args:
        a: draws, as `kde` takes them. To give one run its own weights or the like, pass a `Run`.
        b: the other run's draws.
        variables: names of variables or of elements; by default, all. Those that only one run has
            are named in a warning, and in the `summary`.
        **options: those of `kde`, for both runs. No curve is fitted, so `bandwidth`, `exact`,
            `thin` and `gradients` change nothing.

    Returns:
        A `Comparison` where `kde` gives a `Density`. If variables are left out, a dict by name.

    References:
        Neyman (1937), "Smooth test for goodness of fit", Skandinavisk Aktuarietidskrift 20.
        Lin (1991), "Divergence measures based on the Shannon entropy", IEEE Trans. Inf. Theory 37.

    >>> a, b = jax.random.normal(jax.random.key(0), (2, 4, 1000))
    >>> jaxkde.summary(jaxkde.compare({"mu": a}, {"mu": 1.2 * b})).verdict
    'differ'
    """
    result, findings, notes = compare_all((a, b), variables, options)
    announce(findings, bool(options.get("strict")), stacklevel=2, notes=notes)
    return result
