import re

import numpy as np
import pytest
from oracles import logistic_data, panel_table

import vbill_dask as vb
from vbill_dask.diagnostics.budget import rounded_up


def test_the_sources_add_up_to_the_worst_mcse_and_the_reason_rounds_it_up():
    fit = vb.fit_arrays(*logistic_data(400_000, 4), family="bernoulli", seed=0)
    *sources, total = fit.diagnostics.error_budget.values()
    assert list(fit.diagnostics.error_budget) == ["draws", "subsample", "pool", "integration", "total"]
    assert total == pytest.approx(np.linalg.norm(sources)) == pytest.approx((fit.mcse / fit.sd).max())
    assert total <= float(re.search(r"at most (\S+)", fit.diagnostics.reason)[1]) <= 2 * total


@pytest.mark.parametrize(("value", "text"), [(0.0014, "0.002"), (0.0091, "0.01"), (0.00099, "0.001"), (0.0, "0")])
def test_at_most_is_rounded_up(value, text):
    assert rounded_up(value, 1) == text


@pytest.mark.slow
def test_sixteen_importance_draws_do_not_converge_and_their_error_is_the_true_one():
    frame, options = panel_table(1000, 5, link="probit"), vb.Options(integration="importance", integration_points=16)

    def fit(seed, options=None):
        return vb.fit("y ~ x + (1 | g)", frame, family="bernoulli", link="probit", seed=seed, options=options)

    exact = fit(0)
    with pytest.warns(vb.ConvergenceWarning, match="integration_points"):
        fits = [fit(seed, options) for seed in range(8)]
    assert not any(each.diagnostics.converged for each in fits)
    errors, stated = np.array([each.mean - exact.mean for each in fits]), np.array([each.mcse for each in fits])
    np.testing.assert_allclose(np.linalg.norm(errors, axis=0) / np.linalg.norm(stated, axis=0), 1, atol=0.5)


def test_an_abandoned_run_does_not_blame_max_iterations():
    def noisy(theta, rng):
        return 100 * (3 - theta) + rng.normal(0, 30, 1)

    with pytest.warns(vb.ConvergenceWarning, match="abandoned at iteration") as caught:
        fit = vb.fit_gradient(noisy, [3.0], seed=0, options=vb.Options(draws=4, tolerance=1e-3))
    assert f"iteration {fit.diagnostics.iterations}," in fit.diagnostics.reason
    assert "max_iterations" not in str(caught[0].message)
