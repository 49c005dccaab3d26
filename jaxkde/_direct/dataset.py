"""Checking a dataset, and holding it so that float32 keeps its digits.

Far data are centred on the host. A thin ridge is also sheared there, until it lies along an axis.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Numbers, Status, flag, matmul
from jaxkde._execution import stage
from jaxkde._inputs import host_origin, origin_total, split_digits

# Data are sheared if the rows before some row leave less than this share of its sd unexplained.
# Below the second share, the ridge may be only the data's own rounding.
_THIN, _ROUNDED = 0.03, 1e-9


def _shear_for(data: np.ndarray, weights: np.ndarray, dtype: np.dtype) -> np.ndarray | None:
    """A unit lower triangular matrix that takes from each row what the earlier ones explain.

    It is None if the data are no thin ridge, or are singular, or have no digits to spare.
    """
    if data.dtype.itemsize <= dtype.itemsize or len(data) == 1 or not (weights >= 0).all():
        return None
    centred = (data - np.average(data, axis=1, weights=weights)[:, None]) * np.sqrt(weights)
    if not np.isfinite(centred).all():
        return None
    root = np.transpose(np.linalg.qr(centred.T, mode="r"))
    if root.shape[0] != root.shape[1]:
        return None
    left = abs(np.diag(root)) / np.linalg.norm(root, axis=1)
    if not _ROUNDED < left.min() < _THIN:
        return None
    return np.tril(np.linalg.inv(root / np.diag(root))).astype(dtype)


@np.errstate(all="ignore")
def held_on_host(
    data: np.ndarray, weights: Numbers, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The data `(d, n)` as they are held, the origin that was taken off, and any shear."""
    known = (
        weights if isinstance(weights, np.ndarray) and weights.max() > 0 else np.ones(data.shape[1])
    )
    origin = host_origin(data.T[None, known > 0], dtype, None)
    local = data - origin_total(origin)[:, None]
    shear = (
        _shear_for(local, known, dtype) if data.dtype == np.float64 and known.sum() > 0 else None
    )
    if shear is None:
        return local, origin, None
    origin = split_digits(np.average(data, axis=1, weights=known), dtype)
    return shear.astype(float) @ (data - origin_total(origin)[:, None]), origin, shear


@stage()
def described(data: Numbers, weights: Numbers) -> tuple[Array, Array, Array, Array]:
    """Check weighted data, and find their covariance as NumPy's `cov` does.

    Returns:
        The data, weights that sum to 1, the covariance's Cholesky factor, and the flags.
    """
    data, weights = jnp.asarray(data), jnp.asarray(weights)
    shares = weights / weights.sum()
    counts = (weights > 0)[None]
    centred = jnp.where(counts, data - matmul(data, shares)[:, None], 0)
    unit = jax.lax.stop_gradient(jnp.abs(centred).max(axis=1))  # squares of the data may overflow
    scaled = centred / unit[:, None]
    covariance = matmul(scaled * shares[None], scaled.T) / (1 - matmul(shares, shares))
    root = jnp.linalg.cholesky(covariance)
    # This is the share of each row's variance that the rows before it leave unexplained.
    left = jnp.diag(root) ** 2 / jnp.diag(covariance)
    varies = data.max(axis=1, where=counts, initial=-np.inf) > data.min(
        axis=1, where=counts, initial=np.inf
    )
    singular = ~((left > 16 * jnp.finfo(left.dtype).eps) & varies).all()
    bad_weights = ~(((weights >= 0) & (weights < np.inf)).all() & ((weights > 0).sum() > 1))
    status = flag(~jnp.isfinite(data).all(), Status.NONFINITE) | flag(
        bad_weights, Status.BAD_WEIGHTS
    )
    status |= flag(singular & (status == 0), Status.COLLINEAR)
    return data, shares, unit[:, None] * root, status
