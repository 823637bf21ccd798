"""Independent priors on the parameters as reported."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..core.errors import InputError, suggestion
from ..core.expansion import Estimate
from ..core.units import Array, Matrix


def _check_fields(prior: "Normal | StudentT") -> None:
    for name, value in vars(prior).items():
        if not (isinstance(value, numbers.Real) and math.isfinite(value) and (name == "mean" or float(value) > 0)):
            kind = "finite" if name == "mean" else "positive, finite"
            raise InputError(f"{type(prior).__name__}'s {name} is {value!r}. Give a {kind} number.")
        object.__setattr__(prior, name, float(value))


@dataclass(frozen=True)
class Normal:
    """A normal prior.

    Examples
    --------
    >>> import vbill_dask as vb
    >>> vb.Normal(0, 2.5)
    Normal(mean=0.0, sd=2.5)
    """

    mean: float = 0.0
    sd: float = 1.0

    def __post_init__(self) -> None:
        _check_fields(self)


@dataclass(frozen=True)
class StudentT:
    """A Student-t prior: `mean` plus `sd` times a t variable. `sd` is thus a scale, defined for any `df`.

    Examples
    --------
    >>> import vbill_dask as vb
    >>> vb.StudentT(3, 0, 2.5)
    StudentT(df=3.0, mean=0.0, sd=2.5)
    """

    df: float
    mean: float = 0.0
    sd: float = 1.0

    def __post_init__(self) -> None:
        _check_fields(self)


Prior = Normal | StudentT
PriorSpec = Prior | Mapping[str, Prior] | None


def given_priors(spec: PriorSpec, names: list[str]) -> dict[str, Prior]:
    """The priors that the user chose, by parameter."""
    if spec is None:
        return {}
    if isinstance(spec, Prior):
        return dict.fromkeys(names, spec)
    if not isinstance(spec, Mapping) or not all(isinstance(each, Prior) for each in spec.values()):
        raise InputError(f"`prior` is {spec!r}. Give a Normal, a StudentT, or a dict from names to those.")
    for name in spec:
        if name not in names:
            raise InputError(f"`prior` names {name!r}, which is not a parameter. {suggestion(name, names)}")
    return dict(spec)


class LogPrior:
    """The log density of priors on `basis @ point`, as a function of the point."""

    def __init__(self, priors: dict[str, Prior], basis: Matrix) -> None:
        self.priors, self._basis = priors, basis
        self._mean = np.array([each.mean for each in priors.values()])
        self._sd = np.array([each.sd for each in priors.values()])
        self._heavy = np.array([isinstance(each, StudentT) for each in priors.values()])
        self._df = np.array([each.df for each in priors.values() if isinstance(each, StudentT)])
        self._constant = -(
            np.log(self._sd).sum()
            + np.sum(~self._heavy) * np.log(2 * np.pi) / 2
            + np.sum(np.log(self._df) / 2 + special.betaln(self._df / 2, 0.5))
        )

    def gradients(self, draws: Array) -> Estimate:
        """Return the log density and its gradient, without the Hessian."""
        return self(draws, hessian=False)

    def __call__(self, draws: Array, hessian: bool = True) -> Estimate:
        basis, heavy, df = self._basis, self._heavy, self._df
        plain = basis.nnz == len(self._mean)
        z = ((draws if plain else (basis @ draws.T).T) - self._mean) / self._sd
        values, slopes, curvatures = -0.5 * z**2, -z, np.ones_like(z)
        if len(df):
            t = z[:, heavy]
            values[:, heavy] = -(df + 1) / 2 * np.log1p(t**2 / df)
            slopes[:, heavy] = -(df + 1) * t / (df + t**2)
            curvatures[:, heavy] = (df + 1) * (df - t**2) / (df + t**2) ** 2
        slopes, curvature = slopes / self._sd, curvatures.mean(axis=0) / self._sd**2
        if not hessian:
            return Estimate(values.sum(axis=1) + self._constant, slopes if plain else slopes @ basis)
        if plain:
            return Estimate(values.sum(axis=1) + self._constant, slopes, np.diag(-curvature))
        second = -(basis.T @ basis.multiply(curvature[:, None])).toarray()
        return Estimate(values.sum(axis=1) + self._constant, slopes @ basis, second)
