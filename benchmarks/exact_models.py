"""NumPyro models whose margins and evidence are known, in closed form or by quadrature."""

import copy
import itertools
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers, sample
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats
from scipy.interpolate import CubicSpline

import jaxkde

SCHOOLS = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]], float)


class Known(NamedTuple):
    model: Callable
    margins: dict  # by (site, element): its density, as a function
    log_z: float
    sound: bool = True  # whether the gradients tell the whole density
    quantities: dict | None = None  # like `margins`, for what is computed from the sampled sites
    derived: Callable | None = None  # what `kde` takes, for those that are not the model's own


def _mixture(weights, laws):
    """The density of a quadrature's laws, which are one frozen SciPy distribution."""
    return lambda x: laws.pdf(np.asarray(x)[:, None]) @ weights


def _on_nodes(nodes, logs):
    """The log of an integral over even nodes, each node's share, and the density."""
    log_z = special.logsumexp(logs) + np.log(nodes[1] - nodes[0])
    return log_z, special.softmax(logs), lambda x: np.interp(x, nodes, np.exp(logs - log_z), 0, 0)


def _of_exp(density):
    return lambda x: density(np.log(np.maximum(x, 1e-300))) / np.maximum(x, 1e-300)


def _of_ratio(pair, denominators):
    """The density of a ratio, from the two variables' own, by quadrature over the denominator."""

    def density(x):
        points = np.stack(np.broadcast_arrays(np.outer(x, denominators), denominators), axis=-1)
        return np.trapezoid(pair.pdf(points) * abs(denominators), denominators)

    return density


def _of_expit(density):
    def of_share(x):
        x = np.clip(x, 1e-12, 1 - 1e-12)
        return density(special.logit(x)) / (x * (1 - x))

    return of_share


def _of_exact_draws(draws):
    """A smooth density through the histogram of millions of independent draws."""
    counts, edges = np.histogram(draws, 200, np.quantile(draws, [2e-6, 1 - 2e-6]))
    heights = np.log((counts + 0.5) / len(draws) / np.diff(edges))
    fit = np.polynomial.Chebyshev.fit((edges[1:] + edges[:-1]) / 2, heights, 10, w=counts**0.5)
    return lambda x: np.where(
        (x > edges[0]) & (x < edges[-1]), np.exp(fit(np.clip(x, edges[0], edges[-1]))), 0
    )


def regression(rng, size, rows):
    """Correlated predictors, under the conjugate prior."""
    X = rng.normal(size=(rows, size)) + 0.7 * rng.normal(size=(rows, 1))
    y = X @ rng.normal(0, 0.5, size) + rng.normal(size=rows)

    def model():
        variance = sample("variance", dist.InverseGamma(2, 2))
        b = sample("b", dist.Normal(0, jnp.sqrt(variance)).expand([size]))
        sample("y", dist.Normal(X @ b, jnp.sqrt(variance)), obs=y)

    V = np.linalg.inv(X.T @ X + np.eye(size))
    mean, a = V @ X.T @ y, 2 + rows / 2
    b = 2 + (y @ y - mean @ X.T @ y) / 2
    margins = {("b", k): stats.t(2 * a, mean[k], np.sqrt(b / a * V[k, k])).pdf for k in range(2)}
    margins["variance", 0] = stats.invgamma(a, scale=b).pdf
    log_z = stats.multivariate_t(shape=X @ X.T + np.eye(rows), df=4).logpdf(y)

    top, bottom = np.argsort(abs(mean) / np.diag(V) ** 0.5)[-2:]
    new, contrast, spread = X[0] / 2, np.eye(size)[1] - np.eye(size)[0], np.cov(X.T)

    def derived(draw):
        b, explained = draw["b"], draw["b"] @ spread @ draw["b"]
        found = {
            "contrast": b @ contrast,
            "prediction": b @ new,
            "probability": jax.nn.sigmoid(b @ new),
        }
        return found | {
            "ratio": b[top] / b[bottom],
            "R squared": explained / (explained + draw["variance"]),
        }

    def along(weights):
        return stats.t(2 * a, weights @ mean, np.sqrt(b / a * weights @ V @ weights)).pdf

    @cache
    def of_r_squared():
        exact, logits = np.random.default_rng(1), []
        for _ in range(40):
            sd = np.sqrt(b / exact.gamma(a, size=(200_000, 1)))
            scaled = mean / sd + exact.normal(size=(len(sd), size)) @ np.linalg.cholesky(V).T
            logits.append(np.log(((scaled @ spread) * scaled).sum(axis=1)))
        return _of_expit(_of_exact_draws(np.concatenate(logits)))

    pair = stats.multivariate_t(
        mean[[top, bottom]], b / a * V[np.ix_([top, bottom], [top, bottom])], 2 * a
    )
    denominators = mean[bottom] + np.sqrt(b / a * V[bottom, bottom]) * np.linspace(-8, 8, 400)
    quantities = {
        ("contrast", 0): along(contrast),
        ("prediction", 0): along(new),
        ("probability", 0): _of_expit(along(new)),
    }
    if size < 20:
        quantities["ratio", 0] = _of_ratio(pair, denominators)
        quantities["R squared", 0] = lambda x: of_r_squared()(x)
    return Known(model, margins, log_z, True, quantities, derived)


