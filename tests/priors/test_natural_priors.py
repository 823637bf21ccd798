"""Priors on the natural scale: their densities, and the keys that they go under."""

import numpy as np
import pytest
from oracles import derivative
from scipy import integrate, sparse, stats

import vbill_dask as vb
from vbill_dask.core.covariance import correlations
from vbill_dask.core.layout import Coefficients, Intercept, Layout, Variances
from vbill_dask.priors.independent import LogPrior
from vbill_dask.priors.keys import given_priors

SCALES = [
    (vb.HalfNormal(0.7), stats.halfnorm(0, 0.7).logpdf),
    (vb.HalfStudentT(3, 0.4), lambda s: np.log(2) + stats.t(3, 0, 0.4).logpdf(s)),
    (vb.Exponential(2.5), stats.expon(0, 0.4).logpdf),
]
COLUMNS = {"Intercept": ["Intercept"], "a": ["a[p q]", "a[pq]"], "a:b": ["a[p q]:b", "a[pq]:b"]}
MEAN = Coefficients("mean", tuple(name for names in COLUMNS.values() for name in names))
LAYOUT = Layout((MEAN, Intercept("log_sigma"), Variances("g", ("u", "v", "w")), Variances("g", ("y", "z"))))
N, H = vb.Normal(), vb.HalfNormal()


def check_derivatives(prior, point):
    found = prior(point[None])
    np.testing.assert_allclose(found.gradients[0], derivative(lambda p: prior(p[None]).values[0], point), atol=1e-6)
    np.testing.assert_allclose(found.hessian, derivative(lambda p: prior(p[None]).gradients[0], point), atol=1e-6)
    np.testing.assert_array_equal(prior.gradients(point[None]).gradients, found.gradients)
    extreme = prior(np.outer([-1e30, -800, 800, 1e30], np.ones(len(point))))
    assert all(np.isfinite(each).all() for each in (extreme.values, extreme.gradients, extreme.hessian))
    assert (extreme.values < -100).all()


@pytest.mark.parametrize(("given", "logpdf"), SCALES)
def test_a_scale_prior_is_scipys_times_the_jacobian(given, logpdf):
    layout = Layout((Intercept("log_sigma"), Coefficients("mean", ("x",)), Variances("g", ("u",))))
    priors = given_priors({"sigma": given, "x": N, "sd(u|g)": given}, layout)
    basis, point = sparse.csr_array([[1, 0.4, 0], [0, 1, 0], [0, 0, 1]]), np.array([0.3, -1.2, 0.8])
    prior, (a, x, b) = LogPrior(priors, basis, layout), basis @ point
    expected = logpdf(np.exp(a)) + a + stats.norm.logpdf(x) + logpdf(np.exp(b / 2)) + np.log(np.exp(b / 2) / 2)
    assert prior(point[None]).values[0] == pytest.approx(expected)
    check_derivatives(prior, point)


@pytest.mark.parametrize("eta", [0.6, 1, 3])
@pytest.mark.parametrize("size", [2, 3, 4])
def test_lkj_is_a_power_of_the_determinant_and_integrates_to_one(size, eta):
    layout = Layout((Variances("g", tuple("abcd"[:size])),))
    priors = dict.fromkeys(layout.names, N) | given_priors({"cor(g)": vb.LKJ(eta)}, layout)
    prior, pairs = LogPrior(priors, sparse.eye_array(len(layout), format="csr"), layout), len(layout) - size

    def found(partials):
        return prior(np.r_[np.zeros(size), partials][None]).values[0] - size * stats.norm.logpdf(0)

    def expected(partials):
        matrix = np.eye(size)
        matrix[np.triu_indices(size, 1)] = correlations(partials[None], size)[0]
        jacobian = derivative(lambda p: correlations(p[None], size)[0], partials)
        return (eta - 1) * np.linalg.slogdet(matrix + np.triu(matrix, 1).T)[1] + np.linalg.slogdet(jacobian)[1]

    rng, peak = np.random.default_rng(0), found(np.zeros(pairs))
    for partials in rng.normal(0, 0.7, (4, pairs)):
        assert found(partials) - peak == pytest.approx(expected(partials), abs=1e-5)
    # The density is a product, so its integral follows from those along the axes.
    areas = [integrate.quad(lambda t, e=e: np.exp(found(t * e) - peak), -30, 30)[0] for e in np.eye(pairs)]
    assert np.exp(peak) * np.prod(areas) == pytest.approx(1)
    check_derivatives(prior, rng.normal(size=len(layout)))


def test_keys_cover_terms_scales_and_every_matrix_of_a_group():
    wide, lkj = vb.Normal(0, 9), vb.LKJ(2)
    spec = {"a[pq]": wide, "a": N, "a : b": wide, "sd(v | g)": H, "cor( g )": lkj}
    expected = {"a[p q]": N, "a[pq]": wide, "a[p q]:b": wide, "a[pq]:b": wide, "log_var(v|g)": H}
    expected |= {f"atanh_cor({pair}|g)": lkj for pair in ("u,v", "u,w", "v,w", "y,z")}
    assert given_priors(spec, LAYOUT, COLUMNS) == expected == given_priors(expected, LAYOUT, COLUMNS)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (H, "every parameter.*in a dict, under 'sigma'"),
        (vb.LKJ(), r"every parameter.*cor\(g\)"),
        ({"a": H}, "does not suit.*'sigma'"),
        ({"sigma": N}, "HalfNormal.*'log_sigma'"),
        ({"sigma": vb.LKJ()}, r"does not suit.*cor\(g\)"),
        ({"cor(g)": N}, "an LKJ.*atanh_cor"),
        ({"cor(u,v|g)": vb.LKJ()}, r"whole correlation matrix.*cor\(g\)"),
        ({"atanh_cor(u,v|g)": vb.LKJ()}, "only some"),
        ({"sigma": H, "log_sigma": N}, "two priors"),
        ({"cor(g)": vb.LKJ(), "atanh_cor(u,v|g)": N}, "two priors"),
        ({"a:b": N, "a : b": N}, "two priors"),
        ({"a[p  q]": N}, "could be any"),
        ({"sigm": H}, "Did you mean 'sigma'"),
    ],
)
def test_a_misplaced_prior_is_refused_with_the_cure(spec, message):
    with pytest.raises(vb.InputError, match=message):
        given_priors(spec, LAYOUT, COLUMNS)


@pytest.mark.parametrize("kind", [vb.HalfNormal, vb.HalfStudentT, vb.Exponential, vb.LKJ])
def test_arguments_must_be_positive(kind):
    with pytest.raises(vb.InputError, match="positive"):
        kind(0)
