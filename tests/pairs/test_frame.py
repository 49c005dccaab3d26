"""A pair's frame, on a ridge whose shape is known."""

import numpy as np
from helpers import approx

from jaxkde._pairs.axis import Axis
from jaxkde._pairs.frame import fit_frame


def test_a_curved_ridge_comes_out_straight_and_standard(rng):
    a, noise = rng.normal(size=(2, 4096)).astype(np.float32)
    z = 0.5 + 0.1 * a, 0.3 + 0.03 * (a**2 + 0.2 * noise)
    blank = Axis(*[None] * len(Axis._fields))._replace(wraps=np.False_, ess=np.float32(4096))
    frame, status = fit_frame(*(blank._replace(sample=x, raw=x) for x in z), np.ones_like(a))
    u, v, _ = map(np.asarray, frame.standardised(*frame.ordered(*z)))
    assert status == 0 and np.array([u.std(), v.std()]) == approx([1, 1], rel=0.1)
    assert np.corrcoef(v, noise)[0, 1] > 0.95
