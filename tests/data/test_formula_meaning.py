"""The columns that a formula builds, against the same columns computed by pandas."""

import json
from decimal import Decimal

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest

import vbill_dask as vb
from vbill_dask.core.errors import no_rows
from vbill_dask.core.matrices import dense
from vbill_dask.data.formulas.serial import design_from_json, design_to_json
from vbill_dask.data.tables import Request, ResponseKind
from vbill_dask.engine.session import open_session

RNG, ROW, DOSES = np.random.default_rng(0), np.arange(120), ["low", "medium", "high"]
FULL = pd.DataFrame({"y": RNG.normal(size=120), "x": RNG.normal(3, size=120), "k": ROW % 3, "w": ROW % 4})
# The first of three chunks has no text at all.
GAPS = FULL.assign(
    x=FULL.x.mask(ROW % 5 == 0),
    z=FULL.y.mask(ROW % 4 == 0),
    n=FULL.k.astype("Int64").mask(ROW % 7 == 0),
    flag=(FULL.k == 1).astype("boolean").mask(ROW % 7 == 0),
    g=pd.Series(np.array(["a", "b", "c"])[FULL.k]).mask(ROW < 45),
    dose=pd.Categorical.from_codes(ROW % 4 - 1, DOSES),
    rank=pd.Categorical.from_codes(ROW % 4 - 1, DOSES, ordered=True),
)
MEDIUM = GAPS["rank"] >= "medium"


@pytest.fixture(scope="module")
def build():
    with open_session(None) as session:

        def build(formula, data, weights=None, context=None, **keywords):
            data = dd.from_pandas(data, 3) if isinstance(data, pd.DataFrame) else data
            request = Request.of(formula, data, context or {}, weights, None, **keywords)
            design, chunks = request.prepare(session, ResponseKind()).arranged()
            parts = session.compute("read", chunks)
            used = [part for part in parts if part.rows]
            with request.explaining(session):
                if not used:
                    raise no_rows(sum(part.dropped for part in parts))
            columns = {name: np.concatenate([dense(part[name]) for part in used]) for name in used[0].columns}
            return design, columns | {"dropped": sum(part.dropped for part in parts)}

        yield build


def saved(design):
    return design_from_json(json.loads(json.dumps(design_to_json(design))), {}, False)


def rebuilt(design, **columns):
    frame = pd.DataFrame(columns).assign(y=0.0)
    return design.assemble(saved(design).evaluate(dict(frame.items()))).plain()["X"]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("x.fillna(0)", GAPS.x.fillna(0)),
        ("x.isna()", GAPS.x.isna()),
        ("pd.notnull(g)", GAPS.g.notna()),
        ("np.isnan(n)", GAPS.n.isna()),
        ("np.nan_to_num(x * z)", (GAPS.x * GAPS.z).fillna(0)),
        ("np.where(x.isna(), 0, x)", GAPS.x.fillna(0)),
        ("np.where(x.isna(), z > 0, x)", GAPS.x.fillna((GAPS.z > 0).astype(float).mask(GAPS.z.isna()))),
        ("x.where(x.notna(), 9)", GAPS.x.fillna(9)),
        ("x.replace(np.nan, 9)", GAPS.x.fillna(9)),
        ("x.combine_first(z)", GAPS.x.fillna(GAPS.z)),
        ("I(x.fillna(z) > 1)", (GAPS.x.fillna(GAPS.z) > 1).mask(GAPS.x.isna() & GAPS.z.isna())),
        ("I(x.notna() & (x > 3))", GAPS.x > 3),
        ("I(x.isna() + (x > 3))", (GAPS.x > 3).mask(GAPS.x.isna())),
        ("x.fillna(0):I(x > 3)", GAPS.x * (GAPS.x > 3)),
        ("I(center(x).fillna(0))", (GAPS.x - GAPS.x.mean()).fillna(0)),
        ("I(~flag.fillna(False))", ~GAPS.flag.fillna(False)),
        ("I(flag.isna() | flag)", GAPS.flag.fillna(True)),
        ("I(g.fillna('a') == 'a')", GAPS.g.fillna("a") == "a"),
        ("g.str.contains('a', na=True)", GAPS.g.fillna("a") == "a"),
        ("I(rank.fillna('low') >= 'medium')", MEDIUM),
    ],
)
@pytest.mark.filterwarnings("ignore:A truth value counts as 1 or 0")
def test_a_term_keeps_the_rows_whose_gaps_it_handles(build, term, expected):
    design, found = build(f"y ~ 0 + {term}", GAPS)
    np.testing.assert_allclose(found["X"][:, 0], expected.dropna().astype(float), atol=1e-12)
    assert found["dropped"] == expected.isna().sum()
    np.testing.assert_allclose(rebuilt(design, **GAPS), found["X"])


