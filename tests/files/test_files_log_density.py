"""What a file says of its log density, and which of its columns are no parameters."""

import numpy as np
import pytest
from helpers import approx, quiet

import jaxkde


def read(path, **options):
    return quiet(jaxkde.read, path, **options)


def write(path, columns, header="", **options):
    np.savetxt(path, np.column_stack(columns), header=header, **options)
    return path


@pytest.fixture
def x(rng):
    return rng.normal(size=(2, 300))


def test_cobayas_own_columns_and_derived_ones_are_no_parameters(tmp_path, x):
    (a, b), minus = x, 3 + (x**2).sum(axis=0) / 2
    header = "weight minuslogpost a b total minuslogprior minuslogprior__0 chi2 chi2__norm"
    columns = [np.ones(300), minus, a, b, a + b, 0 * a + 3, 0 * a + 3, a * a, a * a]
    path = write(tmp_path / "run.1.txt", columns, header)
    yaml = (
        "params:\n  a: {prior: [-9, 9]}\n  b: [-9, 9]\n  total: {derived: 'lambda a, b: a + b'}\n"
    )
    (tmp_path / "run.updated.yaml").write_text(yaml)
    run = read(path)
    assert [name for name in run if name not in run.deterministic] == ["a", "b"]
    assert run.logdensity[0] == approx(-minus) and run["chi2"][0] == approx(a * a)
    assert run.burn_in(50).logdensity[0] == approx(-minus[50:])
    assert read(path, weights="chi2").logdensity is None

    (tmp_path / "run.updated.yaml").write_text(yaml + "sampler: {mcmc: {temperature: 4}}\n")
    assert read(path).logdensity is None


def test_a_chain_keeps_its_log_posterior_and_a_nested_run_does_not(tmp_path, x, rng):
    (tmp_path / "run.paramnames").write_text("a A\nb* B\n")
    minus = x[0] ** 2 / 2
    run = read(write(tmp_path / "run_1.txt", [rng.integers(1, 4, 300), minus, *x]))
    assert run.deterministic == ("b",) and run.logdensity[0] == approx(-minus)
    order = np.argsort(-minus)
    weights = rng.dirichlet(np.ones(300))
    nested = read(write(tmp_path / "run.txt", [weights, 2 * minus[order], *x[:, order]]))
    assert nested.independent and nested.logdensity is None


def test_cosmosis_importance_runs_of_importance_runs(tmp_path, x, rng):
    names = "p--a P--EXTRA prior old_post old_log_weight prior old_post log_weight prior post"
    values = rng.normal(size=(8, 300)) / 4
    header = "\t".join(names.split()) + "\nsampler=importance\nn_varied=1"
    run = read(write(tmp_path / "chain.txt", [*x, *values], header, delimiter="\t", comments="#"))
    expected = np.exp(values[2] + values[5])
    assert list(run) == ["p--a", "P--EXTRA"] and run.deterministic == ("P--EXTRA",)
    assert run.weights[0] == approx(expected / expected.max())
    assert run.logdensity[0] == approx(values[-1])


def test_turings_particles_and_its_log_joint(tmp_path, x, rng):
    weights = rng.dirichlet(np.ones(150), 2)
    index = [np.tile(np.arange(1, 151), 2), np.repeat([1, 2], 150)]
    options = {"delimiter": ",", "comments": ""}
    columns = [*index, x[0], weights.ravel(), np.full(300, -2.0), x[1]]
    run = read(
        write(tmp_path / "a.csv", columns, "iter,chain,mu,weight,logevidence,logjoint", **options)
    )
    assert list(run) == ["mu"] and run.independent
    assert run.weights == approx(weights) and run.logdensity == approx(x[1].reshape(2, 150))
    # Under particle Gibbs, a column of that name is the user's own variable.
    columns[3] = 70 + x[1]
    run = read(
        write(tmp_path / "b.csv", columns, "iter,chain,mu,weight,logevidence,logjoint", **options)
    )
    assert list(run) == ["mu", "weight"] and run.weights is None


