"""`Pairs`: the density of each scalar of a run, and of each pair of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import NO_ESTIMATE, Numbers, Status, has, library_for
from jaxkde._execution import as_result, stage
from jaxkde._inputs import unstarred
from jaxkde._pairs.copula import Copula
from jaxkde._pairs.density2d import Density2D
from jaxkde._results import Density, picked


@stage()
def _oriented(
    copula: Copula, backwards: Numbers, first: Array, second: Array
) -> tuple[Copula, Array, Array]:
    """Orient a stored copula for the order in which its variables were asked for.

    `first` and `second` are the variables' statuses. The result is the copula, with the pair's ess
    and status.
    """
    frame = copula.frame._replace(swapped=copula.frame.swapped ^ backwards)
    status = (
        first
        | second
        | jnp.where(has(first | second, Status.CONSTANT | NO_ESTIMATE), 0, copula.status)
    )
    return (
        copula._replace(frame=frame),
        jnp.where(has(status, NO_ESTIMATE), np.nan, copula.ess),
        status,
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Pairs:
    """The density of each scalar of a run, and of each pair of them.

    `result["mu"]` is a `Density`, and `result["mu", "theta[0]"]` a `Density2D`, in either order.
    A position in `names` serves in place of a name.

    Attributes:
        names: those of the scalars.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 2))
    >>> jaxkde.pairs({"theta": draws}).names
    ('theta[0]', 'theta[1]')
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    _margins: tuple[Density, ...]
    _copulas: Copula | None

    def _position(self, key: str | int) -> int:
        if isinstance(key, int | np.integer):
            return range(len(self.names))[key]
        if (name := unstarred(key, self.names)) not in self.names:
            raise KeyError(f"{key!r} is not one of the scalars: {', '.join(self.names[:20])}")
        return self.names.index(name)

    @overload
    def __getitem__(self, key: str | int) -> Density: ...
    @overload
    def __getitem__(self, key: tuple[str | int, str | int]) -> Density2D: ...
    def __getitem__(self, key: str | int | tuple[str | int, str | int]) -> Density | Density2D:
        if not isinstance(key, tuple):
            return self._margins[self._position(key)]
        i, j = map(self._position, key)
        if i == j or self._copulas is None:
            raise KeyError(f"a pair needs two different variables, not {key!r}")
        low, high = sorted((i, j))
        place = low * (2 * len(self.names) - low - 1) // 2 + high - low - 1
        margins = self._margins[i], self._margins[j]
        copula, ess, status = _oriented(
            picked(self._copulas, 1, place), np.asarray(i > j), *(m.status for m in margins)
        )
        return Density2D(ess, status, margins, copula, (self.names[i], self.names[j]))

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def status(self) -> Array:
        """Every pair's `Status` flags, `(scalar, scalar)`, with each scalar's on the diagonal."""
        return _status_table(
            [m.status for m in self._margins],
            None if self._copulas is None else self._copulas.status,
        )

    def __repr__(self) -> str:
        return f"Pairs({', '.join(self.names[:8])}{', ...' if len(self) > 8 else ''})"


def _status_table(scalars: list[Array], own: Array | None) -> Array:
    """Combine the scalars' flags and the pairs' `own` into a symmetric table."""
    library = library_for(scalars, own)
    each = library.stack(scalars)
    table = each[:, None] | each[None]
    if own is not None:
        places = np.zeros(table.shape, int)
        places[np.triu_indices(len(each), 1)] = 1 + np.arange(len(own))
        own = library.pad(own, (1, 0))[places + places.T]
        table |= library.where(has(table, Status.CONSTANT | NO_ESTIMATE), 0, own)
    return as_result(table)
