import io
import warnings
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, sparse, special, stats

import vbill_dask as vb
from vbill_dask.core.layout import Variances
from vbill_dask.core.structure import Factor, Method, Structure, Varying
from vbill_dask.families.links import Logit
from vbill_dask.results.origin import Origin
from vbill_dask.results.posterior.forms import DrawsPosterior, GaussianPosterior
from vbill_dask.results.posterior.joint import HeldEffects, Joint
from vbill_dask.results.prediction.expectation import averaged
from vbill_dask.results.storage.migration import crossed_effects

Z95 = stats.norm.ppf(0.975)
BASE = {}


class Exact:
    """y ~ 1 + x and random intercepts, with every variance 1: the posterior of all coefficients is Gaussian."""

    def __init__(self, groups, methods, form="draws"):
        rng, rows = np.random.default_rng(0), len(next(iter(groups.values())))
        self.groups, self.X = groups, np.column_stack([np.ones(rows), rng.normal(3, 1, rows)])
        self.levels = {name: ids.max() + 1 for name, ids in groups.items()}
        ends = np.cumsum([2, *self.levels.values()])
        self.spans = dict(zip(groups, map(slice, ends, ends[1:]), strict=True))
        design = self.design(self.X, groups)
        self.y = design @ rng.normal(size=ends[-1]) + rng.normal(size=rows)
        self.cov = np.linalg.inv((design.T @ design).toarray() + np.diag(np.arange(ends[-1]) >= 2))
        self.mean = self.cov @ (design.T @ self.y)
        self.fit = self._fit(methods, form, rng)

    def design(self, X, groups):
        blocks = [
            sparse.eye_array(count, format="csr")[groups[name]] if name in groups else np.zeros((len(X), count))
            for name, count in self.levels.items()
        ]
        return sparse.hstack([sparse.csr_array(each) for each in (X, *blocks)], format="csr")

    def _fit(self, methods, form, rng):
        factors = {
            name: Factor(method)
            if method is Method.INTEGRATED
            else Factor(method, count, np.arange(count), list(range(count)))
            for (name, count), method in zip(self.levels.items(), methods, strict=True)
        }
        structure = Structure(tuple(Varying(Variances(name, ("Intercept",))) for name in factors), factors)
        origin = Origin("gaussian", "identity", ["Intercept", "x"], structure=structure, units=100)
        origin = replace(origin, fingerprint={"columns": {"Intercept": [1.0], "x": [3.0]}})
        origin = replace(
            origin, short=tuple(name for name, each in factors.items() if each.method is not Method.COLUMNS)
        )
        names = ["Intercept", "x", "log_sigma", *(f"log_var(Intercept|{name})" for name in factors)]
        layout, size = origin.layout(names), len(names)
        crossed = {
            name: (self.mean[self.spans[name], None], self.cov.diagonal()[self.spans[name], None, None])
            for name in structure.named(Method.CROSSED)
        }
        if form == "gaussian":
            root = 1e-6 * np.eye(size)
            root[:2, :2] = np.linalg.cholesky(self.cov[:2, :2])
            posterior = GaussianPosterior(layout, np.r_[self.mean[:2], np.zeros(size - 2)], root)
            held = HeldEffects()
        else:
            noise = rng.normal(size=(1000, len(self.mean)))
            noise = np.linalg.qr(np.vstack([noise, -noise])).Q * np.sqrt(2000)
            draws = (self.mean + noise @ np.linalg.cholesky(self.cov).T)[None]
            posterior = DrawsPosterior(layout, np.dstack([draws[..., :2], rng.normal(0, 1e-6, (1, 2000, size - 2))]))
            columns = [draws[..., self.spans[name]] for name in structure.named(Method.COLUMNS)]
            held = HeldEffects(np.dstack(columns).astype(np.float32) if columns else None)
        if crossed:  # as a file of version 2 has them
            held = crossed_effects(Joint(posterior, held, structure), origin, crossed)
        if not BASE:
            BASE["fit"] = vb.fit_arrays(self.X[:200], self.y[:200], family="gaussian", seed=0)
        mean = pd.Series(posterior.mean, names)
        fields = {"mean": mean, "mcse": 0 * mean, "prior": dict.fromkeys(names, vb.Normal(0, 1))}
        fields["diagnostics"] = replace(BASE["fit"].diagnostics, rows_used=len(self.y))
        return replace(BASE["fit"], **fields, _posterior=posterior, _origin=origin, _effects=held)

    def table(self, name):
        return self.fit.group_effects(self.X, name, y=self.y, groups=self.groups)

    def check_table(self, table, name):
        sd = np.sqrt(self.cov.diagonal()[self.spans[name]])
        np.testing.assert_array_less(np.abs(table["mean"] - self.mean[self.spans[name]]) / sd, 0.01)
        np.testing.assert_allclose(table["sd"], sd, rtol=0.01)

    def check_predictions(self, effects, known, within=0.08):
        rows = np.arange(0, len(self.y), len(self.y) // 7)
        X, groups = self.X[rows], {name: self.groups[name][rows] for name in known}
        design = self.design(X, groups).toarray()
        mean, sd = design @ self.mean, np.sqrt(np.einsum("ni,ij,nj->n", design, self.cov, design))
        for kind in ("linear", "response"):
            found = self.fit.predict(X, kind=kind, group_effects=effects, groups=groups)
            np.testing.assert_array_less(np.abs(found["mean"] - mean) / sd, 0.02)
            np.testing.assert_allclose((found["upper"] - found["lower"]) / (2 * Z95), sd, rtol=within)
        found = self.fit.predict(X, kind="outcome", group_effects=effects, groups=groups)
        spread = np.sqrt(sd**2 + 1 + len(self.groups) - len(known))
        np.testing.assert_allclose(
            (found["upper"] - found["lower"]) / (2 * Z95), spread, rtol=0.04
        )  # 0.08 sd at an end


@pytest.mark.parametrize(
    ("method", "form"), [(Method.COLUMNS, "draws"), (Method.INTEGRATED, "gaussian"), (Method.INTEGRATED, "draws")]
)
@pytest.mark.parametrize(("levels", "length"), [(30, 3000), (100, 100)])
def test_conditional_intervals_match_the_closed_form(levels, length, method, form):
    exact = Exact({"g": np.arange(levels).repeat(length)}, [method], form)
    table = exact.table("g")
    exact.check_table(table, "g")
    exact.check_predictions(pd.read_csv(io.StringIO(table.to_csv())), ["g"], 0.002 if form == "gaussian" else 0.08)


@pytest.mark.parametrize(("method", "form"), [(Method.COLUMNS, "draws"), (Method.INTEGRATED, "gaussian")])
def test_an_edited_row_is_an_independent_gaussian(method, form):
    exact = Exact({"g": np.arange(20).repeat(200)}, [method], form)
    table, X = exact.table("g"), np.array([[1.0, 3]] * 2)
    before = exact.fit.predict(X, group_effects=table, groups=[0, 1])
    table.loc[0, "mean"] = 2.0
    found = exact.fit.predict(X, group_effects=table, groups=[0, 1])
    sd = np.sqrt(X[0] @ exact.cov[:2, :2] @ X[0] + table.loc[0, "sd"] ** 2)
    np.testing.assert_allclose(found.iloc[0], X[0] @ exact.mean[:2] + 2 + sd * np.array([0, -Z95, Z95]), atol=0.15 * sd)
    np.testing.assert_allclose(found.iloc[1], before.iloc[1])


@pytest.mark.parametrize("nested", [True, False])
def test_an_integrated_factor_beside_columns(nested):
    inner = np.arange(60).repeat(200)
    outer = inner // 6 if nested else np.random.default_rng(1).integers(10, size=len(inner))
    exact = Exact({"a": outer, "b": inner}, [Method.COLUMNS, Method.INTEGRATED])
    first, second = exact.fit.group_effects(), exact.table("b")
    exact.check_table(first, "a")
    exact.check_table(second, "b")
    pd.testing.assert_frame_equal(exact.table("a"), first)
    exact.check_predictions([first, second], ["a", "b"])
    exact.check_predictions({"b": second}, ["b"])
    exact.check_predictions(True, ["a"])
    with pytest.raises(vb.InputError, match="does not hold the effects of 'b'"):
        exact.fit.group_effects(group="b")
    with pytest.raises(vb.InputError, match="which factor"):
        exact.fit.predict(exact.X, group_effects=first.rename_axis(None), groups=exact.groups)


@pytest.mark.parametrize("form", ["gaussian", "draws"])
def test_crossed_effects_of_version_2_share_an_error_with_the_intercept(form, tmp_path):
    rng = np.random.default_rng(2)
    exact = Exact({"a": rng.integers(40, size=8000), "b": rng.integers(20, size=8000)}, [Method.CROSSED] * 2, form)
    exact.fit.save(tmp_path / "fit")
    exact.fit = vb.load(tmp_path / "fit")
    exact.check_table(exact.fit.group_effects(group="b"), "b")
    exact.check_predictions(True, ["a", "b"], 0.15)
    exact.check_predictions(exact.fit.group_effects(), ["a"], 0.15)
    assert "20 of b, crossed" in repr(exact.fit)


def test_new_levels_of_a_lone_factor_come_from_their_rows():
    exact = Exact({"g": np.arange(20).repeat(200)}, [Method.COLUMNS])
    X, y = np.array([[1.0, 3]] * 501), np.full(501, 2.0)
    table = exact.fit.group_effects(X, y=y, groups=np.r_[4, np.full(500, 99)])
    assert list(table.index) == [4, 99]
    assert table.loc[4, "mean"] == pytest.approx(exact.mean[6], abs=1e-5)
    assert table.loc[99, "mean"] == pytest.approx(500 / 501 * (2 - X[0] @ exact.mean[:2]), abs=1e-4)
    found = exact.fit.predict(X[:1], group_effects=table, groups=[99])
    assert (found["upper"] - found["lower"])[0] == pytest.approx(2 * Z95 / np.sqrt(501), rel=0.03)


def quick_fit(formula, frame):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vb.ConvergenceWarning)
        return vb.fit(formula, frame, family="gaussian", seed=0, options=vb.Options(refine="never"))


