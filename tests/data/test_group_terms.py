"""Several group terms and smooths: their matrices, their levels and the choice of methods."""

import json
import re
from dataclasses import replace
from types import SimpleNamespace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.interpolate import CubicSpline

import vbill_dask as vb
from vbill_dask.core.indexed import plain
from vbill_dask.core.layout import Variances
from vbill_dask.core.structure import Method, Varying
from vbill_dask.core.units import Units
from vbill_dask.data.factors import fitted_columns, joined_labels
from vbill_dask.data.formulas.serial import design_from_json, design_to_json
from vbill_dask.data.tables import Request, ResponseKind
from vbill_dask.engine.session import run
from vbill_dask.families.table import find_family
from vbill_dask.fitting.routes import routes


def table(rows=3000):
    rng = np.random.default_rng(0)
    numbers = {"x": rng.normal(size=rows), "z": rng.normal(size=rows), "w": rng.integers(0, 4, rows)}
    ids = {"a": rng.choice(list("pqr"), rows), "b": rng.integers(0, 20, rows), "c": rng.integers(0, 200, rows)}
    return pd.DataFrame({"y": np.arange(rows, dtype=float), **numbers, **ids})


FRAME = table()


def prepared(terms, frame=FRAME, parts=3, context=None, weights=None, latent=(), **keywords):
    """The design, and its columns in the table's order, which y numbers.

    One `latent` factor is integrated out, and several are crossed. The other factors are columns.
    """

    def work(session):
        request = Request.of(f"y ~ {terms}", dd.from_pandas(frame, parts), context or {}, weights, None, **keywords)
        table, structure = request.prepare(session, ResponseKind()), None
        if census := table.census:
            method = Method.CROSSED if len(latent) > 1 else Method.INTEGRATED
            structure = census.structure({g: method if g in latent else Method.COLUMNS for g in census.factors})
            census.grouping(structure)  # which refuses some models
        design, chunks = table.arranged(structure)
        units = Units(Units.concatenate(session.compute("read", chunks.map(Units.plain))).columns)
        units = units.take(np.argsort(units["y"]))
        return design, {name: a.toarray() if sparse.issparse(a) else a for name, a in units.columns.items()}

    return run(work, None, False)


def indicators(ids, design, factor):
    return (np.asarray(ids, object)[:, None] == np.array(design.structure.factors[factor].labels, object)) * 1.0


def names(design):
    return [name for term in design.structure.terms for name in term.variances.names]


def new_matrix(design, frame):
    design = replace(design, weights=None)
    units = design.numbers(design.row_filter(False).rows(dict(frame.items())), False)
    return plain(fitted_columns(units.columns, *design.parts(units), design.structure)["X"]).toarray()


def test_matrices_are_those_built_by_hand():
    design, found = prepared("x + (1 + x | a) + (1 + z || c) + (0 + z | a:b)", latent=["c"])
    one, a = np.ones(len(FRAME)), indicators(FRAME.a, design, "a")
    slopes = np.column_stack([a[:, j] * effect for j in range(3) for effect in (one, FRAME.x)])
    pairs = indicators(FRAME.a + ":" + FRAME.b.astype(str), design, "a:b") * FRAME.z.to_numpy()[:, None]
    np.testing.assert_array_equal(found["X"], np.column_stack([one, FRAME.x, slopes, pairs]))
    np.testing.assert_array_equal(found["Z"], np.column_stack([one, FRAME.z]))
    np.testing.assert_array_equal(found["group"], FRAME.c)
    assert names(design)[3:] == ["log_var(Intercept|c)", "log_var(z|c)", "log_var(z|a:b)"]


def test_sparse_fixed_columns_come_before_the_effects():
    design, found = prepared("0 + C(c) + (1 | a)")
    np.testing.assert_array_equal(found["X"], np.hstack([pd.get_dummies(FRAME.c), indicators(FRAME.a, design, "a")]))


def test_a_double_bar_gives_each_column_a_term():
    design, found = prepared("(0 + a:poly(x, 2, raw=True) || c)", latent=["c"])
    expected = [(FRAME.a == level) * FRAME.x**power for power in (1, 2) for level in "pqr"]
    np.testing.assert_allclose(found["Z"], np.column_stack(expected))
    assert len(names(design)) == 6