def groups(y, errors, scale, centred=False):
    """A normal hierarchy. Given tau, all the rest is normal."""

    def model():
        mu, tau = sample("mu", dist.Normal(0, scale)), sample("tau", dist.HalfCauchy(scale))
        with (
            numpyro.plate("groups", len(y)),
            handlers.reparam(config={} if centred else {"theta": LocScaleReparam(0)}),
        ):
            sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau)), errors), obs=y)

    nodes = np.log(scale) + np.linspace(-12, 5, 1500)
    tau = np.exp(nodes)
    total = tau[:, None] ** 2 + errors**2
    variance = 1 / ((1 / total).sum(axis=1) + scale**-2)
    mean = variance * (y / total).sum(axis=1)
    logs = (
        stats.norm.logpdf(y, mean[:, None], np.sqrt(total)).sum(axis=1)
        + np.log(2 * np.pi * variance) / 2
    )
    logs += stats.norm.logpdf(mean, 0, scale) + stats.halfcauchy.logpdf(tau, 0, scale) + nodes
    log_z, weights, density = _on_nodes(nodes, logs)
    margins = {
        ("tau", 0): _of_exp(density),
        ("mu", 0): _mixture(weights, stats.norm(mean, np.sqrt(variance))),
    }
    for k in range(0 if centred else 2):
        pull = tau / total[:, k]
        spread = np.sqrt(errors[k] ** 2 / total[:, k] + pull**2 * variance)
        margins["theta_decentered", k] = _mixture(weights, stats.norm(pull * (y[k] - mean), spread))

    def of_effects(contrast):
        own = tau[:, None] ** 2 / total  # each group's weight on its own data
        on_mu = (1 - own) @ contrast
        spread = np.sqrt((own * errors**2) @ contrast**2 + on_mu**2 * variance)
        return _mixture(weights, stats.norm((own * y) @ contrast + on_mu * mean, spread))

    units = np.eye(len(y))
    quantities = {("theta", k): of_effects(units[k]) for k in (0, 4)}
    if centred:
        return Known(model, margins | quantities, log_z)
    quantities["contrast", 0] = of_effects(units[0] - units[4])
    return Known(
        model,
        margins,
        log_z,
        True,
        quantities,
        lambda d: {"contrast": d["theta"][0] - d["theta"][4]},
    )


def in_two_dimensions(model, names, logdensity, ranges):
    axes = [np.linspace(*ends, 900) for ends in ranges]
    logs = logdensity(*np.meshgrid(*axes, indexing="ij"))
    found = [
        _on_nodes(axes[k], special.logsumexp(logs, axis=1 - k) + np.log(np.diff(axes[1 - k])[0]))
        for k in range(2)
    ]
    return Known(
        model, {(name, 0): each[2] for name, each in zip(names, found, strict=True)}, found[0][0]
    )


