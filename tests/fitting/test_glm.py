import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
import zarr
from oracles import (
    CASES,
    PRIOR_SD,
    assert_close,
    assert_same,
    distribution,
    exact_posterior,
    has_extra,
    log_density,
    log_prior,
    logistic_data,
    logistic_posterior,
)
from scipy import sparse, special, stats

import vbill_dask as vb

PRIOR = vb.Normal(0, PRIOR_SD)


def logistic(X, y, **keywords):
    return vb.fit_arrays(X, y, **{"family": "bernoulli", "prior": PRIOR, "seed": 0} | keywords)


@pytest.mark.parametrize(("family", "link"), CASES)
def test_every_family_matches_its_exact_posterior(family, link):
    rng = np.random.default_rng(3)
    X = np.column_stack([np.ones(400), rng.standard_normal(400)])
    offset, weights, trials = rng.normal(0, 0.2, 400), rng.integers(0, 4, 400), rng.integers(1, 6, 400)
    y = distribution(family, link, X @ [0.2, 0.5] + offset, trials=trials).rvs(random_state=rng)

    def log_posterior(point):
        values = log_density(family, link, y, X @ point[:2] + offset, point[-1], trials)
        return weights @ np.maximum(values, -1e4) + log_prior(point)

    mean, sd, evidence = exact_posterior(log_posterior, np.zeros(2 + has_extra(family)), 2048)
    given = trials if family == "binomial" else None
    fit = logistic(X, y, family=family, link=link, offset=offset, weights=weights, trials=given)
    assert_close(fit, mean, sd)
    assert fit.elbo == pytest.approx(evidence, abs=0.05)
    assert fit.diagnostics.ratio_spread < 0.3  # so khat does not apply


def test_large_poisson_matches_statsmodels():
    X = logistic_data(200_000)[0]
    y = np.random.default_rng(0).poisson(np.exp(X @ [0.5, 0.3, -0.4]))
    peer = sm.GLM(y, X, sm.families.Poisson()).fit()
    assert_close(vb.fit_arrays(X, y, family="poisson", seed=0), peer.params, peer.bse)


def test_tight_and_heavy_priors_apply_as_reported():
    X, y = logistic_data(150, 2)
    X[:, 1] = 100 * X[:, 1] + 50

    def log_posterior(point):
        slope = point[1] / 100
        prior = stats.t(4, 1, 0.5).logpdf(point[0]) + stats.norm(0, 0.002).logpdf(slope)
        return log_density("bernoulli", "logit", y, X @ [point[0], slope]).sum() + prior

    mean, sd, _ = exact_posterior(log_posterior, np.zeros(2), 512)
    fit = logistic(X, y, prior={"x0": vb.StudentT(4, 1, 0.5), "x1": vb.Normal(0, 0.002)})
    assert_close(fit, mean / [1, 100], sd / [1, 100])


def test_a_weight_is_a_repeated_row():
    X, y = logistic_data(2000)
    weights = np.arange(2000) % 3
    weighted, repeated = (
        logistic(X, y, weights=weights, prior=None),
        logistic(X.repeat(weights, 0), y.repeat(weights), prior=None),
    )
    assert_close(weighted, repeated.mean, repeated.sd, 0.02, 0.005)
    assert weighted.elbo == pytest.approx(repeated.elbo, abs=0.02)


@pytest.fixture(scope="module")
def three_million():
    X, y = logistic_data(3_000_000, 4)
    return X, y, logistic_posterior(X, y)


@pytest.mark.parametrize("order", ["shuffled", "covariate", "outcome", "both"])
def test_three_million_rows_in_any_order(three_million, order):
    X, y, exact = three_million
    keys = {"shuffled": np.zeros(len(y)), "covariate": X[:, 3], "outcome": y, "both": 100 * y + X[:, 3]}[order]
    index = np.argsort(keys, kind="stable")
    fit = logistic(da.from_array(X[index], (100_000, 4), name=False), da.from_array(y[index], 100_000, name=False))
    assert_close(fit, *exact)


