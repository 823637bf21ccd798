"""Adding rows to a saved fit, against one fit to them all."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import assert_same
from outcome_oracles import simulate
from routing import forced
from scipy import special

import vbill_dask as vb
from vbill_dask.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
NOISY = pytest.mark.xfail(reason="eleven updates of held rows leave the evidence about 1 off", raises=AssertionError)


def year(rows=5000, drift=0.0):
    rng, count = np.random.default_rng(0), 12 * rows
    frame = pd.DataFrame({"month": np.arange(count) // rows, "g": np.arange(count) // 5, "x": rng.normal(size=count)})
    frame = frame.assign(town=rng.choice([*"abc"], count), state=rng.integers(8, size=count))
    eta = -0.5 + 0.5 * frame.x + 0.3 * (frame.town == "b") + drift * frame.month
    return frame.assign(
        y=rng.normal(eta),
        hit=rng.random(count) < special.expit(eta),
        local=rng.random(count) < special.expit(eta + rng.normal(0, 0.5, 8)[frame.state]),
        repeated=rng.random(count) < special.expit(eta + rng.normal(size=count // 5)[frame.g]),
        count=simulate("zero_inflated_poisson", "log", 1 + eta, [-0.5], rng),
        grade=simulate("cumulative", "logit", eta, [0.0], rng),
    )


def monthly(formula, frame, path, **keywords):
    (_, first), *rest = frame.groupby("month")
    vb.fit(formula, first, seed=0, **keywords).save(path)
    for _, month in rest:
        vb.load(path).update(month).save(path)
    return vb.load(path)


@pytest.mark.parametrize(
    ("formula", "family", "route"),
    [
        ("hit ~ x + town", "bernoulli", "chosen"),
        ("y ~ x * town", "gaussian", "chosen"),
        ("count ~ x", "zero_inflated_poisson", "chosen"),
        ("grade ~ x", "cumulative", "chosen"),
        ("repeated ~ x + (1 | g)", "bernoulli", "integrated"),
        pytest.param("repeated ~ x + (1 | g)", "bernoulli", "chosen", marks=[pytest.mark.slow, NOISY]),
        pytest.param("local ~ x + (1 | state)", "bernoulli", "chosen", marks=pytest.mark.slow),
    ],
)
def test_twelve_months_are_the_year(formula, family, route, tmp_path):
    frame = year()
    with forced(route):
        fit = monthly(formula, frame, tmp_path / "fit.vbill", family=family)
    whole = vb.fit(formula, frame, family=family, prior=fit.prior, seed=0)
    assert_same(fit, whole, 0.05, 0.04 if "state" in formula else 0.02)  # two samplers' sds differ by about 2%
    assert "Updates      11" in repr(fit)
    assert abs(vb.compare({"updated": fit, "whole": whole})["difference"]).max() < 0.5


def test_the_evidence_of_held_rows_carries_over(tmp_path):
    frame, formula = year().query("month < 3"), "repeated ~ x + (1 | g)"
    with forced("held"):
        fit = monthly(formula, frame, tmp_path / "fit.vbill", family="bernoulli")
    whole = vb.fit(
        formula, frame, family="bernoulli", prior=fit.prior, seed=0, options=vb.Options(integration_points=15)
    )
    assert fit.elbo == pytest.approx(whole.elbo, abs=0.5)


def test_the_prior_counts_once_and_transforms_are_kept():
    frame, prior = year(200), {"scale(x)": vb.Normal(0.45, 0.02)}
    old, new = frame[:1200], frame[1200:].assign(x=lambda f: f.x + 1, y=lambda f: f.y + 0.5)
    fit = vb.fit("y ~ scale(x)", old, family="gaussian", prior=prior, seed=0).update(new)
    both = pd.concat([old, new]).assign(z=lambda f: (f.x - old.x.mean()) / old.x.std())
    whole = vb.fit("y ~ z", both, family="gaussian", prior={"z": vb.Normal(0.45, 0.02)}, seed=0)
    np.testing.assert_array_less(np.abs(fit.mean.to_numpy() - whole.mean) / whole.sd, 0.1)
    np.testing.assert_allclose(fit.sd, whole.sd, rtol=0.02)


@pytest.mark.parametrize("drift", [0.01, 0.05, 0.1, 0.4])
def test_drift_is_corrected_or_named(drift, tmp_path):
    frame = year(drift=drift).query("month in (0, 5, 11)")
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit = monthly("hit ~ x", frame, tmp_path / "fit.vbill", family="bernoulli")
    warned = any("have drifted" in str(each.message) for each in seen)
    assert warned == any("have drifted" in each for each in fit.diagnostics.warnings)
    assert warned or drift < 0.4
    assert not warned or drift > 0.01
    if not warned:
        assert_same(fit, vb.fit("hit ~ x", frame, family="bernoulli", seed=0), 0.05, 0.02)


def test_what_cannot_be_added_is_named():
    frame = year(1000)
    old, new = frame[:6000], frame[6000:]
    plain = vb.fit("hit ~ town", old, family="bernoulli", seed=0)
    for fit, rows, message in ((plain, new.assign(town="d"), "no level 'd'"), (plain.robust(old), new, "sandwich")):
        with pytest.raises(vb.InputError, match=message):
            fit.update(rows)


def test_arrays_and_a_few_rows():
    frame = year(1000)
    X, y = np.column_stack([np.ones(12_000), frame.x]), frame.hit.to_numpy()
    fit = vb.fit_arrays(X[:-3], y[:-3], family="bernoulli", seed=0).update(X[-3:], y=y[-3:])
    assert_same(fit, vb.fit_arrays(X, y, family="bernoulli", seed=0))


def test_a_file_of_version_1_can_be_updated():
    old, rows = vb.load(FIXTURES / "fit-1.vbill"), pd.read_csv(FIXTURES / "rows.csv")
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit = old.update(rows)
    assert any("did not record its groups" in str(each.message) for each in seen)
    assert np.median(fit.sd / old.sd) == pytest.approx(0.5**0.5, rel=0.1)


def test_the_command_line(tmp_path, capsys):
    frame, saved = year(500), str(tmp_path / "fit.vbill")
    vb.fit("hit ~ x + town", frame[:3000], family="bernoulli", seed=0).save(saved)
    frame[3000:].to_csv(new := tmp_path / "new.csv", index=False)
    assert main(["update", saved, str(new), "--out", saved]) == 0
    assert "6,000 used" in capsys.readouterr().out
    assert_same(vb.load(saved), vb.fit("hit ~ x + town", frame, family="bernoulli", seed=0), 0.05, 0.02)
