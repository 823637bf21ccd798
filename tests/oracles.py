"""Simulated data, and right answers computed without the package."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

PRIOR_SD = 50**0.5
CASES = [
    *itertools.product(["bernoulli", "binomial"], ["logit", "probit", "cloglog"]),
    ("poisson", "log"),
    ("negative_binomial", "log"),
    ("gamma", "log"),
    ("gaussian", "identity"),
]
FAMILY_CASES = [case for case in CASES if case[1] not in ("probit", "cloglog")]
INVERSE_LINKS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "log": np.exp,
    "identity": lambda eta: eta,
}


def has_extra(family):
    return family in ("negative_binomial", "gamma", "gaussian")


def _form(family, link, eta, extra, trials):
    mean, scale = INVERSE_LINKS[link](eta), np.exp(extra)
    return {
        "bernoulli": lambda: (stats.bernoulli, mean),
        "binomial": lambda: (stats.binom, trials, mean),
        "poisson": lambda: (stats.poisson, mean),
        "negative_binomial": lambda: (stats.nbinom, scale, scale / (scale + mean)),
        "gamma": lambda: (stats.gamma, scale, 0, mean / scale),
        "gaussian": lambda: (stats.norm, mean, scale),
    }[family]()


def distribution(family, link, eta, extra=0.5, trials=None):
    kind, *parameters = _form(family, link, eta, extra, trials)
    return kind(*parameters)


def log_density(family, link, y, eta, extra=0.5, trials=None):
    kind, *parameters = _form(family, link, eta, extra, trials)  # freezing it would take most of the time
    return (kind.logpdf if family in ("gamma", "gaussian") else kind.logpmf)(y, *parameters)


def logistic_data(rows, columns=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, columns))
    X[:, 0] = 1
    return X, (rng.random(rows) < special.expit(X @ np.linspace(-1, 0.8, columns))).astype(float)


def logistic_posterior(X, y, prior_sd=PRIOR_SD):
    """Mean and sd from all the rows: the Laplace approximation, with the mean's first-order skew correction."""
    beta = np.zeros(X.shape[1])
    for _ in range(50):
        p = special.expit(X @ beta)
        cov = np.linalg.inv((X.T * (p * (1 - p))) @ X + np.eye(len(beta)) / prior_sd**2)
        step = cov @ (X.T @ (y - p) - beta / prior_sd**2)
        beta += step
        if np.abs(step / np.sqrt(cov.diagonal())).max() < 1e-3:
            break
    skew = X.T @ (p * (1 - p) * (1 - 2 * p) * np.einsum("ni,ni->n", X @ cov, X))
    return beta - cov @ skew / 2, np.sqrt(cov.diagonal())


def derivative(function, point, step=1e-5):
    """Central differences, with the parameter on the last axis."""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + move) - function(point - move)) / (2 * step) for move in moves], -1)


def exact_posterior(log_posterior, start, draws=2048):
    """Mean, sd and log evidence, by importance sampling from a t about the mode."""
    mode = optimize.minimize(lambda point: -log_posterior(point), start, method="BFGS").x
    hessian = derivative(lambda point: derivative(log_posterior, point, 1e-4), mode, 1e-4)
    cov = np.linalg.inv(-(hessian + hessian.T) / 2)
    uniforms = stats.qmc.Sobol(len(mode) + 1, rng=0).random(draws // 2)
    steps = (
        special.ndtri(uniforms[:, 1:]) @ np.linalg.cholesky(cov).T / np.sqrt(stats.chi2(12).ppf(uniforms[:, :1]) / 12)
    )
    points = mode + np.concatenate([steps, -steps])
    log_ratios = np.array([log_posterior(each) for each in points]) - stats.multivariate_t(mode, cov, 12).logpdf(points)
    weights = special.softmax(log_ratios)
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2), special.logsumexp(log_ratios) - np.log(draws)


def log_prior(point):
    return -0.5 * np.sum(point**2) / PRIOR_SD**2 - len(point) * np.log(2 * np.pi * PRIOR_SD**2) / 2


def assert_close(fit, mean, sd, sds=0.05, proportion=0.02):
    np.testing.assert_array_less(np.abs(fit.mean.to_numpy() - np.asarray(mean)) / np.asarray(sd), sds)
    np.testing.assert_array_less(np.abs(fit.sd.to_numpy() / np.asarray(sd) - 1), proportion)


def assert_same(fit, other, sds=0.03, proportion=0.01):
    assert list(fit.mean.index) == list(other.mean.index)
    assert fit.diagnostics.rows_used == other.diagnostics.rows_used
    assert_close(fit, other.mean, other.sd, sds, proportion)


def table(rows=600, seed=0):
    """A response, numbers, a count, a truth value and a factor."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(2, 1, rows).round(2),
            "n": rng.integers(1, 9, rows),
            "flag": rng.random(rows) < 0.4,
            "town": rng.choice(["Aarau", "Bern", "Zürich"], rows),
        }
    )
    eta = 0.5 * frame.x - 0.1 * frame.n + 0.4 * frame.flag + 0.6 * (frame.town == "Bern")
    return frame.assign(y=(eta + rng.normal(0, 1, rows)).round(2))


def panel_table(groups, lengths, family="bernoulli", link="logit", cov=((1.0,),), seed=0):
    """With one effect, a random intercept. A second is the slope of x, and further ones of z0, z1, ..."""
    rng, size = np.random.default_rng(seed), len(cov)
    g = np.repeat(np.arange(groups), lengths)
    frame = pd.DataFrame({"g": g, "x": rng.standard_normal(len(g)), "trials": rng.integers(1, 6, len(g))})
    frame = frame.assign(**{f"z{j}": rng.standard_normal(len(g)) for j in range(size - 2)})
    Z = np.column_stack([np.ones(len(g)), frame.drop(columns=["g", "trials"])])[:, :size]
    eta = 0.3 + 0.5 * frame.x + np.sum(Z * rng.multivariate_normal(np.zeros(size), cov, groups)[g], axis=1)
    return frame.assign(y=distribution(family, link, eta, trials=frame.trials).rvs(random_state=rng))
