"""Regression with Student-t errors, from the log-likelihood alone."""

import numpy as np
from scipy.special import betaln

import vbill_dask as vb


class StudentRegression:
    names = ("intercept", "slope", "log_sigma", "log_df")
    start = (0, 0, 0, 2)

    def log_likelihood(self, theta, x, y):
        z, df = (y - theta[0] - theta[1] * x) / np.exp(theta[2]), np.exp(theta[3])
        return -(df + 1) / 2 * np.log1p(z**2 / df) - theta[2] - theta[3] / 2 - betaln(df / 2, 0.5)


def simulate(rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    return x, 1 + 2 * x + 0.5 * rng.standard_t(3, rows)


if __name__ == "__main__":
    print(vb.fit_model(StudentRegression(), *simulate(1_000_000), seed=0))
