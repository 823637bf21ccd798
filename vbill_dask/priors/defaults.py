"""The default priors: independent normals, scaled so that a column's units change no conclusion."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..core.covariance import effect_parameters
from ..core.layout import Block, Coefficients, Variances
from ..core.moments import Moments
from ..core.units import Array
from ..families.links import Identity, Log
from ..likelihood import conditioning
from ..likelihood.base import Likelihood
from ..likelihood.regression import Regression
from ..likelihood.summary import Summary
from ..likelihood.user import UserModel
from .independent import LogPrior, Normal, Prior

# Each is wide enough to hold any value seen in practice within two sds, and no wider.
_COEFFICIENT_SD = 5.0  # of the change in a linear predictor, for a typical change in a column
_LOG_VARIANCE_MEAN, _LOG_VARIANCE_SD = -1.0, 2.5  # effects' sds from 0.05 to 7 in the linear predictor
_ATANH_SD = 1.5  # correlations up to 0.995
UNSCALED_SD = 100.0  # for a user's parameter, whose scale is unknown
_UNSCALED_LOG_VARIANCE_SD = 5.0  # likewise for the effects of a user's model


@dataclass(frozen=True)
class Priors:
    """The priors that the user chose. The others wait for a summary of the data."""

    given: dict[str, Prior]

    def density(self, likelihood: Likelihood, summary: Any) -> LogPrior:
        names = likelihood.layout.names
        if len(self.given) == len(names):
            return LogPrior({name: self.given[name] for name in names}, likelihood.basis, likelihood.layout)
        defaults = zip(names, *default_priors(likelihood, summary), strict=True)
        priors = {name: self.given.get(name) or Normal(mean, sd) for name, mean, sd in defaults}
        return LogPrior(priors, likelihood.basis, likelihood.layout)

    def start(self, likelihood: Likelihood, summary: Any) -> Array:
        """Return where a search for the mode begins, in working coordinates: at the defaults' means."""
        return sparse.linalg.spsolve_triangular(likelihood.basis, default_priors(likelihood, summary)[0], lower=False)


def default_priors(likelihood: Likelihood, summary: Any) -> tuple[Array, Array]:
    """Return the means and standard deviations, for the parameters as reported."""
    layout = likelihood.layout
    if isinstance(likelihood, UserModel):
        sds = np.where(layout.mask(Variances), _ATANH_SD, UNSCALED_SD)
        sds[layout.log_variances] = _UNSCALED_LOG_VARIANCE_SD
        return likelihood.first, sds
    assert isinstance(likelihood, Regression)
    means, sds = zip(*(_for_block(block, likelihood, summary) for block in layout.blocks), strict=True)
    return np.concatenate(means), np.concatenate(sds)


def _for_block(block: Block, regression: Regression, summary: Summary) -> tuple[Array, Array]:
    unit = _predictor_scale(regression, summary)
    if isinstance(block, Coefficients):
        return _for_coefficients(regression, summary, unit)
    if isinstance(block, Variances):
        return _for_variances(summary.effects, unit)
    center = np.log(unit)
    if summary.log_precision is not None:  # the parameter is that of a row whose precision is 1
        center -= regression.family.precision_power * summary.log_precision.mean[0]
    return np.array([center]), np.array([_COEFFICIENT_SD])


def _predictor_scale(regression: Regression, summary: Summary) -> float:
    """Return the size of an ordinary change in the linear predictor."""
    if regression.family.link is not Identity:
        return 1.0
    response = summary.response
    return float(response.scale[0] if response.constant[0] else response.sd[0])


def _for_coefficients(regression: Regression, summary: Summary, unit: float) -> tuple[Array, Array]:
    design, link, average = summary.design, regression.family.link, summary.response.mean[0]
    level = float(link.predictor(average)) if link is Identity or (link is Log and average > 0) else 0.0
    if summary.offset is not None:
        level -= summary.offset.mean[0]
    intercepts = np.flatnonzero(design.constant & (design.mean != 0))[:1]
    # With no intercept, the other columns must be free to carry that level.
    width = _COEFFICIENT_SD * (unit if len(intercepts) else np.hypot(unit, level))
    mean, sd = np.zeros(len(design.mean)), width / design.scale
    if summary.gram is not None:
        inflation = conditioning.inflation(regression.change, summary.gram, design)
        sd *= np.maximum(inflation / conditioning.INFLATION_LIMIT, 1)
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
