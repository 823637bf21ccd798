"""Every public call gives the same answer, however the factors were fitted."""

import warnings

import numpy as np
import pandas as pd
import pytest
from routing import forced

import vbill_dask as vb

METHODS = {
    "held": ("held",),
    "pooled": ("pooled",),
    "quadrature": ("integrated", "a"),
    "quadrature over the smaller": ("integrated", "b"),
    "message passing": ("crossed",),
}


def simulated(family, rows=3000):
    rng = np.random.default_rng(0)
    a, b = rng.integers(150, size=rows), rng.integers(60, size=rows)
    frame = pd.DataFrame({"a": [f"a{each:03}" for each in a], "b": b, "x": rng.normal(size=rows)})
    frame["side"], frame["week"] = a % 2, rng.integers(50, size=rows)
    eta = 0.5 + 0.3 * frame.x + 0.2 * frame.side + rng.normal(0, 0.6, 150)[a] + rng.normal(0, 0.4, 60)[b]
    return frame.assign(y=rng.poisson(np.exp(eta)) if family == "poisson" else eta + rng.normal(size=rows))


def answers(fit, old, new):
    """Return tables of `mean` and `sd`, and other numbers with the difference that would matter."""
    cells, unseen = old[:40].drop(columns="y"), old[:200].assign(a="unseen")

    def spread(draws):
        return pd.DataFrame({"mean": np.mean(draws, axis=0), "sd": np.std(draws, axis=0)})

    def predicted(**keywords):
        table = fit.predict(cells, **keywords)
        return table.assign(sd=(table["upper"] - table["lower"]) / 3.92)

    updated, tables = fit.update(new), [fit.group_effects(group=name) for name in "ab"]
    both = pd.concat([old, new])
    moments = {
        "summary": fit.summary(),
        "contrast": fit.contrast(["x - side", "x / sqrt(exp(`log_var(Intercept|a)`))"]),
        "icc": fit.icc(),
        "r2": fit.r2(old),
        "effects": pd.concat(tables),
        "effects from rows": fit.group_effects(old[:1000], "a"),
        "effects of rows": fit.group_effects(old[:1000], "b"),
        "predict": predicted(group_effects=True),
        "predict from tables": predicted(group_effects=tables),
        "predict for any group": predicted(group_effects=False),
        "linear": predicted(kind="linear", group_effects=True),
        "predict_draws": spread(fit.predict_draws(cells, 4000, seed=0)),
        "average": fit.average(old),
        "average by": fit.average(old, by="side"),
        "average by level": fit.average(old, by="b"),
        "average unseen": fit.average(unseen),
        "average draws": spread(fit.average(old, by="side", draws=4000, seed=0)),
        "effect": fit.effect(old, "x"),
        "effect of a level": fit.effect(old, "a", ["a000", "a001"]),
        "robust": fit.robust(old).summary().drop(fit.summary().filter(like="|", axis=0).index),
        "robust across": fit.robust(old, "week").summary().drop(fit.summary().filter(like="|", axis=0).index),
        "update": updated.summary(),
        "update's effects": updated.group_effects(),
        "update's predictions": updated.average(both, by="b"),
    }
    loo = {f"loo {unit}": fit.loo(old, unit=unit) for unit in (None, "row", "b")} | {"score": fit.score(new)}
    numbers = {name: (each["elpd"], 0.1 * each["se"]) for name, each in loo.items()}
    numbers |= {f"{name}, p": (each["p"], 0.1 * each["p"]) for name, each in loo.items() if "p" in each}
    outcomes = predicted(kind="outcome", group_effects=True)["sd"].mean()  # a count's interval moves in whole steps
    numbers["outcome"] = outcomes, 0.02 * outcomes
    checked = fit.check(old).table.iloc[0]
    numbers |= {name: (checked[name], 0.03 * checked[name]) for name in ("predicted", "dispersion")}
    exported = fit.to_arviz(data=old, draws=100, seed=0).log_likelihood["a"]
    return moments, numbers | {"arviz": (float(exported.mean()), 0.05)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning:arviz", "ignore:More chains")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_every_call_by_every_method(family, tmp_path):
    frame, results = simulated(family), {}
    new = (frame.index >= 2400) | (frame.a == "a149") | (frame.b == 59)
    for name, route in METHODS.items():
        with forced(*route), warnings.catch_warnings():  # message passing doubts the variance of so few levels
            warnings.simplefilter("ignore", vb.ConvergenceWarning)
            vb.fit("y ~ x + side + (1 | a) + (1 | b)", frame[~new], family=family, seed=0).save(tmp_path / "fit")
            results[name] = answers(vb.load(tmp_path / "fit"), frame[~new], frame[new])
    moments, numbers = results.pop("held")
    faults = []
    for method, (own_moments, own_numbers) in results.items():
        for call, table in moments.items():
            own = own_moments[call]
            assert list(own.index) == list(table.index), (method, call)
            gap, ratio = (own["mean"] - table["mean"]) / table["sd"], np.log(own["sd"] / table["sd"])
            # Message passing takes most levels' errors as independent, as docs/limits.md says.
            most_gap, most_ratio = (0.3, 0.2) if method == "message passing" else (0.1, 0.15)
            if not (gap.abs().max() < most_gap and ratio.abs().max() < most_ratio):
                faults.append((method, call, gap.abs().max(), ratio.abs().max()))
        for call, (value, allowed) in numbers.items():
            if not abs(own_numbers[call][0] - value) < allowed:
                faults.append((method, call, own_numbers[call][0], value))
    assert not faults, "\n".join(map(str, faults))
