"""Formulas that run without an error, and might not mean what their writer did."""

import string
import unicodedata

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from oracles import assert_same, table
from scipy import special
from scipy.interpolate import BSpline

import vbill_dask as vb
from vbill_dask.core.matrices import dense
from vbill_dask.core.structure import Method
from vbill_dask.data.columns import Rows
from vbill_dask.data.formulas.expressions import Expression
from vbill_dask.data.formulas.serial import design_from_json, design_to_json
from vbill_dask.data.formulas.spellings import warn_of_spellings
from vbill_dask.data.tables import Request, ResponseKind
from vbill_dask.engine.session import open_session

# Sorted, so that the first chunk has no row whose flag is false.
FRAME = table().sort_values(["flag", "town"], ascending=False, ignore_index=True)
FRAME = FRAME.assign(a=FRAME.town == "Aarau", b=FRAME.town == "Bern", c=FRAME.town == "Zürich", z=FRAME.y / 2)


@pytest.fixture(scope="module")
def build():
    with open_session(None) as session:

        def build(formula, data=FRAME, context=None, parts=3, ordered=None, **keywords):
            data = dd.from_pandas(data, parts) if parts else data
            request = Request.of(formula, data, context or {}, None, None, **keywords)
            table, method = (
                request.prepare(session, ResponseKind(leveled=ordered is not None, ordered=bool(ordered))),
                Method.COLUMNS if parts else Method.INTEGRATED,
            )
            design, chunks = table.arranged(
                table.census and table.census.structure(dict.fromkeys(table.census.factors, method))
            )
            return design, np.vstack([dense(part["X"]) for part in session.compute("read", chunks) if part.rows])

        yield build


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ("0 + flag", r"no intercept beside 'flag'.*C\(flag\)"),
        ("x + I(n > 3) - 1", r"no intercept beside 'I\(n > 3\)'"),
        ("0 + a + b", "no intercept beside 'a', 'b'"),
        ("flag + x:flag", "no `x` alone beside 'flag'"),
        ("town:flag", "no `town` alone beside 'flag'"),
        ("flag + (0 + flag | n)", "no intercept beside 'flag'"),
    ],
)
def test_truths_that_leave_some_rows_no_coefficient_are_named(build, terms, named):
    with pytest.warns(vb.DataWarning, match=named):
        build(f"y ~ {terms}")


@pytest.mark.parametrize(
    "terms",
    [
        "x * flag",
        "0 + town + flag",
        "0 + a + b + c",
        "x:a + x:b + x:c",
        "0 + x + x:n",
        "x + I(x > 2):I(x - 2)",
        "0 + I(1 * flag)",
        "(1 | n) + (0 + flag | n)",
    ],
)
def test_truths_that_span_what_a_factor_would_get_no_warning(build, terms):
    build(f"y ~ {terms}")


def test_truths_as_a_factor_have_a_mean_each():
    fit = vb.fit("y ~ 0 + C(flag)", FRAME, family="gaussian", seed=0)
    np.testing.assert_allclose(fit.mean[:2], FRAME.groupby("flag").y.mean(), atol=0.005)
    with pytest.warns(vb.DataWarning, match="no intercept beside 'flag'"):
        vb.fit("y ~ x", FRAME, family="gaussian", dispersion="~ 0 + flag", seed=0)


@pytest.mark.parametrize(("knots", "degree"), [("[3, 1, 2]", 3), ("np.array([3, 2, 1])", 1), ("KNOTS", 2)])
def test_knots_in_any_order_give_scipys_basis(build, knots, degree):
    X = build(f"y ~ bs(x, knots={knots}, degree={degree})", context={"KNOTS": (2, 3, 1)})[1]
    padded = np.r_[[FRAME.x.min()] * (degree + 1), 1, 2, 3, [FRAME.x.max()] * (degree + 1)]
    np.testing.assert_allclose(X[:, 1:], BSpline.design_matrix(FRAME.x, padded, degree).toarray()[:, 1:], atol=1e-12)


def test_a_saved_spline_keeps_the_order_that_it_was_fitted_with(build):
    saved = design_to_json(build("y ~ bs(x, knots=[1, 3])")[0])
    saved["variables"][0]["states"][0]["knots"] = [3.0, 1.0]
    design = design_from_json(saved, {}, False)
    (key,) = design.state
    assert design.state[key]["knots"] == [3.0, 1.0]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("bs(x, knots=[2, 40])", "between the bounds.*Leave out 40"),
        ("bs(x, knots=[2, np.nan])", "Leave out nan"),
        ("bs(x, lower_bound=9, upper_bound=-9)", "lower bound 9 is above"),
        ("np.interp(x, [3, 1], [0, 1])", "knots of interp"),
        ("np.maximum(x, n, z)", r"maximum\(\) computes with 2 arguments.*nest"),
        ("np.fmin(*[x, n, z + 1])", "fmin.*2 arguments"),
        ("scale(np.logical_or(a, b, flag))", "logical_or"),
        ("log(n, 2)", "np.log2"),
        ("special.expit(x, z)", "expit.*1 argument"),
        ("biggest(x, n, z)", "maximum"),
        ("np.clip(x, 0, 1, z)", "clip.*3 arguments"),
        ("np.nan_to_num(x, -1)", "fillna"),
        ("np.add(x, n, out=mine.z)", "your variable `mine`"),
        ("np.log(x, where=x > 0)", "arbitrary numbers"),
    ],
)
def test_calls_that_would_mislead_are_refused(build, term, message):
    with pytest.raises(vb.InputError, match=message):
        build(f"y ~ {term}", context={"special": special, "biggest": np.maximum, "mine": FRAME.copy()})


