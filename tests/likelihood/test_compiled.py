from dataclasses import replace

import numpy as np
import pytest
from oracles import CASES, distribution, has_extra
from scipy import sparse

from vbill_dask.core.layout import Variances
from vbill_dask.core.structure import Structure, Varying
from vbill_dask.core.units import Units
from vbill_dask.estimator.sampling import Quota
from vbill_dask.families.table import find_family
from vbill_dask.likelihood.panels.model import Panel
from vbill_dask.likelihood.panels.rules import Rule
from vbill_dask.likelihood.rows import GLM
from vbill_dask.likelihood.sweep import sparse_gram


@pytest.mark.parametrize(("family", "link"), CASES)
@pytest.mark.parametrize(
    ("columns", "order", "extras"),
    [(3, "C", False), (6, "F", True), (17, "C", True), (5, "sparse", False), (9, "sparse", True)],
)
def test_the_compiled_sweep_gives_what_numpy_does(family, link, columns, order, extras):
    rng = np.random.default_rng(columns)
    X, trials = (
        np.asarray(rng.normal(size=(1101, columns)), order="F" if order == "F" else "C"),
        rng.integers(0, 5, 1101),
    )
    X[:, 0], X[:, 1] = 1, X[:, 1] > 0
    arrays = {"X": X, "y": distribution(family, link, X[:, 2] / 2, trials=trials).rvs(random_state=rng)}
    if order == "sparse":
        X[:, 3:] *= rng.random((1101, columns - 3)) < 0.3
        arrays["X"] = sparse.csr_array(X)
    arrays |= {"trials": trials} if family == "binomial" else {}
    arrays |= {"offset": rng.normal(size=1101), "weights": rng.integers(0, 3, 1101)} if extras else {}
    model, size = GLM(find_family(family, link), list(map(str, range(columns))), "y"), columns + has_extra(family)
    point, root, scale = rng.normal(0, 0.3, size), rng.normal(size=(size, 3)), rng.random(1101)

    def results(model):
        scan = model.scan(Units(arrays), point, root)
        parts = (scan.expansion, model.expand(Units(arrays), point, scale), scan.summary.design, scan.summary.response)
        return scan.leverage, [scan.summary.products, *(each for part in parts for each in vars(part).values())]

    (leverage, found), (expected_leverage, expected) = results(replace(model, large=True)), results(model)
    for ours, numpys in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, numpys, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(leverage, expected_leverage, rtol=1e-9)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_the_compiled_sweep_at_extreme_predictors(family):
    model = GLM(find_family(family, None), ["x"], "y")
    for eta in (-1e6, -720, -37, -1e-9, 0, 37, 249, 720, 1e6):
        units = Units({"X": np.ones((2, 1)), "y": np.array([0.0, 1.0])})
        found, expected = (each.expand(units, np.array([eta], float)) for each in (replace(model, large=True), model))
        for ours, numpys in zip(vars(found).values(), vars(expected).values(), strict=True):
            np.testing.assert_allclose(ours, numpys, rtol=1e-12, atol=1e-15)


def test_the_pools_shortcut_keeps_each_unit_with_its_stated_chance():
    rng, leverage = np.random.default_rng(0), np.tile([0.0, 1, 3, 10, 200], 100_000)
    sample = Quota(1e6, 0.01, 0.01).draw(Units({"kind": np.arange(500_000) % 5}), leverage, rng)
    np.testing.assert_allclose(np.bincount(sample.units["kind"], sample.weights), 100_000, rtol=0.1)


def test_the_compiled_gram_is_the_dense_one():
    X, weights = sparse.random_array((200, 9), density=0.3, format="csr", rng=0), np.arange(200.0)
    np.testing.assert_allclose(sparse_gram(X, weights), (X.toarray().T * weights) @ X.toarray())


