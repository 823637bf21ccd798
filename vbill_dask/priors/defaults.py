"""The default priors: independent normals, scaled so that a column's units change no conclusion."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..core.anchoring import Anchoring
from ..core.covariance import effect_parameters
from ..core.layout import MEAN, Block, Coefficients, Free, Intercept, Layout, Variances
from ..core.moments import Moments
from ..core.relations import KnownPrecision, Series
from ..core.structure import Varying
from ..core.units import Array, Matrix
from ..families.base import WIDE
from ..likelihood import conditioning
from ..likelihood.base import Likelihood
from ..likelihood.regression import Regression
from ..likelihood.summary import Summary
from ..likelihood.user import UserModel
from . import wide
from .anchored import AnchoredLogPrior
from .hierarchical import HierarchicalPrior
from .independent import LogPrior, Normal, Prior
from .terms import term_prior

# Each is wide enough to hold any value seen in practice within two sds, and no wider.
_LOG_VARIANCE_MEAN, _LOG_VARIANCE_SD = -1.0, 2.5  # effects' sds from 0.05 to 7 in the linear predictor
_ATANH_SD = 1.5  # correlations up to 0.995, and shares from 0.05 to 0.95
UNSCALED_SD = 100.0  # for a user's parameter, whose scale is unknown
_UNSCALED_LOG_VARIANCE_SD = 5.0  # likewise for the effects of a user's model


AnyPrior = LogPrior | HierarchicalPrior


@dataclass(frozen=True)
class Priors:
    """The priors that the user chose. The others wait for a summary of the data."""

    given: dict[str, Prior]

    def density(self, likelihood: Likelihood, summary: Any) -> AnyPrior:
        """Return the prior of the likelihood's own parameters, in its working coordinates.

        The summary may be None if every prior is given.
        """
        layout, priors = likelihood.reported, self.given
        means = np.zeros(len(layout))
        if summary is not None or len(priors) < len(layout):
            means, sds = default_priors(likelihood, summary)
            defaults = zip(layout.names, means, sds, strict=True)
            priors = {name: Normal(mean, sd) for name, mean, sd in defaults} | priors

        priors = {name: priors[name] for name in layout.names}
        basis, anchoring = sparse.csr_array(likelihood.basis), None
        if isinstance(likelihood, Regression) and likelihood.family.anchor > 1:
            anchoring = Anchoring.of(likelihood.layout.names, len(likelihood.terms) - 1, likelihood.family.anchor)
        if not (isinstance(likelihood, Regression) and (likelihood.structure.columns or likelihood.wide)):
            return AnchoredLogPrior(priors, basis, layout, anchoring) if anchoring else LogPrior(priors, basis, layout)
        columns, positions = likelihood.structure.columns, likelihood.effect_positions
        hyperlayout = Layout(tuple(each.term.variances for each in columns))
        if not columns and layout.mask(Coefficients).all():  # θ cannot be empty, so it gets one that bears on nothing
            hyperlayout = Layout((Free(("",)),))
        starts = dict(zip(layout.names, means, strict=True))
        return HierarchicalPrior(
            priors=priors,
            reported=layout,
            layout=likelihood.layout,
            names={position: name for name, position in likelihood.plain.items()},
            basis=basis,
            terms=[
                term_prior(likelihood.structure, each.term, positions[each.whole], span)
                for each, span in zip(columns, hyperlayout.spans, strict=False)
            ],
            hyperlayout=hyperlayout,
            psi=np.array([starts.get(name, 0.0) for name in hyperlayout.names]),
            anchoring=anchoring,
        )

    def start(self, likelihood: Likelihood, summary: Any) -> Array:
        """Return where a search for the mode begins, in working coordinates: at the defaults' means."""
        means = in_own_order(likelihood, default_priors(likelihood, summary)[0], 0.0)
        return sparse.linalg.spsolve_triangular(likelihood.basis, means, lower=False)


def in_own_order(likelihood: Likelihood, reported: Array, effects: float) -> Array:
    """Return a value for each of the likelihood's own parameters, from one for each reported one."""
    if not isinstance(likelihood, Regression):
        return reported
    by_name, values = (
        dict(zip(likelihood.reported.names, reported, strict=True)),
        np.full(len(likelihood.layout), effects),
    )
    values[list(likelihood.plain.values())] = [by_name[name] for name in likelihood.plain]
    return values


def default_priors(likelihood: Likelihood, summary: Any) -> tuple[Array, Array]:
    """Return the means and standard deviations, for the parameters as reported."""
    layout = likelihood.reported
    if isinstance(likelihood, UserModel):
        sds = np.where(layout.mask(Variances), _ATANH_SD, UNSCALED_SD)
        sds[layout.log_variances] = _UNSCALED_LOG_VARIANCE_SD
        return likelihood.first, sds
    assert isinstance(likelihood, Regression)
    means, sds = zip(*(_for_block(block, likelihood, summary) for block in layout.blocks), strict=True)
    return np.concatenate(means), np.concatenate(sds)