def logistic(rng):
    x = rng.normal(1, 1, 25)
    y = rng.random(25) < special.expit(1.5 * x - 1)

    def model():
        a, b = sample("a", dist.Normal(0, 3)), sample("b", dist.Normal(0, 3))
        sample("y", dist.Bernoulli(logits=a + b * x), obs=y)

    def logdensity(a, b):
        fits = sum(
            special.log_expit((2 * seen - 1) * (a + b * at)) for at, seen in zip(x, y, strict=True)
        )
        return fits + stats.norm.logpdf(a, 0, 3) + stats.norm.logpdf(b, 0, 3)

    return in_two_dimensions(model, "ab", logdensity, [(-12, 8), (-4, 14)])


def two_modes():
    """The data give only the square of a."""

    def model():
        a, b = sample("a", dist.Normal(0.3, 1.5)), sample("b", dist.Normal(0, 0.3))
        sample("y", dist.Normal(a**2 + b, 0.6), obs=1.3)

    def logdensity(a, b):
        return stats.norm.logpdf(
            [a, b, a**2 + b], *np.reshape([0.3, 0, 1.3, 1.5, 0.3, 0.6], (2, 3, 1, 1))
        ).sum(0)

    return in_two_dimensions(model, "ab", logdensity, [(-3, 3), (-2, 2)])


def counts(rng):
    """Rates, chances and a simplex, each under its conjugate prior."""
    seen, won, votes = rng.poisson(2, 4), rng.binomial(12, 0.3, 3), np.array([9, 4, 2])

    def model():
        sample("seen", dist.Poisson(sample("rate", dist.Gamma(1.5, 0.5).expand([4]))), obs=seen)
        sample("won", dist.Binomial(12, sample("chance", dist.Beta(1, 1).expand([3]))), obs=won)
        sample(
            "votes", dist.Multinomial(15, sample("share", dist.Dirichlet(np.ones(3)))), obs=votes
        )

    margins = {("rate", k): stats.gamma(1.5 + seen[k], scale=1 / 1.5).pdf for k in range(2)}
    margins |= {("chance", k): stats.beta(1 + won[k], 13 - won[k]).pdf for k in range(2)}
    log_z = (
        stats.nbinom.logpmf(seen, 1.5, 1 / 3).sum() - 3 * np.log(13) - np.log(special.comb(17, 2))
    )
    quantities = {("share", k): stats.beta(1 + votes[k], 17 - votes[k]).pdf for k in (0, 2)}
    quantities["rate ratio", 0] = stats.betaprime(1.5 + seen[0], 1.5 + seen[1]).pdf
    return Known(
        model,
        margins,
        log_z,
        True,
        quantities,
        lambda d: {"rate ratio": d["rate"][0] / d["rate"][1]},
    )


def funnel():
    def model():
        sample("x", dist.Normal(0, jnp.exp(sample("v", dist.Normal()) / 2)).expand([5]))

    v = np.linspace(-7, 7, 400)
    of_x = _mixture(special.softmax(-(v**2) / 2), stats.norm(0, np.exp(v / 2)))
    return Known(model, {("v", 0): stats.norm.pdf, ("x", 0): of_x}, 0.0)


def neals_funnel():
    """With an sd of 3, which NUTS can sample only in its non-centred form."""

    def model():
        scale = jnp.exp(sample("v", dist.Normal(0, 3)) / 2)
        numpyro.deterministic("x", scale * sample("z", dist.Normal().expand([5])))

    v = np.linspace(-18, 18, 600)
    of_x = _mixture(special.softmax(-(v**2) / 18), stats.norm(0, np.exp(v / 2)))
    return Known(model, {("v", 0): stats.norm(0, 3).pdf}, 0.0, True, {("x", 0): of_x})


