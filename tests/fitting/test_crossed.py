"""Message passing between crossed factors, against exact answers."""

import os
import signal

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import vbill_dask as vb
from vbill_dask.core.structure import Method
from vbill_dask.engine.progress import Progress
from vbill_dask.estimator import crossed, held
from vbill_dask.fitting.routes import Declined, Route
from vbill_dask.inference.crossed import corrections, system

INTERCEPTS = "y ~ x + (1 | a) + (1 | b)"


def simulated(rows, users, items, seed=0):
    """Rows with distinct pairs of levels, and a linear predictor."""
    rng = np.random.default_rng(seed)
    a, b = np.divmod(rng.choice(users * items, rows, replace=False), items)
    x = rng.normal(size=rows)
    eta = 0.3 + 0.5 * x + rng.normal(0, 0.9, users)[a] + rng.normal(0, 0.7, items)[b]
    return pd.DataFrame({"a": a, "b": b, "x": x, "eta": eta}), rng


@pytest.fixture
def fit(monkeypatch):
    """Fit with `a` and `b` crossed, or else exactly: by quadrature over `a`, or by a "sparse" factor."""

    def run(formula, data, exact=False, **keywords):
        chosen = [Method.INTEGRATED, Method.COLUMNS] if exact else [Method.CROSSED] * 2
        methods = dict(zip("ab", chosen, strict=True))

        def routes(census, *_):
            columns = dict.fromkeys(census.factors, Method.COLUMNS)
            return [Route(columns, 0.0, held=True) if exact == "sparse" else Route(columns | methods, 0.0)]

        with monkeypatch.context() as patch:
            patch.setattr("vbill_dask.fitting.pipeline.routes", routes)
            return vb.fit(formula, data, seed=0, **keywords)

    return run


def dense_posterior(found, log_likelihood):
    """Laplace's method on the exact marginal likelihood, by one Newton step from the fit."""
    mean, steps = found.mean.to_numpy(), np.diag(found.sd.to_numpy() / 2)
    center, scale = np.array([(each.mean, each.sd) for each in found.prior.values()]).T

    def density(theta):
        return log_likelihood(theta) + stats.norm.logpdf(theta, center, scale).sum()

    top, (up, down) = density(mean), (np.array([density(mean + sign * s) for s in steps]) for sign in (1, -1))
    curvature = np.diag(2 * top - up - down)
    for i, j in zip(*np.tril_indices(len(mean), -1), strict=True):
        both = density(mean + steps[i] + steps[j]) + density(mean - steps[i] - steps[j])
        curvature[i, j] = curvature[j, i] = (2 * top - both - curvature[i, i] - curvature[j, j]) / 2
    covariance = steps @ np.linalg.inv(curvature) @ steps
    mode = mean + steps @ np.linalg.solve(curvature, (up - down) / 2)
    return mode, np.sqrt(covariance.diagonal()), top + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2


def log_normal(residual, covariance):
    root = np.linalg.cholesky(covariance)
    return stats.norm.logpdf(linalg.solve_triangular(root, residual, lower=True)).sum() - np.log(root.diagonal()).sum()


def assert_close(found, mean, sd, within=0.3, share=0.1):
    assert found.diagnostics.converged
    np.testing.assert_allclose((found.mean - mean) / sd, 0, atol=within)
    np.testing.assert_allclose(found.sd, sd, rtol=share)