def test_nesting_expands_and_the_finest_factor_can_be_integrated():
    design, found = prepared("(1 | a/factor(b)/w)", latent=["a:b:w"])
    assert names(design) == [f"log_var(Intercept|{name})" for name in ("a", "a:b", "a:b:w")]
    assert design.structure.named(Method.INTEGRATED) == ["a:b:w"]
    np.testing.assert_array_equal(pd.factorize(found["group"])[0], FRAME.groupby(["a", "b", "w"], sort=False).ngroup())


@pytest.mark.parametrize("terms", ["x + (1 | a)", "x + (1 | a) + (1 | c)"])
def test_levels_are_those_of_the_rows_used(terms):
    frame = table(6000)
    frame.loc[:2, "a"] = ["gap", "weightless", "filtered"]
    frame.loc[5999, "a"] = "late"
    frame.loc[[0, 1, 2, 5999], ["x", "w", "z"]] = [[np.nan, 1, 0], [0, 0, 0], [0, 1, 99], [0, 1, 0]]
    factor = prepared(terms, frame, weights="w", where="z < 50")[0].structure.factors["a"]
    assert (factor.levels, sorted(factor.labels)) == (4, ["late", "p", "q", "r"])


def first_route(terms, frame=FRAME, family="gaussian", options=None):
    def work(session):
        census = (
            Request.of(f"y ~ {terms}", dd.from_pandas(frame, 3), {}, None, None).prepare(session, ResponseKind()).census
        )
        return routes(census, find_family(family, None), 1, options or vb.Options())[0]

    return run(work, None, False)


def test_a_lone_factor_is_integrated_if_the_options_ask():
    for name in "ac":
        terms = f"(1 | {name})"
        assert first_route(terms, options=vb.Options(integration_points=9)).methods == {name: Method.INTEGRATED}
        design = prepared(terms, latent=[name])[0]
        assert (design.structure, design.group, design.effect_terms) == (None, name, ["Intercept"])
    with pytest.raises(vb.InputError, match="covariance='factor'"):
        first_route("(1 | a) + (1 | c)", options=vb.Options(covariance="factor"))


def test_crossed_factors_list_every_level():
    rng = np.random.default_rng(1)
    frame = table(40_000).assign(u=rng.integers(0, 12_000, 40_000) * 10**9, i=rng.integers(0, 5000, 40_000).astype(str))
    design, found = prepared("(1 | u) + (1 | a) + (1 | i)", frame, latent=["u", "i"])
    assert design.structure.named(Method.CROSSED) == ["u", "i"]
    for name, codes in zip("ui", found["codes"].T, strict=True):
        factor = design.structure.factors[name]
        assert factor.levels == frame[name].nunique()
        assert [factor.labels[code] for code in codes] == frame[name].tolist()


def test_nesting_is_found_in_the_data():
    pupil, terms = np.arange(20_000) // 2, "(1 | school) + (1 | pupil)"
    frame = table(20_000).assign(pupil=pupil, school=pupil // 4)
    assert first_route(terms, frame).held
    assert first_route(terms, frame.assign(school=pupil // 2)).held
    assert not first_route(terms, frame.assign(school=np.random.default_rng(0).permutation(frame.school))).held


@pytest.mark.parametrize(
    ("levels", "rows", "nested", "expected"),
    [
        ([12], 20_000_000, False, "c"),
        ([300], 100_000, False, "[ic]"),
        ([10**6], 10**7, False, "i"),
        ([900, 50], 10_000_000, False, "cc"),
        ([2972, 1128, 14], 73_421, False, "..c"),
        ([3000, 900, 500], 73_421, False, "xxx"),
        ([3000, 50_000], 200_000, True, "c[ic]"),
        ([3000, 50_000, 30], 200_000, False, "xxc"),
        ([10**6, 10**5, 900], 10**8, False, "xx[xc]"),
    ],
)
def test_the_choice_of_methods(levels, rows, nested, expected):
    """`expected` is a pattern, with a choice wherever two routes are both good."""
    counts = {f"g{i}": count for i, count in enumerate(levels)}

    def pairs(name):
        return {other: counts[name] if nested else min(rows, counts[name] * counts[other]) for other in counts}

    terms = [Varying(Variances(name, ("Intercept",))) for name in counts]
    census = SimpleNamespace(
        terms=terms, factors=counts, counts=counts, rows=rows, pairs=pairs, columns=counts.get, integrable=counts
    )
    first = routes(census, find_family("gaussian", None), 3, vb.Options())[0]
    letters = {Method.COLUMNS: "c", Method.INTEGRATED: "i", Method.CROSSED: "x"}
    assert re.fullmatch(expected, "".join(map(letters.get, first.methods.values())))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 | a) + (x | a)", "more than once"),
        ("(1 | a:b) + (1 | b:a)", "more than once"),
        ("s(x) + s(x, k=5)", "more than once"),
        ("(1 | a + b)", "not a grouping factor"),
        ("(1 | a/nope)", "no column"),
        ("x:(1 | a)", "interaction"),
        ("a:s(x)", "by=g"),
        ("(s(x) | a)", "outside it"),
        ("s(x, z, a)", "one variable"),
        ("s(x, k=2)", "whole number"),
        ("s(x > 0)", "distinct values"),
        ("s(a)", "numbers"),
    ],
)
def test_mistakes_are_named(terms, message):
    with pytest.raises(vb.InputError, match=message):
        prepared(terms)


