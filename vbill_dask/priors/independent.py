"""Independent priors on the parameters as reported."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from ..core.errors import MAX_PARAMETERS
from ..core.expansion import Estimate, Expansion
from ..core.layout import Layout, Variances
from ..core.units import Array, Matrix
from . import densities
from .fields import check_fields
from .natural import LKJ, Exponential, HalfNormal, HalfStudentT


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
        check_fields(self)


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
        check_fields(self)


Prior = Normal | StudentT | HalfNormal | HalfStudentT | Exponential | LKJ
PriorSpec = Prior | Mapping[str, Prior] | None


def _powers(layout: Layout) -> dict[str, float]:
    """Return p by name, for each parameter x whose natural scale is exp(p x)."""
    return {layout.names[each.positions[0]]: each.power for each in layout.natural if each.power is not None}


def _beta_excesses(layout: Layout) -> dict[str, float]:
    """Return, by name, how far the Beta shape of each partial correlation exceeds the eta of an LKJ prior.

    Among q effects, one that is given k others has the shape eta + (q − 2 − k) / 2, independently of the rest
    (Lewandowski, Kurowicka and Joe, 2009). That of the pair (j, i) is given the j effects before j.
    """
    excesses = {}
    for block, _ in layout.of(Variances):
        size = len(block.effects)
        for name, (given, _later) in zip(block.correlations, combinations(range(size), 2), strict=False):
            excesses[name] = (size - 2 - given) / 2
    return excesses


def _densities(priors: dict[str, Prior], layout: Layout) -> list[tuple[Array, densities.Density]]:
    """Return one density for each form that is used, with the positions of its parameters."""
    powers, excesses = _powers(layout), _beta_excesses(layout)

    def form(name: str, prior: Prior) -> tuple[type[densities.Density], tuple[float, ...]]:
        if isinstance(prior, Normal):
            return densities.NormalDensity, (prior.mean, prior.sd)
        if isinstance(prior, StudentT):
            return densities.StudentDensity, (prior.df, prior.mean, prior.sd)
        if isinstance(prior, HalfNormal):
            return densities.LogExponentialPower, (2, prior.sd, powers[name])
        if isinstance(prior, Exponential):
            return densities.LogExponentialPower, (1, 1 / prior.rate, powers[name])
        if isinstance(prior, HalfStudentT):
            return densities.LogHalfStudent, (prior.df, prior.sd, powers[name])
        return densities.AtanhBeta, (prior.eta + excesses[name],)

    members: dict[type[densities.Density], dict[int, tuple[float, ...]]] = {}
    for position, (name, prior) in enumerate(priors.items()):
        kind, arguments = form(name, prior)
        members.setdefault(kind, {})[position] = arguments
    return [(np.array(list(own)), kind(*np.array(list(own.values()), float).T)) for kind, own in members.items()]


class LogPrior:
    """The log density of priors on `basis @ point`, as a function of the point.

    `priors` is in the parameters' order. Priors on the natural scale need the `layout` that names those parameters.
    The Hessian is sparse if they are too many for a dense one.
    """

    def __init__(self, priors: dict[str, Prior], basis: Matrix, layout: Layout | None = None) -> None:
        self.priors, self.basis = priors, basis
        self._plain = basis.nnz == len(priors)  # the basis has a unit diagonal, so it is then the identity
        self._parts = _densities(priors, Layout(()) if layout is None else layout)
        self._constant = sum(density.constant.sum() for _, density in self._parts)

    @property
    def gaussian(self) -> bool:
        return all(isinstance(density, densities.NormalDensity) for _, density in self._parts)

    def adapted(self, polynomial: Expansion) -> "LogPrior":
        """Return itself: unlike a `HierarchicalPrior`, it has nothing to learn from the likelihood."""
        return self

    def gradients(self, draws: Array) -> Estimate:
        """Return the log density and its gradient, without the Hessian."""
        return self(draws, hessian=False)

    def __call__(self, draws: Array, hessian: bool = True) -> Estimate:
        basis, plain = self.basis, self._plain
        reported = draws if plain else (basis @ draws.T).T
        values, slopes = self._evaluate(reported)
        total, gradients = values.sum(axis=1) + self._constant, slopes if plain else slopes @ basis
        if not hessian:
            return Estimate(total, gradients)
        curvature = np.empty(len(self.priors))
        for own, density in self._parts:
            curvature[own] = density.curvatures(reported[:, own]).mean(axis=0)
        if len(curvature) > MAX_PARAMETERS:
            return Estimate(total, gradients, sparse.csr_array(basis.T @ basis.multiply(-curvature[:, None])))
        second = np.diag(-curvature) if plain else -(basis.T @ basis.multiply(curvature[:, None])).toarray()
        return Estimate(total, gradients, second)

    def _evaluate(self, reported: Array) -> tuple[Array, Array]:
        """Return each parameter's log density, less its constant, and its slope."""
        if len(self._parts) == 1:
            return self._parts[0][1].evaluate(reported)
        values, slopes = np.empty(reported.shape), np.empty(reported.shape)
        for own, density in self._parts:
            values[:, own], slopes[:, own] = density.evaluate(reported[:, own])
        return values, slopes
