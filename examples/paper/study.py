"""Running each method on one problem."""

import sys
import time
import warnings
from dataclasses import dataclass, field

import numpy as np

import vbill_dask as vb

from .data import PRIOR_VARIANCE
from .mcmc import adaptive_metropolis, exact_moments, with_prior


@dataclass
class Runs:
    """One method, with a row or an entry for each replication."""

    means: np.ndarray
    sds: np.ndarray
    iterations: float
    seconds: float
    chain: np.ndarray | None = None


@dataclass
class Study:
    arrays: dict
    names: list
    methods: dict = field(default_factory=dict)
    note: str = ""

    def prepare(self, log_likelihood, draws):
        """One untimed fit loads the compiled code, and gives MCMC a start and a proposal for nothing."""
        fit = self._fit(None, 0)
        self.start, self.cov = fit.mean.to_numpy(), fit.cov.to_numpy()
        self.mean, self.sd = exact_moments(with_prior(log_likelihood), self.start, self.cov, draws)
        return self

    def _fit(self, options, seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", vb.ConvergenceWarning)  # the tables show each method's error
            prior = vb.Normal(0, PRIOR_VARIANCE**0.5)
            return vb.fit_arrays(**self.arrays, family="bernoulli", prior=prior, options=options, seed=seed)

    def variational(self, label, options, replications):
        start = time.perf_counter()
        fits = [self._fit(options, seed) for seed in range(1, 1 + replications)]
        seconds = (time.perf_counter() - start) / replications
        means, sds = np.array([(fit.mean, fit.sd) for fit in fits]).swapaxes(0, 1)
        self._add(label, Runs(means, sds, np.mean([fit.diagnostics.iterations for fit in fits]), seconds))

    def mcmc(self, log_likelihood, iterations, rng):
        start = time.perf_counter()
        chain = adaptive_metropolis(with_prior(log_likelihood), self.start, self.cov, iterations, rng)
        seconds = time.perf_counter() - start
        self._add("MCMC", Runs(chain.mean(axis=0)[None], chain.std(axis=0)[None], iterations, seconds, chain))

    def _add(self, label, runs):
        self.methods[label] = runs
        print(f"{len(self.arrays['y']):,} rows, {label}: {runs.seconds:.2f} s", file=sys.stderr, flush=True)
