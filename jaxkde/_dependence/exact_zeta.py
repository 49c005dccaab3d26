"""The paper's zeta, from the draws themselves: tau(K_{h,x}) averaged under the KDE."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._dependence.autocorr import ZETA_POINTS, Series, kernel_time
from jaxkde._dependence.dependence import BlockZeta, Dependence
from jaxkde._histogram import Histogram, quantile_cells


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ExactZeta:
    """The function zeta(h), for one h in cells, from the kernel's autocorrelations."""

    series: Series
    points: Array
    spacing: Array  # of the points, in cells
    by_mass: Array  # whether they have equal shares of the draws between them instead
    cell: Array
    period: Array | None
    repeated: Array  # the factor for repeats, which the first lags along a chain do not show
    # Where chains interact or have a season, those lags are no guide, and the blocks' value stands.
    lags_mislead: Array
    of_blocks: BlockZeta

    @classmethod
    def of(
        cls,
        series: Series,
        histogram: Histogram,
        dependence: Dependence,
        periodic: bool,
        kernel: str,
    ) -> "ExactZeta":
        """Choose the points across the draws' range."""
        grid, cell, hidden = histogram.grid, histogram.grid.cell[0], dependence.hidden
        ends = grid.to_cells(histogram.coordinate.forward(histogram.extremes))
        low, high = lax.stop_gradient(ends)
        even = jnp.linspace(low, high, ZETA_POINTS, endpoint=not periodic)
        # Where the draws crowd into a small part of their range, put the points where they are.
        levels = (np.arange(ZETA_POINTS) + 0.5) / ZETA_POINTS
        crowded = lax.stop_gradient(quantile_cells(histogram.mass, levels))
        sparse = jnp.median(jnp.diff(crowded)) * 12 < even[1] - even[0]
        points, widths = grid.from_cells(jnp.where(sparse, crowded, even))
        return cls(
            series=series._replace(values=series.values - grid.origin),
            points=points,
            spacing=widths / cell,
            by_mass=sparse,
            cell=cell,
            period=grid.extent[1] - grid.extent[0] if periodic else None,
            repeated=hidden.repeated,
            lags_mislead=hidden.pooled_in_time | dependence.cyclic,
            of_blocks=BlockZeta(dependence.variances, dependence.floor, kernel),
        )

    def __call__(self, h: Array) -> Array:
        kernel = self.of_blocks.kernel
        tau, height = kernel_time(self.series, self.points, h * self.cell, self.period, kernel)
        shares = jax.nn.softmax(jnp.where(self.by_mass, 0, height + jnp.log(self.spacing)))
        return jnp.where(self.lags_mislead, self.of_blocks(h), (tau * shares).sum() * self.repeated)
