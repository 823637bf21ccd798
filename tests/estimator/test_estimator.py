import numpy as np
import pytest
import statsmodels.api as sm
from oracles import logistic_data
from scipy import special

import vbill_dask as vb
from vbill_dask.core.units import Units
from vbill_dask.engine.blocks import Blocks
from vbill_dask.engine.session import open_session
from vbill_dask.estimator import centering
from vbill_dask.estimator.difference import DifferenceEstimator
from vbill_dask.estimator.fullpass import run_pass
from vbill_dask.estimator.pilot import Pilot, fit_pilot
from vbill_dask.estimator.sampling import Quota
from vbill_dask.estimator.scouting import scouted
from vbill_dask.estimator.sizes import Sizes, plans
from vbill_dask.families.table import find_family
from vbill_dask.likelihood.rows import GLM
from vbill_dask.priors.defaults import Priors


@pytest.mark.parametrize("uniform", [False, True])
def test_pool_and_subsample_together_are_unbiased_far_from_the_centre(uniform):
    X, y = logistic_data(3000)
    model, center, draw = GLM(find_family("bernoulli", None), list("abc"), "y"), np.zeros(3), np.array([-1.0, 1.0, 1.5])
    exact = np.r_[y @ X @ draw - np.logaddexp(0, X @ draw).sum(), X.T @ (y - special.expit(X @ draw))]
    estimates = []
    with open_session(None) as session:
        chunks = Blocks(session.share([Units({"X": X[i::2], "y": y[i::2]}) for i in range(2)]))
        for seed in range(80):
            totals, pool = run_pass(session, chunks, model, center, np.eye(3) / 30, Quota(600, 0.1, 30), seed, 0)
            found = DifferenceEstimator(pool, totals.expansion, 200, True, uniform)(draw[None], 0)
            estimates.append(np.r_[found.values, found.gradients[0]])
    assert sum(pool.sizes) < 1000
    errors = np.std(estimates, axis=0) / np.sqrt(len(estimates))
    np.testing.assert_array_less(np.abs(np.mean(estimates, axis=0) - exact), 3.5 * errors)
    # The polynomial alone would fail this test by far.
    assert (np.abs(totals.expansion.at(draw[None]).gradients[0] - exact[1:]) > 20 * errors[1:]).all()


@pytest.mark.slow
def test_a_read_for_the_gradient_spares_many_columns_a_second_pass(monkeypatch):
    monkeypatch.setattr("vbill_dask.estimator.sizes._SAMPLE_BYTES", 8e6)  # as if there were more rows and columns
    monkeypatch.setattr("vbill_dask.estimator.pilot._HELD_BYTES", 8e6)
    rng, passes, run_pass = np.random.default_rng(0), [], centering.run_pass
    X = rng.normal(size=(60_000, 201))
    y = rng.random(len(X)) < special.expit(X @ np.full(201, 0.05))
    monkeypatch.setattr(centering, "run_pass", lambda *arguments: passes.append(1) or run_pass(*arguments))
    fit = vb.fit_arrays(X, y, family="bernoulli", seed=0, options=vb.Options(tolerance=0.05))
    exact = sm.Logit(y, X).fit(disp=False)
    assert (len(passes), fit.diagnostics.passes) == (1, 2)
    assert np.abs((fit.mean - exact.params) / exact.bse).max() < 0.1


@pytest.mark.parametrize("ordered", [False, True])
def test_scouting_brings_the_centre_nearer_to_the_mode(ordered):
    X, y = logistic_data(400_000)
    order = np.argsort(X[:, 1]) if ordered else np.arange(len(y))
    model, exact = GLM(find_family("bernoulli", None), list("abc"), "y"), sm.Logit(y, X).fit(disp=False)
    with open_session(None) as session:
        chunks = Blocks(session.share([Units({"X": X[each], "y": y[each]}) for each in np.split(order, 8)]))
        pilot = Pilot(Units({"X": X[order[::100]], "y": y[order[::100]]}), len(y), list(range(8)))
        _, rough, _, prior = fit_pilot(pilot, model, Priors({}), 0, 0.005)
        better, precision = scouted(session, chunks, pilot, Sizes(4000, len(y), len(y)), model, prior, rough)
    assert np.abs((rough - exact.params) / exact.bse).max() > 1  # so there is something to improve
    np.testing.assert_allclose((better - exact.params) / exact.bse, 0, atol=0.2)
    np.testing.assert_allclose(np.linalg.inv(precision).diagonal(), exact.bse**2, rtol=0.02)


@pytest.mark.parametrize(("level", "event", "rounds"), [(0.3, 0.3, 1), (1e-4, 0.3, 2), (0.3, 2e-4, 2)])
def test_only_rare_levels_and_events_get_more_scouting_and_a_larger_pool(level, event, rounds):
    rows, model = np.arange(40_000), GLM(find_family("bernoulli", None), list("abcde"), "y")
    X = np.column_stack([np.random.default_rng(0).normal(size=(len(rows), 4)), rows < level * len(rows)])
    planned = plans(1e7, model, Units({"X": X, "y": rows[::-1] < event * len(rows)}))
    assert len(planned) == rounds
    assert (planned[-1].sample > planned[0].sample) == (planned[-1].scouted > planned[0].scouted) == (rounds == 2)
