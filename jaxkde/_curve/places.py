"""Quantiles, modes and intervals, read off the curve or, for discrete draws, off their values."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._curve.atoms import Atoms
from jaxkde._curve.curve import Curve
from jaxkde._curve.regions import Outline, curve_intervals, curve_limits, curve_mode


def _either(curve: Curve, smooth: Array, discrete: Callable[[Atoms], Array]) -> Array:
    """Return the `smooth` answer, or what `discrete` reads off the atoms of discrete draws."""
    if curve.atoms is None:
        return smooth
    atoms = lax.stop_gradient(curve.atoms)
    counted = (atoms.step > 0) & (curve.h > 0) & ~jnp.isnan(smooth)
    return jnp.where(counted, lax.stop_gradient(discrete(atoms)), smooth)


def read_quantile(curve: Curve, p: Array) -> Array:
    """The quantile at p. For discrete draws it is one of their values."""
    return _either(curve, curve.quantile(p), lambda atoms: atoms.quantile(curve.grid, p))


def _mode(outline: Outline) -> Array:
    curve = outline.curve
    return _either(curve, curve_mode(outline), lambda atoms: atoms.mode(curve.grid))


def _intervals(outline: Outline, prob: Array, periodic: bool) -> tuple[Array, Array]:
    curve, (hdi, central) = outline.curve, curve_intervals(outline, prob, periodic)
    return _either(curve, hdi, lambda atoms: atoms.hdi(curve.grid, prob)), central


def _limits(outline: Outline, prob: Array, periodic: bool, hdi: Array) -> Array:
    curve, limits = outline.curve, curve_limits(outline, prob, periodic, hdi)

    def on_values(atoms: Atoms) -> Array:
        return jnp.where(
            limits == hdi, hdi, atoms.quantile(curve.grid, jnp.stack([1 - prob, prob]))
        )

    return _either(curve, limits, on_values)


def read_mode(curve: Curve) -> Array:
    """The mode. For discrete draws it is their commonest value."""
    return _mode(Outline.of(curve))


def read_hdi(curve: Curve, prob: Array, periodic: bool) -> Array:
    """The two ends of the shortest interval that holds `prob`."""
    return _intervals(Outline.of(curve), prob, periodic)[0]


def read_limits(curve: Curve, prob: Array, periodic: bool) -> Array:
    """The two limits that `Density.limits` describes."""
    outline = Outline.of(curve)
    return _limits(outline, prob, periodic, _intervals(outline, prob, periodic)[0])


def read_landmarks(curve: Curve, prob: Array, periodic: bool) -> tuple[Array, Array]:
    """All the points that a table or a plot shows, and the cdf at the nodes.

    The ten points are the mode, the smooth curve's equal tails around its median, and the ends of
    the HDI, of the limits and of the domain.
    """
    outline = Outline.of(curve)
    hdi, central = _intervals(outline, prob, periodic)
    points = (
        _mode(outline)[None],
        central,
        hdi,
        _limits(outline, prob, periodic, hdi),
        outline.domain,
    )
    return jnp.concatenate(points), outline.cdf
