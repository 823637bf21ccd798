import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest
from oracles import assert_same, table

import vbill_dask as vb
from vbill_dask.core.matrices import dense
from vbill_dask.data.tables import Request, ResponseKind
from vbill_dask.engine.session import open_session

# Sorted, so that no chunk is like the whole, and the baseline level comes last.
FRAME = table(700).assign(site=lambda f: "s" + (f.index % 60).astype(str), **{"größe m": lambda f: f.x**2})
FRAME = FRAME.sort_values(["town", "x"], ascending=False, ignore_index=True)


def fit(formula, data=FRAME, **keywords):
    return vb.fit(formula, data, **{"family": "gaussian", "seed": 0} | keywords)


@pytest.mark.parametrize(
    "terms",
    [
        "x * town + flag",
        "0 + town:flag + town:C(n)",
        "(x + n + town) ** 2",
        "town / x + I((x - 1) ** 2) + np.exp(-(n - 1) ** 2) + {x ** 3} - 1",
        "center(x) + scale(n) + standardize(x):town",
        "scale(np.log(n), ddof=0) + scale(center(x) ** 2)",
        "poly(x, 4) + poly(n, 2, raw=True)",
        "bs(x, df=7) + bs(n, df=4, degree=2):flag",
        "bs(x, knots=[1, 2]) + bs(n, df=5, include_intercept=True)",
        "C(town, contr.sum) + C(n, contr.poly) + C(flag, contr.helmert)",
        "C(town, contr.treatment('Bern')) + C(x > 2)",
        "C(town, levels=['Zürich', 'Bern', 'Aarau'])",
        "I((n > 2) | flag) + {x * n} + I(town == 'Bern') + np.where(flag, x, 0)",
        "`größe m` + np.sqrt(`größe m`) + Q('größe m'):n",
        "site + site:x + town",
        "site:town - 1",
    ],
)
@pytest.mark.filterwarnings("ignore:A truth value counts as 1 or 0")
def test_the_design_over_chunks_is_formulaics_on_the_whole(terms):
    expected = formulaic.model_matrix(terms, FRAME)
    with open_session(None) as session:
        design, chunks = (
            Request.of(f"y ~ {terms}", dd.from_pandas(FRAME, 5), {}, None, None)
            .prepare(session, ResponseKind())
            .arranged()
        )
        X = np.vstack([dense(units.plain()["X"]) for units in session.compute("read", chunks)])
    assert design.terms == list(expected.columns)
    np.testing.assert_allclose(X, expected.to_numpy(float), atol=1e-9)


def test_levels_and_state_come_from_the_rows_used():
    extra = pd.DataFrame({"x": [1000, np.nan], "town": ["Aach", "Bern"], "y": [np.nan, 1]})
    found = fit("y ~ scale(x) + town", dd.from_pandas(pd.concat([FRAME, extra], ignore_index=True), 4))
    assert found.diagnostics.rows_dropped == 2
    assert_same(found, fit("y ~ scale(x) + town"))


def test_a_gap_in_a_comparison_is_dropped_and_is_not_false():
    frame = FRAME.assign(y=FRAME.y.mask(FRAME.index < 200))
    found = fit("I(y > 1) ~ x", frame, family="bernoulli")
    assert_same(found, fit("I(y > 1) ~ x", FRAME[200:], family="bernoulli"))


