"""The JAX contract: transformations, symmetries, compilation, and lowering for accelerators."""

import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import slow
from helpers import METHODS, SHAPE, approx, ar1, metropolis, quiet_kde, slow_but_for

import jaxkde

X = np.linspace(-2, 2, 20)


@pytest.mark.parametrize("method", ["adaptive", "msjse"])
@pytest.mark.slow
def test_jit_and_vmap_agree_with_plain_calls(rng, method):
    draws = ar1(rng, 0.5, (3, *SHAPE))
    with jax.numpy_rank_promotion("raise"):
        mapped = jax.jit(jax.vmap(lambda x: jaxkde.kde(x, bandwidth=method).pdf(X)))(draws)
    plain = np.array([jaxkde.kde(x, bandwidth=method).pdf(X) for x in draws])
    assert mapped == approx(plain, rel=2e-3)


@pytest.mark.slow
def test_large_batches_agree_with_single_variables(rng):
    draws = ar1(rng, 0.5, (300, *SHAPE))

    def zeta(x, **axes):
        return jaxkde.kde(x, bandwidth=0.3, **axes).zeta

    single, batched = [zeta(x) for x in draws], partial(zeta, chain_axis=1, draw_axis=2)
    assert batched(draws) == approx(single, rel=2e-3)
    assert jax.jit(batched)(draws) == approx(single, rel=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_symmetries(rng, method):
    draws = metropolis(rng, 2.4)
    h = quiet_kde(draws, bandwidth=method).h
    for a, b in ((250, 7), (-0.01, 3), (1, -1e4)):
        assert quiet_kde(a * draws + b, bandwidth=method).h == approx(abs(a) * h, rel=5e-3)
    assert quiet_kde(draws[[2, 0, 3, 1]], bandwidth=method).h == approx(h, rel=1e-3)


@pytest.mark.slow
def test_gradients_agree_with_differences_of_the_slow_twin(rng):
    draws, direction = rng.normal(size=(2, 300))

    def ours(x):
        density = jaxkde.kde(x, bandwidth="sjse", exact=True)
        return jnp.stack([density.h, density.pdf(0.3)])

    def twin(x):
        return np.array([h := slow.sjse(x), *slow.kde(x, h, np.array([0.3]))])

    expected = (twin(draws + 1e-5 * direction) - twin(draws - 1e-5 * direction)) / 2e-5
    assert jax.jit(jax.jacrev(ours))(draws) @ direction == approx(expected, abs=2e-4)


@pytest.mark.parametrize(("method", "bent"), [("adaptive", 0.3), ("mbcv", 0.1)])
@pytest.mark.slow
def test_gradients_agree_with_differences(rng, method, bent):
    """The default has a rule of its own, which is exact only for a shift or a stretch."""
    draws = ar1(rng, 0.5)

    def ours(x):
        density = jaxkde.kde(x, bandwidth=method)
        return jnp.stack([density.h, density.pdf(0.7)])

    jacobian = np.asarray(jax.jit(jax.jacrev(ours))(draws))
    for direction, error in ((draws, 0.02), (np.sin(draws), bent)):
        expected = (ours(draws + 0.004 * direction) - ours(draws - 0.004 * direction)) / 0.008
        assert (jacobian * direction).sum(axis=(1, 2)) == approx(expected, rel=error, abs=0.01)


@pytest.mark.slow
def test_the_defaults_derivative_is_that_of_the_true_density(rng):
    """Draws that move by e v(x) change their density by -e (v f)'."""
    draws = rng.normal(size=SHAPE).astype(np.float32)
    height, slopes = jax.jit(jax.value_and_grad(lambda x: jaxkde.kde(x).pdf(0.5)))(draws)
    density = quiet_kde(draws)
    assert slopes.sum() == approx(-jax.grad(density.pdf)(0.5), rel=0.02)
    assert (slopes * np.sin(draws)).sum() == approx(
        -height * (np.cos(0.5) - 0.5 * np.sin(0.5)), rel=0.2
    )


def test_nothing_compiles_twice(rng):
    names = []

    def record(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(re.sub(r"_[0-9a-f]{8}", "", fun_name))

    def compiled(draws):
        names.clear()
        jaxkde.kde(draws, bandwidth="msjse").pdf(X)
        return names

    jax.monitoring.register_event_duration_secs_listener(record)
    compiled(rng.normal(size=SHAPE))
    assert "jit(count_draws)" in compiled(rng.normal(size=(11, 333)))  # the listener does hear
    assert compiled(rng.gamma(9, size=SHAPE)) == []
    assert compiled(rng.normal(size=(4, 901))) == []
    assert set(compiled(rng.normal(size=(3, 9001)))) <= {"jit(take_probe)", "jit(count_draws)"}
    assert set(compiled(rng.normal(size=(*SHAPE, 20, 1)))) <= {"jit(at_points)"}
    compiled(rng.normal(size=(4, 40_000)))
    assert compiled(rng.normal(size=(4, 40_001))) == []


@pytest.mark.parametrize("method", slow_but_for(["adaptive"], [*METHODS, 0.3]))
def test_lowering_for_accelerators(method):
    def job(draws, weights):
        options = {"weights": weights, "bounds": (0, None)}
        density = jaxkde.kde(draws, bandwidth=method, **options)
        extra = jaxkde.kde(draws, bandwidth=method, exact=True).h if method == "msjse" else 0
        return density.pdf(1.0), density.band(1.0), density.hdi(), extra

    shapes = jax.ShapeDtypeStruct((*SHAPE, 2), "float32"), jax.ShapeDtypeStruct(SHAPE, "float32")
    text = jax.export.export(jax.jit(job), platforms=["cuda", "tpu"])(*shapes).mlir_module()
    assert not re.search(r"callback|[<x]f64>|bf16", re.sub(r"#loc.*", "", text))
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.slow
def test_pdf_makes_no_array_of_draws_by_points():
    million = jax.ShapeDtypeStruct((10**6,), "float32")
    job = jax.jit(lambda draws, x: jaxkde.kde(draws, bandwidth=0.1).pdf(x))
    assert job.lower(million, million).compile().memory_analysis().temp_size_in_bytes < 10**8


def test_importing_loads_no_optional_library_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxkde
assert jax.config.values == before
optional = "matplotlib pandas xarray arviz numpyro blackjax h5py tqdm scipy.stats emcee"
assert not set(optional.split()) & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