def skewed():
    """A t with two degrees of freedom; and the exponential and the square of a normal."""

    def model():
        sample("t", dist.StudentT(2))
        z = sample("z", dist.Normal().expand([2]))
        numpyro.deterministic("exp", jnp.exp(z[0]))
        numpyro.deterministic("square", z[1] ** 2)

    quantities = {("exp", 0): stats.lognorm(1).pdf, ("square", 0): stats.chi2(1).pdf}
    return Known(model, {("t", 0): stats.t(2).pdf}, 0.0, True, quantities)


def horseshoe():
    y = np.array([0.2, -0.8, 1.5, 0.4, -2.2, 3.0])

    def model():
        effects = sample("local", dist.HalfCauchy(1).expand([6])) * sample(
            "z", dist.Normal().expand([6])
        )
        sample("y", dist.Normal(numpyro.deterministic("effect", 0.5 * effects), 1), obs=y)

    nodes, margins, quantities, log_z = np.linspace(-14, 12, 1500), {}, {}, 0
    scale = 0.5 * np.exp(nodes)
    for k, seen in enumerate(y):
        logs = stats.norm.logpdf(seen, 0, np.hypot(1, scale)) + stats.halfcauchy.logpdf(2 * scale)
        own, weights, density = _on_nodes(nodes, logs + nodes)
        log_z += own
        if k in (0, 4):
            laws = stats.norm(scale * seen / (1 + scale**2), 1 / np.hypot(1, scale))
            margins |= {("local", k): _of_exp(density), ("z", k): _mixture(weights, laws)}
            quantities["effect", k] = _mixture(
                weights, stats.norm(scale * laws.mean(), scale * laws.std())
            )
    return Known(model, margins, log_z, True, quantities)


def stepped(height):
    """A normal pair whose density drops by a factor below a = -0.3: a jump, or with 0 a wall."""

    def model():
        a = sample("a", dist.Normal())
        sample("b", dist.Normal(a, 1))
        numpyro.factor("step", jnp.where(a < -0.3, jnp.log(height), 0))

    def logdensity(a, b):
        return (
            stats.norm.logpdf(a)
            + stats.norm.logpdf(b - a)
            + np.log(np.where(a < -0.3, height + 1e-300, 1))
        )

    return in_two_dimensions(model, "ab", logdensity, [(-6, 6), (-9, 9)])._replace(sound=False)


def cauchy():
    def model():
        sample("b", dist.Normal(jnp.arctan(sample("a", dist.Cauchy())), 1))

    angles = (np.arange(400) + 0.5) / 400 * np.pi - np.pi / 2  # that of a is uniform
    of_b = _mixture(np.full(400, 1 / 400), stats.norm(angles))
    return Known(model, {("a", 0): stats.cauchy.pdf, ("b", 0): of_b}, 0.0)


def lasso():
    """Laplace priors, whose cusps the data do not smooth away."""
    y, nodes = np.array([0.3, -1.0, 2.0]), np.linspace(-9, 9, 18001)

    def model():
        sample("y", dist.Normal(sample("b", dist.Laplace().expand([3])), 1.5), obs=y)

    found = [
        _on_nodes(nodes, stats.laplace.logpdf(nodes) + stats.norm.logpdf(seen, nodes, 1.5))
        for seen in y
    ]
    margins = {("b", k): found[k][2] for k in range(2)}
    return Known(model, margins, sum(each[0] for each in found))