@pytest.fixture(scope="module")
def schools():
    rng = np.random.default_rng(3)
    school, room, x = rng.integers(8, size=1500), rng.integers(4, size=1500), rng.uniform(-3, 3, 1500)
    truth = np.sin(x) + rng.normal(size=8)[school] + rng.normal(size=(8, 4))[school, room]
    frame = pd.DataFrame({"school": np.array(list("abcdefgh"))[school], "room": room, "x": x, "truth": truth})
    frame["y"] = truth + rng.normal(0, 0.3, 1500)
    return frame, quick_fit("y ~ s(x) + (1 | school/room)", frame)


@pytest.mark.slow
def test_a_formula_with_nested_factors_and_a_smooth(schools, tmp_path):
    frame, fit = schools
    fit.save(tmp_path / "fit")
    loaded = vb.load(tmp_path / "fit")
    tables = [loaded.group_effects(frame), loaded.group_effects(frame, group="school:room")]
    assert (list(tables[0].index), tables[1].index[0], len(tables[1])) == (list("abcdefgh"), "a:0", 32)
    lazy = fit.group_effects(dd.from_pandas(frame, 3), group="school:room").compute().sort_index()
    pd.testing.assert_frame_equal(lazy, tables[1], check_index_type=False)
    found = loaded.predict(frame, group_effects=tables)
    errors = (found["mean"] - frame.truth) / (found["upper"] - found["lower"]) * 2 * Z95
    assert 0.7 < errors.std() < 1.3
    pd.testing.assert_frame_equal(found, fit.predict(frame, group_effects=tables))
    assert repr(loaded) == repr(fit)
    assert "8 of school, fitted as columns" in repr(fit)
    assert "Smooth       s(x)" in repr(fit)


