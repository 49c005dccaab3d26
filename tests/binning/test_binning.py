"""Plans and counts do not depend on the padding that draws are given on the way."""

import jax
import numpy as np
import pytest
from helpers import approx, ar1, metropolis, quiet_kde

from jaxkde._binning.assessment import count_draws, plan_for
from jaxkde._binning.chains import Chains
from jaxkde._binning.histogram import FEW_DRAWS
from jaxkde._density.methods import ADAPTIVE, METHODS, Settings

OPEN, NONE = (-np.inf, np.inf), np.zeros((), np.float32)
DRAWS = {
    "normal": lambda rng, z: z,
    "Cauchy": lambda rng, z: z / rng.normal(size=z.shape),
    "far modes": lambda rng, z: z + 300 * rng.integers(3, size=z.shape),
    "counts": lambda rng, z: np.round(3 * z),
    "repeats": lambda rng, z: z[:, np.arange(z.shape[1]) // 9],
    "drifting": lambda rng, z: z + 30 * np.exp(-30 * np.linspace(0, 1, z.shape[1]))[None],
    "holes": lambda rng, z: np.where(z > 2, np.inf, np.where(z < -2, np.nan, z)),
    "constant": lambda rng, z: 0 * z + 3,
    "nothing": lambda rng, z: np.nan * z,
}


def variants(rng, length, weighted):
    """Every kind of draws, in whole and in ragged chains, with and without a bound."""
    weights = rng.random((4, length), np.float32) if weighted else None
    for name, make in DRAWS.items():
        values = make(rng, ar1(rng, 0.5, (4, length))).astype(np.float32)
        for lengths, support in (([length] * 4, OPEN), ([length, length // 3, 7, 0], (-1, 700))):
            yield name, Chains(values, np.int32(lengths), weights, NONE, np.float32(support))


def padded(chains):
    """As NumPy draws arrive: longer, with nothing in what was added."""
    more = [(0, 0), (0, 24)]
    weights = None if chains.weights is None else np.pad(chains.weights, more)
    return chains._replace(values=np.pad(chains.values, more), weights=weights)


@pytest.mark.parametrize("method", ["adaptive", "msjse"])
def test_plans_agree(rng, method):
    settings = Settings(METHODS[method], curve=True)
    traced = jax.jit(lambda chains: plan_for(chains, settings.binning, np.float32(0)))
    for name, chains in variants(rng, 1000, weighted=False):
        host, device = plan_for(padded(chains), settings.binning, np.float32(0)), traced(chains)
        assert isinstance(device.step, jax.Array) and isinstance(host.step, jax.Array)
        assert (name, host.status) == (name, device.status)
        assert host.step == approx(device.step, rel=1e-4)
        nodes = [np.asarray(p.grid.nodes(1024)[0]) for p in (host, device)]
        assert nodes[0] == approx(nodes[1], rel=1e-3, abs=1e-3), name


def slow_counts(chains, plan, periodic):
    """Linear binning by NumPy in float64, on the plan's nodes."""
    present = np.arange(chains.values.shape[1]) < chains.lengths[:, None]
    weights = np.ones_like(chains.values) if chains.weights is None else chains.weights
    x, weights = chains.values[present].astype(float), weights[present]
    keep = np.isfinite(x) & (periodic | (x >= chains.support[0]) & (x <= chains.support[1]))
    nodes = np.asarray(plan.grid.nodes(1024)[0], float) + float(plan.grid.origin)
    x = nodes[0] + (x[keep] - nodes[0]) % np.ptp(nodes) if periodic else x[keep]
    cell, along = np.divmod(np.interp(x, nodes, np.arange(1025.0)), 1)
    shares = ((cell, 1 - along), (cell + 1, along))
    return sum(np.bincount(at.astype(int), weights[keep] * s, 1026)[:-1] for at, s in shares)


@pytest.mark.parametrize("length", [1000, FEW_DRAWS // 2 + 77])
@pytest.mark.parametrize(("weighted", "periodic"), [(False, False), (True, False), (False, True)])
def test_counts_agree(rng, length, weighted, periodic):
    settings = Settings(ADAPTIVE, curve=True, periodic=periodic)
    for name, chains in variants(rng, length, weighted):
        chains = chains._replace(support=np.float32([-1, 3])) if periodic else chains
        plan = plan_for(chains, settings.binning, np.float32(0))
        host, device = (count_draws(c, plan, settings.binning) for c in (padded(chains), chains))
        rows = chains.weights if weighted else np.ones_like(chains.values)
        total = sum(row[:n].sum() for row, n in zip(rows, chains.lengths, strict=True))
        assert host.pooled.sum() + host.left_out.sum() == approx(total, rel=1e-3), name
        assert np.abs(slow_counts(chains, plan, periodic) - host.pooled).sum() < 0.01 * total, name
        for ours, theirs in zip(*map(jax.tree.leaves, (host, device)), strict=True):
            assert np.abs(np.asarray(ours, float) - theirs).sum() < 1e-3 * total, name


@pytest.mark.slow
def test_many_short_chains_agree(rng):
    draws = metropolis(rng, 2.4, (1024, 150)).astype(np.float32)

    def summary(x):
        density = quiet_kde(x, bandwidth=0.2, chain_axis=0)
        return density.zeta, density.pdf(0.0)

    assert np.array(summary(draws)) == approx(jax.jit(summary)(draws), rel=1e-3)


def test_the_draws_are_left_as_they_were(rng):
    for length in (1000, FEW_DRAWS):
        draws = DRAWS["holes"](rng, rng.normal(size=(4, length))).astype(np.float32)
        before = draws.copy()
        quiet_kde(draws)
        np.testing.assert_array_equal(draws, before)
