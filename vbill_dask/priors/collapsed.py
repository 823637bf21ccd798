"""The posterior of the variances alone, when the log-likelihood is a quadratic in the coefficients.

Let the quadratic be Q(x) = Q₀ + g'δ − δ'Aδ / 2, with δ = x − x₀, and let the effects among x have the prior precision
K(ψ). Given ψ, x is Gaussian with the precision P = A + K and the mean x₀ + P⁻¹b, where b = g − Kx₀. So

    log p(ψ, data) = log p(ψ) + Q₀ − x₀'Kx₀ / 2 + b'P⁻¹b / 2 + (log |K| − log |P|) / 2 + a constant.

The largest term that has one variance is rotated so that its block of A is diagonal, and is eliminated first. Each ψ
then needs a factor of the Schur complement only, which is as large as the other terms.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.covariance import effect_root
from ..core.expansion import Density, Expansion, cholesky
from ..core.units import Array

_MOST_CELLS = 4_000_000  # in an array that is built to make one matrix product of many small ones
_MOST_BATCHED = 48  # parameters; above this, LAPACK's triangular routines beat NumPy's batched general ones
_LARGEST_LOG_VARIANCE = 300.0  # so that a precision stays finite


class Effects(NamedTuple):
    """The coefficients of a group term or a smooth, which are N(0, Σ(ψ)) for each level."""

    positions: Array  # in x: (levels, effects)
    variances: slice  # of ψ

    def precision(self, psi: Array) -> tuple[Array, Array]:
        """Return Σ⁻¹ (draws, effects, effects), and the log of its determinant."""
        own = np.clip(psi[:, self.variances], -_LARGEST_LOG_VARIANCE, _LARGEST_LOG_VARIANCE)
        root = effect_root(own, self.positions.shape[1])
        inverse = np.linalg.inv(root)
        return inverse.swapaxes(1, 2) @ inverse, -2 * np.log(np.einsum("sii->si", root)).sum(axis=1)


def _inverse_factors(precisions: Array) -> Array:
    """Return each L⁻¹, where LL' is the precision, or NaN where that is not positive definite."""
    if precisions.shape[1] <= _MOST_BATCHED:
        try:
            return np.linalg.inv(np.linalg.cholesky(precisions))
        except np.linalg.LinAlgError:
            pass
    inverses = np.full(precisions.shape, np.nan)
    for inverse, precision in zip(inverses, precisions, strict=True):
        if (factor := cholesky(precision)) is not None:
            inverse[:] = linalg.lapack.dtrtri(factor, lower=True)[0]
    return inverses


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


