"""Predictions for new rows. They use no random numbers, so a row's depend on that row alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..core.covariance import effect_root
from ..core.errors import InputError, listing
from ..core.units import Array, Units
from ..families.base import Family
from ..families.support import without_rounding_error
from .effects import KnownEffects
from .inputs import Inputs
from .posterior import Posterior, fixed_points, half_width

_KINDS = ("response", "linear", "outcome")
_COLUMNS = ["mean", "lower", "upper"]
_OUTCOME_POINTS = 1024
_BLOCK_CELLS = 250_000


@dataclass(frozen=True)
class _Linear:
    """The linear predictor of some rows: a Gaussian, plus any random effects that are unknown.

    Their variance is `spread**2`. Its log is taken as Gaussian too, which is exact for a single effect.
    """

    mean: Array
    sd: Array
    spread: Array | float = 0.0
    spread_sd: Array | float = 0.0  # of its log
    correlation: Array | float = 0.0  # between that log and the Gaussian

    def at(self, z: Array | float) -> tuple[Array, Array, Array]:
        """The Gaussian's mean and sd, and the spread, when the spread's log is z sds from its mean."""
        rest = self.sd * np.sqrt(1 - np.square(self.correlation))
        return self.mean + self.sd * self.correlation * z, rest, self.spread * np.exp(self.spread_sd * z)


def _expected(link: Any, eta: _Linear) -> Array:
    if not np.any(eta.spread):
        return link.average(eta.mean, eta.sd)
    nodes = [(eta.at(z), weight) for z, weight in ((-np.sqrt(3), 1 / 6), (0.0, 2 / 3), (np.sqrt(3), 1 / 6))]
    return np.sum([weight * link.average(mean, np.hypot(sd, spread)) for (mean, sd, spread), weight in nodes], axis=0)


def _response_interval(link: Any, eta: _Linear, z: float) -> list[Array]:
    """With random effects, the ends are taken along the direction in which the response changes fastest."""
    if not np.any(eta.spread):
        return [link.mean(eta.mean + end * eta.sd) for end in (-z, z)]

    def response(own: Array | float, shared: Array | float) -> Array:
        mean, sd, spread = eta.at(shared)
        return link.average(mean + sd * own, spread)

    slopes = np.array([response(1, 0) - response(-1, 0), response(0, 1) - response(0, -1)])
    slopes /= np.maximum(np.hypot(*slopes), 1e-300)
    return [response(*(end * slopes)) for end in (-z, z)]


@dataclass(frozen=True)
class _Predictor:
    posterior: Posterior
    inputs: Inputs
    kind: str
    level: float
    known: KnownEffects | None

    @cached_property
    def _family(self) -> Family:
        return self.posterior.origin.distribution()

    @cached_property
    def _noise(self) -> Array:
        return fixed_points(_OUTCOME_POINTS, 5).T[:, :, None]

    @cached_property
    def _covariances(self) -> Array:
        """Of the random effects: at the posterior mean, and then its derivative in each of its parameters."""

        def at(parameters: Array) -> Array:
            root = effect_root(parameters, len(self.posterior.origin.effects))
            return root @ root.T

        center = self.posterior.mean[self.posterior.variances]
        slopes = [(at(center + move) - at(center - move)) / 2e-5 for move in 1e-5 * np.eye(len(center))]
        return np.array([at(center), *slopes])

    def __call__(self, chunk: dict[str, Any], index: pd.Index) -> pd.DataFrame:
        units, kept = self.inputs.located(chunk, len(index))
        if self.known is not None and len(kept):
            self.known.check(chunk[self.inputs.ids], units["group"])
        result = np.full((len(index), 3), np.nan)
        cells = max(len(self.posterior.names), _OUTCOME_POINTS if self.kind == "outcome" else 16)
        with np.errstate(all="ignore"):
            for span, block in units.blocks(max(_BLOCK_CELLS // cells, 64)):
                result[kept[span]] = np.transpose(self._predict(block))
        if "offset" in units.columns and self.kind != "linear" and self.posterior.origin.link != "identity":
            result[kept[np.isneginf(units["offset"])]] = 0  # no exposure, and so no events
        return pd.DataFrame(result, index, _COLUMNS)

    def _linear(self, units: Units) -> _Linear:
        posterior, X = self.posterior, units["X"]
        mean, loadings = X @ posterior.mean[: X.shape[1]], X @ posterior.root[: X.shape[1]]
        mean, sd = mean + units.columns.get("offset", 0.0), np.sqrt(np.einsum("nd,nd->n", loadings, loadings))
        if not posterior.origin.effects:
            return _Linear(mean, sd)
        Z = units.columns.get("Z", np.ones((units.rows, 1)))
        variances = np.einsum("ni,kij,nj->kn", Z, self._covariances, Z)
        changes = (variances[1:] / np.maximum(2 * variances[0], 1e-300)).T @ posterior.root[posterior.variances]
        spread, spread_sd = np.sqrt(variances[0]), np.linalg.norm(changes, axis=1)
        correlation = np.einsum("nd,nd->n", loadings, changes) / np.maximum(sd * spread_sd, 1e-300)
        if self.known is not None:
            found, shift, variance = self.known.of(units["group"], Z)
            mean, sd = mean + shift, np.sqrt(sd**2 + variance)
            spread, correlation = np.where(found, 0, spread), np.where(found, 0, correlation)
        return _Linear(mean, sd, spread, spread_sd, np.clip(correlation, -1, 1))

    def _predict(self, units: Units) -> list[Array]:
        eta, z, link, trials = self._linear(units), half_width(self.level), self._family.link, units.get("trials")
        if self.kind == "linear":
            return [eta.mean, eta.mean - z * eta.sd, eta.mean + z * eta.sd]
        if trials is not None:
            trials = without_rounding_error(trials)
            if not ((trials >= 0) & (trials % 1 == 0)).all():
                raise InputError("`trials` must be whole numbers, 0 or more.")
        count = 1.0 if trials is None else trials
        if self.kind == "response":
            return [count * each for each in (_expected(link, eta), *_response_interval(link, eta, z))]
        noise, j = self._noise, len(self.posterior.origin.terms)
        mean, sd, spread = eta.at(noise[4])
        extra = self.posterior.mean[j] + self.posterior.sd[j] * noise[3] if self._family.others else noise[3]
        if (precision := units.get("precision")) is not None:
            if not (precision > 0).all():
                raise InputError("`precision` must be above 0.")
            extra = extra + self._family.precision_power * np.log(precision)
        means = link.mean(mean + np.hypot(sd, spread) * noise[1])
        outcomes = self._family.outcomes(special.ndtr(noise[[0, 2]]), means, trials, [extra])
        method: Any = "inverted_cdf" if self._family.discrete else "hazen"
        ends = np.quantile(outcomes, [0.5 - self.level / 2, 0.5 + self.level / 2], axis=0, method=method)
        return [count * _expected(link, eta), *ends]


def predict(posterior: Posterior, data: Any, arrays: dict[str, Any], kind: str, level: float, effects: Any) -> Any:
    origin = posterior.origin
    origin.distribution()
    half_width(level)
    if kind not in _KINDS:
        raise InputError(f"`kind` is {kind!r}. Choose from {listing(_KINDS)}.")
    known = None if effects is None else KnownEffects.read(effects, origin)
    wanted = {"offset": True, "trials": kind != "linear", "precision": kind == "outcome", "groups": known is not None}
    inputs = Inputs(origin, tuple(role for role in wanted if wanted[role]))
    meta = pd.DataFrame(np.zeros((0, 3)), columns=_COLUMNS)
    return inputs.open(data, arrays).map(_Predictor(posterior, inputs, kind, level, known), meta)