@pytest.mark.parametrize(("name", "levels"), [("g", ["a", "b", "c", "none"]), ("dose", [*DOSES, "none"])])
def test_gaps_can_become_a_level(build, name, levels):
    design, found = build(f"y ~ 0 + {name}.fillna('none')", GAPS)
    assert design.variables[0].levels == levels
    assert list(np.array(levels)[found["X"].argmax(axis=1)]) == list(GAPS[name].astype(object).fillna("none"))


def test_transforms_and_levels_see_weights_as_repeated_rows(build):
    terms = "scale(x) + standardize(y) + poly(x, 3) + bs(x, df=7) + C(w)"
    design, found = build(f"k ~ {terms}", FULL, "w")
    expected = formulaic.model_matrix(terms, FULL.loc[FULL.index.repeat(FULL.w)].reset_index())
    assert design.terms == list(expected.columns)
    np.testing.assert_allclose(np.repeat(found["X"], found["weights"], axis=0), expected, atol=1e-9)


def test_tiny_equal_weights_change_no_transform(build):
    terms = "scale(x) + bs(x, df=6)"
    found = build(f"y ~ {terms}", FULL.assign(w=1e-5), "w")[1]
    np.testing.assert_allclose(found["X"], formulaic.model_matrix(terms, FULL), atol=1e-9)


def test_rows_that_where_excludes_may_hold_anything(build, tmp_path):
    frame = FULL.assign(x=FULL.x.astype(object).mask(FULL.k == 0, "refused"), y=FULL.y.mask(FULL.k == 0, np.inf))
    frame.assign(k=FULL.k.mask(ROW == 1)).to_csv(tmp_path / "a.csv", index=False)
    design, found = build("y ~ scale(x) + C(k)", tmp_path / "a.csv", context={"least": 1}, where="k >= least")
    np.testing.assert_allclose(found["X"], formulaic.model_matrix("scale(x) + C(k)", FULL[FULL.k > 0][1:]))
    assert found["dropped"] == 1
    assert (saved(design).where.text, saved(design).where.context) == ("k >= least", {"least": 1})


def test_where_can_handle_gaps_and_come_before_grouping(build):
    frame = GAPS.assign(id=np.where(GAPS.x <= 3, np.inf, ROW // 7))
    found = build("y ~ 1 + (1 | id)", frame, where="x.isna() | (x > 3)")[1]
    np.testing.assert_allclose(np.sort(found["y"]), np.sort(GAPS.y[~(GAPS.x <= 3)]))


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x", {"where": "k"}, "true or false"),
        ("y ~ x", {"where": "k > 5"}, r"k > 5\) is true in none"),
        ("y ~ C(k)", {"where": "k > 5"}, r"k > 5\) is true in none"),
        ("y ~ x", {"where": "x > x.mean()"}, "other rows"),
        ("y ~ x", {"where": "scale(x) > 0"}, "other rows"),
        ("y ~ x", {"where": "k > 0 and x > 0"}, "Join conditions"),
        ("y ~ x + empty", {}, "missing value in 'empty'"),
        ("y ~ C(k) + empty", {}, "missing value in 'empty'"),
        ("y ~ x", {"weights": "zero"}, "'zero' are all zero"),
        ("y ~ I(pd.to_datetime(day).dt.month)", {}, "format"),
        ("cbind(k, w, k) ~ x", {}, "two columns"),
        ("y ~ offset(-np.log(k))", {}, "no finite value"),
    ],
)
def test_what_cannot_be_meant_is_named(build, formula, keywords, message):
    with pytest.raises(vb.InputError, match=message):
        build(formula, FULL.assign(empty=np.nan, zero=0, day="01/02/2021"), **keywords)


def test_cbind_and_no_exposure(build):
    with np.errstate(divide="ignore"):
        logs = np.log(FULL.w)
    found = build("cbind(k, 2 * `w 2`) ~ offset(np.log(k)) + offset(e)", FULL.assign(**{"w 2": FULL.w}, e=logs))[1]
    np.testing.assert_array_equal([found["y"], found["trials"]], [FULL.k, FULL.k + 2 * FULL.w])
    np.testing.assert_allclose(np.exp(found["offset"]), FULL.k * FULL.w)
    with pytest.raises(vb.InputError, match="Leave out `trials`"):
        Request.of("cbind(k, w) ~ x", FULL, {}, None, "w")


