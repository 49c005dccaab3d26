"""nutpie's stored gradients, in a simulated run with the groups that nutpie writes."""

import numpy as np
import xarray
from helpers import SHAPE, approx

import jaxkde


def test_variables_find_their_columns_and_their_bounds(rng):
    # The first two columns rise and fall together, as an uncentred line's intercept and slope do.
    mixing = np.array([[1, 1, 0, 0], [0, 1e-3, 0, 0], [0, 0, 0.3, 0], [0, 0, 0, 1]])
    z = rng.normal(size=(*SHAPE, 4)) @ mixing
    gradient = -z @ np.linalg.inv(mixing.T @ mixing)
    draws = {"a": z[..., 0], "b": z[..., 1], "below": 5 - np.exp(z[..., 2])}
    draws["share"] = 2 + 3 / (1 + np.exp(-z[..., 3]))
    dims = ("chain", "draw", "unconstrained_parameter")
    stats = {"unconstrained_draw": (dims, z), "gradient": (dims, gradient)}
    groups = {
        "posterior": xarray.Dataset({name: (dims[:2], x) for name, x in draws.items()}),
        "sample_stats": xarray.Dataset(stats, attrs={"inference_library": "nutpie"}),
    }
    found = jaxkde.kde(xarray.DataTree.from_dict(groups))
    assert all(each.gain > 3 for each in found.values())
    assert np.array(found["share"].support) == approx([2, 5])
    assert found["below"].support[1] == 5 and found["below"].median() == approx(4, abs=0.003)