def test_sixty_chunks_are_read_once(three_million):
    X, y, exact = three_million
    reads = []
    sys.modules[__name__].READS = reads

    def counted(block):
        sys.modules[__name__].READS.append(1)
        return block

    fit = logistic(da.from_array(X, (50_000, 4), name=False).map_blocks(counted, meta=X[:0]), y)
    assert 60 <= len(reads) <= 75
    assert fit.diagnostics.passes == 1
    assert_close(fit, *exact)


@pytest.mark.slow
def test_200_million_rows_are_read_once_whatever_the_seed():
    rng, rows = np.random.default_rng(0), 500_000
    X = np.column_stack([np.ones(rows), rng.random((rows, 2)) < 0.25, rng.gamma(1.7, 0.43, rows)])
    y = (rng.random(rows) < special.expit(X @ [-1.6, -0.1, 0.1, 0.7])).astype(float)
    repeated = [da.concatenate([da.from_array(a, chunks=-1)] * 400) for a in (X, y)]
    fits = [vb.fit_arrays(*repeated, family="bernoulli", seed=seed) for seed in range(8)]
    assert [fit.diagnostics.passes for fit in fits] == [1] * 8
    exact = sm.Logit(y, X).fit(disp=0)
    for fit in fits:
        assert_close(fit, exact.params, exact.bse / np.sqrt(400))


@pytest.mark.parametrize("where", ["scattered", "together"])
def test_a_level_on_40_of_two_million_rows(where):
    X, y = logistic_data(2_000_000, 4, seed=4)
    rows = np.arange(40) * (49_999 if where == "scattered" else 1) + 37
    X[:, 2] = 0
    X[rows, 2], y[rows] = 1, np.arange(40) % 5 < 3
    mean, sd = logistic_posterior(X, y)
    assert_close(logistic(X, y), mean, sd, 0.1, 0.05)


def test_heavy_tailed_covariate():
    rng = np.random.default_rng(5)
    X = np.column_stack([np.ones(1_000_000), rng.standard_t(1.5, 1_000_000)])
    y = distribution("bernoulli", "logit", X @ [-1, 0.02]).rvs(random_state=rng)
    assert_close(logistic(X, y), *logistic_posterior(X, y))


@pytest.mark.parametrize("changes", [{}, {"sampler": "mc"}, {"stop": "params"}, {"rank": 2, "subsample": 500}])
@pytest.mark.filterwarnings("ignore:The Gaussian is a poor fit")
def test_the_published_method(changes):
    X, y = logistic_data(50_000)
    fit = logistic(X, y, options=vb.Options.paper(draws=64, **changes))
    assert_close(fit, *logistic_posterior(X, y), 0.2, 0.1 if "rank" in changes else 0.35)


def test_the_published_method_with_one_parameter():
    X, y = logistic_data(20_000, 1)
    assert_close(logistic(X, y, options=vb.Options.paper(draws=64)), *logistic_posterior(X, y), 0.1, 0.05)


def test_an_unfinished_run_warns_and_says_why():
    with pytest.warns(vb.ConvergenceWarning, match="max_iterations=2"):
        fit = logistic(*logistic_data(500), options=vb.Options(max_iterations=2))
    assert not fit.diagnostics.converged
    assert "NO" in repr(fit)


def stored(array, chunks, **keywords):
    return zarr.create_array({}, data=array, chunks=chunks, **keywords)


def filtered(X, y):
    keep = da.from_array(np.arange(2 * len(y)) < len(y), 700)
    return da.from_array(np.vstack([X, X]), (700, 3))[keep], da.from_array(np.r_[y, y], 700)[keep]