def test_a_gaussian_model_matches_the_dense_marginal_likelihood(fit):
    data, rng = simulated(700, 150, 100)
    data["w"], data["o"] = rng.uniform(0.5, 2, len(data)), rng.normal(size=len(data))
    data["y"] = data.eta + data.o + rng.normal(0, 0.8 / np.sqrt(data.w))
    found = fit("y ~ x + offset(o) + (1 | a) + (1 | b)", data, family="gaussian", precision="w")
    a, b = (pd.get_dummies(data[name]).to_numpy(float) for name in "ab")
    same_a, same_b, X = a @ a.T, b @ b.T, np.column_stack([np.ones(len(data)), data.x])

    def covariance(theta):
        return np.diag(np.exp(2 * theta[2]) / data.w) + np.exp(theta[3]) * same_a + np.exp(theta[4]) * same_b

    y = (data.y - data.o).to_numpy()
    mode, sd, evidence = dense_posterior(found, lambda theta: log_normal(y - X @ theta[:2], covariance(theta)))
    assert_close(found, mode, sd, 0.15)
    assert found.elbo == pytest.approx(evidence, abs=1.5)

    def given(theta):
        inverse, variance = np.linalg.inv(covariance(theta)), np.exp(theta[4])
        inverse -= inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
        return variance * b.T @ inverse @ y, variance - variance**2 * np.diag(b.T @ inverse @ b)

    (mean, variance), effects = given(mode), found.group_effects(group="b")
    steps = np.pad(np.linalg.cholesky(found.cov.to_numpy()[2:, 2:]).T, ((0, 0), (2, 0)))
    variance += sum((given(mode + step)[0] - given(mode - step)[0]) ** 2 / 4 for step in steps)
    np.testing.assert_allclose(effects["mean"], mean, atol=0.02)
    np.testing.assert_allclose(effects["sd"] ** 2, variance, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("bar", ["|", "||"])
def test_slopes_match_the_dense_marginal_likelihood(fit, bar):
    data, rng = simulated(900, 130, 100)
    slopes = rng.normal(0, 0.7, 130)[data.a]
    data["y"] = data.eta + slopes * (data.x + 0.5 * (bar == "|")) + rng.normal(0, 0.6, len(data))
    found = fit(f"y ~ x + (1 | b) + (1 + x {bar} a)", data, family="gaussian")
    same_a, same_b = (np.equal.outer(*[data[name].to_numpy()] * 2) for name in "ab")
    X = np.column_stack([np.ones(len(data)), data.x])

    def log_likelihood(theta):
        Z, correlation = X * np.exp(theta[4:6] / 2), np.tanh(theta[6:].sum())
        covariance = same_a * (Z @ [[1, correlation], [correlation, 1]] @ Z.T) + np.exp(theta[3]) * same_b
        return log_normal(data.y - X @ theta[:2], covariance + np.exp(2 * theta[2]) * np.eye(len(data)))

    assert_close(found, *dense_posterior(found, log_likelihood)[:2], 0.2)


OUTCOMES = {
    "bernoulli": lambda rng, d: rng.random(len(d)) < special.expit(d.eta),
    "binomial": lambda rng, d: rng.binomial(d.n, special.ndtr(d.eta / 2)),
    "poisson": lambda rng, d: rng.poisson(np.exp(d.eta + 1)),
    "negative_binomial": lambda rng, d: rng.poisson(np.exp(d.eta + 1) * rng.gamma(3, 1 / 3, len(d))),
    "gamma": lambda rng, d: np.exp(d.eta) * rng.gamma(3, 1 / 3, len(d)),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", OUTCOMES)
def test_every_family_matches_quadrature(fit, family):
    data, rng = simulated(3000, 400, 70)
    data["n"] = rng.integers(1, 5, len(data))
    data["y"] = OUTCOMES[family](rng, data)
    roles = {"binomial": {"trials": "n", "link": "probit"}, "poisson": {"weights": "n"}}.get(family, {})
    found, exact = (fit(INTERCEPTS, data, exact, family=family, **roles) for exact in (False, True))
    assert_close(found, exact.mean, exact.sd)
    assert found.elbo == pytest.approx(exact.elbo, abs=2)


@pytest.mark.slow
def test_a_small_factor_beside_crossed_ones_matches_quadrature(fit):
    data, rng = simulated(3000, 400, 80)
    data["c"] = data.b % 8
    data["y"] = data.eta + rng.normal(size=8)[data.c] + rng.normal(size=len(data))
    formula = "y ~ x + (1 | c) + (1 | a) + (1 | b)"
    found, exact = (fit(formula, data, exact, family="gaussian") for exact in (False, True))
    assert_close(found, exact.mean, exact.sd)


def binary(rows=3000, users=300, items=100):
    data, rng = simulated(rows, users, items)
    return data.assign(y=OUTCOMES["bernoulli"](rng, data))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_compiled_code_and_scratch_files_change_nothing(fit, family, monkeypatch):
    data, rng = simulated(3000, 300, 100)
    data = data.assign(y=OUTCOMES[family](rng, data), w=1 + data.index % 2)
    expected = fit(INTERCEPTS, data, family=family, weights="w")
    monkeypatch.setattr(held, "_MIN_COMPILED", 0)
    monkeypatch.setattr(held, "_MAX_RESIDENT", 0)
    pd.testing.assert_frame_equal(
        fit(INTERCEPTS, data, family=family, weights="w").summary(), expected.summary(), atol=1e-4
    )


def in_files(data, folder, count):
    for part in range(count):
        data[part::count].to_parquet(folder / f"{part}.parquet")
    return folder


@pytest.mark.slow
def test_the_ways_of_saving_memory_change_nothing(fit, tmp_path, monkeypatch):
    """With two rows a level, each task takes a run of parts."""
    files = in_files(sparse_binary(4000, 2500), tmp_path, 8)
    expected = fit(INTERCEPTS, files, family="bernoulli")
    monkeypatch.setattr(held, "_PART_ROWS", (1, 1))
    monkeypatch.setattr(system, "_BATCH_CELLS", 1)
    monkeypatch.setattr(corrections, "_NODE_CELLS", 5000)
    monkeypatch.setattr(corrections, "_BLOCK_LEVELS", 700)
    resident = fit(INTERCEPTS, files, family="bernoulli")
    monkeypatch.setattr(held, "_MAX_RESIDENT", 0)
    found = fit(INTERCEPTS, files, family="bernoulli")
    pd.testing.assert_frame_equal(found.summary(), resident.summary(), check_exact=True)
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), atol=1e-4)
    pd.testing.assert_frame_equal(*(each.group_effects(group="a") for each in (found, expected)), atol=1e-3)


