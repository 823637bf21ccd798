"""Predictions for new rows. They use no random numbers, so a row's depend on that row alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError, listing
from ..core.units import Array, Units
from ..families.base import Family
from ..families.support import without_rounding_error
from .effects import KnownEffects
from .inputs import Inputs
from .origin import Origin
from .posterior import DrawsPosterior, GaussianPosterior, Posterior, tails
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

    def __call__(self, chunk: dict[str, Any], index: pd.Index) -> pd.DataFrame:
        units, kept = self.inputs.located(chunk, len(index))
        if self.predictive.known is not None and len(kept):
            self.predictive.known.check(chunk[self.inputs.ids], units["group"])
        result = np.full((len(index), 3), np.nan)
        with np.errstate(all="ignore"):
            for span, block in units.blocks(max(_BLOCK_CELLS // self.predictive.cells(self.kind), _LEAST_ROWS)):
                result[kept[span]] = np.transpose(self._predict(block))
        if "offset" in units.columns and self.kind != "linear" and self.inputs.origin.link != "identity":
            result[kept[np.isneginf(units["offset"])]] = 0  # no exposure, and so no events
        return pd.DataFrame(result, index, _COLUMNS)

    def _predict(self, units: Units) -> list[Array]:
        if self.kind == "linear":
            return self.predictive.linear(units, self.level)
        trials = units.get("trials")
        if trials is not None:
            trials = without_rounding_error(trials)
            if not ((trials >= 0) & (trials % 1 == 0)).all():
                raise InputError("`trials` must be whole numbers, 0 or more.")
        count = 1.0 if trials is None else trials
        if self.kind == "response":
            return [count * each for each in self.predictive.response(units, self.level)]
        expected, (eta, *others), uniforms = self.predictive.simulate(units)
        if (precision := units.get("precision")) is not None:
            if not (precision > 0).all():
                raise InputError("`precision` must be above 0.")
            others[0] = others[0] + self.family.precision_power * np.log(precision)
        outcomes = self.family.outcomes(uniforms, self.family.link.mean(eta), trials, others)
        method: Any = "inverted_cdf" if self.family.discrete else "hazen"
        return [count * expected, *np.quantile(outcomes, tails(self.level), axis=0, method=method)]


def _predictive(posterior: Posterior, link: Any, known: KnownEffects | None) -> Predictive:
    if isinstance(posterior, DrawsPosterior):
        return DrawsPredictive(link, known, posterior.layout, posterior.mean, posterior.representative)
    assert isinstance(posterior, GaussianPosterior)
    return GaussianPredictive(link, known, posterior)


def predict(
    posterior: Posterior, origin: Origin, data: Any, arrays: dict[str, Any], kind: str, level: float, effects: Any
) -> Any:
    family = origin.distribution()
    tails(level)
    if kind not in _KINDS:
        raise InputError(f"`kind` is {kind!r}. Choose from {listing(_KINDS)}.")
    known = None if effects is None else KnownEffects.read(effects, origin)
    wanted = {"offset": True, "trials": kind != "linear", "precision": kind == "outcome", "groups": known is not None}
    inputs = Inputs(origin, tuple(role for role in wanted if wanted[role]))
    meta = pd.DataFrame(np.zeros((0, 3)), columns=_COLUMNS)
    predictor = _Predictor(_predictive(posterior, family.link, known), family, inputs, kind, level)
    return inputs.open(data, arrays).map(predictor, meta)
