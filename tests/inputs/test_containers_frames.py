"""Data frames of every kind, and objects that must be refused."""

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest
import xarray as xr
from helpers import SHAPE, approx, ar1, flags

import jaxkde
from jaxkde import Status


@pytest.fixture
def columns(rng):
    chain, draw = np.indices(SHAPE).reshape(2, -1)
    return {
        "chain": chain,
        "draw": draw,
        "mu": ar1(rng, 0.7).ravel(),
        "s": 10 + rng.normal(size=4000),
    }


@pytest.mark.parametrize(
    "make",
    [
        pl.DataFrame,
        pl.LazyFrame,
        pyarrow.table,
        pyarrow.record_batch,
        lambda c: pd.DataFrame(c).set_index(["chain", "draw"], drop=False),
        lambda c: pd.concat(
            dict(list(pd.DataFrame(c)[["mu", "s"]].groupby(c["chain"]))), names=["chain"]
        ),
    ],
)
def test_every_frame_keeps_its_columns_and_chains(columns, make):
    densities = jaxkde.kde(make(columns))
    assert list(densities) == ["mu", "s"]
    assert densities["mu"].h == approx(jaxkde.kde(columns["mu"].reshape(SHAPE)).h)


def test_arviz_frames_and_extracts(columns):
    draws = columns["mu"].reshape(SHAPE)
    dataset = xr.Dataset(
        {"mu": (["chain", "draw"], draws)}, {"chain": range(4), "draw": range(1000)}
    )
    if hasattr(az, "dataset_to_dataframe"):
        assert jaxkde.kde(az.dataset_to_dataframe(dataset))["mu"].h == approx(jaxkde.kde(draws).h)
    stacked = dataset.stack(sample=["chain", "draw"])["mu"]
    rng = np.random.default_rng(1)
    for rows in (rng.permutation(4000)[:3800], rng.integers(4000, size=4000)):
        density = jaxkde.kde(stacked.isel(sample=rows))
        assert flags(density) == Status.OK and density.ess * density.zeta == approx(
            len(rows), rel=1e-4
        )


def test_weights_in_an_index_or_a_column(rng):
    x = rng.normal(0, 2, 4000)
    weights = np.exp(-0.5 * ((x - 1) / 0.5) ** 2 + x**2 / 8)
    frame = pd.DataFrame({"x": x, "weights": weights})
    for data, options in (
        (frame.set_index("weights", append=True), {}),
        (frame, {"weights": "weights"}),
        (pl.DataFrame({"x": x, "w": np.log(weights)}), {"log_weights": "w"}),
        ({"x": x, "w": weights}, {"weights": "w"}),
    ):
        (density,) = jaxkde.kde(data, independent=True, **options).values()
        assert np.array(density.hdi(0.9)) == approx((0.18, 1.82), abs=0.05)
    with pytest.raises(jaxkde.JaxKDEWarning, match="pass weights='weights'"):
        jaxkde.kde(frame)
    with pytest.raises(TypeError, match="weights in its index"):
        jaxkde.kde({"x": frame.set_index("weights")["x"]})


def test_an_unknown_object_is_never_pooled(columns):
    class Posterior:
        def __array__(self, dtype=None, copy=None):
            return np.zeros((4000, 2))

    for data in (Posterior(), object(), {"run": pd.DataFrame(columns)}):
        with pytest.raises(TypeError, match=r"We take arrays.*dynesty"):
            jaxkde.kde(data)
