"""Average slopes through awkward terms, against their derivatives by hand."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import vbill_dask as vb


def high(values):
    return 1.0 * (values > 0.3)


def sawtooth(values):
    return values - 0.2 * (values > 0.3)


def hinge(values):
    return np.maximum(values - 0.3, 0)


def rows(x):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"x": x, "z": rng.normal(size=len(x)), "y": rng.normal(size=len(x))})


NORMAL, SKEWED = np.random.default_rng(1).normal(size=2000), np.random.default_rng(1).lognormal(0, 5, 2000)


@pytest.mark.parametrize(
    ("term", "x", "derivative"),
    [
        ("np.log(x)", SKEWED, lambda x: 1 / x),
        ("np.sqrt(x)", SKEWED, lambda x: 0.5 / np.sqrt(x)),
        ("np.log1p(x)", SKEWED * (NORMAL > 0), lambda x: 1 / (1 + x)),
        ("np.log(x - 100)", 100 + SKEWED**0.5, lambda x: 1 / (x - 100)),
        ("I(x**2)", np.abs(NORMAL.round()), lambda x: 2 * x),
        ("np.exp(x)", NORMAL * np.where(NORMAL > 0, 1, 1e-15), np.exp),
        ("hinge(x)", NORMAL, lambda x: 1.0 * (x > 0.3)),
        ("x.fillna(0)", np.where(NORMAL > 1, np.nan, NORMAL), np.isfinite),
    ],
)
def test_the_slope_is_the_mean_derivative(term, x, derivative):
    frame = rows(x)
    fit = vb.fit(f"y ~ z + {term}", frame, family="gaussian", seed=0)
    for data in (frame, dd.from_pandas(frame, 3)):
        found = fit.effect(data, "x").iloc[0]
        assert found["mean"] == pytest.approx(fit.mean.iloc[2] * derivative(x).mean(), rel=2e-3)
        assert found["sd"] == pytest.approx(fit.sd.iloc[2] * derivative(x).mean(), rel=0.02)


@pytest.mark.parametrize(
    "term", ["high(x)", "sawtooth(x)", "x + high(x):z", "offset(high(x))", "np.heaviside(x - 0.3, 0)"]
)
def test_a_step_that_the_text_does_not_show_is_refused(term):
    fit = vb.fit(f"y ~ z + {term}", rows(NORMAL), family="gaussian", seed=0)
    with pytest.raises(vb.InputError, match=r"moves in steps near x = 0\.3,"):
        fit.effect(rows(NORMAL), "x")


def test_an_infinite_slope_is_refused():
    frame = rows(SKEWED * (NORMAL > 0))
    with pytest.raises(vb.InputError, match="infinitely steep at x = 0"):
        vb.fit("y ~ np.sqrt(x)", frame, family="gaussian", seed=0).effect(frame, "x")


def test_zeros_and_ones_get_a_pointer_to_the_difference():
    frame = rows(1 * (NORMAL > 0))
    frame["n"] = np.random.default_rng(2).poisson(np.exp(1.5 * frame.x))
    fit, means = vb.fit("n ~ x", frame, family="poisson", seed=0), frame.groupby("x").n.mean()
    for data in (frame, frame[frame.x == 1]):
        with pytest.warns(vb.DataWarning, match=r"values=\[0, 1\]"):
            assert fit.effect(data, "x")["mean"].item() == pytest.approx(fit.mean["x"] * data.n.mean(), rel=0.01)
    assert fit.effect(frame, "x", [0, 1])["mean"].item() == pytest.approx(means[1] - means[0], rel=0.01)
    linear = vb.fit("n ~ x", frame, family="gaussian", seed=0)  # whose slope is the difference, so it is silent
    assert linear.effect(frame, "x")["mean"].item() == pytest.approx(means[1] - means[0], rel=0.01)
