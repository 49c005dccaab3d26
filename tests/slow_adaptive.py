"""The default curve in plain NumPy, from `docs/method/default-curve.md`.

It starts from a histogram on even cells, in x itself, and from the noise that the blocks show.
"""

from importlib import resources

import numpy as np
from scipy import special, stats

U = np.arange(1025.0)
LENGTHS = np.r_[0.5, np.ones(1023), 0.5]
WIDTHS = np.geomspace(1, 200, 11)
APART = abs(np.arange(33)[:, None] - U / 32)
SPLINES = np.where(APART < 0.5, 0.75 - APART**2, np.maximum(1.5 - APART, 0) ** 2 / 2)
SPLINES /= SPLINES.sum(axis=0)


def moments(mass, width, places=U):
    t = (places[None] - U[:, None]) / width
    kernel = stats.norm.pdf(t) / width
    return np.array([(kernel * t**k) @ mass for k in range(3)])


def local_line(mass, width, floor):
    (a0, a1, a2), (m0, m1, _) = moments(LENGTHS, width), moments(mass, width)
    ratio = a0 * (a2 - a1 * m1 / (m0 + floor)) / (a0 * a2 - a1**2)
    return m0 / a0 * (ratio + np.hypot(ratio, 0.1)) / 2


def kernel_estimates(mass, width):
    floor = 2e-6 * moments(mass, width)[0].max()
    first = local_line(mass, width, floor)
    corrected = first * local_line(mass / (first + floor), width, 1e-3)
    m0, m1, m2 = sum(moments(mass, width, places) for places in (U, -U, 2048 - U))
    offset = (m1 / (m0 + floor)) ** 2
    variance = np.clip((m2 + floor) / (m0 + floor) - offset, 0.12, 20)
    return corrected, m0 * np.exp(-offset / variance / 2) / np.sqrt(variance)


def exponential_family(mass, mean, sd, ends, used, cut):
    def terms(u):
        t = (u - mean) / sd
        r = np.sqrt(2 + t**2)
        c = t / r
        logs = np.log(np.maximum([u - ends[0], ends[1] - u], 1 / 3) / sd)
        return np.array([t, t**2, t * r, r, 4 * c**3 - 3 * c, 8 * c**4 - 8 * c**2, *logs])[used]

    low, high = ends if cut else (0, 1024)
    places, weights = np.polynomial.legendre.leggauss(96)
    at_places, beta = terms(low + (high - low) * (places + 1) / 2), -0.5 * np.equal(used, 1)
    for _ in range(6):
        logs = beta @ at_places
        p = weights * np.exp(logs - logs.max())
        p /= p.sum()
        centred = at_places - (at_places @ p)[:, None]
        information = (centred * p) @ centred.T + 1e-5 * np.eye(len(used))
        step = np.linalg.solve(information, terms(U) @ mass - at_places @ p)
        beta = beta + step / max((step @ centred / (logs.max() - logs + 2)).max(), 1)
    inside = np.clip(np.minimum(U - low, high - U) + 1, 0, 1)
    return inside * special.softmax(np.where(inside > 0, beta @ terms(U), -np.inf))


def mixture(mass, mean, sd, weights, means, sds):
    coarse = np.maximum(1 - abs(U[::8, None] - U) / 8, 0) @ mass
    t, binning = (U - mean) / sd, 64 / 6 / sd**2
    weights, means, variances = (np.c_[list(a)] for a in (weights, means, np.square(sds)))
    for _ in range(24):
        parts = weights * stats.norm.pdf(t[::8], means, np.sqrt(variances))
        shares = coarse * parts / (parts.sum(axis=0) + 1e-12)
        weights = shares.sum(axis=1, keepdims=True)
        means = shares @ t[::8, None] / weights
        variances = np.maximum(shares @ t[::8, None] ** 2 / weights - means**2, 2 * binning)
    return (weights * stats.norm.pdf(t, means, np.sqrt(variances - binning))).sum(axis=0)


def candidates(mass, ends):
    mean = U @ mass
    sd = np.sqrt((U - mean) ** 2 @ mass + 1)
    corrected, quadratic = zip(*(kernel_estimates(mass, width) for width in WIDTHS), strict=True)
    models = [(range(count), False) for count in (2, 3, 4, 6)]
    models += [(used, True) for used in ([], [0], range(4), [0, 1, 6, 7])]
    starts = [
        ([0.5, 0.5], [-0.8, 0.8], [0.6, 0.6]),
        ([0.5, 0.5], [0, 0], [0.4, 1.3]),
        ([0.3, 0.4, 0.3], [-1.1, 0, 1.1], [0.5, 0.4, 0.5]),
    ]
    fits = np.array(
        [
            *corrected,
            *quadratic,
            *(exponential_family(mass, mean, sd, ends, list(used), cut) for used, cut in models),
            *(mixture(mass, mean, sd, *start) for start in starts),
        ]
    )
    return fits / (fits @ LENGTHS)[:, None]


