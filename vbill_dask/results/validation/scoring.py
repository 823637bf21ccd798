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
from ..rows.inputs import FITTED_ROLES, Inputs
from ..rows.likelihood import RowModel
from ..rows.source import Source, applied, chunk_rows
from .leaving_out import INFLUENTIAL_ROW, Validator, repeats_of

_NODES = 11  # of adaptive quadrature over a row's predictor
_BLOCK_ROWS = 32_768


@dataclass(frozen=True, eq=False)
class _Scorer:
    validator: Validator
    inputs: Inputs

    @cached_property
    def _one_effect(self) -> Regression:
        """The likelihood of rows that each have one standard normal effect, and no columns."""
        origin, family = self.inputs.origin, self.inputs.origin.distribution()
        options = Options(integration_points=None if family.quadratic else _NODES)
        return regression(family, [], origin.response, Structure.panels("row", ["sd"]), options, 0, origin.designs)

    @cached_property
    def _priors(self) -> dict[str, Array]:
        joint = self.validator.model.conditioning.joint
        return {name: joint.prior(name) for name in joint.structure.factor_names}

    def _densities(self, rows: Units) -> Array:
        """Where a row's effects have noise or are unknown, its predictor is taken as Gaussian, and integrated out."""
        model, joint = self.validator.model, self.validator.model.conditioning.joint
        given, densities = model.conditioning.of(rows), np.empty(rows.rows)
        noise = given.variance + sum(
            np.einsum("ni,ij,nj->n", Z, self._priors[name], Z) for name, Z in given.unknown.items()
        )
        units = Units({name: a for name, a in model.units(rows, given).columns.items() if name != "weights"})
        if len(noisy := np.flatnonzero(noise)):
            sd = np.sqrt(noise[noisy] + np.sum((given.X[noisy] @ joint.root[: given.X.shape[1]]) ** 2, axis=1))
            own = {"X": np.zeros((len(noisy), 0)), "offset": given.mean[noisy], "Z": sd[:, None], "group": noisy}
            point = np.append(joint.posterior.mean[joint.fixed : joint.posterior.layout.variances.start], 0.0)
            panels = Units(units.take(noisy).columns | own, np.arange(len(noisy) + 1))
            densities[noisy] = self._one_effect.unit_values(panels, point[None])[0]
        if len(plain := np.flatnonzero(noise == 0)):
            units = units.take(plain) if len(noisy) else units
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
    origin = Inputs.fitted(fit._origin).origin
    conditioning = conditioned(fit, replace(source, held_out=True), effects, skewed=False)
    inputs = Inputs(origin, FITTED_ROLES, tuple(conditioning.known))

    def work(session: Session) -> Array:
        (job,) = session.share([_Scorer(Validator(RowModel(origin, conditioning)), inputs)])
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
