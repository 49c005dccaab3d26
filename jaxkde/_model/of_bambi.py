"""What bambi does to a PyMC model's draws after sampling, and how to undo it.

It drops the standard normal offsets of non-centred effects, moves the intercept from the centred
predictors' origin to the user's, and may swap an array's axes.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxkde._base import Foreign
from jaxkde._inputs import is_a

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
