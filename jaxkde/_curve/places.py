"""Quantiles, modes and intervals, read off the curve or, for discrete draws, off their values."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._curve.atoms import Atoms
from jaxkde._curve.curve import Curve
from jaxkde._curve.regions import curve_intervals, curve_limits, curve_mode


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


def read_mode(curve: Curve) -> Array:
    """The mode. For discrete draws it is their commonest value."""
    return _either(curve, curve_mode(curve), lambda atoms: atoms.mode(curve.grid))


def read_intervals(curve: Curve, prob: Array, periodic: bool) -> tuple[Array, Array]:
    """The HDI that holds `prob`; and the smooth curve's equal tails, around its median."""
    hdi, central = curve_intervals(curve, prob, periodic)
    return _either(curve, hdi, lambda atoms: atoms.hdi(curve.grid, prob)), central


def read_hdi(curve: Curve, prob: Array, periodic: bool) -> Array:
    """The two ends of the shortest interval that holds `prob`."""
    return read_intervals(curve, prob, periodic)[0]


def read_limits(curve: Curve, prob: Array, periodic: bool, hdi: Array | None = None) -> Array:
    """The two limits that `Density.limits` describes. Pass `hdi` if it is already known."""
    hdi = read_hdi(curve, prob, periodic) if hdi is None else hdi
    limits = curve_limits(curve, prob, periodic, hdi)

    def on_values(atoms: Atoms) -> Array:
        return jnp.where(
            limits == hdi, hdi, atoms.quantile(curve.grid, jnp.stack([1 - prob, prob]))
        )

    return _either(curve, limits, on_values)
