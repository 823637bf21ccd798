"""Intraclass correlations: each factor's share of the variance that the fixed terms leave, on the link's scale.

A factor with the covariance Σ gives a row the variance z'Σz, which is averaged over the fitted rows (Johnson, 2014).
"""

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.layout import MEAN, Coefficients
from ...core.units import Array
from ...families.base import Family
from ...families.binary import Bernoulli
from ...families.censored import Censored
from ...families.hazards import Cox
from ...families.links import CLogLog, Log, Logit, Probit
from ...families.proportions import Beta, BetaBinomial
from ...families.tails import Located
from ..origin import Origin
from .forms import TABLE, describe
from .joint import Joint

_THRESHOLD_NOISE = {Logit: np.pi**2 / 3, Probit: 1.0, CLogLog: np.pi**2 / 6}  # the variances of their distributions
_STEP = 1e-6  # of the predictor, relative to its size, for the link's slope


def _residual_variance(family: Family, eta: Array, others: list[Array]) -> Array | float:
    """Return the variance of the family's latent noise, or else the stand-in of Nakagawa, Johnson and Schielzeth."""
    family = family.whole if isinstance(family, Censored) else family
    if isinstance(family, BetaBinomial):  # a row's chance has noise of its own
        return _THRESHOLD_NOISE[family.link] + _residual_variance(Beta(family.link), eta, others)
    if isinstance(family, Bernoulli) or family.ordered:
        return _THRESHOLD_NOISE[family.link]
    if isinstance(family, Cox):  # whose log cumulative hazard at the event has an extreme value distribution
        return _THRESHOLD_NOISE[CLogLog]
    if isinstance(family, Located) and (family.quadratic or family.timed):
        return _THRESHOLD_NOISE[family.errors] * (np.exp(2 * others[0]) if others else 1.0)
    if (part := getattr(family, "part", None)) is not None:  # the effects are in the second part alone
        family, others = part, others[len(others) - len(part.others) :]
    mean, variance = family.link.mean(eta), family.variance(eta, others)
    if family.link is Log:
        return np.log1p(variance / mean**2)
    step = _STEP * (1 + np.abs(eta))
    return variance * (step / (family.link.mean(eta + step) - mean)) ** 2


def icc_table(joint: Joint, origin: Origin, level: float) -> pd.DataFrame:
    family, structure, draws = origin.distribution(), joint.structure, joint.posterior.spread_points
    origin.chosen_factor(None)  # which refuses a model that has none
    sums, names = origin.fingerprint, [term.variances.group for term in structure.terms if term.predictor == MEAN]
    names = [name for name in structure.factor_names if name in names and name not in structure.absorbed]
    if not names or (family.leveled and not family.ordered):
        raise InputError(
            "`icc` is for a model with one main predictor that has group terms. Read the sds in `summary`."
        )
    means = {name: np.array(each) / sums["weight"] for name, each in sums.get("further", {}).items()}
    if "further" not in sums and (
        origin.designs or any(structure.effect_names(name) != ["Intercept"] for name in structure.factors)
    ):
        raise InputError("This fit was saved without the means of its columns, which `icc` needs. Fit it again.")
    variances = []
    for name in names:
        covariances, first, total = joint.priors(name, draws), 0, 0.0
        for k in (k for k in structure.term_positions(name) if structure.terms[k].predictor == MEAN):
            own = slice(first, first := first + structure.terms[k].size)
            total = total + np.sum(covariances[:, own, own] * means.get(f"gram:{k}", 1.0), axis=(1, 2))
        variances.append(total)

    # The residual variance is that of the average row.
    means["X"], etas = np.array([sums["columns"][name][0] for name in origin.terms]), []
    for block, span in joint.posterior.layout.predictors:
        row = means[block.design] if isinstance(block, Coefficients) else np.ones(1)
        etas.append(draws[:, span] @ row + means.get(block.offset, 0.0))
    if "log_precision" in means and family.dispersion not in origin.designs:
        etas[1] = etas[1] + family.precision_power * means["log_precision"]
    between = np.sum(variances, axis=0)
    within = _residual_variance(family, etas[0] + between / 2 * (family.link is Log), etas[1:])
    return pd.DataFrame(describe(np.array(variances) / (between + within), level), names, TABLE)
