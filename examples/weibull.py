"""Right-censored Weibull survival times, with proportional hazards and a gradient of our own."""

import numpy as np

import vbill_dask as vb


class Weibull:
    """The cumulative hazard is exp(X @ beta) * time ** shape."""

    def __init__(self, columns):
        self.names = [*columns, "log_shape"]
        self.start = np.zeros(len(self.names))

    def log_likelihood(self, theta, X, time, died):
        log_hazard = X @ theta[:-1] + np.exp(theta[-1]) * np.log(time)
        return died * (log_hazard + theta[-1] - np.log(time)) - np.exp(log_hazard)

    def gradient(self, theta, X, time, died):
        power = np.exp(theta[-1]) * np.log(time)
        residual = died - np.exp(X @ theta[:-1] + power)
        return np.column_stack([X * residual[:, None], died + power * residual])


def simulate(rows):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(rows), rng.random(rows) < 0.5])
    life, followed = (rng.exponential(size=rows) / np.exp(X @ [-1, -0.5])) ** (1 / 1.5), rng.uniform(0, 5, rows)
    return X, np.minimum(life, followed), life <= followed


if __name__ == "__main__":
    print(vb.fit_model(Weibull(["intercept", "treated"]), *simulate(1_000_000), seed=0))
