"""Each term's precision against the covariance that defines it, and its slopes against finite differences."""

import numpy as np
import pytest
from related_oracles import ar1_covariance, lattice, scaled_intrinsic
from scipy import sparse

from vbill_dask.core.relations import Graph, Grid, KnownPrecision, Series, auxiliary_count
from vbill_dask.core.structure import Factor, Method, Structure, Varying
from vbill_dask.priors.terms import term_prior


def prior_of(kind, relation, levels, effects=("Intercept",)):
    term, auxiliary = Varying.of("f", effects, 0, kind, "mean", ()), auxiliary_count(kind, relation)
    structure = Structure((term,), {"f": Factor(Method.COLUMNS, levels, None, None, relation, auxiliary)})
    return term_prior(structure, term, np.arange(structure.width), slice(term.variances.size))


def ar1(rng):
    series, times = rng.integers(3, size=40), rng.permutation(120)[:40]
    term = prior_of("ar1", Series(series, times, Grid("numbers", 0, 1)), 40)
    return term, 2, lambda psi: np.exp(psi[0]) * ar1_covariance(series, times, np.tanh(psi[1]))


def rw1(rng):
    times = rng.permutation(900)[:300]  # enough for two layers of partial sums
    order, steps = np.argsort(times), np.zeros((300, 300))
    steps[order[:-1], order[1:]] = 1 / np.diff(times[order])
    term = prior_of("rw1", Series(np.zeros(300, int), times, Grid("numbers", 0, 1)), 300)
    return term, 1, lambda psi: np.exp(psi[0]) * scaled_intrinsic(steps + steps.T)


def bym2(rng):
    order = rng.permutation(70 + 6 + 2)
    links = sparse.block_diag([lattice(7, 10), lattice(2, 3), np.zeros((2, 2))]).toarray()[np.ix_(order, order)]

    def covariance(psi):
        share = 1 / (1 + np.exp(-psi[1]))
        return np.exp(psi[0]) * ((1 - share) * np.eye(78) + share * scaled_intrinsic(links))

    return prior_of("bym2", Graph(sparse.csr_array(links)), 78), 2, covariance


def known_with_slopes(rng):
    A = np.cov(rng.normal(size=(6, 20)))
    relation = KnownPrecision(sparse.csr_array(np.linalg.inv(A)), -np.linalg.slogdet(A)[1], 1.0)

    def covariance(psi):
        sds, cor = np.exp(psi[:2] / 2), np.tanh(psi[2])
        return np.kron(A, np.outer(sds, sds) * [[1, cor], [cor, 1]])

    return prior_of("gr", relation, 6, ("Intercept", "x")), 3, covariance


def te(rng):
    roughness = rng.gamma(1, size=(2, 9))
    term = Varying.of("te", "xz", 9, "te", "mean", roughness)
    return (
        term_prior(Structure((term,)), term, np.arange(9), slice(2)),
        2,
        lambda psi: np.diag(1 / (np.exp(-psi) @ roughness)),
    )


@pytest.mark.parametrize("make", [ar1, rw1, bym2, known_with_slopes, te])
@pytest.mark.parametrize("seed", range(3))
def test_a_precision_gives_its_covariance_determinant_and_slopes(make, seed):
    term, size, covariance = make(rng := np.random.default_rng(seed))
    psi = rng.normal(size=size)
    (precision, log_determinant), expected = term.precision(psi), covariance(psi)
    own = slice(len(expected))
    np.testing.assert_allclose(np.linalg.inv(precision.toarray())[own, own], expected, atol=1e-5)
    assert log_determinant == pytest.approx(np.linalg.slogdet(precision.toarray())[1], abs=1e-5)
    above, below = (term.weights(psi + sign * 1e-5 * np.eye(size)).values for sign in (1, -1))
    np.testing.assert_allclose(term.weights(psi[None]).slopes[0], (above - below).T / 2e-5, rtol=1e-5, atol=1e-6)