class Collapsed:
    """The closed forms above, for one quadratic."""

    def __init__(self, quadratic: Expansion, terms: Sequence[Effects], log_hyperprior: Density) -> None:
        self.terms, self.log_hyperprior = terms, log_hyperprior
        scalar = [term for term in terms if term.positions.shape[1] == 1]
        self.largest = max(scalar, key=lambda term: term.positions.size, default=None)
        self.first = np.zeros(0, int) if self.largest is None else self.largest.positions.ravel()
        self.rest = np.setdiff1d(np.arange(len(quadratic.point)), self.first)
        own = -quadratic.hessian[np.ix_(self.first, self.first)]
        diagonal = np.count_nonzero(own) == np.count_nonzero(own.diagonal())
        self.rotation: Array | None
        values, self.rotation = (own.diagonal(), None) if diagonal else np.linalg.eigh(own)
        self.values, self.corner = np.maximum(values, 0), -quadratic.hessian[np.ix_(self.rest, self.rest)]
        self.edge = np.ascontiguousarray(self.rotated(-quadratic.hessian[self.rest])[:, self.first].T)
        self._about(quadratic)
        self._outer = None
        if self.edge.size * len(self.rest) <= _MOST_CELLS:
            self._outer = (self.edge[:, :, None] * self.edge[:, None]).reshape(len(self.first), self.corner.size)

    def _about(self, quadratic: Expansion) -> None:
        self.quadratic = quadratic
        self._point, self._gradient = self.rotated(quadratic.point), self.rotated(quadratic.gradient)

    def about(self, quadratic: Expansion) -> "Collapsed":
        """Return the same for another quadratic with the same Hessian."""
        other = copy(self)
        other._about(quadratic)
        return other

    @property
    def flops(self) -> float:
        """The multiplications for one value of ψ."""
        return len(self.rest) ** 2 * (len(self.first) + len(self.rest) / 2)

    @property
    def batch(self) -> int:
        """How many values of ψ to take at once."""
        return max(_MOST_CELLS // (self.corner.size + len(self.first)), 1)

    def rotated(self, values: Array) -> Array:
        """Return points or gradients in the coordinates where the largest term's block is diagonal."""
        return self._turned(values, self.rotation)

    def unrotated(self, values: Array) -> Array:
        return self._turned(values, None if self.rotation is None else self.rotation.T)

    def _turned(self, values: Array, matrix: Array | None) -> Array:
        if matrix is None:
            return values
        turned = values.reshape(-1, values.shape[-1]).copy()
        turned[:, self.first] = turned[:, self.first] @ matrix
        return turned.reshape(values.shape)

    def log_density(self, psi: Array) -> Array:
        return np.concatenate([self.given(psi[i : i + self.batch]).log_density for i in range(0, len(psi), self.batch)])

    def given(self, psi: Array) -> "Conditional":
        """Return the Gaussian of x for each row of `psi`."""
        quadratic, point, count = self.quadratic, self._point, len(psi)
        log_density = self.log_hyperprior(psi).values + quadratic.value + len(point) * np.log(2 * np.pi) / 2
        pull, diagonal = np.tile(self._gradient, (count, 1)), np.tile(self.values, (count, 1))
        schur = np.tile(self.corner, (count, 1, 1))
        for term in self.terms:
            (precision, log_determinant), effects = term.precision(psi), point[term.positions]
            pull[:, term.positions] -= effects @ precision
            log_density += (len(effects) * log_determinant - effects.size * np.log(2 * np.pi)) / 2
            log_density -= np.einsum("sab,ab->s", precision, effects.T @ effects) / 2
            if term is self.largest:
                diagonal += precision[:, 0]
            else:
                own = np.searchsorted(self.rest, term.positions)
                schur[:, own[:, :, None], own[:, None]] += precision[:, None]
        if self._outer is not None:
            schur -= (1 / diagonal @ self._outer).reshape(schur.shape)
        else:
            for matrix, scales in zip(schur, np.sqrt(diagonal), strict=True):
                scaled = self.edge / scales[:, None]
                matrix -= scaled.T @ scaled
        inverse, scales = _inverse_factors(schur), np.sqrt(diagonal)
        center = Conditional(self, psi, log_density, scales, inverse, np.zeros(pull.shape)).rotated_whiten(pull)
        log_density += np.sum(center**2, axis=1) / 2 + np.log(np.einsum("sii->si", inverse)).sum(axis=1)
        log_density = np.nan_to_num(log_density - np.log(scales).sum(axis=1), nan=-np.inf, neginf=-np.inf)
        return Conditional(self, psi, log_density, scales, inverse, center)


@dataclass(frozen=True)
class Conditional:
    """x = x₀ + R(c + z) for a standard normal z, where RR' = P⁻¹. Each field has a row for each ψ."""

    collapsed: Collapsed
    psi: Array
    log_density: Array  # of ψ and the data
    scales: Array  # the roots of the eliminated term's diagonal
    inverse: Array  # of the Schur complement's Cholesky factor
    center: Array  # c

    def whiten(self, gradients: Array) -> Array:
        """Return R'g: gradients in x as gradients in z."""
        return self.rotated_whiten(self.collapsed.rotated(gradients))

    def rotated_whiten(self, gradients: Array) -> Array:
        whole = self.collapsed
        first = gradients[..., whole.first] / self.scales
        rest = _times(self.inverse, gradients[..., whole.rest] - (first / self.scales) @ whole.edge)
        return np.concatenate([first, rest], axis=-1)

    def color(self, z: Array) -> Array:
        """Return Rz."""
        return self.collapsed.unrotated(self.rotated_color(z))

    def rotated_color(self, z: Array) -> Array:
        whole, steps = self.collapsed, np.empty(z.shape)
        steps[..., whole.rest] = rest = _times(self.inverse.swapaxes(1, 2), z[..., len(whole.first) :])
        first = (z[..., : len(whole.first)] - rest @ whole.edge.T / self.scales) / self.scales
        steps[..., whole.first] = first
        return steps

    def draw(self, z: Array) -> Array:
        return self.collapsed.quadratic.point + self.color(self.center + z)

    def replaced(self, taken: Array, other: "Conditional") -> "Conditional":
        """Return it with the other's values of ψ where `taken`."""
        names = ("psi", "log_density", "scales", "inverse", "center")
        fields = [getattr(self, name).copy() for name in names]
        for name, values in zip(names, fields, strict=True):
            values[taken] = getattr(other, name)[taken]
        return Conditional(self.collapsed, *fields)
