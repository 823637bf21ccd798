"""Predictions for each row alone. They use no random numbers, so a row's depend on that row alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from ...core.errors import DataWarning, InputError, listing, warn
from ...core.layout import ZERO
from ...core.units import Array, Units
from ...families.base import Family
from ...families.support import without_rounding_error
from ...families.zeros import OnePart
from ..fit import Record
from ..groups.choosing import conditioned
from ..origin import Origin
from ..posterior.forms import GaussianPosterior, fixed_points, tails
from ..rows.conditioning import Conditioning
from ..rows.inputs import Inputs
from ..rows.source import Source
from .draws import Draws, other_predictors
from .expectation import expected
from .gaussian import POINTS, GaussianRows

KINDS = ("response", "linear", "outcome", "zero", "conditional")
_COLUMNS = ["mean", "lower", "upper"]
_BLOCK_CELLS, _MIN_ROWS = 250_000, 64  # so that NumPy's temporaries stay in the cache, and its overhead small
_RANK, _EFFECT, _UNIFORMS, _COORDINATES = 0, 1, [2, 3], 4  # what each coordinate of the Sobol points is for


def predicted_family(origin: Origin, kind: str) -> Family:
    """Return the family whose `expectation` this kind of prediction is about."""
    if kind not in KINDS:
        raise InputError(f"`kind` is {kind!r}. Choose from {listing(KINDS)}.")
    return OnePart.of(origin.distribution(), kind) if kind in ("zero", "conditional") else origin.distribution()


def roles_for(family: Family, kind: str) -> tuple[str, ...]:
    """Return what this kind of prediction needs beside X."""
    precision = kind == "outcome" or (kind == "response" and family.precision_moves_mean)
    return ("offset", *["trials"] * (kind != "linear"), *["precision"] * precision)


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


def _ends(values: Array, level: float) -> Array:
    """Return each row's central interval by Hazen's rule, as (2, rows). A sort is faster than NumPy's selection."""
    values, count = np.sort(values, axis=1), values.shape[1]
    places = np.clip(np.array(tails(level)) * count - 0.5, 0, count - 1)
    below, above = values[:, np.floor(places).astype(int)], values[:, np.ceil(places).astype(int)]
    return np.where(below == above, below, below + (above - below) * (places % 1)).T  # an offset can be infinite


@dataclass(frozen=True)
class _DrawnRows:
    """Each row's own distribution, from the draws. The noise of known effects comes from Sobol points."""

    draws: Draws

    @cached_property
    def _noise(self) -> Array:
        return fixed_points(POINTS, _COORDINATES).T

    def _paired(self, eta: Array, *others: Array) -> list[Array]:
        """Return the predictor, and other values by draw, at the Sobol points.

        A point takes the draw of a given rank in its row. That balances the draws and the noise against each other,
        which a pairing by chance would not.
        """
        ranks = (special.ndtr(self._noise[_RANK]) * len(self.draws)).astype(int)
        if all(each.shape[1] == 1 for each in others):
            return [np.sort(eta, axis=1)[:, ranks], *others]
        order = np.argsort(eta, axis=1)[:, ranks]
        return [each if each.shape[1] == 1 else np.take_along_axis(each, order, 1) for each in (eta, *others)]

    def _linear(self, units: Units) -> tuple[Array, Array, Array]:
        """Return the predictor, the sd of the known effects' noise, and that of the unknown effects."""
        given = self.draws.conditioning.of(units)
        return self.draws.eta(given), np.sqrt(given.variance)[:, None], self.draws.spread(given)

    def cells(self, kind: str) -> int:
        """Return how many numbers an array holds for each row."""
        return max(POINTS, *self.draws.parameters.shape) * max(len(self.draws.family.levels), 1)

    def linear(self, units: Units, level: float) -> list[Array]:
        """Return the first predictor's mean and central interval. Unknown group effects count as 0."""
        given = self.draws.conditioning.of(units)
        eta, sd = self.draws.eta(given), np.sqrt(given.variance)[:, None]
        ends, noisy = np.empty((2, units.rows)), sd[:, 0] > 0
        ends[:, ~noisy] = _ends(eta[~noisy], level)
        ends[:, noisy] = _ends(self._paired(eta[noisy])[0] + sd[noisy] * self._noise[_EFFECT], level)
        return [given.mean, *ends]

    def response(self, units: Units, level: float) -> list[Array]:
        """Return the mean and central interval of one trial's expectation, or each level's mean probability."""
        family, (eta, sd, spread) = self.draws.family, self._linear(units)
        others, ends, noisy = [] if family.plain else self.draws.others(units), np.empty((2, units.rows)), sd[:, 0] > 0
        means = expected(family, eta, np.sqrt(sd**2 + spread**2), others)
        if family.leveled:
            return list(means.mean(axis=-1))
        ends[:, ~noisy] = _ends(means[~noisy], level)
        if noisy.any():  # known effects' uncertainty belongs in the interval, and is not averaged over
            others = [each[noisy] if len(each) > 1 else each for each in others]
            eta, spread, *others = self._paired(eta[noisy], spread[noisy], *others)
            ends[:, noisy] = _ends(expected(family, eta + sd[noisy] * self._noise[_EFFECT], spread, others), level)
        return [means.mean(axis=1), *ends]

    def simulate(self, units: Units) -> tuple[Array, list[Array], Array]:
        """Return one trial's expectation, and `POINTS` points of each predictor and of the family's two uniforms."""
        (eta, sd, spread), others = self._linear(units), self.draws.others(units)
        sd = np.sqrt(sd**2 + spread**2)
        means = expected(self.draws.family, eta, sd, others).mean(axis=1)
        others = self.draws.others(units, "all") if len(others) > len(self.draws.family.others) else others
        eta, sd, *others = self._paired(eta, sd, *others)
        etas = [each.T for each in (eta + sd * self._noise[_EFFECT], *others)]
        return means, etas, special.ndtr(self._noise[_UNIFORMS, :, None])