def repeated_pairs():
    data, rng = simulated(500, 300, 200)
    data = data.loc[data.index.repeat(6)].assign(x=rng.normal(size=3000))
    return data.assign(y=data.eta + rng.normal(size=3000))


def no_variance():
    data, rng = simulated(1500, 200, 100)
    return data.assign(y=rng.normal(size=200)[data.a] + rng.normal(size=len(data)))


def test_repeated_pairs_are_warned_of(fit):
    with pytest.warns(vb.ConvergenceWarning, match="same pairs of levels recur"):
        fit(INTERCEPTS, repeated_pairs(), family="gaussian")


def test_a_variance_near_zero_is_warned_of(fit):
    with pytest.warns(vb.ConvergenceWarning, match=r"say little of 'log_var\(Intercept\|b\)'"):
        fit(INTERCEPTS, no_variance(), family="gaussian")


def gaussian_posterior(data, found):
    """Means and sds by importance sampling of the three scales, with all else integrated out by dense algebra."""
    indicators = [pd.get_dummies(data[name]) for name in "ab"]
    design, y = np.column_stack([np.ones(len(data)), data.x, *indicators]).astype(float), data.y.to_numpy()
    center, scale = np.array([(each.mean, each.sd) for each in found.prior.values()]).T
    y = y - design[:, :2] @ center[:2]
    gram, right, counts = design.T @ design, design.T @ y, [1, 1, *(each.shape[1] for each in indicators)]
    noise = stats.t.ppf(stats.qmc.Sobol(3, seed=0).random(512), 5)
    scales, logs, means, variances = found.mean.to_numpy()[2:] + noise * found.sd.to_numpy()[2:], [], [], []
    for theta in scales:
        prior, weight = np.repeat([*scale[:2] ** -2, *np.exp(-theta[1:])], counts), np.exp(-2 * theta[0])
        root = linalg.cho_factor(weight * gram + np.diag(prior))
        solved = linalg.cho_solve(root, np.column_stack([weight * right, np.eye(len(prior), 2)]))
        determinant = np.log(prior).sum() / 2 - np.log(root[0].diagonal()).sum() - len(y) * theta[0]
        logs.append(determinant - weight * (y @ y - right @ solved[:, 0]) / 2)
        means.append([*center[:2] + solved[:2, 0], *theta])
        variances.append([*solved[:2, 1:].diagonal(), 0, 0, 0])
    ratios = stats.norm.logpdf(scales, center[2:], scale[2:]) - stats.t.logpdf(noise, 5)
    shares = special.softmax(logs + ratios.sum(axis=1))
    mean = shares @ means
    return mean, np.sqrt(shares @ (variances + (means - mean) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("make", [repeated_pairs, no_variance])
def test_the_default_route_is_right_where_message_passing_warns(make):
    found = vb.fit(INTERCEPTS, make(), family="gaussian", seed=0)
    assert_close(found, *gaussian_posterior(make(), found), 0.1)


def sparse_binary(rows, users, items=100):
    data, rng = simulated(rows, users, items)
    return data.assign(y=rng.random(rows) < special.expit(2.5 * data.eta - 3))


def sparse_counts(rows, users):
    data, rng = simulated(rows, users, 100)
    return data.assign(y=rng.poisson(np.exp(1.4 * data.eta - 2)))


@pytest.mark.slow
@pytest.mark.parametrize(("family", "make"), [("bernoulli", sparse_binary), ("poisson", sparse_counts)])
def test_the_stated_error_with_few_rows_a_level_is_near_the_true_one(fit, family, make):
    data, sampled = make(4000, 2500), vb.Options(refine="always", tolerance=0.03)
    found, exact = fit(INTERCEPTS, data, family=family), fit(INTERCEPTS, data, "sparse", family=family, options=sampled)
    errors = np.abs(found.mean - exact.mean)
    assert found.diagnostics.error_budget["total"] < 2 * np.max((errors + exact.mcse) / exact.sd)
    assert (errors < 2 * np.hypot(found.mcse, exact.mcse)).all()


def test_few_rows_a_level_in_both_factors_are_warned_of(fit):
    with pytest.warns(vb.ConvergenceWarning, match="far from Gaussian"):
        fit(INTERCEPTS, sparse_binary(16_000, 7000, 7000), family="bernoulli")


@pytest.mark.parametrize(
    ("options", "said"), [({"tolerance": 0.001}, "above the tolerance"), ({"refine": "always"}, "refine='always'")]
)
def test_options_that_cannot_be_honoured_are_warned_of(fit, options, said):
    with pytest.warns(vb.ConvergenceWarning, match=f"near miss.*{said}"):
        fit(INTERCEPTS, binary(), family="bernoulli", options=vb.Options(**options))


@pytest.mark.filterwarnings("ignore::vbill_dask.ConvergenceWarning")
def test_a_looser_tolerance_never_asks_for_more_work(monkeypatch):
    data, work = sparse_binary(4000, 2500), []

    def note_work(_, attempt):
        try:
            found, worth = attempt(Route(dict.fromkeys("ab", Method.CROSSED), 0.0)), 0.0
        except Declined as declined:
            found, worth = declined.resume(), declined.worth
        work.append((worth, found.diagnostics.iterations))
        return found

    monkeypatch.setattr("vbill_dask.fitting.pipeline.first_to_finish", note_work)
    for tolerance in (0.01, None, 0.06, 0.11, 0.5):
        found = vb.fit(INTERCEPTS, data, family="bernoulli", seed=0, options=vb.Options(tolerance=tolerance))
        assert found.diagnostics.converged == (found.diagnostics.error_budget["total"] <= (tolerance or np.inf))
    assert (np.diff(work, axis=0) <= 0).all()
    assert work[0][0] > work[1][0] > work[-1][0] == 0


def test_separation_is_warned_of(fit):
    data = binary().assign(rare=lambda d: d.y & (d.index < 40))
    with pytest.warns(vb.ConvergenceWarning, match="few outcomes bear on 'rare"):
        fit(INTERCEPTS + " + rare", data, family="bernoulli")


@pytest.mark.slow
def test_a_worker_killed_between_sweeps_changes_no_digit(fit, processes, tmp_path, monkeypatch):
    files, killed = in_files(binary(), tmp_path, 3), []

    def kill(self, iteration, move):
        if iteration == 3 and not killed:
            loads = processes.run(lambda dask_worker: (len(dask_worker.data), os.getpid()))
            killed.append(max(loads.values())[1])
            os.kill(killed[0], signal.SIGKILL)

    monkeypatch.setattr(held, "_PART_ROWS", (1, 1))
    expected = fit(INTERCEPTS, files, family="bernoulli")
    processes.wait_for_workers(2)
    monkeypatch.setattr(crossed, "MAX_LOCAL", 0)
    monkeypatch.setattr(Progress, "iterating", kill)
    found = fit(INTERCEPTS, files, family="bernoulli", client=processes)
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), check_exact=True)
    assert killed


