"""All that a plot or a table shows of a scalar density, read by one program."""

from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Status, fetch, logit_inverse, logit_slope, pole_distances
from jaxkde._density import Curve, band_around, curve_hdi, curve_limits, curve_mode
from jaxkde._execution import stage
from jaxkde._histogram import OUTWARD, Coordinate
from jaxkde._inputs import origin_total
from jaxkde._results.density import Density
from jaxkde._results.estimate import checked_probability


class Readout(NamedTuple):
    """In float64 on the host, and in the draws' own units."""

    h: float
    ess: float
    status: Status
    mode: float
    median: float
    hdi: tuple[float, float]
    limits: tuple[float, float]
    poles: np.ndarray  # (2,): of the coordinate, or infinite
    domain: np.ndarray  # (2,)
    periodic: bool
    x: np.ndarray  # (node,)
    cdf: np.ndarray  # (node,)
    heights: np.ndarray  # (3, node): the density, and the band's lower and upper edge
    widths: np.ndarray  # (node,): the kernel's typical width, in x, near each node

    def width_at(self, x: float) -> float:
        return float(np.interp(x, self.x, self.widths)) if self.h > 0 else self.h

    def quantiles(self, p: Sequence[float]) -> np.ndarray:
        """Good to a node or so, which is enough to frame a plot."""
        return self.x[np.minimum(np.searchsorted(self.cdf, p), len(self.x) - 1)]


@stage("periodic")
def _read(curve: Curve, prob: Array, band: Array, periodic: bool) -> tuple[Array, ...]:
    hdi = curve_hdi(curve, prob, periodic)
    points = curve_mode(curve)[None], hdi, curve_limits(curve, prob, periodic, hdi), curve.domain
    heights = curve.values, *band_around(curve.values, curve.errors, band)
    return jnp.concatenate(points), curve.cdf_at_nodes(), jnp.stack(heights)


def exact_positions(coordinate: Coordinate, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and dy/dx in float64, since near a pole float32 cannot tell a plot's points apart."""
    logged = np.asarray(coordinate.logged)
    place = (
        np.asarray(y, float),
        np.asarray(coordinate.poles, float),
        logged,
        float(coordinate.unit),
    )
    distances = [np.maximum(distance, 1e-300) for distance in pole_distances(*place, np)]
    return logit_inverse(*place, np), logit_slope(distances, logged, np)


def _readout(density: Density, prob: float, band: float) -> Readout:
    curve, origin = density._curve, float(origin_total(density._origin))
    given = np.array([prob, band], curve.h.dtype)
    points, cdf, heights = (
        np.asarray(a, float) for a in _read(curve, given[0], given[1], density._periodic)
    )
    mode, low, high, lower, upper, *domain = (points + origin).tolist()
    x, slope = exact_positions(curve.coordinate, np.asarray(curve.nodes))
    logged, poles = np.asarray(curve.coordinate.logged), np.asarray(curve.coordinate.poles, float)
    return Readout(
        h=float(density.h),
        ess=float(density.ess),
        status=Status(int(density.status)),
        mode=mode,
        median=origin
        + float(curve.mean if density._periodic or not curve.h > 0 else np.interp(0.5, cdf, x)),
        hdi=(low, high),
        limits=(lower, upper),
        poles=np.where(logged, poles + origin, OUTWARD * np.inf),
        domain=np.array(domain),
        periodic=density._periodic,
        x=np.clip(x + origin, *domain),
        cdf=cdf,
        heights=heights * slope,
        widths=float(curve.h) / slope,
    )


def read_out(density: Density, prob: float = 0.9, band: float = 0.9) -> Iterator[Readout]:
    """Each element's readout, in row-major order. `prob` is the HDI's, and `band` the band's."""
    checked_probability(prob, "prob", density.h.dtype, ends="1")
    checked_probability(band, "band", density.h.dtype)
    on_host = jax.tree.map(fetch, density)
    for index in np.ndindex(density.batch_shape):
        yield _readout(jax.tree.map(itemgetter(index), on_host), prob, band)