def test_a_function_of_any_number_of_operands_is_allowed(build):
    np.testing.assert_allclose(build("y ~ np.einsum('i,i->i', x, z)")[1][:, 1], FRAME.x * FRAME.z)


def test_the_filter_is_held_to_the_same_rule(build):
    with pytest.raises(vb.InputError, match="logical_and"):
        build("y ~ x", where="np.logical_and(x > 1, n > 1, flag)")


def doubled_in_place(values):
    values *= 2
    return values


@pytest.mark.parametrize("gap", [False, True])
def test_a_term_that_writes_in_place_changes_no_other_term_and_not_the_table(build, gap):
    frame = FRAME.assign(y=FRAME.y.mask(gap & (FRAME.index == 0)))
    before, context = frame.copy(deep=True), {"twice": doubled_in_place}
    terms = "twice(x) + np.add(x, n, out=z) + np.divide(x, n - 1, out=np.zeros_like(x), where=n > 1) + x + z"
    X = build(f"y ~ {terms}", frame, context, parts=0, where="twice(x) > 2")[1]
    x, n, z = before.dropna().query("x > 1")[["x", "n", "z"]].to_numpy().T
    np.testing.assert_allclose(X.T[1:], [2 * x, x + n, x * (n > 1) / np.maximum(n - 1, 1), x, z])
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.filterwarnings("ignore:Passing more than 2 positional")
def test_a_saved_term_with_a_third_operand_runs_as_it_did_and_spares_the_table():
    rows = Rows({"a": np.array([1.0, 4.0]), "b": np.array([2.0, 3.0]), "c": np.array([9.0, 9.0])})
    saved = Expression.restored("np.maximum(a, b, c)", False, ["a", "b", "c"], {}, False)
    assert saved.values(rows, {}).tolist() == [2, 4]
    assert rows.columns["c"].tolist() == [9, 9]


@pytest.mark.parametrize(("predictor", "keyword"), [("zero", "zero"), ("log_shape", "dispersion")])
def test_a_dot_in_a_further_formula_takes_every_column_and_says_so(build, predictor, keyword):
    frame = FRAME[["y", "x", "n"]]
    with pytest.warns(vb.DataWarning, match=f"In `{keyword}`, a dot.*'x', 'n'"):
        design = build("y ~ x", frame, others={predictor: "~ ."})[0]
    assert list(design.others[predictor].term_columns) == ["Intercept", "x", "n"]
    build("y ~ .", frame, others={predictor: "~ ."})
    build("y ~ x", frame, others={predictor: "~ I(n.clip(1., 2.5))"})


@pytest.mark.parametrize(
    ("response", "cure"),
    [
        ("y | cens(flag)", "write the response as Surv"),
        ("y | trunc(lb = -1)", "write the likelihood for fit_model"),
        ("y | mi()", "does not impute"),
        ("y | se(np.abs(z), sigma = TRUE)", r"offset\(np.log\(s\)\)"),
        ("n|resp_trials(n) + weights(n)", "trials='n'.*weights='w'"),
        ("np.log(n) | rate(x)", "offset"),
        ("y | dec(flag)", r"nothing like dec\(\)"),
        ("a | b", r"I\(a \| b\)"),
    ],
)
def test_additions_to_the_response_get_their_own_cure(response, cure):
    with pytest.raises(vb.InputError, match=cure):
        vb.fit(f"{response} ~ x + (1 | town)", FRAME, family="gaussian")


def test_the_cure_for_known_standard_errors_is_the_fixed_effect_meta_analysis():
    frame, prior = FRAME[:20].assign(s=lambda f: f.n / 3), {"log_sigma~Intercept": vb.Normal(0, 1e-6)}
    fit = vb.fit("y ~ 1", frame, family="gaussian", dispersion="~ 1 + offset(np.log(s))", prior=prior, seed=0)
    sd = np.sum(frame.s**-2) ** -0.5
    assert fit.mean["Intercept"] == pytest.approx(np.average(frame.y, weights=frame.s**-2), abs=0.02 * sd)
    assert fit.sd["Intercept"] == pytest.approx(sd, rel=0.01)