def _for_block(block: Block, regression: Regression, summary: Summary) -> tuple[Array, Array]:
    if not block.size:
        return np.zeros(0), np.zeros(0)
    family, response = regression.family, summary.response
    moments = float(response.mean[0]), float(response.scale[0] if response.constant[0] else response.sd[0])
    level, unit = family.ordinary(*moments)
    if isinstance(block, Variances):
        term = next(each for each in regression.structure.terms if each.variances == block)
        return _for_term(term, regression, summary, unit if term.predictor == MEAN else 1.0)
    assert isinstance(block, Coefficients | Intercept)
    if isinstance(block, Coefficients) and block.design == "X":
        level -= 0.0 if summary.offset is None else summary.offset.mean[0]
        return _for_coefficients(summary.design, level, unit, summary.gram, regression.change)
    center, sd = family.default(block.predictor, *moments)
    if summary.log_precision is not None:  # the parameter is that of a row whose precision is 1
        center -= family.precision_power * summary.log_precision.mean[0]
    if isinstance(block, Intercept):
        return np.array([center]), np.array([sd])
    name, others = block.predictor, summary.others
    return _for_coefficients(
        others.moments[name], center, sd / WIDE, others.grams[name], regression.other_changes.get(name)
    )


def _for_term(term: Varying, regression: Regression, summary: Summary, unit: float) -> tuple[Array, Array]:
    means, sds = _for_variances(effect_moments(regression, summary, term.variances), unit)
    if term.basis:
        return means.repeat(term.variances.size), sds.repeat(term.variances.size)
    relation = regression.structure.factors[term.variances.group].relation
    if isinstance(relation, KnownPrecision):
        means[: term.size] -= np.log(relation.variance)
    # A correlation or a share follows the variance. Times that are d steps apart need an atanh larger by log(d) / 2.
    further = term.variances.size - len(means)
    center = np.log(np.median(relation.links[2])) / 2 if isinstance(relation, Series) else 0.0
    return np.r_[means, [center] * further], np.r_[sds, [_ATANH_SD] * further]


def effect_moments(regression: Regression, summary: Summary, block: Variances) -> Moments | None:
    """Return the moments of a group term's columns. None stands for a lone intercept, or a smooth."""
    for each in regression.structure.columns:
        if each.term.variances == block:
            return None if each.term.basis else summary.penalised[each.span].pooled(each.term.size)
    blocks = [term.variances for term in regression.structure.latent]
    first = sum(len(each.effects) for each in blocks[: blocks.index(block)])
    return summary.effects and summary.effects[first : first + len(block.effects)]


def _for_coefficients(
    design: Moments, level: float, unit: float, gram: Matrix | None = None, change: Matrix | None = None
) -> tuple[Array, Array]:
    """Return the default prior's means and sds for one predictor's coefficients.

    `level` is an ordinary value of the linear predictor, and `unit` an ordinary change in it.
    """
    intercepts = np.flatnonzero(design.constant & (design.mean != 0))[:1]
    # With no intercept, the other columns must be free to carry that level.
    width = WIDE * (unit if len(intercepts) else np.hypot(unit, level))
    mean, sd = np.zeros(len(design.mean)), width / design.scale
    if gram is not None:
        inflation = (wide if sparse.issparse(gram) else conditioning).inflation(change, gram, design)
        # A change of `width` in what is the column's own needs a coefficient that is larger by the whole inflation.
        # The square rises to that from 1 at the limit, without a jump.
        sd *= np.clip((inflation / conditioning.INFLATION_LIMIT) ** 2, 1, inflation)
    for j in intercepts:  # the intercept is the level at zero, which may be far from the data
        mean[j] = level / design.mean[j]
        sd[j] = np.linalg.norm(sd * design.mean) / abs(design.mean[j])
    return mean, sd


def _for_variances(columns: Moments | None, unit: float) -> tuple[Array, Array]:
    """The prior centres on effects that are independent at the columns' means, and widens if those are far from 0."""
    scales, distances = (np.ones(1), np.zeros(1)) if columns is None else (columns.scale, columns.distances)
    root = np.eye(len(scales))
    root[0, 1:] = -distances[1:]
    center = effect_parameters(root)
    center[: len(scales)] += 2 * np.log(unit / scales) + _LOG_VARIANCE_MEAN
    widths = np.where(np.arange(len(center)) < len(scales), _LOG_VARIANCE_SD, _ATANH_SD)
    return center, np.hypot(widths, np.log1p(distances @ distances) / 2)