def test_a_saved_design_gives_the_same_columns_and_zeros_for_new_levels():
    design, found = prepared("s(x, k=6, by=a) + (1 | a:b) + (1 | c)", latent=["c"])
    loaded = design_from_json(json.loads(json.dumps(design_to_json(design))), {}, False)
    np.testing.assert_array_equal(new_matrix(loaded, FRAME), found["X"])
    found["X"][:, -60:] = 0
    np.testing.assert_array_equal(new_matrix(loaded, FRAME.assign(b=-1)), found["X"])
    np.testing.assert_array_equal(new_matrix(loaded.without_groups(), FRAME[["x", "a"]]), found["X"])


def test_a_smooth_is_centred_and_its_penalty_is_the_identity():
    design, found = prepared("s(x)")
    assert (design.terms, names(design)) == (["Intercept", "s(x)[linear]"], ["log_var(s(x))"])
    line, curves = found["X"][:, :2], found["X"][:, 2:]
    np.testing.assert_allclose(line[:, 1], FRAME.x - FRAME.x.mean(), atol=1e-9)
    np.testing.assert_allclose(line.T @ curves, np.zeros((2, 8)), atol=1e-7)
    assert np.square(curves).sum(axis=1).mean() == pytest.approx(1)
    grid = np.linspace(FRAME.x.min() - 2, FRAME.x.max() + 2, 20_001)
    bends = np.diff(new_matrix(design, pd.DataFrame({"x": grid}))[:, 2:], 2, axis=0)
    penalty = bends.T @ bends
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(8), atol=1e-3)
    np.testing.assert_allclose(bends[[0, -1]], 0, atol=1e-10)


def test_a_smooth_of_few_values_spans_the_natural_splines():
    design = prepared("s(w)")[0]
    grid = np.linspace(0, 3, 50)
    X, spline = new_matrix(design, pd.DataFrame({"w": grid})), CubicSpline(range(4), [1, -2, 5, 0], bc_type="natural")
    assert X.shape[1] == 4
    np.testing.assert_allclose(X @ np.linalg.lstsq(X, spline(grid), rcond=None)[0], spline(grid), atol=1e-9)


def test_a_smooth_takes_weights_as_repeats_whatever_the_chunks():
    weighted = prepared("s(x)", weights="w")[0]
    repeated = prepared("s(x)", FRAME.loc[FRAME.index.repeat(FRAME.w)].reset_index(drop=True), parts=1)[0]
    np.testing.assert_allclose(new_matrix(weighted, FRAME), new_matrix(repeated, FRAME), atol=1e-8)


def test_by_multiplies_a_smooth():
    plain, z = prepared("s(x)")[1]["X"], FRAME[["z"]].to_numpy()
    np.testing.assert_allclose(prepared("0 + s(x, by=z)")[1]["X"], plain * z)
    design, found = prepared("0 + s(x, by=a)")
    expected = [plain[:, own] * (FRAME[["a"]].to_numpy() == a) for own in ([1], slice(2, None)) for a in "pqr"]
    np.testing.assert_allclose(found["X"], np.hstack(expected))
    assert names(design) == [f"log_var(s(x):a[{level}])" for level in "pqr"]
    assert prepared("x + s(x)")[0].terms == ["Intercept", "x"]


def test_s_may_be_a_function_or_a_column():
    np.testing.assert_allclose(prepared("0 + s(x)", context={"s": np.sin})[1]["X"][:, 0], np.sin(FRAME.x))
    assert names(prepared("s(s)", FRAME.rename(columns={"x": "s"}), context={"s": 3})[0]) == ["log_var(s(s))"]


