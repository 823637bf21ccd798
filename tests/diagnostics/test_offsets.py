"""Exposures that are given as offsets without their log."""

import numpy as np
import pandas as pd
import pytest

import vbill_dask as vb


def exposed(days):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"days": days, "x": rng.normal(size=len(days)), "g": np.arange(len(days)) // 10})
    mean = 2 * frame.days / frame.days.mean() * np.exp(0.4 * frame.x)
    return frame.assign(y=rng.poisson(mean), amount=rng.gamma(2, mean / 2), h=frame.index % 7)


LONG = exposed(np.random.default_rng(1).exponential(150, 2000))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        *(("y ~ x", f"{part}{name}") for part in ("", "hurdle_") for name in ("poisson", "negative_binomial")),
        *(("amount ~ x", name) for name in ("gamma", "lognormal", "gaussian")),
        *(("I(amount * (y > 0)) ~ x", name) for name in ("tweedie", "hurdle_gamma")),
        ("y ~ x", "zero_inflated_poisson"),
        ("y ~ x + days", "poisson"),
        ("y ~ x + (1 | g)", "poisson"),
        ("y ~ x + (1 | g) + (1 | h)", "poisson"),
    ],
)
def test_a_vast_offset_is_refused_at_once(formula, family):
    with pytest.raises(vb.InputError, match=r"`offset\(days\)` seems to lack its log"):
        vb.fit(f"{formula} + offset(days)", LONG, family=family, link="log" if family == "gaussian" else None)


def test_so_is_one_with_two_values_in_arrays():
    frame = exposed(np.tile([30, 365], 500))
    with pytest.raises(vb.InputError, match=r"from 30 to 365.*np.log\(days\)"):
        vb.fit_arrays(np.ones((1000, 1)), frame.y, offset=frame.days, family="poisson")


@pytest.mark.parametrize("days", [np.arange(2000) % 12 + 1, np.linspace(0.05, 1, 2000)])
def test_a_small_one_gets_a_warning_and_its_log_gets_none(days):
    frame = exposed(days).assign(logged=np.log(1000 * days))
    with pytest.warns(vb.DataWarning, match="lack its log"):
        vb.fit("amount ~ x + offset(days)", frame, family="gamma", seed=0)
    fit = vb.fit("amount ~ x + offset(logged)", frame, family="gamma", seed=0)
    assert fit.mean["Intercept"] == pytest.approx(np.log(2 / days.mean() / 1000), abs=3 * fit.sd["Intercept"])


def test_a_vast_offset_that_a_coefficient_undoes_is_fitted():
    frame = LONG.assign(t=np.linspace(1900, 2000, 2000), y=np.random.default_rng(0).poisson(3, 2000))
    fit = vb.fit("y ~ t + offset(t)", frame, family="poisson", prior=vb.Normal(0, 100), seed=0)
    assert fit.mean["t"] == pytest.approx(-1, abs=3 * fit.sd["t"])


def test_a_failed_factorisation_is_explained(monkeypatch):
    monkeypatch.setattr("vbill_dask.estimator.centering.fit_pilot", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    with pytest.raises(vb.InputError, match=r"broke down \(Singular matrix\).*offset"):
        vb.fit("y ~ x", LONG, family="poisson")