def features(fits, mass, ends, walls, n, zetas, local_tau):
    """`zetas` is `(long run and short run, width)`, and `local_tau` is at each knot."""

    def near(rows, stride=4):
        weights = (SPLINES * LENGTHS)[:, ::stride]
        return np.atleast_2d(rows)[:, ::stride] @ (weights.T / weights.sum(axis=1))

    precision, roots = n / np.sqrt(zetas[0] * zetas[1]), np.sqrt(fits)
    pairs = [(k + 1, k, k) for k in range(10)] + [(k + 12, k + 11, k) for k in range(10)]
    pairs += [(k + 11, k, k) for k in range(11)] + [(k, 7, 7) for k in range(22, 33)]
    pairs += [(k, k + 1, 9) for k in range(22, 32)]
    steps = np.array(
        [(roots[i] - roots[j]) * np.sqrt(64 * precision[k] * WIDTHS[k]) for i, j, k in pairs]
    )
    misfit, heights = 128 * near((roots - roots[0]) ** 2), near(fits[:11:3])
    roughness = near((np.sqrt(mass / LENGTHS) - roots[0]) ** 2, 1)
    overall = [np.log(n) / 2 - 4, 0, sum(walls), 0, 0, *np.log(zetas[:, ::2]).ravel() / 2]
    table = np.vstack(
        [
            np.arcsinh(near(steps)) / 2,
            np.log(near(steps**2) + 0.1) / 2,
            np.arcsinh((misfit - misfit[5]) * precision[0]) / 2,
            np.log(roughness * precision[0] + 0.01) / 2,
            np.log(heights * (precision * WIDTHS)[::3, None] + 0.01) / 4,
            np.sqrt(heights * 1024 + 1e-6) - 1,
            np.log(local_tau),
            np.zeros((2, 33)),  # no cell is wider than another
            near(np.tanh(np.minimum(U - ends[0], ends[1] - U) / 32)),
            near(3 * (walls[0] * np.exp(-U / 64) + walls[1] * np.exp(-U[::-1] / 64))),
            np.zeros(33),  # no bound is bent by a pole
            np.outer(overall, np.ones(33)),
        ]
    )
    return table.T.clip(-8, 8), misfit.T * n / zetas[0, 0], (precision[7] * 1024) ** -0.5


def network(table):
    with resources.files("jaxkde._density").joinpath("weights.npz").open("rb") as file:
        w = {name: array.astype(float) for name, array in np.load(file).items()}

    def normalised(rows):
        return rows / np.sqrt((rows**2).mean(axis=1, keepdims=True) + 1e-3)

    hidden = table @ w["input"] + w["input_bias"]
    for block, reach in enumerate((1, 2, 4, 8, 1)):
        own = normalised(hidden)
        padded = np.pad(own, [(reach, reach), (0, 0)])
        inner = np.c_[own, padded[: -2 * reach] + padded[2 * reach :]] @ w["local"][block]
        inner += np.r_[own.mean(axis=0), own.max(axis=0)] @ w["context"][block] + w["bias"][block]
        hidden = hidden + (inner * special.expit(inner)) @ w["mixing"][block]
    return normalised(hidden) @ w["output"] + w["output_bias"]


def smoothstep(t):
    t = np.clip(t, 0, 1)
    return t**2 * (3 - 2 * t)


def curve(mass, ends, walls, n, zetas, local_tau):
    """The density for each cell, and its standard error, at the nodes."""
    fits = candidates(mass, ends)
    table, misfit, noise = features(fits, mass, ends, walls, n, zetas, local_tau)
    output = network(table)
    shares = special.softmax(output[:, :-1] - misfit / 200, axis=1)
    density = ((shares.T @ SPLINES) * fits).sum(axis=0)
    gaps = np.cumsum(np.exp(-n * SPLINES @ mass))
    groups = np.exp(-(np.subtract.outer(gaps, gaps) ** 2)) @ SPLINES
    drawn, fitted, ess = groups @ mass, groups @ (density * LENGTHS), 1 / (1024 * noise**2)
    remoteness = np.maximum(abs(gaps - gaps @ SPLINES @ mass) / 2, 1)
    evidence = smoothstep(ess / 100 - 1) * smoothstep(ess * drawn * remoteness / 3)
    change = (evidence * (drawn - fitted) / (np.maximum(drawn, fitted) + 1e-12)) @ SPLINES
    plain = sum(moments(mass, 6, places)[0] for places in (U, -U, 2048 - U))
    density += change * np.where(change > 0, plain, density)
    return density, 2 * np.sqrt(density) * noise * np.exp(output[:, -1] @ SPLINES)
