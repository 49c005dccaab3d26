"""The correction by gradients in float64, with plain loops, from `docs/method/gradients.md`."""

import itertools

import numpy as np
from scipy import special, stats


def readings(z, g):
    """From `(row, variable)`, for few enough variables that only the slight ridge is tried."""
    centred, found = z - z.mean(axis=0), []
    first = np.arange(len(z)) < len(z) // 2
    for own in range(z.shape[1]):
        target = g[:, own] + centred[:, own] / centred[:, own].var()
        kinds = [np.delete(kind, own, axis=1) for kind in (g, centred * g + 1)]
        options = [target]
        for variates in (kinds[0], np.hstack(kinds)):
            variates, left = variates / np.sqrt((variates**2).mean(axis=0)), target.copy()
            for fit in (first, ~first):
                gram = variates[fit].T @ variates[fit] / fit.sum() + 1e-4 * np.eye(
                    variates.shape[1]
                )
                left[~fit] -= variates[~fit] @ np.linalg.solve(
                    gram, target[fit] @ variates[fit] / fit.sum()
                )
            options.append(left)
        best = min(
            options, key=lambda left: np.sqrt(abs(left)).mean() * (0.99 if left is target else 1)
        )
        found.append(g[:, own] - (target - best))
    return np.transpose(found)


def update(density, error, edges, rise, variance, bulge):
    """The change in the log density at each node, and its sd."""
    nodes, count, seen = np.arange(len(density)), len(edges), np.isfinite(variance)
    tents = np.array([np.interp(nodes, edges, unit) for unit in np.eye(count)])
    mass, sd = tents @ density / density.sum(), np.minimum(tents @ error / (tents @ density), 2)
    width = density.sum() ** 2 / (2 * np.sqrt(np.pi) * density @ density)
    even = 0.5 * mass @ np.minimum(sd, 0.5) ** 2
    per_cell, rough = np.r_[0, rise / np.diff(edges), 0], np.zeros((count, count))
    for k in np.flatnonzero(seen):
        expected = (per_cell[k] + per_cell[k + 2]) / 2 * (edges[k + 1] - edges[k])
        rough[k + 1 :, k + 1 :] += max((rise[k] - expected) ** 2 - 16 * variance[k], 0)
    centring, rises = np.eye(count) - mass, np.diff(np.eye(count), axis=0)[seen]
    fits = []
    for length, size in itertools.product((0.25, 0.7, 2), (0.5, 3)):
        u = np.sqrt(5) * abs(np.subtract.outer(edges, edges)) / (length * width)
        prior = (
            centring
            @ (size * (np.outer(sd, sd) + even) * (1 + u + u**2 / 3) * np.exp(-u) + rough)
            @ centring.T
        )
        signal = rises @ prior @ rises.T
        total = signal + np.diag(1.6 * variance[seen] + 1e-3 * np.diag(signal))
        weights = np.linalg.solve(total, rises @ prior)
        likelihood = stats.multivariate_normal(cov=total).logpdf(rise[seen])
        fits.append((likelihood, rise[seen] @ weights, np.diag(prior - prior @ rises.T @ weights)))
    likelihoods, means, variances = map(np.array, zip(*fits, strict=True))
    shares = special.softmax(likelihoods)
    change = shares @ means
    sd = np.sqrt(shares @ (variances + (means - change) ** 2)) @ tents
    bins, along = np.divmod(np.interp(nodes, edges, np.arange(count)), 1)
    bulges = bulge[np.minimum(bins.astype(int), count - 2)]
    return change @ tents + 4 * along * (1 - along) * bulges, np.hypot(sd, bulges / 2)


def mean_force(z, g, gradient, hessian):
    """A quantity's raw readings and its projected control variates, from its own derivatives."""
    first, centred = np.arange(len(z)) < len(z) // 2, z - z.mean(axis=0)
    raw, variates = [], []
    for row, point in enumerate(z):
        other = centred[~first if first[row] else first]
        M, J, H = other.T @ other / len(other), gradient(point), hessian(point)
        v = M @ J / (J @ M @ J)
        raw.append(v @ g[row] + np.trace(M @ H) / (J @ M @ J) - 2 * v @ H @ v)
        c = g[row] - J * raw[-1] - H @ v
        variates.append([*c, *(centred[row] * c + 1 - v * J)])
    return np.array(raw), np.array(variates)