@pytest.mark.parametrize("name", ["TRUE_AGE", "µg", "m²", "yield", "lambda", "in", "x.1", "np", "log", "C", "mean"])
def test_ordinary_names(build, name):
    frame = FULL[["y"]].assign(**{name: FULL.x + 9})
    design, found = build(f"y ~ 0 + {name} + np.log({name}) + I(`{name}` * 2)", frame, where=f"{name} > 0")
    np.testing.assert_allclose(found["X"].T, [frame[name], np.log(frame[name]), 2 * frame[name]])
    np.testing.assert_allclose(rebuilt(design, **frame), found["X"])
    assert design.terms[0] == name
    assert list(Request.of(f"np.log({name}) ~ .", frame, {}, None, None).formula.factors) == ["y"]


def test_the_dot_leaves_out_the_index_and_columns_with_a_role():
    frame = FULL.assign(p=1.0).rename_axis("id")
    assert list(Request.of("y ~ .", frame, {}, "w", None, precision="p").formula.factors) == ["x", "k"]


@pytest.mark.parametrize(
    ("form", "keywords"), [("%d.%m.%Y", ", format='%d.%m.%Y'"), ("%Y-%m-%d", ""), ("%d %b %Y", "")]
)
def test_dates_in_text(build, form, keywords):
    days = pd.date_range("2021-01-01", periods=120)
    found = build(f"y ~ 0 + I(pd.to_datetime(day{keywords}).dt.month)", FULL.assign(day=days.strftime(form)))[1]
    np.testing.assert_array_equal(found["X"][:, 0], days.month)


@pytest.mark.parametrize("new", [DOSES, pd.Categorical(DOSES), pd.Categorical(DOSES, ordered=True)])
@pytest.mark.filterwarnings("ignore:A truth value counts as 1 or 0")
def test_the_order_of_levels_is_the_fits(build, new):
    design = build("y ~ 0 + I(rank >= 'medium')", GAPS)[0]
    np.testing.assert_array_equal(rebuilt(design, rank=new)[:, 0], [0, 1, 1])


DAYS = ["2020-01-01", "2020-01-02", "2020-01-03"]
SPELLINGS = [
    ([0.1, 0.2, 0.3], np.float32([0.1, 0.2, 0.3])),
    ([0.1, 0.2, 0.3], pd.Categorical(np.float32([0.1, 0.2, 0.3]))),
    ([0.1, 0.2, 0.3], pd.Categorical([Decimal("0.10"), Decimal("0.20"), Decimal("0.30")])),
    ([7, 8, 9], ["007", "008", "009"]),
    ([False, True], [0, 1]),
    (DAYS, pd.to_datetime(DAYS)),
    (pd.Categorical(pd.to_datetime(DAYS)), DAYS),
]


@pytest.mark.parametrize(("old", "new"), SPELLINGS + [pair[::-1] for pair in SPELLINGS])
def test_a_level_is_found_however_it_is_stored(build, old, new):
    frame = pd.DataFrame({"y": 1.0, "g": old})
    design = build("y ~ 0 + C(g)", dd.from_pandas(frame, 1) if frame.g.dtype != "category" else frame)[0]
    np.testing.assert_array_equal(rebuilt(design, g=new), np.eye(len(old)))


def test_codes_in_a_text_file_stay_apart(build, tmp_path):
    FULL.assign(code=np.array(["1.1", "1.10", "1.2"])[FULL.k]).to_csv(tmp_path / "a.csv", index=False)
    design, found = build("y ~ 0 + C(code)", tmp_path / "a.csv")
    np.testing.assert_array_equal(found["X"], np.eye(3)[FULL.k])
    with pytest.raises(vb.InputError, match="no level 1.1"):
        rebuilt(design, code=[1.1])


def written(count):
    return " + ".join(f"v{i}" for i in range(1, count + 1))


WIDE = pd.DataFrame(np.eye(2, 6001)).add_prefix("v")


@pytest.mark.parametrize(
    "terms",
    [f"({written(101)}) ** 2", f"({written(900)}) ** 3", ".", written(6000), "poly(v1, 10000)", "bs(v1, df=10000)"],
    ids=lambda terms: terms[-16:],
)
def test_too_many_terms_are_refused_before_any_read(terms):
    with pytest.raises(vb.InputError, match="5,000 parameters"):
        Request.of(f"v0 ~ {terms}", WIDE, {}, None, None)


@pytest.mark.slow
def test_thousands_of_written_terms_work(build):
    found = build(f"v0 ~ 0 + {written(3000)}", dict(WIDE.iloc[:, :3001].items()))[1]
    np.testing.assert_array_equal(found["X"], np.eye(2, 3001)[:, 1:])
