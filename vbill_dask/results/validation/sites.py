"""What each fitted row has told its own predictor η, as a Gaussian *site*: exp(gδ − wδ² / 2) for δ = η − E[η].

The posterior of η without the site is the *cavity*, which predicts the row from all the others. The site is right when
the cavity times the row's true likelihood has the posterior's mean and variance, as in expectation propagation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.matrices import dense
from ...core.units import TINY, Array, Units
from ...likelihood.crossed.sites import Tilted, line, tilt
from ...likelihood.predictors import designs, linear_predictors
from ..rows.conditioning import Given
from ..rows.likelihood import RowModel

_NODES, _EXACT_NODES, _ROUNDS = 9, 3, 5  # of quadrature over a predictor, for most families and for quadratic ones
_MIN_LEFT = 0.05  # of the precision of c along a row, which the row cannot be taken to have given
_ATYPICAL = 10.0  # times a typical level's prior variance, which bounds any level's where they are related
_MIN_COMPILED = 2000  # rows of a block, which repay the loading of compiled code


class RowSites(NamedTuple):
    """The sites of some rows. A row with a frequency weight has the site of one of its repeats."""

    slope: Array  # g
    weight: Array  # w
    log_mean: Array  # of likelihood / site, over the posterior
    variance: Array  # of η
    scores: list[Array]  # of the log-likelihood, in each further predictor's parameters: (rows, parameters)
    repeats: Array

    @property
    def left(self) -> Array:
        """The cavity's share of the posterior precision."""
        return 1 - self.weight * self.variance

    @property
    def log_cavity(self) -> Array:
        """The log of the row's density, as the cavity predicts it."""
        return self.log_mean - (self.slope**2 * self.variance / self.left - np.log(self.left)) / 2


def row_sites(model: RowModel, rows: Units, given: Given, priors: dict[str, Array]) -> RowSites:
    """Return the sites of some `Conditioning.placed` rows. `priors` has each factor's `Joint.prior`."""
    likelihood, joint = replace(model.likelihood, large=rows.rows >= _MIN_COMPILED), model.conditioning.joint
    family, block = likelihood.family, likelihood.ready(model.units(Units(rows.columns), given))
    repeats = block.columns.get("weights", np.ones(rows.rows))
    block = Units({name: a for name, a in block.columns.items() if name != "weights"})
    eta, *others = (each[0] for each in linear_predictors(likelihood.layout, block, joint.mean[model.positions][None]))
    shared = np.sum((given.X @ joint.root[: given.X.shape[1]]) ** 2, axis=1)
    marginals = np.array(
        [np.zeros(rows.rows), *(part.variance for part in given.parts.values() if part.variance.any())]
    )
    widest = shared / _MIN_LEFT + sum(
        np.einsum("ni,ij,nj->n", own.Z, priors[name], own.Z) * (_ATYPICAL if joint.structure.kind(name) else 1)
        for name, own in given.parts.items()
    )
    widest = widest + (np.inf if joint.structure.absorbed else 0.0)
    at_mean, cavities = family.kernel(block["y"], block.beside_y, eta, others), marginals
    slope, weight = at_mean.slope, np.maximum(at_mean.curvature, 0) + np.zeros(rows.rows)
    for _ in range(_ROUNDS):
        # A row ties the noises of its levels together, so their sum varies less than they would apart.
        whole, total = repeats * np.maximum(weight, 0), cavities.sum(axis=0)
        shares = whole / (1 + whole * (total - cavities))
        cavities = marginals / np.maximum(1 - shares * marginals, _MIN_LEFT**2)
        total = cavities.sum(axis=0)
        variance = shared + (total / (1 + whole * total) if len(marginals) > 2 else marginals.sum(axis=0))
        used = slope, np.minimum(weight, np.maximum(1 / (variance + TINY) - 1 / (widest + TINY), 0))
        tilted = tilt(
            likelihood, block, others, eta, np.sqrt(variance), *used, _EXACT_NODES if family.quadratic else _NODES
        )
        slope, weight = (slope, weight) if family.quadratic else line(tilted, np.sqrt(variance))
    rest, scores = family.normalizer(block["y"], block.beside_y, others), []
    if isinstance(tilted, Tilted):
        slopes = [tilted.mean(each)[:, None] for each in (tilted.density + rest).slopes[1:]]
        scores = [
            own if X is None else dense(X) * own
            for own, X in zip(slopes, designs(likelihood.layout, block)[1:], strict=True)
        ]
    return RowSites(*used, tilted.log_mean + rest.value, variance, scores, repeats)
