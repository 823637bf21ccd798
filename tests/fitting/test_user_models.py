import dask.array as da
import numpy as np
import pytest
from oracles import PRIOR_SD, assert_close, exact_posterior, log_prior, logistic_data, logistic_posterior, panel_table
from scipy import special, stats

import vbill_dask as vb
from examples import student_t, weibull

PRIOR = vb.Normal(0, PRIOR_SD)


class Values:
    names, start = ("a", "b", "c"), (0, 0, 0)

    def log_likelihood(self, theta, X, y):
        return y * (X @ theta) - np.logaddexp(0, X @ theta)


class Gradients(Values):
    def gradient(self, theta, X, y):
        return X * (y - special.expit(X @ theta))[:, None]


class Hessians(Gradients):
    def hessian(self, theta, X, y):
        p = special.expit(X @ theta)
        return -np.einsum("n,ni,nj->nij", p * (1 - p), X, X)


@pytest.mark.parametrize("model", [Values, Gradients, Hessians])
@pytest.mark.parametrize("rows", [2000, 400_000])
def test_with_or_without_derivatives_and_in_any_units(model, rows):
    X, y = logistic_data(rows)
    X[:, 2] *= 1e4
    fit = vb.fit_model(model(), da.from_array(X, (rows // 7, 3)), y, prior=PRIOR, seed=0)
    assert_close(fit, *logistic_posterior(X, y))


@pytest.mark.parametrize(("method", "named"), [("gradient", "'b'\\."), ("hessian", "'b and c'")])
def test_a_wrong_derivative_names_the_parameter(method, named):
    model, right = Hessians(), getattr(Hessians(), method)
    error = np.array([1, 1.05, 1]) if method == "gradient" else np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1]])
    setattr(model, method, lambda *arguments: right(*arguments) * error)
    with pytest.raises(vb.InputError, match=f"{method} disagrees.*{named}"):
        vb.fit_model(model, *logistic_data(500))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": [0]}, "3 finite numbers"),
        ({"names": None}, "lacks 'names'"),
        ({"log_likelihood": lambda theta, X, y: 0.0}, "for each row"),
        ({"log_likelihood": lambda theta, X, y: np.log(theta[0] * y)}, "not finite at `start`"),
        ({"effects": ["u"]}, "groups="),
    ],
)
def test_a_malformed_model_is_named(changes, message):
    model = Values()
    vars(model).update(changes)
    with pytest.raises(vb.InputError, match=message):
        vb.fit_model(model, *logistic_data(50))


def test_the_student_t_example():
    x, y = student_t.simulate(2000)

    def log_posterior(point):
        return stats.t.logpdf(y, np.exp(point[3]), point[0] + point[1] * x, np.exp(point[2])).sum() + log_prior(point)

    mean, sd, evidence = exact_posterior(log_posterior, np.ones(4))
    fit = vb.fit_model(student_t.StudentRegression(), x, y, prior=PRIOR, seed=0)
    assert_close(fit, mean, sd)
    assert fit.elbo == pytest.approx(evidence, abs=0.05)


def test_the_weibull_example():
    X, time, died = weibull.simulate(1000)

    def log_posterior(point):
        shape = np.exp(point[2])
        given = (time, shape, 0, np.exp(-X @ point[:2] / shape))
        return np.where(died, stats.weibull_min.logpdf(*given), stats.weibull_min.logsf(*given)).sum() + log_prior(
            point
        )

    fit = vb.fit_model(weibull.Weibull(["a", "b"]), X, time, died, prior=PRIOR, seed=0)
    assert_close(fit, *exact_posterior(log_posterior, np.zeros(3))[:2])


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["1", "1 + x"])
def test_the_panel_form_agrees_with_the_closed_form(terms):
    class Gaussian:
        names, start, effects = ("a", "b", "log_sigma"), (0, 0, 0), ["Intercept", "x"][: 1 + ("x" in terms)]

        def log_likelihood(self, theta, effects, X, y):
            residual = y - X @ theta[:2] - np.sum(effects * X[:, : effects.shape[1]], axis=1)
            return -((residual / np.exp(theta[2])) ** 2) / 2 - theta[2] - np.log(2 * np.pi) / 2

    frame = panel_table(150, 6, "gaussian", "identity", np.diag([4.0, 3.0])).sample(frac=1, random_state=0)
    X = da.from_array(np.column_stack([np.ones(900), frame.x]), (400, 2))
    fit = vb.fit_model(Gaussian(), X, frame.y, groups=frame.g, prior=PRIOR, seed=0)
    expected = vb.fit(f"y ~ x + ({terms} | g)", frame, family="gaussian", prior=PRIOR, seed=0)
    assert_close(fit, expected.mean, expected.sd)
    assert fit.elbo == pytest.approx(expected.elbo, abs=0.05)


@pytest.mark.parametrize("options", [None, vb.Options.paper(covariance="full", stop="params")])
def test_the_bare_algorithm_on_minibatches(options):
    X, y = logistic_data(2000)

    def estimator(theta, rng):
        rows = rng.integers(2000, size=1000)
        return 2 * (y[rows] - special.expit(X[rows] @ theta)) @ X[rows]

    fit = vb.fit_gradient(estimator, [3, 3, 3], prior=PRIOR, seed=0, options=options)
    assert_close(fit, *logistic_posterior(X, y), *((0.07, 0.03) if options is None else (0.25, 0.1)))


def test_the_bare_algorithm_gives_the_evidence_when_it_is_given_values():
    def estimator(theta, rng):
        return stats.norm.logpdf(3, theta[0], 0.5) + rng.normal(0, 0.1), 4 * (3 - theta)

    fit = vb.fit_gradient(estimator, [0], prior=vb.Normal(0, 1), seed=0)
    assert_close(fit, [2.4], [0.2**0.5])
    assert fit.elbo == pytest.approx(stats.norm.logpdf(3, 0, 1.25**0.5), abs=0.05)
