"""Each family with several predictors on ten million shuffled rows, from files and against statsmodels and glum."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import vbill_dask as vb

from .measure import SEEDS, Race, Timing, error, isolated, peak_megabytes, timed

ROWS, COLUMNS, POWER = 10_000_000, ["x0", "x1", "x2", "x3"], 1.5
RESPONSES = {
    "cumulative": "grade",
    "categorical": "choice",
    "zero_inflated_poisson": "visits",
    "zero_inflated_negative_binomial": "claims",
    "hurdle_poisson": "visits",
    "hurdle_negative_binomial": "claims",
    "hurdle_gamma": "cost",
    "tweedie": "cost",
    "t": "change",
    "beta": "share",
    "lognormal": "size",
}
# statsmodels would take many minutes over all the rows for two of these.
PEER_ROWS = {"cumulative": 2_000_000, "zero_inflated_poisson": 2_000_000}


def _stored(folder):
    path = Path(folder) / f"outcomes-{ROWS}.parquet"
    if not path.exists():
        rng = np.random.default_rng(0)
        frame = pd.DataFrame(rng.standard_normal((ROWS, len(COLUMNS))), columns=COLUMNS)
        eta, kept = frame.to_numpy() @ [0.4, -0.3, 0.2, 0.1], rng.random(ROWS) > 0.3
        mean, share = np.exp(0.5 + eta), special.expit(eta)
        frame.assign(
            grade=np.searchsorted([-1.5, -0.5, 0.5, 1.5], eta + rng.logistic(size=ROWS)),
            choice=np.argmax(eta[:, None] * [0, 1, -1, 0.5] + rng.gumbel(size=(ROWS, 4)), axis=1),
            visits=kept * rng.poisson(mean),
            claims=kept * rng.poisson(mean * rng.gamma(2, 0.5, ROWS)),
            cost=rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean)),  # Tweedie's, at POWER and a dispersion of 2
            change=eta + rng.standard_t(4, ROWS),
            share=rng.beta(10 * share, 10 * (1 - share)),
            size=rng.lognormal(eta),
        ).to_parquet(path, row_group_size=500_000)
    return path


def _fit(family, data, **keywords):
    return vb.fit(f"{RESPONSES[family]} ~ {' + '.join(COLUMNS)}", data, family=family, **keywords)


def _from_files(family, path):
    _fit(family, path, seed=0)
    seconds, fit = timed(lambda: _fit(family, path, seed=1))
    run = fit.diagnostics
    return f"{seconds:.3g} s ({run.error_budget['total']:.3f} sd), passes {run.passes}, {peak_megabytes():.0f} MB"


def from_files(folder):
    """Errors are the fits' own estimates."""
    path = isolated(_stored, folder)
    return [(f"10 million rows of Parquet, `{family}`", isolated(_from_files, family, path)) for family in RESPONSES]


def _peer(family, frame):
    """Return the peer's name, and a function that fits it and returns the leading parameters in our order."""
    import statsmodels.api as sm
    from glum import GeneralizedLinearRegressor, TweedieDistribution
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    X, y = frame[COLUMNS].to_numpy(), frame[RESPONSES[family]].to_numpy()
    with_ones, quiet = sm.add_constant(X), {"disp": False, "maxiter": 500}

    def glum():
        found = GeneralizedLinearRegressor(family=TweedieDistribution(POWER), alpha=0, gradient_tol=1e-5).fit(X, y)
        return np.r_[found.intercept_, found.coef_]

    return "glum, at the true power" if family == "tweedie" else "statsmodels", {
        "cumulative": lambda: OrderedModel(y, X, distr="logit").fit(method="bfgs", **quiet).params,
        "categorical": lambda: sm.MNLogit(y, with_ones).fit(**quiet).params.T.ravel(),
        "zero_inflated_poisson": lambda: np.roll(sm.ZeroInflatedPoisson(y, with_ones).fit(**quiet).params, -1),
        "tweedie": glum,
    }[family]


def against_peers(folder, families):
    """Rows are in memory. Errors are distances from our own fit at a quarter of the tolerance."""
    whole, found = pd.read_parquet(isolated(_stored, folder)), []
    for family in families:
        frame = whole[: PEER_ROWS.get(family, ROWS)]
        close, (name, peer) = _fit(family, frame, seed=0, options=vb.Options(tolerance=0.0025)), _peer(family, frame)
        runs = [timed(lambda seed=seed, f=family, d=frame: _fit(f, d, seed=seed).mean) for seed in range(1, SEEDS + 1)]
        errors = [error(mean, (close.mean.to_numpy(), close.sd.to_numpy())) for _, mean in runs]
        with warnings.catch_warnings(action="ignore"):
            seconds, theirs = timed(peer)
        exact = close.mean.to_numpy()[: len(theirs)], close.sd.to_numpy()[: len(theirs)]
        ours = Timing(float(np.mean([each for each, _ in runs])), max(errors))
        found.append(Race(f"`{family}`, {len(frame):,} rows", ours, name, Timing(seconds, error(theirs, exact))))
    return found


JOBS = {
    "families": from_files,
    "family-peers": partial(against_peers, families=("cumulative", "categorical", "zero_inflated_poisson")),
    "tweedie": partial(against_peers, families=("tweedie",)),
}