@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", None), ("poisson", None), ("bernoulli", "probit"), ("negative_binomial", None), ("gamma", None)],
)
@pytest.mark.parametrize(
    ("effects", "sampler", "panels"), [(1, None, 37), (2, "mc", 1), (3, None, 16), (4, "rqmc", 21)]
)
def test_compiled_panels_give_what_numpy_does(family, link, effects, sampler, panels, monkeypatch):
    rng = np.random.default_rng(effects)
    lengths = rng.integers(1, 9, panels)
    X, trials = rng.normal(size=(lengths.sum(), 4)), rng.integers(0, 4, lengths.sum())
    arrays = {"X": X, "Z": X[:, :effects], "y": rng.binomial(trials, 0.4), "group": np.arange(panels).repeat(lengths)}
    arrays |= {"trials": trials} if family == "binomial" else {"weights": trials + 1}
    if family in ("bernoulli", "gamma"):
        arrays["y"] = arrays["y"].clip(0, 1) if family == "bernoulli" else rng.gamma(2, 3, len(X))
    units, rule = Units(arrays, np.append(0, lengths.cumsum())), Rule(effects, 32 if sampler else 5, sampler, 0, True)
    keywords = {"structure": Structure.panels("g", list("abcd")[:effects]), "rule": rule, "closed": False}
    model = Panel(find_family(family, link), list("abcd"), "y", **keywords)
    points, weights = rng.normal(0, 0.3, (3, len(model.layout))), rng.random(panels)

    def results():
        residual = model.residual(units, points[0], points[1:], weights)
        leverage = model.scan(units, points[0], points.T).leverage
        return [*vars(residual).values(), *list(vars(model.bound(units, weights)(points)).values())[:2], leverage]

    found = results()
    monkeypatch.setattr("vbill_dask.likelihood.panels.model.load", lambda name: None)
    for ours, numpys in zip(found, results(), strict=True):
        np.testing.assert_allclose(ours, numpys, rtol=1e-8, atol=1e-8)


COUNTS = ["negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial"]
COUNTS += ["hurdle_poisson", "hurdle_negative_binomial"]


@pytest.mark.parametrize("family", ["bernoulli", "binomial", "poisson", *COUNTS])
@pytest.mark.parametrize(("formulas", "spread"), [(False, 0.5), (True, 0.5), (False, 4.0)])
def test_the_samplers_kernel_gives_what_numpy_does(family, formulas, spread):
    rng, kind = np.random.default_rng(0), find_family(family, None)
    X, trials = np.column_stack([np.ones(1100), rng.normal(size=(1100, 2))]), rng.integers(0, 5, 1100)
    y = np.floor(rng.lognormal(0, 2.5, 1100)) if family[0] != "b" else rng.binomial(1, 0.4, 1100)
    arrays = {"X": sparse.csr_array(X), "y": y, "offset": rng.normal(size=1100), "weights": rng.integers(0, 3, 1100)}
    arrays |= {"trials": trials, "y": rng.binomial(trials, 0.4)} if family == "binomial" else {}
    designs = {name: ["0", "1"] for name in kind.others} if formulas else {}
    arrays |= {f"X:{name}": X[:, :2].round() for name in designs}
    smooth = Structure((Varying(Variances("s", ("",)), 2),))
    model, units = GLM(kind, ["0"], "y", designs=designs, structure=smooth), Units(arrays)
    draws, scale = rng.normal(0, spread, (21, len(model.layout))), np.r_[np.ones(800), rng.random(300)]
    compiled, numpys = model.bound(units, scale)(draws), model.evaluate(units, draws, scale)
    np.testing.assert_allclose(compiled.values, numpys.values, rtol=1e-9)
    sizes = np.abs(numpys.gradients).max(axis=1, keepdims=True)
    np.testing.assert_allclose(compiled.gradients / sizes, numpys.gradients / sizes, atol=1e-8)
    information = model.sparse_information(units, draws[:16], scale).toarray()
    np.testing.assert_allclose(information, -model.evaluate(units, draws[:16], scale).hessian, rtol=1e-8, atol=1e-8)
