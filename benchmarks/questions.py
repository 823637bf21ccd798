"""The questions that follow a fit, on 20 million rows of Parquet, beside the plain logistic fit itself."""

import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special

import vbill_dask as vb
from vbill_dask.core import effects

from .measure import isolated, peak_megabytes, race

ROWS, FORMULA = 20_000_000, "y ~ night + weekend + distance"
CALLS = {
    "average": lambda fit, path: fit.average(path),
    "average, by 12 values": lambda fit, path: fit.average(path, by="carrier"),
    "effect": lambda fit, path: fit.effect(path, "distance"),
    "average, 1,000 draws": lambda fit, path: fit.average(path, draws=1000, seed=0),
    "r2": lambda fit, path: fit.r2(path),
    "score": lambda fit, path: fit.score(path),
    "check": lambda fit, path: fit.check(path),
    "loo": lambda fit, path: fit.loo(path),
    "robust": lambda fit, path: fit.robust(path),
    "robust, 12 clusters": lambda fit, path: fit.robust(path, "carrier"),
    "robust, 2 million clusters in random order": lambda fit, path: fit.robust(path, "customer"),
    "update": lambda fit, path: fit.update(path),
}
# These are as long as the number of their draws or points, so only their memory is measured.
LONG_CALLS = {
    "predict_draws, 100 draws, summed": lambda fit, path: fit.predict_draws(path, 100, seed=0).sum(axis=1).compute(),
    "plot_effect": lambda fit, path: fit.plot_effect(path, "distance"),
}


def _stored(folder):
    path = Path(folder) / f"questions-{ROWS}.parquet"
    if not path.exists():
        rng = np.random.default_rng(0)
        frame = pd.DataFrame({"night": rng.random(ROWS) < 0.3, "weekend": rng.random(ROWS) < 0.3})
        frame = frame.assign(distance=rng.exponential(size=ROWS), customer=rng.integers(2_000_000, size=ROWS))
        frame["carrier"] = pd.Categorical.from_codes(rng.integers(12, size=ROWS), [*"ABCDEFGHIJKL"])
        eta = -1.5 + 0.5 * frame.night - 0.2 * frame.weekend + 0.2 * frame.distance
        frame.assign(y=rng.random(ROWS) < special.expit(eta)).to_parquet(path, row_group_size=500_000)
    return path


def _fit(path, seed=0):
    return vb.fit(FORMULA, path, family="bernoulli", seed=seed)


def _quietly(name, fit, path):
    with warnings.catch_warnings(action="ignore", category=vb.DataWarning):  # 12 clusters are too few, and say so
        (CALLS | LONG_CALLS)[name](fit, path)


def _memory(name, path):
    _quietly(name, _fit(path), path)
    return f"{peak_megabytes():.0f} MB"


def after_the_fit(folder):
    path = isolated(_stored, folder)
    fit = _fit(path)
    runners = {name: lambda seed, name=name: _quietly(name, fit, path) for name in CALLS}
    timings = race(runners | {"fit": lambda seed: _fit(path, seed) and None}, None, rounds=3)
    plain = timings.pop("fit")
    times = {name: f"{each}, {each.seconds / plain.seconds:.2g} times the fit; " for name, each in timings.items()}
    found = [(name, times.get(name, "") + isolated(_memory, name, path)) for name in CALLS | LONG_CALLS]
    return [("The plain fit", plain), *found]


def holding_effects(folder):
    """A million groups of five binary rows: the fit and its calls, beside a fit that leaves out the effects."""
    rng, groups = np.random.default_rng(0), 1_000_000
    frame = pd.DataFrame(rng.normal(size=(5 * groups, 3)), columns=["a", "b", "c"]).assign(g=lambda f: f.index // 5)
    frame["y"] = rng.random(len(frame)) < special.expit(0.5 * frame.a + rng.normal(0, 0.8, groups)[frame.g])

    def fitted(seed, most=effects.MAX_EFFECTS):
        with mock.patch.object(effects, "MAX_EFFECTS", most):
            return vb.fit("y ~ a + b + c + (1 | g)", frame, family="bernoulli", seed=seed)

    fit = fitted(0)
    runners = {"leaving them out": lambda seed: fitted(seed, 0) and None, "the fit": lambda seed: fitted(seed) and None}
    for name in ("average", "r2", "score", "loo", "robust"):
        runners[name] = lambda seed, name=name: getattr(fit, name)(frame) is None or None
    timings = race(runners, None, rounds=15)
    plain = timings["the fit"].seconds
    return [
        (f"A million groups: {name}", f"{each}, {each.seconds / plain:.2f} times the fit")
        for name, each in timings.items()
    ]


JOBS = {"questions": after_the_fit, "effects": holding_effects}
