"""The "adaptive" density, its derivative, and the "auto" bandwidth. Lengths are in cells."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.coordinate import OUTWARD
from jaxkde._binning.dependence import Dependence
from jaxkde._binning.grid import CELLS
from jaxkde._binning.histogram import Histogram
from jaxkde._core.numerics import (
    column_sums,
    computed_once,
    decay,
    even_steps,
    matmul,
    outer,
    rfft,
    root,
    running_sum,
    smoothstep,
    sums,
)
from jaxkde._density.candidates import (
    NODE_LENGTHS,
    across_steps,
    global_fits,
    local_fits,
    mixture_fits,
    smoothed,
)
from jaxkde._density.network import (
    Features,
    apply_network,
    describe_candidates,
    spline_basis,
    trained_weights,
)
from jaxkde._density.smoothing import NOISE_FLOOR, STEP_WIDTH, without_noise

# The default curve's derivative in the draws. Lengths are in cells. Going back through the Newton
# steps, EM and the network would take long to compile, and would mostly measure how the blend's
# shares jitter. So the curve's logarithm is taken to move as that of a kernel estimate does, which
# estimates how the true density would move. The grid follows the draws, and so a shift or a stretch
# of them all moves no mass between cells: those derivatives are exact.

# The two kernels' widths, as multiples of the best plain bandwidth. A derivative is noisier than a
# height, and needs a wider kernel.
_WIDTHS = 1.5, 3.0
_EXTRAPOLATION = 4 / 3, -1 / 3  # Richardson's weights, which cancel the kernels' leading bias


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def following_the_draws(density: Array, mass: Array, width: Array, periodic: bool) -> Array:
    """Return the density unchanged, but give it a derivative in the histogram `mass`.

    `width` is the best plain bandwidth.
    """
    return density


@following_the_draws.defjvp
def _following_jvp(
    periodic: bool, primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    (density, mass, width), dtype = primals, primals[0].dtype
    widths = width * jnp.array(_WIDTHS, dtype)
    heights, changes = jax.jvp(lambda m: smoothed(m, widths, periodic), (mass,), (tangents[1],))
    relative = changes / (jnp.maximum(heights, 0) + 10 * NOISE_FLOOR * heights.max())
    return density, density * matmul(jnp.array(_EXTRAPOLATION, dtype), relative)


# The "adaptive" density and the "auto" bandwidth. Lengths are in cells. Several estimates are made,
# none of them learned. A network looks at how they differ, and gives each a share that varies along
# the curve. So the curve lies between its candidates.

_SEARCH = np.geomspace(0.4, 400, 40)  # the plain bandwidths that are tried
# Those bandwidths are averaged, each weighted by its error to the power of minus this.
_SHARPNESS = 40
_MODE_DRAWS = 3  # A group of this many effective draws is a mode. Fewer are stray draws in a tail.
_NEAR_GAPS = 2  # Beyond this many empty knots from the average draw, fewer draws make a mode.
# With fewer effective draws, gaps come by chance. The correction of the modes' masses fades in from
# here, and is whole at twice this.
_LEAST_ESS = 100
# The width of the plain KDE that makes up a mode's missing mass. At 12, a fifth of a remote cluster
# is smeared a third of the way back.
_PLAIN_WIDTH = 6


class CellDensity(NamedTuple):
    """A density per cell at each node of the grid, with its standard error."""

    density: Array
    error: Array


def _ends(histogram: Histogram, periodic: bool) -> Array:
    """Where the draws end, in cells: at each bound, or else at the extreme draw.

    Discrete draws extend half a step further.
    """
    grid, whole = histogram.grid, np.array([0, CELLS], histogram.mass.dtype)
    extremes = histogram.coordinate.range_in_y(histogram.extremes) + OUTWARD * histogram.step / 2
    cells = grid.to_cells(extremes)
    return computed_once(jnp.where(grid.walls | periodic, whole, jnp.clip(cells, *whole)))


def candidates_and_features(
    histogram: Histogram, dependence: Dependence, periodic: bool
) -> tuple[Array, Features]:
    """Fit the candidates `(candidate, node)`, each of unit mass, and compute their features."""
    mass = across_steps(histogram.mass, histogram.step / histogram.grid.cell[0], periodic)
    offset = even_steps(CELLS + 1, CELLS, mass.dtype) - CELLS / 2
    first, second = sums(mass * offset, mass * offset**2)
    mean, sd = CELLS / 2 + first, jnp.sqrt(jnp.maximum(second - first**2, 0) + 1)
    ends = _ends(histogram, periodic)
    fits = jnp.concatenate(
        [
            local_fits(mass, periodic),
            global_fits(mass, mean, sd, ends, periodic),
            mixture_fits(mass, mean, sd),
        ]
    )
    if periodic:  # The two ends of a period are one point, so each fit is bent to agree there.
        fits += outer(
            fits[:, -1] - fits[:, 0], np.linspace(0.5, -0.5, CELLS + 1, dtype=mass.dtype) ** 3 * 4
        )
        fits = jnp.maximum(fits, 0)
    candidates = fits / (matmul(fits, NODE_LENGTHS.astype(mass.dtype)) + 1e-30)[:, None]
    return candidates, describe_candidates(candidates, mass, ends, histogram, dependence, periodic)


def _with_each_modes_mass(blend: Array, mass: Array, n: Array, ess: Array, periodic: bool) -> Array:
    """Correct the blend, so that each group of draws between empty stretches has its own mass.

    Shares that vary along the curve do not conserve mass, and would shrink a small, far mode. What
    is missing is made up by a plain KDE, since the blend may have no shape left there.
    """
    splines, lengths = spline_basis(periodic).astype(mass.dtype), NODE_LENGTHS.astype(mass.dtype)
    at_knots = matmul(jnp.stack([mass, blend * lengths]), splines.T)
    gaps_below = running_sum(decay(-n * at_knots[0]))
    joined = decay(-((gaps_below[:, None] - gaps_below[None]) ** 2))
    drawn, fitted = matmul(at_knots, joined)
    remoteness = jnp.maximum(abs(gaps_below - matmul(at_knots[0], gaps_below)) / _NEAR_GAPS, 1)
    is_mode = smoothstep(ess * drawn * remoteness / _MODE_DRAWS)
    evidence = smoothstep(ess / _LEAST_ESS - 1) * is_mode
    change = evidence * (drawn - fitted) / (jnp.maximum(drawn, fitted) + 1e-12)
    change = matmul(change, splines)
    plain = across_steps(mass, jnp.asarray(_PLAIN_WIDTH / STEP_WIDTH, mass.dtype), periodic)
    return blend + change * jnp.where(change > 0, plain / lengths, blend)


def adaptive_density(histogram: Histogram, dependence: Dependence, periodic: bool) -> CellDensity:
    """Compute the default density: the candidates, blended in the shares that the network gives.

    Its derivative in the draws is not that of these steps: see `following_the_draws`.
    """
    fixed, dependence = lax.stop_gradient((histogram, dependence))
    candidates, features = candidates_and_features(fixed, dependence, periodic)
    log_shares, log_sd = apply_network(trained_weights(), features)
    at_knots = jnp.column_stack([decay(log_shares), log_sd]).T
    at_nodes = matmul(at_knots, spline_basis(periodic).astype(candidates.dtype))
    blend, ess = column_sums(at_nodes[:-1] * candidates), 1 / (CELLS * features.noise**2)
    density = without_noise(_with_each_modes_mass(blend, fixed.mass, fixed.size, ess, periodic))
    width = plain_width(density, jnp.maximum(fixed.size, 2), dependence, periodic)
    density = following_the_draws(density, histogram.mass, width, periodic)
    return CellDensity(density, 2 * root(density) * jnp.exp(at_nodes[-1]))


def plain_width(density: Array, n: Array, dependence: Dependence, periodic: bool) -> Array:
    """Find the bandwidth that would give a plain KDE the least error, if this density were true."""
    dtype = density.dtype
    circle = jnp.tile(density[:-1], 2) if periodic else jnp.concatenate([density, density[-2:0:-1]])
    spectrum = rfft(circle)
    power = 2 * (spectrum.real**2 + spectrum.imag**2) / spectrum[0].real ** 2
    noise = dependence.inflation(len(power)) * jnp.maximum(1 - power / 2, 0) / n
    kernels = np.exp(-np.minimum(np.outer(_SEARCH, np.linspace(0, np.pi, CELLS + 1)) ** 2 / 2, 20))
    error = matmul(((1 - kernels) ** 2).astype(dtype), power) + matmul(
        (kernels**2).astype(dtype), noise
    )
    shares = jax.nn.softmax(-_SHARPNESS * jnp.log(error + 1e-20))
    return jnp.exp(matmul(shares, np.log(_SEARCH).astype(dtype)))
