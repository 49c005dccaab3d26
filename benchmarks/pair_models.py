"""NumPyro models in which some pairs' densities are known, and scores of the fits to their runs."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from exact_models import Known, draws_of, known_models, name_of, parts_of, sampled
from numpyro import sample
from peers import PEERS_2D
from scipy import interpolate, special, stats

import jaxkde

PROBS = np.array([0.68, 0.95])
EFFECTS, ERRORS = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]], float)
normal = stats.norm.pdf


class Pair(NamedTuple):
    known: Known
    x: tuple  # (site, element)
    y: tuple
    pdf: Callable


def banana():
    a, rest = sample("a", dist.Normal()), sample("rest", dist.Normal().expand([2]))
    sample("b", dist.Normal(a**2 / 2 + 0.4 * rest[0], 0.6))


def modes():
    """The modes lie as far apart as NUTS can cross."""
    centres, sds = jnp.array([[0, 0, 0, 0], [3.2, 1.6, 0.5, 0]]), jnp.array([[1], [0.6]])
    parts = dist.Normal(centres, sds).to_event(1)
    sample("x", dist.MixtureSameFamily(dist.Categorical(jnp.array([0.7, 0.3])), parts))


def ridge():
    a, rest = sample("a", dist.Normal()), sample("rest", dist.Normal().expand([2]))
    sample("b", dist.Normal(a + 0.03 * rest[0], 0.04))


def bounded():
    scale, turn = sample("scale", dist.HalfNormal()), sample("turn", dist.VonMises(2.5, 1.0))
    sample("b", dist.Normal(scale, 0.7))
    sample("c", dist.Normal(jnp.cos(turn), 0.7))


def regression():
    """A line through six points, under the conjugate prior."""
    variance = sample("variance", dist.InverseGamma(4, 4))
    b = sample("b", dist.Normal(0, jnp.sqrt(variance)).expand([3]))
    sample("y", dist.Normal(DESIGN @ b, jnp.sqrt(variance)), obs=SEEN)


DESIGN, SEEN = np.vander(np.linspace(0, 2, 6), 3), np.array([0.5, 1.9, 1.2, 3.1, 4.4, 4.9])


def of_regression():
    V = np.linalg.inv(DESIGN.T @ DESIGN + np.eye(3))
    mean, a = V @ DESIGN.T @ SEEN, 4 + len(SEEN) / 2
    b = 4 + (SEEN @ SEEN - mean @ DESIGN.T @ SEEN) / 2
    both = stats.multivariate_t(mean[:2], b / a * V[:2, :2], 2 * a)
    return (
        lambda x, y: both.pdf(np.stack([x, y], axis=-1)),
        lambda s, x: stats.invgamma(a, scale=b).pdf(s) * normal(x, mean[0], np.sqrt(s * V[0, 0])),
    )


def of_schools():
    """The densities of (tau, mu), of (tau, theta[0]) and of (theta[0], theta[4])."""

    def given(tau):
        total = tau[..., None] ** 2 + ERRORS**2
        variance = 1 / ((1 / total).sum(axis=-1) + 1 / 25)
        mean = variance * (EFFECTS / total).sum(axis=-1)
        fit = normal(EFFECTS, mean[..., None], total**0.5).prod(axis=-1) * normal(mean, 0, 5)
        own = tau[..., None] ** 2 / total
        centres = own * EFFECTS + (1 - own) * mean[..., None]
        height = fit * variance**0.5 * stats.halfcauchy.pdf(tau, 0, 5)
        return height, mean, variance, centres, own * ERRORS**2, 1 - own

    nodes = np.geomspace(0.01, 100, 120)
    whole = np.trapezoid(given(nodes)[0], nodes)

    def with_mu(tau, mu):
        height, mean, variance, *_ = given(tau)
        return height / whole * normal(mu, mean, variance**0.5)

    def with_effect(tau, theta):
        height, _, variance, centres, within, on_mu = given(tau)
        sd = np.sqrt(within[..., 0] + on_mu[..., 0] ** 2 * variance)
        return height / whole * normal(theta, centres[..., 0], sd)

    def of_effects(x, y):
        parts, points = [], np.stack([x, y], axis=-1)
        for height, _, variance, *rest in zip(*given(nodes), strict=True):
            centres, within, on_mu = (each[[0, 4]] for each in rest)
            law = stats.multivariate_normal(
                centres, np.diag(within) + variance * np.outer(on_mu, on_mu)
            )
            parts.append(height / whole * law.pdf(points))
        return np.trapezoid(parts, nodes, axis=0)

    return with_mu, with_effect, of_effects


def of_shares(a, c):
    return (
        np.maximum(1 - a - c, 0) ** 4
        * a**9
        * c**2
        * np.exp(special.gammaln(18) - special.gammaln([10, 5, 3]).sum())
    )


def known_pairs(seed):
    models = known_models(seed)
    own = {model: Known(model, {}, 0.0) for model in (banana, modes, ridge, bounded, regression)}
    a, b, schools, counts = ("a", 0), ("b", 0), models["schools, 10"], models["counts, 9"]
    coefficients, with_variance = of_regression()
    with_mu, with_effect, of_effects = of_schools()
    return {
        "regression": Pair(own[regression], b, ("b", 1), coefficients),
        "its variance": Pair(own[regression], ("variance", 0), b, with_variance),
        "funnel": Pair(
            models["funnel, 6"],
            ("v", 0),
            ("x", 0),
            lambda v, x: normal(v) * normal(x, 0, np.exp(v / 2)),
        ),
        "banana": Pair(own[banana], a, b, lambda a, b: normal(a) * normal(b, a**2 / 2, 0.52**0.5)),
        "two modes": Pair(
            own[modes],
            ("x", 0),
            ("x", 1),
            lambda x, y: (
                0.7 * normal(x) * normal(y) + 0.3 * normal(x, 3.2, 0.6) * normal(y, 1.6, 0.6)
            ),
        ),
        "thin ridge": Pair(own[ridge], a, b, lambda a, b: normal(a) * normal(b, a, 0.05)),
        "bound": Pair(
            own[bounded], ("scale", 0), b, lambda s, b: 2 * normal(s) * normal(b, s, 0.7)
        ),
        "angle": Pair(
            own[bounded],
            ("turn", 0),
            ("c", 0),
            lambda t, c: stats.vonmises(1, 2.5).pdf(t) * normal(c, np.cos(t), 0.7),
        ),
        "two rates": Pair(
            counts,
            ("rate", 0),
            ("rate", 1),
            lambda x, y: counts.margins["rate", 0](x) * counts.margins["rate", 1](y),
        ),
        "shares, derived": Pair(counts, ("share", 0), ("share", 2), of_shares),
        "tau and mu": Pair(schools, ("tau", 0), ("mu", 0), with_mu),
        "tau and an effect": Pair(schools, ("tau", 0), ("theta", 0), with_effect),
        "effects, derived": Pair(schools, ("theta", 0), ("theta", 4), of_effects),
    }


def fitted_pair(run, pair, gradients):
    names = [name_of(run, key) for key in (pair.x, pair.y)]
    return jaxkde.pairs(run, names, gradients=gradients)[0, 1]


def truth_of(pair, mcmc, count=240):
    """Midpoints along each axis, which follow the draws; each cell's area; and the true density."""
    levels = special.ndtr(np.linspace(-3.6, 3.6, 9))
    edges = [
        np.interp(
            np.linspace(0, 8, count + 1),
            range(9),
            np.quantile(draws_of(mcmc, pair.known, key), levels),
        )
        for key in (pair.x, pair.y)
    ]
    x, y = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges), indexing="ij")
    return x, y, np.outer(*map(np.diff, edges)), pair.pdf(x, y)


