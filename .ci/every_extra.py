"""Each extra's library is used once, to show that the installed versions work together."""

import os
import tempfile

import matplotlib
import numpy as np
import numpyro
import pyarrow
import pyarrow.parquet
import xarray

import jaxkde

matplotlib.use("agg")
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    os.environ["JAXKDE_CACHE_DIR"] = folder
    x, y = np.random.default_rng(0).uniform(size=(2, 4000)) + np.array([[0], [1]])

    table = pyarrow.table({"x": x, "y": y})
    pyarrow.parquet.write_table(table, "a.parquet")
    posterior = xarray.Dataset(
        {"x": (("chain", "draw"), x[None]), "y": (("chain", "draw"), y[None])}
    )
    xarray.DataTree.from_dict({"posterior": posterior}).to_netcdf("a.nc", engine="h5netcdf")
    np.savetxt("a.1.txt", np.c_[np.ones(4000), x, x, y], header="weight minuslogpost x y")
    with open("a.updated.yaml", "w") as file:
        file.write("params:\n  x: {prior: {min: 0, max: 1}}\n  y: {prior: {min: 1, max: 2}}\n")
    for name in ("a.parquet", "a.nc", "a.1.txt"):
        run = jaxkde.read(name)
        assert np.allclose(run["y"][0], y)
    assert run.bounds["y"] == (1, 2)

    assert "<table" in jaxkde.summary(table, bounds="auto")._repr_html_()
    jaxkde.plot.corner(run).savefig("corner.png")
    jaxkde.plot.density(run)[0].figure.savefig("density.png")
    with numpyro.handlers.seed(rng_seed=0):
        assert 1 < numpyro.sample("y", jaxkde.to_numpyro(jaxkde.kde(run)["y"])) < 2
print("The extras work together.")