def gaussian_process():
    """A non-centred latent process. Given its length and its size, all the rest is normal."""
    t = np.linspace(-5, 5, 9)
    y, noise = 1.2 * np.sin(0.6 * t) + np.random.default_rng(1).normal(0, 0.5, 9), 0.5

    def factor(length, size, xp):
        near = xp.exp(-0.5 * ((t[:, None] - t) / length) ** 2) + 1e-3 * np.eye(9)
        return size * xp.linalg.cholesky(near)

    def model():
        length, size = (
            sample("length", dist.LogNormal(0.8, 0.3)),
            sample("size", dist.LogNormal(0, 0.5)),
        )
        f = factor(length, size, jnp) @ sample("raw", dist.Normal().expand([9]))
        sample("y", dist.Normal(numpyro.deterministic("f", f), noise), obs=y)

    axes = np.linspace(-1, 2.6, 61), np.linspace(-2.6, 2.6, 71)
    log_length, log_size = (a.ravel() for a in np.meshgrid(*axes, indexing="ij"))
    L = np.array([factor(*np.exp(pair), np) for pair in zip(log_length, log_size, strict=True)])
    covariance = np.linalg.inv(np.eye(9) + L.mT @ L / noise**2)
    mean = np.einsum("nij,nkj,k->ni", covariance, L, y) / noise**2
    logs = np.array(
        [stats.multivariate_normal(cov=a @ a.T + noise**2 * np.eye(9)).logpdf(y) for a in L]
    )
    logs += stats.norm.logpdf(log_length, 0.8, 0.3) + stats.norm.logpdf(log_size, 0, 0.5)
    weights, by_size = special.softmax(logs), special.logsumexp(logs.reshape(61, 71), axis=0)
    fine = np.linspace(-2.6, 2.6, 2001)
    log_z, _, of_size = _on_nodes(
        fine, CubicSpline(axes[1], by_size)(fine) + np.log(np.diff(axes[0])[0])
    )
    margins = {
        ("raw", k): _mixture(weights, stats.norm(mean[:, k], covariance[:, k, k] ** 0.5))
        for k in (0, 2, 4)
    }
    of_f = np.einsum("nij,nj->ni", L, mean), np.einsum("nij,njk,nik->ni", L, covariance, L) ** 0.5
    quantities = {
        ("f", k): _mixture(weights, stats.norm(of_f[0][:, k], of_f[1][:, k])) for k in (0, 4)
    }
    return Known(model, margins | {("size", 0): _of_exp(of_size)}, log_z, True, quantities)


def correlations():
    """Under an LKJ law, each correlation is a Beta variable on (-1, 1)."""

    def model():
        factor = sample("factor", dist.LKJCholesky(4, 3.0))
        numpyro.deterministic("correlation", factor @ factor.T)

    law = stats.beta(4, 4, -1, 2)
    return Known(model, {}, 0.0, True, {("correlation", k): law.pdf for k in (4, 14)})


def product():
    """A product whose factors may both be near 0, where it has a pole; and a moving bound."""

    def model():
        numpyro.deterministic(
            "product", sample("a", dist.Normal(1, 1)) * sample("b", dist.Normal(0.5, 1))
        )
        sample("rest", dist.Uniform(0, 1 - sample("part", dist.Beta(3, 3))))

    def of_product(x):
        a = np.geomspace(1e-6, 8, 1200)
        both = sum(
            stats.norm.pdf(s * a, 1) * stats.norm.pdf(np.outer(x, s / a), 0.5) for s in (-1, 1)
        )
        return np.trapezoid(both, np.log(a))

    quantities = {
        ("product", 0): of_product,
        ("rest", 0): lambda x: 2.5 * stats.beta(2, 3).sf(x) * (x > 0),
    }
    return Known(model, {}, 0.0, True, quantities)


def known_models(seed=0):
    rng = np.random.default_rng(seed)

    def many_groups(count, spread=0.4, centred=False):
        errors = rng.uniform(0.4, 1.2, count)
        return groups(1 + rng.normal(size=count) * np.hypot(spread, errors), errors, 2, centred)

    return {
        "logistic, 2": logistic(rng),
        "two modes, 2": two_modes(),
        "funnel, 6": funnel(),
        "counts, 9": counts(rng),
        "schools, 10": groups(*SCHOOLS, 5),
        "regression, 10": regression(rng, 9, 40),
        "horseshoe, 12": horseshoe(),
        "groups, 87": many_groups(85),
        "regression, 101": regression(rng, 100, 400),
        "groups, 200": many_groups(198),
        "Cauchy, 2": cauchy(),
        "Laplace, 3": lasso(),
        "latent GP, 11": gaussian_process(),
        "LKJ, 6": correlations(),
        "product, 4": product(),
        "centred, 14": many_groups(12, 2.5, centred=True),
        "centred, 62": many_groups(60, 1.5, centred=True),
        "Neal, 6": neals_funnel(),
        "skewed, 3": skewed(),
        "jump, 2": stepped(0.3),
        "wall, 2": stepped(0.0),
    }


