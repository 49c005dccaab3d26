"""The groups of PyMC's and nutpie's zarr stores, which are named and marked in their own ways."""

import numpy as np
import pytest
import xarray

import jaxkde

DIMS = "chain", "draw"


def tree(x, **stats):
    groups = {"posterior": xarray.Dataset({"x": (DIMS, x)}), "sample_stats": xarray.Dataset(stats)}
    return xarray.DataTree.from_dict(groups)


def test_tuning_draws_are_left_out_and_each_steps_divergences_count(rng):
    step = np.tile(np.arange(1300), (4, 1))
    x = rng.normal(size=step.shape) + 50 * (step < 300)
    marks = {f"sampler_{k}__diverging": (DIMS, step % 700 == 299 + 2 * k) for k in (0, 1)}
    with pytest.warns(jaxkde.JaxKDEWarning, match="left out 300 tuning draws|DIVERGENT"):
        table = jaxkde.summary(tree(x, in_warmup=(DIMS, step < 300), **marks))
    assert abs(table.rows[0]["mean"]) < 0.1 and "Divergent transitions: 12." in repr(table)


def test_nutpies_gradients_are_known_by_their_names(rng):
    z, dims = 3 * rng.normal(size=(4, 1000, 1)), (*DIMS, "unconstrained_parameter")
    run = tree(z[..., 0], unconstrained_draw=(dims, z), gradient=(dims, -z / 9))
    assert jaxkde.kde(run)["x"].gain > 10
