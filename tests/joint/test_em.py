"""EM, on a mixture whose parameters are known."""

import jax
import numpy as np
from helpers import approx

from jaxkde._joint.mixture import coloured, doubled, single, whiten


def test_one_split_finds_two_normals(rng):
    means, sds = np.array([[-0.7, 0.2], [1.6, -0.5]]), np.array([[0.3, 0.9], [0.2, 0.5]])
    which = (rng.random(4000) < 0.3).astype(int)

    @jax.jit
    def fitted(z):
        data = whiten(z, np.full(4000, 1 / 4000), np.float32(4000), np.ones(2, bool))
        return coloured(doubled(data, single(data), 1), data)

    found = jax.device_get(fitted(rng.normal(means[which], sds[which])))
    order = np.argsort(found.means[:2, 0])
    assert np.exp(found.log_weights[order]) == approx([0.7, 0.3], abs=0.02)
    assert found.means[order] == approx(means, abs=0.04)
    assert np.linalg.norm(found.factors[order], axis=-1) == approx(sds, rel=0.06)
