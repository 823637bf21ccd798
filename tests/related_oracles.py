"""Dense covariances of series and maps, and the exact posterior of a Gaussian response under any of them."""

from itertools import product

import numpy as np
from scipy import linalg, special
from scipy.sparse.csgraph import connected_components


def ar1_covariance(series, times, rho):
    return rho ** np.abs(np.subtract.outer(times, times)) * np.equal.outer(series, series)


def lattice(rows, columns):
    def line(count):
        return np.eye(count, k=1) + np.eye(count, k=-1)

    return np.kron(line(rows), np.eye(columns)) + np.kron(np.eye(rows), line(columns))


def scaled_intrinsic(weights):
    """Each connected part has the pseudo-inverse of its Laplacian, over its geometric mean variance."""
    parts, covariance = connected_components(weights)[1], np.eye(len(weights))
    for part in np.flatnonzero(np.bincount(parts) > 1):
        own = np.ix_(parts == part, parts == part)
        inverse = np.linalg.pinv(np.diag(weights[own].sum(axis=1)) - weights[own], hermitian=True, rtol=1e-11)
        covariance[own] = inverse / np.exp(np.log(inverse.diagonal()).mean())
    return covariance


def exact_gaussian(fit, X, y, levels, covariance, points=11):
    """Integrate on a grid of log σ and ψ. Return their means and sds, and the mean and covariance of (β, u).

    `covariance` takes ψ, and `levels` has each row's position in it. The fit only places the grid and gives priors.
    """
    names, fixed = list(fit.mean.index), X.shape[1]
    means, sds = (np.array([getattr(fit.prior[name], key) for name in names]) for key in ("mean", "sd"))
    grid = np.array(list(product(*(fit.mean[n] + fit.sd[n] * np.linspace(-5, 5, points) for n in names[fixed:]))))
    logs, firsts, seconds = [], [], []
    for theta in grid:
        prior = linalg.block_diag(np.diag(sds[:fixed] ** 2), covariance(theta[1:]))
        design = np.hstack([X, np.eye(len(prior) - fixed)[levels]])
        center = np.r_[means[:fixed], np.zeros(len(prior) - fixed)]
        root = np.linalg.cholesky(design @ prior @ design.T + np.exp(2 * theta[0]) * np.eye(len(y)))
        z, gain = (linalg.solve_triangular(root, each, lower=True) for each in (y - design @ center, design @ prior))
        logs.append(
            -z @ z / 2 - np.log(root.diagonal()).sum() - np.sum(((theta - means[fixed:]) / sds[fixed:]) ** 2) / 2
        )
        firsts.append(center + z @ gain)
        seconds.append((prior - gain.T @ gain).astype(np.float32))
    weights, firsts = special.softmax(logs), np.array(firsts)
    mean, middle = weights @ firsts, weights @ grid
    joint = np.einsum("s,sij->ij", weights, seconds) + (firsts - mean).T * weights @ (firsts - mean)
    return middle, np.sqrt(weights @ (grid - middle) ** 2), mean, joint