@pytest.mark.parametrize(
    "other", ["west", "WEST", "West.", "West ", " West", "West\u00a0", "\ufeffWest", "West*", "West,", "Ｗest"]
)
def test_spellings_of_one_level_are_named(other):
    with pytest.warns(vb.DataWarning, match="`region` has levels") as seen:
        warn_of_spellings("region", ["North", "West", other])
    assert f"'West' and {other!r}." in str(seen[0].message)


def test_unicode_forms_are_shown_so_that_they_can_be_told_apart():
    with pytest.warns(vb.DataWarning, match=r"'Z\\xfcrich' and 'Zu\\u0308rich'"):
        warn_of_spellings("town", ["Zürich", unicodedata.normalize("NFD", "Zürich")])


@pytest.mark.parametrize("length", [2, 3, 4])
def test_random_ids_may_differ_in_case(length):
    letters = np.random.default_rng(0).choice(list(string.ascii_letters + string.digits), (4000, length))
    ids = set(map("".join, letters))
    assert len({each.lower() for each in ids}) < len(ids)
    warn_of_spellings("id", ids)


@pytest.mark.parametrize(
    "levels",
    [
        ["A", "A+", "A-", "A*", "AAA", "AAA+"],
        ["C", "C#", "C++"],
        ["*", "**", "?", ".", ""],
        ["1.1", "11", "5", "5%", "<5", "5'"],
        ["Hotel*", "Hotel**"],
        [1, 2.5, True],
    ],
)
def test_marks_that_have_a_meaning_raise_no_alarm(levels):
    warn_of_spellings("grade", levels)


def test_spellings_are_found_across_chunks_in_terms_responses_and_groups(build):
    frame = pd.concat([FRAME] * 4, ignore_index=True)
    frame.loc[frame.index[-3:], "town"] = "bern"
    for formula, ordered in [("y ~ x:town", None), ("town ~ x", False), ("y ~ (1 | town)", None)]:
        with pytest.warns(vb.DataWarning, match="`town` has.*('Bern' and 'bern'|'bern' and 'Bern')"):
            build(formula, frame, ordered=ordered)
    with pytest.warns(vb.DataWarning, match="`town` has"):
        build("y ~ (1 | town)", frame[::-7], parts=0)  # which is integrated
    with pytest.warns(vb.DataWarning, match="`town` has.*'Bern.'") as seen:
        build("y ~ (1 | town/flag)", frame.replace({"town": {"bern": "Bern."}}))
    assert len(seen) == 1
    with pytest.warns(vb.DataWarning, match="'Yes' and 'yes'"):
        vb.fit("said ~ x", FRAME.assign(said=np.where(FRAME.flag, "Yes", "yes")), family="bernoulli", seed=0)
    build("y ~ C(town, levels=['Aarau', 'Bern', 'bern', 'Zürich'])", frame)
    assert len(build("y ~ I(town.str.normalize('NFKC').str.strip(' .').str.lower())", frame)[0].terms) == 3


def test_numbers_given_to_pandas_as_times_need_a_unit(build):
    frame = FRAME.assign(serial=44_197 + FRAME.index, when=pd.date_range("2021-01-01", periods=len(FRAME)))
    for term in (
        "pd.to_datetime(serial).dt.month",
        "center(pd.to_datetime(serial + 0.5, origin='1899-12-30'))",
        "pd.to_timedelta(serial).dt.days",
    ):
        with pytest.warns(vb.DataWarning, match="44.*no unit.*origin='1899-12-30'"):
            build(f"y ~ I({term})", frame)
    with pytest.warns(vb.DataWarning, match="days since 1970.*origin='1899-12-30'"):
        build("y ~ I(pd.to_datetime(serial, unit='D').dt.month)", frame)
    with pytest.warns(vb.DataWarning, match="no unit"):
        build("y ~ x", frame, where="pd.to_datetime(serial) < '2021-06-01'")
    frame = frame.assign(nanos=frame.when.astype("datetime64[ns]").astype("int64"))
    frame = frame.assign(digits=frame.when.dt.strftime("%Y%m%d").astype(int))
    days = ("serial, unit='D', origin='1899-12-30'", "serial - 25569, unit='D'")
    for arguments in (*days, "nanos", "digits, format='%Y%m%d'", "1.0 * digits, format='%Y%m%d'", "when"):
        X = build(f"y ~ I(pd.to_datetime({arguments}).dt.month)", frame)[1]
        np.testing.assert_array_equal(X[:, 1], frame.when.dt.month)


def test_a_saved_formula_may_run_the_cure_for_spellings(tmp_path):
    fit = vb.fit("y ~ I(town.str.normalize('NFKC').str.strip(' .').str.lower())", FRAME, family="gaussian", seed=0)
    fit.save(tmp_path / "f.vbill")
    loaded = vb.load(tmp_path / "f.vbill")
    assert_same(loaded, fit)
    assert loaded.predict({"town": ["BERN.", "Bern"]})["mean"].nunique() == 1