FORMS = {
    "chunked differently": lambda X, y: (da.from_array(X, (700, 2)), da.from_array(y, 1100)),
    "empty chunks": lambda X, y: (da.from_array(X, ((0, 1000, 0, 2000, 0), 3)), y),
    "unknown sizes": filtered,
    "unknown beside NumPy": lambda X, y: (filtered(X, y)[0], y),
    "unknown and unlike": lambda X, y: (filtered(X, y)[0], da.from_array(y, 334)[da.from_array(y, 334) < 2]),
    "float32 and bool": lambda X, y: (X.astype(np.float32), y.astype(bool)),
    "Fortran order": lambda X, y: (np.asfortranarray(X), y[:, None]),
    "lists": lambda X, y: (X.tolist(), y.tolist()),
    "sparse": lambda X, y: (sparse.csc_matrix(X), y),
    "zarr": lambda X, y: (stored(X, (500, 2)), stored(y, (900,), zarr_format=2)),
    "dask of zarr": lambda X, y: (da.from_zarr(stored(X, (500, 3))), da.from_zarr(stored(y, (900,)))),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_array_gives_one_answer(form):
    X, y = logistic_data(3000)
    X.flags.writeable = y.flags.writeable = False
    fit = logistic(*FORMS[form](X, y))
    assert_close(fit, *logistic_posterior(X, y), 0.02, 0.005)
    assert fit.diagnostics.rows_used == 3000


def test_rows_with_nan_are_dropped_and_counted_and_the_input_is_unchanged():
    X, y = logistic_data(3000)
    X[5, 1] = y[[5, 9]] = np.nan
    before = X.copy(), y.copy()
    fit = logistic(X, y)
    assert fit.diagnostics.rows_dropped == 2
    assert_same(fit, logistic(np.delete(X, [5, 9], 0), np.delete(y, [5, 9])))
    np.testing.assert_equal((X, y), before)


def changed(array, value, index=-1):
    array = array.copy()
    array[index] = value
    return array


X0, Y0 = logistic_data(300)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"y": Y0[1:]}, "unequal lengths.*300.*299"),
        ({"X": changed(X0, np.inf, (-1, 2))}, "'x2'.*infinite"),
        ({"y": changed(Y0, 2)}, "0 or 1.*2"),
        ({"y": changed(Y0, 0.5), "family": "poisson"}, "whole number.*0.5"),
        ({"family": "gamma"}, "greater than 0"),
        ({"family": "binomial", "y": 2 * Y0}, "`trials`, which is 1 unless"),
        ({"family": "binomial", "trials": 0 * Y0}, "0 to `trials`"),
        ({"family": "bernouli"}, "Did you mean 'bernoulli'"),
        ({"link": "log"}, "no link 'log'"),
        ({"weights": -Y0}, "weights.*-1"),
        ({"weights": 0 * Y0}, "Every weight is 0"),
        ({"y": Y0 * np.nan}, "no rows left.*300"),
        ({"X": X0[:0], "y": Y0[:0]}, "empty"),
        ({"X": X0.astype(str)}, "real numbers"),
        ({"names": ["a", "a", "b"]}, "called 'a'"),
        ({"prior": {"x9": vb.Normal()}}, "'x9'"),
        ({"seed": -1}, "seed"),
        ({"client": "127.0.0.1"}, "distributed.Client"),
    ],
)
def test_bad_input_names_its_cause(keywords, message):
    with pytest.raises(vb.InputError, match=message):
        logistic(**{"X": X0, "y": Y0} | keywords)


def test_unknown_keywords_are_type_errors():
    with pytest.raises(TypeError, match="priors"):
        logistic(X0, Y0, priors=None)


def test_the_embedded_cluster_stays_on_loopback_and_leaves_nothing():
    script = """
import copy, sys, threading, time, dask, distributed, numpy as np, psutil, vbill_dask as vb
addresses = []
sys.addaudithook(lambda event, given: event in ("socket.bind", "socket.connect") and addresses.append(given[1]))
before = copy.deepcopy(dask.config.config)
vb.fit_arrays(np.ones((99, 1)), np.arange(99) % 2, family="bernoulli")
time.sleep(0.2)
assert {address[0] for address in addresses} <= {"127.0.0.1"}, addresses
assert threading.active_count() == 1, threading.enumerate()
assert not psutil.Process().net_connections("all")
assert dask.config.config == before
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (result.returncode, result.stderr, result.stdout) == (0, "", "")