@pytest.mark.slow
def test_unseen_and_missing_levels_are_averaged_over(schools):
    _, fit = schools
    new = pd.DataFrame({"x": 1.0, "school": ["z", None, "a", "a"], "room": [0, 0, 9, np.nan]})
    found = fit.predict(new, kind="outcome", group_effects=True)
    np.testing.assert_allclose(found[:2], fit.predict(new[["x"]][:2], kind="outcome"))
    school_alone = fit.predict(new[["x", "school"]][2:], kind="outcome", group_effects=fit.group_effects())
    np.testing.assert_allclose(found[2:], school_alone)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The lower bounds")  # the quick fits need not converge
def test_compare_ranks_multilevel_fits(schools):
    frame, fit = schools
    smaller = quick_fit("y ~ x + (1 | school)", frame)
    assert list(vb.compare({"smaller": smaller, "true": fit}).index) == ["true", "smaller"]


@pytest.mark.parametrize(("eta", "sd"), [(0.33, 0.01), (-2.71, 1.3), (5.2, 3.33), (-11.1, 2.1), (-30, 1), (1, 6.5)])
def test_the_table_of_logistic_averages_matches_integration(eta, sd):
    expected = integrate.quad(lambda z: special.expit(eta + sd * z) * stats.norm.pdf(z), -12, 12, epsabs=0)[0]
    assert averaged(Logit, np.array([[eta]], float), np.array([[sd]], float))[0, 0] == pytest.approx(expected, rel=1e-3)
