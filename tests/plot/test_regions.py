"""The regions as they are painted, against draws that the estimate has not seen."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import SHAPE, approx, quiet
from matplotlib.path import Path

import jaxkde
from jaxkde import Status


def painted(pair, prob, points):
    """Which points lie under paint. Both are taken to the screen, where a path is what is seen."""
    ax = jaxkde.plot.contours(pair, probs=[prob])
    paths = [p for c in ax.collections if getattr(c, "filled", False) for p in c.get_paths()]
    rings = [
        ring
        for path in paths
        if len(path.vertices)
        for ring in np.split(path.vertices, np.flatnonzero(path.codes == Path.MOVETO)[1:])
    ]
    on_screen = ax.transData.transform
    inside = sum(
        Path(on_screen(ring)).contains_points(on_screen(points)).astype(int) for ring in rings
    )
    plt.close(ax.figure)
    return inside % 2 == 1


def random_posterior(rng):
    """A function that draws pairs, and their bounds."""
    count, kind = rng.integers(1, 4), rng.choice(["modes", "ridge", "bound"])
    scales = 10 ** rng.uniform(-3, 3, 2)
    centres, shares = 6 * rng.normal(size=(count, 2)), rng.dirichlet(np.full(count, 4))
    factors = rng.normal(size=(count, 2, 2)) * 10 ** rng.uniform(-2, 0, (count, 1, 1))
    width, bend = 10 ** rng.uniform(-2, 0), rng.normal()

    def sample(shape):
        z = rng.normal(size=(*shape, 2))
        if kind == "modes":
            which = rng.choice(count, shape, p=shares)
            return scales * (centres[which] + np.einsum("...ij,...j", factors[which], z))
        x = abs(z[..., 0]) if kind == "bound" else z[..., 0]
        return scales * np.stack([x, x + bend * x**2 + width * z[..., 1]], axis=-1)

    return sample, ((0, None) if kind == "bound" else None, None)


@pytest.mark.slow
def test_regions_hold_their_share_of_fresh_draws_or_are_flagged(rng):
    flagged = []
    for _ in range(80):
        sample, bounds = random_posterior(rng)
        pair = quiet(jaxkde.kde2d, *np.moveaxis(sample(SHAPE), -1, 0), bounds=bounds)
        flagged.append(pair.status != 0)
        if not pair.status & Status.POOR_FIT:
            fresh = sample((4000,))
            assert painted(pair, 0.68, fresh).mean() == approx(0.68, abs=0.05)
            assert painted(pair, 0.95, fresh).mean() == approx(0.95, abs=0.03)
    assert np.mean(flagged) <= 0.1


def test_a_gap_is_not_painted_and_narrow_modes_are_marked(rng):
    mode = rng.choice(3, SHAPE, p=[0.5, 0.3, 0.2])
    period = rng.normal(np.array([365, 29.5, 0.997])[mode], np.array([0.2, 1e-3, 1e-5])[mode])
    pair = quiet(jaxkde.kde2d, period, rng.normal(size=SHAPE))
    gap = np.c_[rng.uniform(40, 350, 500), rng.uniform(-1, 1, 500)]
    assert not painted(pair, 0.95, gap).any()
    marks = jaxkde.plot.density(pair.marginal(0), scale="linear").collections[0].get_offsets()
    assert marks[:, 0].tolist() == approx([0.997, 29.5, 365], rel=0.01)


@pytest.mark.parametrize("shape", ["into a bound", "arc"])
def test_a_thin_ridge_is_painted_where_its_draws_are(rng, shape):
    u, z = rng.exponential(2, (2, *SHAPE)), rng.normal(size=(2, *SHAPE))
    q, chirp = 1 - 0.2 * abs(z[0]).clip(max=4), 28 + 3e-3 * z[1]
    mass = chirp * (1 + q) ** 0.2 / q**0.6
    x, y = (u[0], 2 * np.log(u[0]) + 0.08 * z[0]) if shape == "into a bound" else (mass, q * mass)
    pair = quiet(jaxkde.kde2d, x, y, bounds="auto")
    assert painted(pair, 0.95, np.c_[x.ravel(), y.ravel()]).mean() == approx(0.95, abs=0.03)


def test_a_pair_that_cannot_be_followed_is_flagged(rng):
    x = rng.uniform(-1, 1, SHAPE)
    with pytest.warns(jaxkde.JaxKDEWarning, match=r"POOR_FIT in \(x, y\)"):
        pair = jaxkde.kde2d(x, np.sin(9 * x) + 1e-3 * rng.normal(size=SHAPE), bounds="auto")
    assert pair.status & Status.POOR_FIT


def test_bars_do_not_reach_across_a_gap(rng):
    z = rng.normal(size=SHAPE)
    period = np.where(rng.random(SHAPE) < 0.6, 20 + 0.02 * z, 1 + 1e-4 * z)
    pair = quiet(jaxkde.kde2d, period, rng.poisson(2, SHAPE))
    assert not painted(pair, 0.95, np.c_[np.full(6, 10), np.arange(6)]).any()
