"""The densities of families with several predictors, and draws from them, without the package."""

import numpy as np
from oracles import INVERSE_LINKS
from scipy import special, stats

# Each case's further predictors, at ordinary values.
CASES = {
    **{("cumulative", link): [-0.2, 0.3] for link in ("logit", "probit", "cloglog")},
    ("categorical", "logit"): [0.4, -0.5],
    ("zero_inflated_poisson", "log"): [-0.7],
    ("zero_inflated_negative_binomial", "log"): [-0.7, 0.6],
    ("hurdle_poisson", "log"): [-0.7],
    ("hurdle_negative_binomial", "log"): [-0.7, 0.6],
    ("hurdle_gamma", "log"): [-0.7, 0.6],
    ("t", "identity"): [-0.3, 1.7],
    **{("beta", link): [2.0] for link in ("logit", "probit", "cloglog")},
    ("tweedie", "log"): [0.2, -0.3],
    ("lognormal", "identity"): [-0.6],
    ("gaussian", "log"): [-0.6],
    ("gamma", "inverse"): [0.9],
    ("negative_binomial", "log"): [0.6],
    ("negative_binomial_1", "log"): [0.4],
    ("zero_one_inflated_beta", "logit"): [-1.0, 0.3, 2.0],
    ("weibull", "log"): [-0.4],
}
LEVELS = (0, 1, 2, 3)


def chances(family, link, eta, others):
    """Of each level, along the first axis. An ordinal `eta` is η − cut[1]."""
    eta, *others = np.broadcast_arrays(eta, *others)
    if family == "categorical":
        return special.softmax([0 * eta, eta, *others], axis=0)
    cuts = np.cumsum([0 * eta, *np.exp(others)], axis=0)
    return np.diff(INVERSE_LINKS[link](cuts - eta), axis=0, prepend=0, append=1)


def _plain(family, link, eta, others):
    mean, scales = 1 / eta if link == "inverse" else INVERSE_LINKS[link](eta), [np.exp(each) for each in others]
    return {
        "poisson": lambda: (stats.poisson, mean),
        "negative_binomial": lambda: (stats.nbinom, scales[0], scales[0] / (scales[0] + mean)),
        "negative_binomial_1": lambda: (stats.nbinom, mean / scales[0], 1 / (1 + scales[0])),
        "weibull": lambda: (stats.weibull_min, 1 / scales[0], 0, mean),
        "gamma": lambda: (stats.gamma, scales[0], 0, mean / scales[0]),
        "gaussian": lambda: (stats.norm, mean, scales[0]),
        "lognormal": lambda: (stats.lognorm, scales[0], 0, np.exp(eta)),
        "t": lambda: (stats.t, scales[1], mean, scales[0]),
        "beta": lambda: (stats.beta, mean * scales[0], (1 - mean) * scales[0]),
    }[family]()


def _compound(eta, others):
    """Tweedie's Poisson rate, and its gammas' shape and scale."""
    mean, dispersion, power = np.exp(eta), np.exp(others[0]), 1 + special.expit(others[1])
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    return rate, (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)


def _second(family):
    return family.removeprefix("zero_inflated_").removeprefix("hurdle_")


def log_density(family, link, y, eta, others, terms=80):
    if family in ("cumulative", "categorical"):
        found = chances(family, link, eta, others)
        return np.log(sum(found[k] * (y == k) for k in range(len(found))))
    if family == "tweedie":
        (rate, shape, scale), safe = _compound(eta, others), np.where(y > 0, y, 1)
        j = np.arange(1, terms).reshape(-1, *[1] * np.ndim(rate + y))
        series = special.logsumexp(stats.poisson.logpmf(j, rate) + stats.gamma.logpdf(safe, j * shape, 0, scale), 0)
        return np.where(y > 0, series, -rate)
    if family == "zero_one_inflated_beta":
        edge, one, inside = special.expit(others[0]), special.expit(others[1]), (y > 0) & (y < 1)
        between = np.log1p(-edge) + log_density("beta", link, np.where(inside, y, 0.5), eta, others[2:])
        return np.where(inside, between, np.log(edge * np.where(y == 1, one, 1 - one)))
    if _second(family) == family:
        kind, *parameters = _plain(family, link, eta, others)
        return (kind.logpmf if hasattr(kind, "logpmf") else kind.logpdf)(y, *parameters)
    zero, second = special.expit(others[0]), _second(family)
    if family.startswith("zero_inflated"):
        return np.log(zero * (y == 0) + (1 - zero) * np.exp(log_density(second, link, y, eta, others[1:])))
    lost = 0 if second == "gamma" else np.exp(log_density(second, link, 0 * y, eta, others[1:]))
    positive = log_density(second, link, np.where(y > 0, y, 1), eta, others[1:]) - np.log1p(-lost)
    return np.where(y > 0, np.log1p(-zero) + positive, np.log(zero))


def simulate(family, link, eta, others, rng):
    eta = np.asarray(eta)
    if family in ("cumulative", "categorical"):
        return 1.0 * (np.cumsum(chances(family, link, eta, others), axis=0)[:-1] < rng.random(len(eta))).sum(axis=0)
    if family == "tweedie":
        rate, shape, scale = _compound(eta, others)
        return rng.gamma(rng.poisson(rate) * shape, scale)
    if family == "zero_one_inflated_beta":
        edge, one = (rng.random(len(eta)) < special.expit(each) for each in others[:2])
        return np.where(edge, one, simulate("beta", link, eta, others[2:], rng))
    if _second(family) == family:
        kind, *parameters = _plain(family, link, eta, others)
        return 1.0 * kind.rvs(*parameters, random_state=rng)
    y = simulate(_second(family), link, eta, others[1:], rng)
    while family.startswith("hurdle") and (again := y == 0).any():
        y[again] = simulate(_second(family), link, eta[again], others[1:], rng)
    return y * (rng.random(len(eta)) > special.expit(others[0]))