def test_arrays_with_no_complete_row_say_so():
    with pytest.raises(vb.InputError, match="all 3,000 have a missing value"):
        vb.fit_arrays(FRAME.x, FRAME.y * np.nan, family="gaussian", groups=FRAME.a)


@pytest.mark.slow
def test_arrays_and_a_formula_find_the_least_squares_slope():
    rng = np.random.default_rng(2)
    frame = FRAME.assign(y=0.5 * FRAME.x + rng.normal(size=20)[FRAME.b] + rng.normal(size=200)[FRAME.c] + FRAME.z)
    by_formula = vb.fit("y ~ x + (1 | b) + (1 | c)", frame, family="gaussian", seed=0)
    X, groups = np.column_stack([np.ones(len(frame)), frame.x]), {"b": frame.b.astype(str), "c": frame.c}
    by_arrays = vb.fit_arrays(X, frame.y, family="gaussian", groups=groups, names=["Intercept", "x"], seed=0)
    dummies = np.column_stack([frame.x, pd.get_dummies(frame.b), pd.get_dummies(frame.c)])
    assert by_formula.mean["x"] == pytest.approx(np.linalg.lstsq(dummies, frame.y, rcond=None)[0][0], abs=0.005)
    assert ((by_arrays.mean - by_formula.mean).abs() < 0.15 * by_formula.sd).all()


@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        ([("a:b", "c"), ("a", "b:c"), ("a:b", "c"), ("12:30", "c")], ['"a:b":c', 'a:"b:c"', '"a:b":c', "12:30:c"]),
        ([(1, "2:3", 4), (1, 2, "3:4"), (1, 2, 3)], ['1:"2:3":4', '1:2:"3:4"', "1:2:3"]),
        ([("a:", ""), ("a", ":")], ['"a:":', 'a:":"']),
        ([("a:b", "c"), ("a", "b:c"), ('"a:b"', "c")], ['"a:b":c', 'a:"b:c"', r'"\"a:b\"":c']),
        ([("a:b",), (7,)], ["a:b", 7]),
    ],
)
def test_only_labels_that_collide_are_quoted(rows, labels):
    assert joined_labels(list(map(list, zip(*rows, strict=True)))) == labels


def test_combinations_that_collide_in_different_chunks_are_different_levels():
    frame = FRAME.assign(a=np.repeat(["p:q", "12:30", "p"], 1000), b=np.repeat(["r", "r", "q:r"], 1000))
    design, columns = prepared("(1 | a:b)", frame)
    expected = indicators(np.repeat(['"p:q":r', "12:30:r", 'p:"q:r"'], 1000), design, "a:b")
    np.testing.assert_array_equal(columns["X"][:, 1:], expected)


@pytest.mark.parametrize(
    "terms", ["(1 | a:b) + (0 + x | `a:b`)", "(1 | `a:b`) + (1 | a/b)", "(1 | `a:b`:c) + (1 | a:b:c)"]
)
def test_a_column_named_like_a_combination_is_refused_beside_it(terms):
    frame = FRAME.assign(**{"a:b": FRAME.w})
    with pytest.raises(vb.InputError, match="Rename the column 'a:b'"):
        prepared(terms, frame)


def test_either_alone_is_a_factor():
    frame = FRAME.assign(**{"a:b": FRAME.w})
    assert prepared("(1 | `a:b`)", frame)[0].ids == {"a:b": ("a:b",)}
    assert prepared("`a:b` + (1 | a:b)", frame)[0].ids == {"a:b": ("a", "b")}


@pytest.mark.parametrize(
    ("terms", "excess"),
    [
        ("(C(b) | c)", "20 effects, with 210 variances and correlations. The limit is 136"),
        ("(C(b) | a)", "20 effects, with 210"),
        ("(C(c) | a) + (1 | b)", "200 effects"),
        ("(bs(x, df=12) | c) + (0 + bs(z, df=12) | c)", "25 effects, with 169"),
        ("(0 + C(b):a || c)", "60 effects, and the limit is 32"),
    ],
)
def test_a_covariance_that_is_too_large_is_refused(terms, excess):
    with pytest.raises(vb.InputError, match=excess):
        vb.fit(f"y ~ {terms}", FRAME, family="gaussian")


@pytest.mark.parametrize("terms", ["(C(b % 16) | c)", "(C(c % 32) || b)", "(C(c % 60) || a)"])
def test_one_within_the_limits_is_not(terms):
    prepared(terms)
