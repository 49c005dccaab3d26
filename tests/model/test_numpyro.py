"""Real NumPyro runs of models whose sites are not what their names or supports suggest."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import approx, nuts, quiet, squared_error
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoDiagonalNormal
from numpyro.infer.reparam import CircularReparam, NeuTraReparam
from scipy import stats

import jaxkde
from jaxkde import JaxKDEWarning

pytestmark = pytest.mark.slow


def assert_evidence(mcmc, log_z):
    found = jaxkde.evidence(mcmc)
    assert not found.status and abs(found.log_z - log_z) < max(4 * found.mcse, 0.003)


def test_a_reparameterised_angle_and_a_loop_in_forward_mode():
    @numpyro.handlers.reparam(config={"turn": CircularReparam()})
    def model():
        numpyro.sample("turn", dist.VonMises(-1.0, 2.0))
        a = numpyro.sample("a", dist.Normal())
        tripled = jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + a), (0, 0.0))
        numpyro.sample("y", dist.Normal(tripled[1]), obs=2.0)

    mcmc = nuts(model, kernel={"forward_mode_differentiation": True})
    found, plain = jaxkde.kde(mcmc), jaxkde.kde(mcmc, gradients=False)
    law = stats.norm(0.6, 0.1**0.5)
    assert squared_error(found["a"], law) < squared_error(plain["a"], law) / 5
    assert_evidence(mcmc, stats.norm(0, 10**0.5).logpdf(2))


def test_a_neural_transport_keeps_the_evidence():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal(0, 2))), obs=-1.0)

    guide = AutoDiagonalNormal(model)
    svi = SVI(model, guide, numpyro.optim.Adam(0.05), Trace_ELBO())
    neutra = NeuTraReparam(guide, svi.run(jax.random.key(0), 100, progress_bar=False).params)
    with pytest.warns(JaxKDEWarning, match="factor"):
        assert_evidence(nuts(neutra.reparam(model)), stats.norm(0, 5**0.5).logpdf(-1))


def test_sites_that_no_datum_reads_add_nothing_to_the_evidence():
    def model():
        numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
        numpyro.sample("chance", dist.Beta(0.25, 0.25))

    found = quiet(jaxkde.evidence, nuts(model))
    assert abs(found.log_z) < max(4 * found.mcse, 0.02) and found.mcse < 0.05


def test_draws_that_a_postprocess_fn_has_changed_keep_their_default_curves():
    mcmc = nuts(lambda: numpyro.sample("s", dist.Gamma(9, 1)), postprocess_fn=lambda z: z)
    with pytest.warns(JaxKDEWarning, match="postprocess_fn"):
        found = jaxkde.kde(mcmc)["s"]
    assert found.gain == 1 and not found.status


def test_a_param_that_came_from_the_runs_key_is_named():
    def model():
        weight = numpyro.param("weight", lambda key: jax.random.normal(key))
        numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal()) + 5 * weight), obs=1.0)

    with pytest.raises(ValueError, match="the param weight"):
        jaxkde.kde(nuts(model, keep=()), gradients=True)


def test_a_sampler_whose_products_were_rounded_is_believed():
    """A GPU's usual products keep 10 bits. This model does so unless more are asked for."""
    X = np.random.default_rng(0).normal(size=(3000, 4)).astype(np.float32)

    def model():
        b = numpyro.sample("b", dist.Normal().expand([4]))
        bits = 23 if jax.config.jax_default_matmul_precision == "highest" else 10
        numpyro.sample("y", dist.Normal(jax.lax.reduce_precision(X, 8, bits) @ b), obs=X[:, 0] + 1)

    assert jnp.all(jaxkde.kde(nuts(model, keep=()), gradients=True)["b"].gain > 5)


@pytest.mark.slow
def test_labelled_draws_gain_from_the_run_that_made_them():
    import xarray

    def model():
        scale = numpyro.sample("scale", dist.LogNormal(0, 0.3))
        numpyro.deterministic("effect", scale * numpyro.sample("z", dist.Normal(2).expand([2])))

    mcmc = nuts(model, keep=())
    samples, dims = mcmc.get_samples(group_by_chain=True), ("chain", "draw", "city")
    arrays = {name: (dims[: x.ndim], np.asarray(x)) for name, x in samples.items()}
    data = xarray.Dataset(arrays, {"city": ["Oslo", "Lima"]})

    found, unlabelled = jaxkde.kde(data, gradients=mcmc), jaxkde.kde(mcmc, gradients=True)
    assert found["effect"]["Lima"].gain > 3 and found["scale"].pdf(-0.01) == 0
    assert found["effect"].values == approx(unlabelled["effect"].values, abs=1e-5)
    part = data[["effect"]].isel(draw=slice(200, None))
    assert jaxkde.kde(part, gradients=mcmc)["effect"]["Oslo"].gain > 3
    assert jaxkde.evidence(data, mcmc).log_z == approx(0, abs=0.01)
    with pytest.raises(ValueError, match="not those of the NumPyro run"):
        jaxkde.kde(data.assign(scale=data["scale"] * 1.01), gradients=mcmc)


def test_data_that_change_after_a_first_call_are_noticed():
    y = np.linspace(-1, 1, 10, dtype=np.float32)  # of float64, JAX keeps the copy that it sampled
    mcmc = nuts(
        lambda y: numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=y), y
    )
    assert jaxkde.kde(mcmc)["mu"].gain > 10
    y += 0.2
    with pytest.raises(ValueError, match="data have changed"):
        jaxkde.evidence(mcmc)
