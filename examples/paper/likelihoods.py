"""Log-likelihoods for the baselines, written for speed and without the package."""

import numpy as np
import pandas as pd
from scipy import special

from .data import LENGTH

_BLOCK = 16_384  # numbers that stay in the cache


def logistic(X, y):
    """Over every row. It takes one exponential a row, and one logarithm for the product of 16."""
    products, blocks = y @ X, [np.ascontiguousarray(X[i : i + _BLOCK].T) for i in range(0, len(y), _BLOCK)]

    def log_likelihood(beta):
        total = products @ beta
        for block in blocks:
            odds = beta @ block
            np.exp(odds, out=odds)
            odds += 1
            total -= np.log(odds if len(odds) % 16 else odds.reshape(16, -1).prod(axis=0)).sum()
        return total

    return log_likelihood


def collapsed_logistic(X, y):
    """The same function from the distinct rows, which are few because distances are whole miles."""
    counts, products = pd.DataFrame(X).value_counts(), y @ X
    distinct, counts = counts.index.to_frame().to_numpy(), counts.to_numpy(float)
    return lambda beta: products @ beta - counts @ np.log1p(np.exp(distinct @ beta))


class Panels:
    """The last parameter is the log variance of the random intercept."""

    def __init__(self, X, y):
        self.X, self.products, self.successes = X, y @ X, y.reshape(-1, LENGTH).sum(axis=1)

    def _integral(self, theta, nodes):
        """`nodes(span)` gives those panels' intercepts, (points, panels), and the logs of their weights."""
        odds, total = np.exp(self.X @ theta[:-1]).reshape(-1, LENGTH).T.copy(), self.products @ theta[:-1]
        for first in range(0, odds.shape[1], 500):
            span = slice(first, first + 500)
            effects, log_weights = nodes(span)
            terms = np.exp(effects * (self.successes[span] - effects * np.exp(-theta[-1]) / 2) + log_weights)
            lift = np.exp(effects)
            for each in odds[:, span]:
                terms /= 1 + each * lift
            total += np.log(terms.sum(axis=0)).sum()
        return total - odds.shape[1] * theta[-1] / 2

    def exact(self, theta):
        """By the trapezoid rule, whose error at this step is far under rounding's in the sum."""
        effects = np.exp(theta[-1] / 2) * np.arange(-6, 6.1, 0.4)[:, None]
        return self._integral(theta, lambda span: (effects, np.log(0.4 / np.sqrt(2 * np.pi)) + theta[-1] / 2))

    def estimator(self, center, rng):
        """A function whose exponential is unbiased, its draws for each panel, and its variance at `center`.

        Each panel's proposal is a logistic density, fitted to it once. Its draws are stratified, and grow in
        number until the variance is about 1.
        """
        eta, modes = (self.X @ center[:-1]).reshape(-1, LENGTH), np.zeros(len(self.successes))
        for _ in range(20):
            p = special.expit(eta + modes[:, None])
            precision = np.sum(p * (1 - p), axis=1) + np.exp(-center[-1])
            modes += np.clip((self.successes - p.sum(axis=1) - modes * np.exp(-center[-1])) / precision, -1, 1)
        scales, draws = 0.7 / np.sqrt(precision), 4

        def nodes(span):
            u = (rng.random((draws, len(modes[span]))) + np.arange(draws)[:, None]) / draws
            below, above = np.log(u), np.log(1 - u)
            constant = np.log(scales[span] / draws / np.sqrt(2 * np.pi))
            return modes[span] + scales[span] * (below - above), constant - below - above

        def variance():
            return np.var([self._integral(center, nodes) for _ in range(300)])

        for _ in range(3):
            draws = max(round(draws * variance() ** 0.4), 1)
        return lambda theta: self._integral(theta, nodes), draws, variance()