@dataclass(frozen=True)
class _Predictor:
    rows: _DrawnRows | GaussianRows
    conditioning: Conditioning
    family: Family
    inputs: Inputs
    kind: str
    level: float

    @property
    def columns(self) -> list[Any]:
        by_level = self.family.leveled and not (self.kind == "linear" and self.family.ordered)
        return list(self.family.levels) if by_level else _COLUMNS

    def __call__(self, chunk: dict[str, Any], index: pd.Index) -> pd.DataFrame:
        units, kept = self.conditioning.rows(self.inputs, chunk, len(index))
        result = np.full((len(index), len(self.columns)), np.nan)
        expects = self.kind not in ("linear", "zero") and len(kept)
        if expects and isinstance(self.rows, _DrawnRows) and (message := self.rows.draws.unbounded_mean(units)):
            warn(message, DataWarning)
        with np.errstate(all="ignore"):
            for span, block in units.blocks(max(_BLOCK_CELLS // self.rows.cells(self.kind), _MIN_ROWS)):
                result[kept[span]] = np.transpose(self._predict(block))
        exposed = self.inputs.origin.link != "identity" and not self.family.leveled
        if "offset" in units.columns and self.kind not in ("linear", "zero") and exposed:
            result[kept[np.isneginf(units["offset"])]] = 0  # no exposure, and so no events
        return pd.DataFrame(result, index, self.columns)

    def _predict(self, units: Units) -> list[Array]:
        if self.kind == "linear" and self.family.leveled and not self.family.ordered:
            conditioning, joint = self.conditioning, self.conditioning.joint
            others = [
                each[0]
                for each in other_predictors(self.family, joint.posterior.layout, units, joint.posterior.mean[None])
            ]
            for k, given in conditioning.further(units).items():
                others[k] = others[k] + given.mean
            return [np.zeros(units.rows), conditioning.of(units).mean, *others]
        if self.kind == "linear":
            return self.rows.linear(without_cut(units) if self.family.ordered else units, self.level)
        if self.family.leveled:
            return self.rows.response(units, self.level)
        trials = whole_trials(units)
        count = 1.0 if trials is None else trials
        if self.kind != "outcome":
            return [count * each for each in self.rows.response(units, self.level)]
        mean, (eta, *others), uniforms = self.rows.simulate(units)
        outcomes = self.family.draw(uniforms, eta, trials, others)
        method: Any = "inverted_cdf" if self.family.discrete else "hazen"
        return [count * mean, *np.quantile(outcomes, tails(self.level), axis=0, method=method)]


def predict(fit: Record, source: Source, kind: str, level: float, effects: Any) -> Any:
    origin, family, posterior = fit._origin, predicted_family(fit._origin, kind), fit._posterior
    tails(level)
    structure, among = origin.multilevel, None
    if effects is None:  # series and maps count, as smooths do
        among = [name for name in structure.factor_names if structure.kind(name) not in ("", "gr")]
    bearing = {term.variances.group for term in structure.terms if kind != "zero" or term.predictor == ZERO}
    if among is not None and (present := [name for name in source.factors(fit) if name in bearing - set(among)]):
        warn(
            f"The ids of {listing(present)} are ignored, and their effects are averaged over. Pass group_effects=True "
            "to use them, or group_effects=False to keep these numbers.",
            DataWarning,
        )
    conditioning = conditioned(fit, source, effects, kind != "linear", among=among)
    rows: _DrawnRows | GaussianRows
    if isinstance(posterior, GaussianPosterior) and (family.plain or kind == "linear"):
        rows = GaussianRows(family, conditioning, posterior)
    else:
        rows = _DrawnRows(Draws.representative(family, conditioning, together=False))
    inputs = Inputs.of(fit, roles_for(family, kind), conditioning.known)
    predictor = _Predictor(rows, conditioning, family, inputs, kind, level)
    meta = pd.DataFrame(np.zeros((0, len(predictor.columns))), columns=predictor.columns)
    return inputs.open(source.data, source.arrays).map(predictor, meta)
