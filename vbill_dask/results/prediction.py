"""Predictions for new rows. They use no random numbers, so a row's depend on that row alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.errors import InputError, listing
from ..core.units import Array, Units
from ..families.base import Family
from ..families.support import without_rounding_error
from ..likelihood.predictors import linear_predictors
from .conditioning import Conditioning
from .inputs import Inputs
from .joint import Joint
from .origin import Origin
from .posterior import GaussianPosterior, tails
from .predictive import Predictive
from .predictive_draws import DrawsPredictive
from .predictive_gaussian import GaussianPredictive

_KINDS = ("response", "linear", "outcome")
_COLUMNS = ["mean", "lower", "upper"]
_BLOCK_CELLS, _LEAST_ROWS = 250_000, 64  # so that NumPy's temporaries stay in the cache, and its overhead small


@dataclass(frozen=True)
class _Predictor:
    predictive: Predictive
    family: Family
    inputs: Inputs
    kind: str
    level: float

    @property
    def columns(self) -> list[Any]:
        by_level = self.family.leveled and not (self.kind == "linear" and self.family.ordered)
        return list(self.family.levels) if by_level else _COLUMNS

    def __call__(self, chunk: dict[str, Any], index: pd.Index) -> pd.DataFrame:
        units, kept = self.predictive.conditioning.rows(self.inputs, chunk, len(index))
        result = np.full((len(index), len(self.columns)), np.nan)
        with np.errstate(all="ignore"):
            for span, block in units.blocks(max(_BLOCK_CELLS // self.predictive.cells(self.kind), _LEAST_ROWS)):
                result[kept[span]] = np.transpose(self._predict(block))
        exposed = self.inputs.origin.link != "identity" and not self.family.leveled
        if "offset" in units.columns and self.kind != "linear" and exposed:
            result[kept[np.isneginf(units["offset"])]] = 0  # no exposure, and so no events
        return pd.DataFrame(result, index, self.columns)

    def _predict(self, units: Units) -> list[Array]:
        if self.kind == "linear" and self.family.leveled and not self.family.ordered:
            posterior = self.predictive.conditioning.joint.posterior
            etas = linear_predictors(posterior.layout, units, posterior.mean[None])
            return [np.zeros(units.rows), *(each[0] for each in etas)]
        if self.kind == "linear":
            return self.predictive.linear(without_cut(units) if self.family.ordered else units, self.level)
        if self.family.leveled:
            return self.predictive.response(units, self.level)
        trials = whole_trials(units)
        count = 1.0 if trials is None else trials
        if self.kind == "response":
            return [count * each for each in self.predictive.response(units, self.level)]
        expected, (eta, *others), uniforms = self.predictive.simulate(units)
        outcomes = self.family.draw(uniforms, eta, trials, others)
        method: Any = "inverted_cdf" if self.family.discrete else "hazen"
        return [count * expected, *np.quantile(outcomes, tails(self.level), axis=0, method=method)]


def roles_for(kind: str) -> tuple[str, ...]:
    """Return what this kind of prediction needs beside X."""
    if kind not in _KINDS:
        raise InputError(f"`kind` is {kind!r}. Choose from {listing(_KINDS)}.")
    return ("offset", *["trials"] * (kind != "linear"), *["precision"] * (kind == "outcome"))


def whole_trials(units: Units) -> Array | None:
    if (trials := units.get("trials")) is not None:
        trials = without_rounding_error(trials)
        if not ((trials >= 0) & (trials % 1 == 0)).all():
            raise InputError("`trials` must be whole numbers, 0 or more.")
    return trials


def without_cut(units: Units) -> Units:
    """Return an ordinal model's rows without the first cut point, which is no part of what users call η."""
    X = units["X"]
    kept = sparse.diags_array(1.0 * (np.arange(X.shape[1]) < X.shape[1] - 1), format="csr")
    return Units(units.columns | {"X": X @ kept})


def _predictive(family: Family, conditioning: Conditioning, kind: str) -> Predictive:
    posterior = conditioning.joint.posterior
    if isinstance(posterior, GaussianPosterior) and (family.plain or kind == "linear"):
        return GaussianPredictive(family, conditioning, posterior)
    return DrawsPredictive.representative(family, conditioning)


def predict(
    joint: Joint, origin: Origin, data: Any, arrays: dict[str, Any], kind: str, level: float, effects: Any
) -> Any:
    family = origin.distribution()
    tails(level)
    conditioning = Conditioning.on(joint, origin, effects)
    inputs = Inputs(origin, roles_for(kind), tuple(conditioning.known))
    predictor = _Predictor(_predictive(family, conditioning, kind), family, inputs, kind, level)
    meta = pd.DataFrame(np.zeros((0, len(predictor.columns))), columns=predictor.columns)
    return inputs.open(data, arrays).map(predictor, meta)
