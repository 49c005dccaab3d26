"""`joint`: the joint density of many scalars."""

from collections.abc import Mapping
from typing import Unpack

from jaxkde._base import (
    Foreign,
)
from jaxkde._fitting import DensityOptions, announce
from jaxkde._inputs import Variables
from jaxkde._mixture import Joint, joint_of_run


def joint(
    draws: Foreign,
    variables: Variables = None,
    *,
    constraints: Mapping[str, str] | str | None = None,
    **options: Unpack[DensityOptions],
) -> Joint:
    """Estimate the joint density of up to about 100 scalars, to use as the next model's prior.

    It is a mixture of normal densities, once the bounds have been taken away. How many components
    it has is judged on held-out stretches of the chains, so a sticky chain gets a simpler one.

    Args:
        draws: anything that `kde` takes.
        variables: names of variables or of elements. By default all, except for a NumPyro
            model's deterministic sites.
        constraints: by name, what an array's last axes obey: `"simplex"`, `"ordered"`,
            `"positive_ordered"`, `"zero_sum"`, `"corr_cholesky"`, `"corr_matrix"`,
            `"lower_cholesky"` or `"positive_definite"`. A NumPyro run brings its own.
        **options: those of `kde`.

    Returns:
        A `Joint`. Its status has `POOR_FIT` if it does not describe the draws well.

    Raises:
        ValueError: naming the scalars to leave out, if others fix them exactly.

    References:
        Jones and Pewsey (2009), "Sinh-arcsinh distributions", Biometrika 96, 761-780.
        Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM
        algorithm", JRSS B 39, 1-38.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 3))
    >>> jaxkde.joint(draws).sample(jax.random.key(1), 10).shape
    (10, 3)
    """
    result, findings = joint_of_run(draws, variables, constraints, options)
    announce(findings, bool(options.get("strict")), stacklevel=2)
    return result