@pytest.mark.slow
@pytest.mark.parametrize(("repeats", "method"), [(1, "message passing"), (8, "fitted as columns")])
def test_message_passing_gives_way_to_an_exact_method_where_it_errs(repeats, method):
    data, rng = simulated(16_000 // repeats, 700, 560)
    data = data.loc[data.index.repeat(repeats)]
    found = vb.fit(INTERCEPTS, data.assign(y=data.eta + rng.normal(size=len(data))), family="gaussian", seed=0)
    assert method in repr(found)
    assert found.summary().loc["sigma", "mean"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("family", "level"), [("poisson", 8), ("poisson", 12), ("gaussian", 1e-3)])
def test_columns_that_are_constant_within_levels_are_right_when_rows_are_precise(fit, family, level):
    """Only the prior stops the effects from taking their place, and a solver that stops early leaves them near 0."""
    data, rng = simulated(3000, 500, 150)
    data["wa"], data["wb"] = rng.normal(size=500)[data.a], rng.normal(size=150)[data.b]
    data["both"] = rng.normal(size=500)[data.a] + rng.normal(size=150)[data.b]
    eta = data.eta + 0.4 * data.wa - 0.3 * data.wb + 0.2 * data.both
    data["y"] = rng.poisson(np.exp(level + eta)) if family == "poisson" else rng.normal(eta, level)
    found = fit("y ~ x + wa + wb + both + (1 | a) + (1 | b)", data, family=family)
    indicators = [pd.get_dummies(data[name]) for name in "ab"]
    design = np.column_stack([np.ones(len(data)), data[["x", "wa", "wb", "both"]], *indicators])
    prior = np.repeat([0, *np.exp(-found.mean[-2:])], [5, *(each.shape[1] for each in indicators)])
    y, eta = data.y.to_numpy(), np.log(data.y.to_numpy()) if family == "poisson" else 0.0
    for _ in range(3):  # Newton's method with direct solves. Rows this precise leave a Gaussian about the mode.
        weights, response = (np.exp(eta), eta + y / np.exp(eta) - 1) if family == "poisson" else (level**-2, y)
        covariance = np.linalg.inv(design.T * weights @ design + np.diag(prior))
        eta = design @ (mode := covariance @ (design.T @ (weights * response)))
    mean, sd = mode[:5], np.sqrt(covariance.diagonal()[:5])
    assert found.diagnostics.converged
    np.testing.assert_allclose((found.mean[:5] - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(found.sd[:5], sd, rtol=0.03)