def getdists_heights(run, pair, density, x, y):
    draws = np.array([draws_of(run, pair.known, key) for key in (pair.x, pair.y)], float)
    ends = (density.marginal(k).support for k in (0, 1))
    bounds = [tuple(float(end) if np.isfinite(end) else None for end in own) for own in ends]
    *axes, heights = PEERS_2D["GetDist"](draws, bounds)
    heights = heights / np.trapezoid(np.trapezoid(heights, axes[1]), axes[0])
    return interpolate.RegularGridInterpolator(axes, heights, bounds_error=False, fill_value=0)(
        (x, y)
    )


def scores(pairs, seed, runs):
    """For each pair and run: the squared errors, and the true mass of the regions."""
    mcmcs = {}
    for name, pair in pairs.items():
        mcmc = mcmcs[pair.known.model] = mcmcs.get(pair.known.model) or sampled(
            pair.known, seed, runs
        )
        x, y, areas, truth = truth_of(pair, mcmc)
        for length, part in parts_of(mcmc, runs):
            row = {"length": length, "pair": name}
            for kind, gradients in ("plain", False), ("ours", "auto"):
                density = fitted_pair(part, pair, gradients)
                heights = np.asarray(density.pdf(x[:, :1], y[:1]))
                row[kind] = ((heights - truth) ** 2 * areas).sum()
                for prob, level in zip(PROBS, np.asarray(density.level(PROBS)), strict=True):
                    row[f"{kind} {prob:.0%}"] = 100 * (
                        (truth * areas)[heights > level].sum() - prob
                    )
            peers = ((getdists_heights(part, pair, density, x, y) - truth) ** 2 * areas).sum()
            yield row | {"GetDist": peers, "1 / gain": 1 / float(density.gain)}


def draw_contours(ax, pair, mcmc, parts, gradients):
    """The true regions in grey, under those of some runs."""
    x, y, areas, truth = truth_of(pair, mcmc)
    order = np.argsort(-truth.ravel())
    levels = np.interp(PROBS[::-1], np.cumsum((truth * areas).ravel()[order]), truth.ravel()[order])
    ax.contourf(x, y, truth, [*levels, np.inf], colors=["0.9", "0.78"])
    for part in parts:
        density = fitted_pair(part, pair, gradients)
        style = {"colors": "C0" if gradients else "C1", "linewidths": 0.8}
        ax.contour(x, y, density.pdf(x[:, :1], y[:1]), density.level(PROBS[::-1]), **style)
    inside = truth > levels[0] / 4
    ax.set(
        xticks=[],
        yticks=[],
        xlim=(x[inside].min(), x[inside].max()),
        ylim=(y[inside].min(), y[inside].max()),
    )