@pytest.mark.parametrize(
    "ids", [np.arange(300) % 3, np.arange(300) // 100], ids=["mixed", "in turn"]
)
def test_revbayes_replicates_are_chains(tmp_path, x, ids):
    header = "Iteration\tReplicate_ID\tPosterior\trate"
    path = write(tmp_path / "a.log", [np.arange(300), ids, *x], header, delimiter="\t", comments="")
    assert read(path)["rate"] == approx([x[1][ids == chain] for chain in range(3)])


def test_stans_diagnostic_file_is_refused(tmp_path, rng):
    columns, options = rng.normal(size=(7, 50)), {"delimiter": ",", "comments": ""}
    with pytest.raises(ValueError, match="diagnostic_file"):
        read(write(tmp_path / "a.csv", columns, "lp__,b.1,b.2,p_b.1,p_b.2,g_b.1,g_b.2", **options))
    assert len(read(write(tmp_path / "b.csv", columns, "lp__,a,p_a,g_a,b,c,d", **options))) == 6


def test_a_row_of_dashes_holds_units(tmp_path, x):
    path = write(tmp_path / "a.csv", list(x), "a,b\n-,-", delimiter=",", comments="")
    with pytest.warns(jaxkde.JaxKDEWarning, match="line 2, which holds units"):
        assert jaxkde.read(path)["b"][0] == approx(x[1])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_interrupted_zarr_store(tmp_path, rng, zarr_format):
    import xarray

    rate, count = rng.normal(size=(3, 200)), rng.poisson(1, (3, 200))
    diverging = rng.random((3, 200)) < 0.1
    for chain, taken in enumerate((150, 0, 120)):
        rate[chain, taken:], count[chain, taken:] = np.nan, 0
    dims, coords = ("chain", "draw"), {"chain": range(3), "draw": range(200)}
    groups = {
        "posterior": xarray.Dataset({"rate": (dims, rate), "count": (dims, count)}, coords),
        "sample_stats": xarray.Dataset({"diverging": (dims, diverging)}, coords),
    }
    path = tmp_path / "trace.zarr"
    xarray.DataTree.from_dict(groups).to_zarr(path, zarr_format=zarr_format, consolidated=False)
    with pytest.warns(jaxkde.JaxKDEWarning, match="after 0 to 150 of 200 steps"):
        run = jaxkde.read(path)
    assert run.lengths == [150, 120]
    assert run["count"][1].tolist() == count[2, :120].tolist()
    assert run.divergent[0].tolist() == diverging[0, :150].tolist()


def test_blackjaxs_nested_run_has_its_own_weights(rng):
    import jax
    from blackjax.ns import base, utils

    # Points of a uniform prior on (0, 1), with the log likelihood -30 x, die five at a time.
    x, births, dead = rng.random(300), np.full(300, np.nan), []
    for _ in range(400):
        worst = np.argsort(x)[-5:]
        dead += zip(x[worst], births[worst], strict=True)
        limit = x[worst].min()
        x[worst], births[worst] = limit * rng.random(5), -30 * limit
    position, birth = np.array([*dead, *zip(x, births, strict=True)], np.float32).T
    birth = np.array(
        [-30 * position[abs(-30 * position - b).argmin()] if b == b else b for b in birth]
    )
    points = base.StateWithLogLikelihood({"x": position}, 0 * position, -30 * position, birth)
    info = base.NSInfo(points, None)

    from jaxkde._inputs.samplers import from_blackjax_nested

    theirs = np.exp(np.asarray(utils.log_weights(jax.random.key(0), info, 500))).mean(axis=1)
    ours = from_blackjax_nested(info).weights[0]
    assert abs(ours / ours.sum() - theirs / theirs.sum()).sum() < 0.05
    for given in (info, points):
        found = quiet(jaxkde.kde, given, bandwidth=0.001)["x"]
        assert found.mean() == approx(1 / 30, rel=0.15)
    alive = base.StateWithLogLikelihood(x, 0 * x, -30 * x, births)
    with pytest.raises(ValueError, match="finalise"):
        jaxkde.kde(alive)
