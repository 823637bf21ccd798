"""Predictions for new rows. They use no random numbers, so a row's depend on that row alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError, listing
from ..core.units import Array, Units
from ..families.base import Family
from ..families.support import without_rounding_error
from .conditioning import Conditioning
from .inputs import Inputs
from .joint import Joint
from .known import read_effects
from .origin import Origin
from .posterior import DrawsPosterior, GaussianPosterior, tails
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
        for name, known in self.predictive.conditioning.known.items() if len(kept) else ():
            ids = self.inputs.ids(chunk, name)
            known.check(ids.kind, ids.keys[ids.present])
            units = Units(units.columns | {f"key:{name}": ids.keys[kept], f"present:{name}": ids.present[kept]})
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


def _typical_row(joint: Joint, origin: Origin) -> Array:
    """Return the average row of the fit, with its column effects at their means over the levels."""
    row, columns = np.zeros(joint.size), origin.fingerprint.get("columns", {})
    row[: joint.fixed] = [columns[name][0] if name in columns else name == "Intercept" for name in origin.terms]
    row[joint.fitted :] = [effect == "Intercept" for _, effect in joint.effects]
    return row


def _predictive(link: Any, conditioning: Conditioning) -> Predictive:
    joint, posterior = conditioning.joint, conditioning.joint.posterior
    if isinstance(posterior, DrawsPosterior):
        draws = joint.draws(posterior.chosen)
        deviations = np.ascontiguousarray((draws - draws.mean(axis=0)).T)
        return DrawsPredictive(link, conditioning, posterior.layout, posterior.representative, deviations)
    assert isinstance(posterior, GaussianPosterior)
    return GaussianPredictive(link, conditioning, posterior)


def predict(
    joint: Joint, origin: Origin, data: Any, arrays: dict[str, Any], kind: str, level: float, effects: Any
) -> Any:
    family = origin.distribution()
    tails(level)
    if kind not in _KINDS:
        raise InputError(f"`kind` is {kind!r}. Choose from {listing(_KINDS)}.")
    conditioning = Conditioning(joint, read_effects(effects, joint, origin), _typical_row(joint, origin))
    wanted = {"offset": True, "trials": kind != "linear", "precision": kind == "outcome"}
    inputs = Inputs(origin, tuple(role for role in wanted if wanted[role]), tuple(conditioning.known))
    meta = pd.DataFrame(np.zeros((0, 3)), columns=_COLUMNS)
    predictor = _Predictor(_predictive(family.link, conditioning), family, inputs, kind, level)
    return inputs.open(data, arrays).map(predictor, meta)
