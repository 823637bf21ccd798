"""An offset that is an exposure itself, where a model of the mean's log needs the exposure's log.

For a positive offset o, the mean is fitted as exp(x'β + log o + λ (o − log o)) by Poisson quasi-likelihood, which
suits any family. The power λ is 1 if the offset is right as it stands, and 0 if it lacks its log.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.errors import DataWarning, InputError, warn
from ..core.expansion import Expansion, covariance_root
from ..core.matrices import dense, gram
from ..core.newton import maximize
from ..core.units import Array, Units
from ..engine.blocks import Blocks
from ..engine.session import Session
from ..families.links import Log, capped_exp
from ..likelihood.base import Likelihood
from ..likelihood.regression import Regression

_MAX_ROWS, _MAX_COLUMNS = 5000, 200  # that are fitted, which takes under a second
_WIDEST = 50.0  # range of an offset: no two exposures differ by a factor of e⁵⁰, and a fit seldom survives it
_CONFIDENCE = 0.999  # that λ is nearer to 0 than to 1, before anything is said
_RIDGE = 1e-2  # a faint prior precision for the coefficients of standardised columns, some of which may be aliased
_WITHIN = 0.01  # sds, to which the mode is found


class _Power(NamedTuple):
    """An estimate of λ, from offsets with this range."""

    estimate: float
    error: float
    df: int  # degrees of freedom of that standard error
    low: float
    high: float


def _fit_power(X: Array, y: Array, offset: Array) -> _Power | None:
    """Fit the offset's power as a coefficient.

    The standard error is the largest of three. In one, rows with equal offsets are a cluster, as a group's are.
    """
    X = X[:, np.ptp(X, axis=0) > 0]
    X, excess = np.column_stack([np.ones(len(y)), (X - X.mean(axis=0)) / X.std(axis=0)]), offset - np.log(offset)
    own = excess - X @ np.linalg.lstsq(X, excess)[0]
    if np.allclose(excess - own, excess, rtol=1e-9):  # the columns reproduce it, so the data say nothing of λ
        return None
    columns, width = np.column_stack([X, own / own.std()]), X.shape[1] + 1
    y, exposure = y / y.mean(), offset / offset.mean()

    def objective(point: Array) -> Expansion:
        eta = columns @ point
        mean = exposure * capped_exp(eta)
        value, gradient = y @ eta - mean.sum() - _RIDGE * point @ point / 2, (y - mean) @ columns - _RIDGE * point
        return Expansion(point, value, gradient, -gram(columns, mean) - _RIDGE * np.eye(width))

    mode = maximize(objective, np.zeros(width), np.full(width, np.inf), _WITHIN)
    if not mode.found:
        return None
    root, mean = covariance_root(-mode.expansion.hessian), exposure * capped_exp(columns @ mode.point)
    influence, (distinct, clusters) = (y - mean) * (columns @ (root @ root[-1])), np.unique(offset, return_inverse=True)
    pearson = root[-1] @ root[-1] * np.mean((y - mean) ** 2 / mean)
    error = np.sqrt(max(pearson, np.sum(influence**2), np.sum(np.bincount(clusters, influence) ** 2)))
    df = min(len(distinct) - 2, np.count_nonzero(y) - width)
    return _Power(mode.point[-1] / own.std(), error / own.std(), df, distinct[0], distinct[-1])


def _power_in(units: Units, regression: Regression) -> _Power | None:
    """Estimate the power of the offset in a chunk's mean.

    Return None if the offset cannot be an exposure, or if the chunk says nothing of it.
    """
    if not units.rows or units["offset"].min() < 0:
        return None
    units = regression.checked(units)
    rows = np.flatnonzero(units["offset"] * units.columns.get("weights", 1) > 0)
    rows = rows[:: len(rows) // _MAX_ROWS + 1]
    y, offset = (units[name][rows].astype(np.float64) for name in ("y", "offset"))
    X = dense(units["X"][rows][:, : min(len(regression.terms), _MAX_COLUMNS)]).astype(np.float64)
    return _fit_power(X, y, offset) if y.sum() > 0 else None


def check_offset(session: Session, chunks: Blocks, likelihood: Likelihood, offsets: list[str]) -> None:
    """Warn if the first chunk shows that the offset lacks its log, or raise an InputError if its range is also vast.

    `offsets` has the text of each of the mean's offsets. Nothing is read if they all take a log.
    """
    suspects = [text for text in offsets if "log(" not in text]
    if not suspects or not isinstance(likelihood, Regression):
        return
    if likelihood.family.link is not Log and not likelihood.family.timed:
        return
    (power,) = session.compute("pilot", chunks.select([0]).map(_power_in, likelihood))
    if power is None:
        return
    message = (
        f"`{' + '.join(suspects)}` seems to lack its log. An offset is added to the log of the mean, and this one has "
        f"values from {power.low:.3g} to {power.high:.3g}, whose log fits the data far better. For an exposure such as "
        "days, give np.log(days) as the offset."
    )
    distance = (0.5 - power.estimate) / power.error
    if power.high - power.low > _WIDEST and special.ndtr(distance) > _CONFIDENCE:
        raise InputError(message)
    if power.df > 0 and special.stdtr(power.df, distance) > _CONFIDENCE:
        warn(message, DataWarning)
