"""The log predictive density of rows that were not fitted: log E[exp(ℓ)] over the posterior, for each row alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...core.errors import InputError
from ...core.options import Options
from ...core.structure import Structure
from ...core.units import Array, Units
from ...data.sources.table import Chunk
from ...engine.session import Session
from ...families.support import checked
from ...likelihood.building import regression
from ...likelihood.regression import Regression
from ..fit import Record
from ..groups.choosing import conditioned
from ..prediction.draws import Draws
from ..rows.inputs import Inputs
from ..rows.likelihood import RowModel
from ..rows.source import Source, applied, chunk_rows
from .leaving_out import INFLUENTIAL_ROW, Validator, repeats_of

_NODES = 11  # of adaptive quadrature over a row's predictor
_BLOCK_ROWS, _DRAWN_ROWS = 32_768, 128


def log_densities(draws: Draws, block: Units) -> Array:
    """Return each row's log density at each draw of the parameters and of its effects, as (draws, rows)."""
    family = draws.family
    eta = draws.noisy(block, draws.conditioning.of(block), "all")[0].T
    others = [each.T for each in draws.others(block, "all")]
    y, trials = block["y"].astype(np.float64), block.beside_y
    values = family.kernel(y, trials, eta, others).value + family.normalizer(y, trials, others).value
    return np.where(np.isneginf(eta), 0.0, values)


@dataclass(frozen=True, eq=False)
class _Scorer:
    validator: Validator
    inputs: Inputs

    @cached_property
    def _one_effect(self) -> Regression:
        """The likelihood of rows that each have one standard normal effect, and no columns."""
        origin, family = self.inputs.origin, self.inputs.origin.distribution()
        options = Options(integration_points=None if family.quadratic else _NODES)
        return regression(
            family, [], origin.response, Structure.panels("row", ["sd"]), options, 0, self.validator.model.designs
        )

    @cached_property
    def _priors(self) -> dict[str, Array]:
        joint = self.validator.model.conditioning.joint
        return {name: joint.prior(name) for name in joint.structure.factor_names}

    @cached_property
    def _draws(self) -> Draws:
        return Draws.representative(self.inputs.origin.distribution(), self.validator.model.conditioning)

    def _densities(self, rows: Units) -> Array:
        """Return each row's log predictive density.

        Where a row's effects have noise or are unknown, its predictor is taken as Gaussian, and integrated out.
        """
        model, joint = self.validator.model, self.validator.model.conditioning.joint
        given, densities = model.conditioning.of(rows), np.empty(rows.rows)
        noise = given.variance + given.spread(self._priors)
        units = Units({name: a for name, a in model.units(rows, given).columns.items() if name != "weights"})
        vague = np.zeros(rows.rows, bool)  # where a further predictor has noise too, so that all are drawn
        for each in model.conditioning.further(rows).values():
            vague |= each.variance + each.spread(self._priors) > 0
        for span, block in rows.take(some := np.flatnonzero(vague)).blocks(_DRAWN_ROWS):
            densities[some[span]] = special.logsumexp(log_densities(self._draws, block), axis=0, b=1 / len(self._draws))
        if len(noisy := np.flatnonzero((noise > 0) & ~vague)):
            sd = np.sqrt(noise[noisy] + np.sum((given.X[noisy] @ joint.root[: given.X.shape[1]]) ** 2, axis=1))
            own = {"X": np.zeros((len(noisy), 0)), "offset": given.mean[noisy], "Z": sd[:, None], "group": noisy}
            point = np.append(joint.mean[np.concatenate([[], *model.further_positions]).astype(int)], 0.0)
            panels = Units(units.take(noisy).columns | own, np.arange(len(noisy) + 1))
            densities[noisy] = self._one_effect.unit_values(panels, point[None])[0]
        if len(plain := np.flatnonzero((noise == 0) & ~vague)):
            units = units.take(plain) if len(plain) < rows.rows else units
            values, squares, traces = self.validator.expanded(units)
            densities[plain] = values + (squares - traces) / 2
            if len(strong := np.flatnonzero(squares + np.abs(traces) > INFLUENTIAL_ROW)):
                values = self.validator.at_draws(units.take(strong), self.validator.draws)
                densities[plain[strong]] = special.logsumexp(values, axis=0) - np.log(len(values))
        return densities

    def __call__(self, chunk: Chunk) -> Array:
        """Return the weighted sums of 1, the log densities and their squares."""
        model, sums = self.validator.model, np.zeros(3)
        rows = model.conditioning.rows(self.inputs, chunk, chunk_rows(chunk))[0]
        for _, block in checked(rows, model.likelihood.family, model.origin.response).blocks(_BLOCK_ROWS):
            weights = repeats_of(block)
            densities = np.where(weights > 0, self._densities(block), 0)
            sums += weights.sum(), weights @ densities, weights @ densities**2
        return sums


def _added(*parts: Array) -> Array:
    return np.sum(parts, axis=0)


def score(fit: Record, source: Source, effects: Any) -> pd.Series:
    conditioning = conditioned(fit, replace(source, held_out=True), effects, skewed=False)
    inputs = replace(Inputs.fitted(fit), factors=tuple(conditioning.known))

    def work(session: Session) -> Array:
        (job,) = session.share([_Scorer(Validator(RowModel(inputs.origin, conditioning)), inputs)])
        return session.read(
            "score", session.merge("score", source.open(session, [inputs], {}).chunks().map(applied, job), _added)
        )

    count, total, squares = source.run(work)
    if not count:
        raise InputError(
            "No row can be scored: each lacks a value, has no weight, or is left out by the fit's `where`."
        )
    se = np.sqrt(max(squares - total**2 / count, 0) * count / max(count - 1, 1))
    return pd.Series({"elpd": total, "se": se, "rows": count})