def test_offsets_weights_and_trials_are_those_of_fit_arrays():
    frame = FRAME.assign(hits=FRAME.n // 2, w=FRAME.flag + 1)
    found = fit("hits ~ x + offset(y / 9) + offset(flag)", frame, family="binomial", trials="n", weights="w")
    arrays = {"offset": frame.y / 9 + frame.flag, "trials": frame.n, "weights": frame.w, "names": ["Intercept", "x"]}
    X = np.column_stack([np.ones(700), frame.x])
    assert_same(found, vb.fit_arrays(X, frame.hits, family="binomial", seed=0, **arrays))


def test_the_callers_functions_and_constants_are_seen():
    def halved(values):
        return values / limit

    limit = 2
    found = vb.fit("y ~ halved(x) + I(n > limit)", FRAME, family="gaussian", seed=0)
    np.testing.assert_allclose(found.mean, fit("y ~ I(x / 2) + I(n > 2)").mean)


def test_integer_arithmetic_does_not_overflow():
    frame = FRAME.assign(n=(FRAME.n * 15).astype(np.int8))
    assert_same(fit("y ~ I(n ** 2) + I(n + n)", frame), fit("y ~ I(n ** 2) + I(n + n)", frame.astype({"n": float})))


def test_a_text_response_says_which_level_is_one():
    found = fit("answer ~ x", FRAME.assign(answer=np.where(FRAME.y > 1, "yes", "no")), family="bernoulli")
    assert "'yes' counts as 1" in repr(found)
    assert_same(found, fit("I(y > 1) ~ x", family="bernoulli"))


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x / np.max(x))",
        "I(x - demeaned(x))",
        "demeaned(flag)",
        "I(x - x[0])",
        "pd.cut(x, 3)",
        "lag(x)",
        "cr(x, df=3)",
    ],
)
def test_a_term_that_would_differ_by_chunk_is_refused(term):
    def demeaned(values):
        return values - values.mean()

    data = dd.from_pandas(FRAME.assign(flag=FRAME.index < 350), 2)
    with pytest.raises(vb.InputError, match="other rows|cannot be computed"):
        vb.fit(f"y ~ {term}", data, family="gaussian")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ np.log(n - 1)", r"np.log\(n - 1\)` has no finite value where n is 1"),
        ("y ~ scale(log(n - 1))", r"log\(n - 1\).*not finite"),
        ("y ~ twon", "Did you mean 'town'"),
        ("y ~ log(Town)", "Did you mean 'town'"),
        ("y ~ lgo(x)", "Did you mean 'log'"),
        ("y ~ größe", "backticks"),
        ("y ~ x + (1 | cite)", "Did you mean 'site'"),
        ("town ~ x", "must have two levels"),
        ("x + n", "needs a response"),
        ("y + x ~ n", "exactly one response"),
        ("y ~ x +", "cannot be read"),
        ("y ~ I(n ^ 2)", r"Use \*\*"),
        ("y ~ x + log(n)^2", r"I\(x\*\*2\)"),
        ("y ~ I(~n)", "== 0"),
        ("y ~ I(n > 3 & flag)", "parentheses"),
        ("y - n ~ x", "removes a term"),
        ("y ~ x - offset(n)", "removes a term"),
        ("y ~ as.factor(n)", r"Use C\(x\)"),
        ("y ~ factor(n)", r"Use C\(x\)"),
        ("y ~ log(town)", "holds text"),
        ("y ~ x:offset(n)", "interaction"),
        ("y ~ poly(flag, 2)", "distinct values"),
    ],
)
def test_a_bad_formula_names_its_fault(formula, message):
    with pytest.raises(vb.InputError, match=message):
        fit(formula, family="bernoulli" if formula.startswith("town") else "gaussian")


def test_numbers_with_stray_words_are_not_a_factor():
    frame = FRAME.astype({"x": object})
    frame.loc[[3, 500], "x"] = "unknown", "<0.1"
    with pytest.raises(vb.InputError, match=r"'x' holds numbers, but also 'unknown', '<0\.1' in 2 rows"):
        fit("y ~ x", frame)


@pytest.mark.parametrize("form", ["${:,.0f}", "{:.1f}%", "({:.0f})", "−{:.1f}", "1\u00a0{:03.0f},5", "{:,.1f}"])
def test_formatted_numbers_are_not_a_factor(form):
    with pytest.raises(vb.InputError, match="'x' holds numbers"):
        fit("y ~ x", FRAME.assign(x=(700 * FRAME.x.abs()).map(form.format)))


def test_bands_that_look_like_numbers_are_a_factor():
    assert len(fit("y ~ band", FRAME.assign(band=np.array(["0", "1-4", "5+"])[FRAME.n % 3])).mean) == 4


def test_truths_add_as_numbers():
    np.testing.assert_allclose(fit("y ~ I(flag + (x > 2))").mean, fit("y ~ I(1.0 * flag + 1.0 * (x > 2))").mean)


def test_a_column_called_1_is_not_lost():
    with pytest.raises(vb.InputError, match="called 1"):
        fit("y ~ .", pd.DataFrame({"y": FRAME.y, 0: FRAME.x, 1: FRAME.n}))


def test_codes_can_be_compared_as_text():
    frame = FRAME.assign(code=np.array(["01", "02", "X"])[FRAME.n % 3])
    np.testing.assert_allclose(fit("y ~ I(code == '01')", frame).mean, fit("y ~ I(n % 3 == 0)").mean)