def sampled(known, seed, runs, length=1000):
    """One NUTS run of 4 chains for each of `runs`, with its gradients."""
    mcmc = MCMC(
        NUTS(known.model, target_accept_prob=0.9),
        num_warmup=300,
        num_samples=length,
        num_chains=4 * runs,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(seed), extra_fields=("z_grad",))
    return mcmc


def part_of(mcmc, run, draws=slice(None)):
    """Four of the chains, as a run of their own."""
    part = copy.copy(mcmc)
    part._states = jax.tree.map(lambda a: np.asarray(a)[4 * run : 4 * run + 4, draws], mcmc._states)
    return part


def parts_of(mcmc, runs):
    """Each run's length and itself: the runs of 4 x 1,000, and two stretches of 4 x 100 of each."""
    yield from ((1000, part_of(mcmc, run)) for run in range(runs))
    for run, start in itertools.product(range(runs), (0, 500)):
        yield 100, part_of(mcmc, run, slice(start, start + 100))


def draws_of(mcmc, known, key):
    """`(chain, draw)`: one element of a site, or a derived quantity."""
    (site, element), draws = key, mcmc.get_samples(True)
    if site not in draws:
        draws = _over_draws(known.derived)(draws)
    return np.asarray(draws[site]).reshape(*draws[site].shape[:2], -1)[..., element]


@cache
def _over_draws(function):
    return jax.jit(jax.vmap(jax.vmap(function)))


def name_of(mcmc, key):
    """What jaxkde calls an element."""
    (site, element), draws = key, mcmc.get_samples(True)
    shape = draws[site].shape[2:] if site in draws else ()
    return f"{site}[{','.join(map(str, np.unravel_index(element, shape)))}]" if shape else site


def fitted(mcmc, known, keys, gradients):
    """The densities of some elements, by their keys."""
    names = {key: name_of(mcmc, key) for key in keys}
    derived = known.derived if any(site not in mcmc.get_samples() for site, _ in keys) else None
    found = jaxkde.kde(mcmc, variables=list(names.values()), derived=derived, gradients=gradients)
    return {
        key: found[name] if name in found else found[key[0]][key[1]] for key, name in names.items()
    }


class Truth(NamedTuple):
    """A known density, on points that follow the middle 99.6% of its mass."""

    x: np.ndarray
    widths: np.ndarray
    pdf: np.ndarray
    edges: np.ndarray  # of a finer grid, which goes far into the tails
    cdf: np.ndarray  # there
    mean: float
    sd: float

    @classmethod
    def of(cls, law, draws):
        inner = np.quantile(draws, np.linspace(0.002, 0.998, 9))
        edges = np.interp(np.linspace(0, 1, 401), np.linspace(0, 1, 9), inner)
        x = (edges[1:] + edges[:-1]) / 2
        outward = np.geomspace(1e-7, 300, 500) * np.ptp(inner)
        near_ends = [end + np.r_[-outward[:350], 0, outward[:350]] for end in (-1, 0, 1)]
        fine = np.unique(
            np.concatenate([inner[0] - outward, edges, x, inner[-1] + outward, *near_ends])
        )
        middles = (fine[1:] + fine[:-1]) / 2
        mass = np.nan_to_num(law(middles)) * np.diff(fine)
        mass /= mass.sum()
        mean = mass @ middles
        sd = np.sqrt(mass @ (middles - mean) ** 2)
        return cls(x, np.diff(edges), law(x), fine, np.r_[0, np.cumsum(mass)], mean, sd)

    def quantile(self, p):
        return np.interp(p, self.cdf, self.edges)

    def squared_error(self, heights):
        return (np.asarray(heights) - self.pdf) ** 2 @ self.widths

    def share_where(self, holds):
        return np.average(holds, weights=self.pdf * self.widths)
