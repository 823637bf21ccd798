import numpy as np
import pytest
from oracles import derivative
from scipy import sparse, stats

import vbill_dask as vb
from vbill_dask.core.draws import normal_points
from vbill_dask.core.expansion import Expansion
from vbill_dask.inference.ascent import Problem, Stop
from vbill_dask.inference.factor import (
    FactorParameters,
    bound_gradient,
    eigenvector_start,
    natural_gradient,
    nearest_factor,
)
from vbill_dask.inference.loop import optimize


def factor_of(vector, size):
    return FactorParameters(vector[:-1].reshape(size, -1), vector[-1])


def covariance(vector, size):
    B, c = factor_of(vector, size)
    return B @ B.T + c**2 * np.eye(size)


def flat(factor):
    return np.append(factor.loadings, factor.noise)


def precision_matrix(size, rng):
    root = rng.standard_normal((size, 2 * size))
    return root @ root.T


@pytest.mark.parametrize(("size", "rank"), [(2, 1), (5, 1), (5, 2), (6, 3)])
def test_closed_form_inverse_fisher_and_bound_gradient_match_numerical_ones(size, rank):
    rng = np.random.default_rng(size)
    vector, curvature = np.append(rng.standard_normal(size * rank), 0.7), precision_matrix(size, rng)

    def bound(vector):
        return (np.linalg.slogdet(covariance(vector, size))[1] - np.sum(curvature * covariance(vector, size))) / 2

    gradient = bound_gradient(factor_of(vector, size), curvature)
    np.testing.assert_allclose(flat(gradient), derivative(bound, vector), atol=1e-6)
    changes = np.einsum(
        "ij,jkp->ikp", np.linalg.inv(covariance(vector, size)), derivative(lambda v: covariance(v, size), vector)
    )
    fisher = np.einsum("ijp,jiq->pq", changes, changes) / 2
    np.testing.assert_allclose(
        fisher @ flat(natural_gradient(factor_of(vector, size), gradient)), flat(gradient), atol=1e-6
    )


def test_eigenvector_start_takes_the_leading_direction():
    B, c = eigenvector_start(np.diag([3.0, 1.0, 2.0]), 1)
    np.testing.assert_allclose(np.abs(B[:, 0]), [3, 0, 0])
    assert c**2 == pytest.approx(5 / 3)


def test_nearest_factor_is_where_the_gradient_vanishes():
    curvature = precision_matrix(5, np.random.default_rng(0))
    best = nearest_factor(np.linalg.cholesky(np.linalg.inv(curvature)), 2)
    np.testing.assert_allclose(flat(bound_gradient(best, curvature)), 0, atol=1e-9)


@pytest.mark.parametrize("size", [1, 4])
@pytest.mark.parametrize(
    "options",
    [
        vb.Options(),
        vb.Options(sampler="mc"),
        vb.Options(covariance="factor", rank=3),
        vb.Options(stop="params"),
        vb.Options.paper(rank=3, tolerance=1e-4),
        vb.Options.paper(covariance="full", sampler="mc", stop="params", tolerance=2e-4),
    ],
)
def test_loop_recovers_a_gaussian_and_its_evidence_from_a_poor_start(size, options):
    rng = np.random.default_rng(2)
    mean, precision = rng.standard_normal(size), precision_matrix(size, rng) + 2 * np.eye(size)
    target = Expansion(
        mean, stats.multivariate_normal(mean, np.linalg.inv(precision)).logpdf(mean), 0 * mean, -precision
    )
    problem = Problem(lambda draws, *_: target.at(draws), sparse.eye_array(size, format="csr"), 32, 3)
    outcome = optimize(problem, mean + 0.3, 1.3 * precision, options, rng)
    sd = np.sqrt(np.linalg.inv(precision).diagonal())
    assert outcome.stop in (Stop.ACCURATE, Stop.SETTLED)
    np.testing.assert_array_less(np.abs(outcome.q.mean - mean) / sd, 0.1)
    np.testing.assert_allclose(np.linalg.norm(outcome.q.root, axis=1), sd, rtol=0.06)
    assert outcome.elbo == pytest.approx(0, abs=0.05)


def test_sobol_points_are_unbiased_and_steadier():
    rng = np.random.default_rng(0)
    rqmc, mc = (
        [np.exp(normal_points(256, 3, name, rng).mean(axis=1)).mean() for _ in range(60)] for name in ("rqmc", "mc")
    )
    assert np.mean(rqmc) == pytest.approx(np.exp(1 / 6), abs=3e-3)
    assert np.std(rqmc) < np.std(mc) / 3


@pytest.mark.parametrize(
    "keywords", [{"sampler": "sobol"}, {"rank": 0}, {"draws": 2.5}, {"tolerance": -1}, {"window": True}]
)
def test_bad_options_name_the_field(keywords):
    with pytest.raises(vb.InputError, match=next(iter(keywords))):
        vb.Options(**keywords)
