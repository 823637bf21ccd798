"""The random effects' covariance LL', from log variances and the atanh of canonical partial correlations."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np

from .units import Array

_MAX_ATANH = 9.0  # a correlation within 3e-8 of 1; nearer, rounding error swamps the derivatives


def _factors(parameters: Array, size: int) -> Array:
    """Return (derivative 0 to 2, parameter, ..., q, q), for parameters of shape (..., parameter).

    Each entry of L is a product of functions of one parameter each.
    """
    parameters = np.moveaxis(parameters, -1, 0)
    factors = np.zeros((3, *parameters.shape, size, size))
    factors[0] = np.tri(size)
    for i in range(size):
        sd = np.exp(parameters[i] / 2)
        factors[:, i, ..., i, : i + 1] = np.array([sd, sd / 2, sd / 4])[..., None]
    for p, (j, i) in enumerate(combinations(range(size), 2), size):
        held = np.clip(parameters[p], -_MAX_ATANH, _MAX_ATANH)
        tanh, sech, free = np.tanh(held), 1 / np.cosh(held), held == parameters[p]
        factors[:, p, ..., i, j] = tanh, free * sech**2, free * -2 * tanh * sech**2
        later = np.array([sech, free * -sech * tanh, free * sech * (tanh**2 - sech**2)])
        factors[:, p, ..., i, j + 1 : i + 1] = later[..., None]
    return factors


def _embedded(parameters: Array, sizes: tuple[int, ...]) -> tuple[Array, list[int]]:
    """Return the parameters of one covariance with independent blocks of these sizes, and the given ones' places."""
    size, own, first = sum(sizes), [], 0
    pairs = list(combinations(range(size), 2))
    for block in sizes:
        effects = range(first, first + block)
        own += [*effects, *(size + pairs.index(pair) for pair in combinations(effects, 2))]
        first += block
    whole = np.zeros((*parameters.shape[:-1], size + len(pairs)))
    whole[..., own] = parameters
    return whole, own


def score_forms(parameters: Array, sizes: tuple[int, ...]) -> tuple[Array, Array]:
    """Return L (draws, q, q) and A (parameter, draws, q, q), the forms in `Covariance.first`, for many draws."""
    (parameters, own), size = _embedded(parameters, sizes), sum(sizes)
    factors, count = _factors(parameters, size), parameters.shape[-1]
    root, forms = factors[0].prod(axis=0), factors[np.eye(count, dtype=int)[own], np.arange(count)].prod(axis=1)
    for i in range(size):  # A = L⁻¹ ∂L by forward substitution, which a draw that is not finite cannot stop
        forms[..., i, :] -= np.einsum("sk,rskj->rsj", root[:, i, :i], forms[..., :i, :])
        forms[..., i, :] /= root[:, i, i, None]
    return root, forms


def row_changes(parameters: Array, size: int) -> tuple[Array, Array, Array]:
    """Return L for many draws, the one row of it that each parameter moves, and by how much: (draws, parameter, q)."""
    (j, i), held = np.triu_indices(size, 1), np.clip(parameters[:, size:], -_MAX_ATANH, _MAX_ATANH)
    tanh, sech = np.zeros((len(held), size, size)) + np.eye(size), np.ones((len(held), size, size + 1))
    tanh[:, i, j], sech[:, i, j + 1] = np.tanh(held), 1 / np.cosh(held)
    left = np.exp(parameters[:, :size, None] / 2) * sech.cumprod(axis=2)[..., :-1]  # of each row's length
    root = left * tanh
    changes = -tanh[:, i, j, None] * root[:, i] * (np.arange(size) > j[:, None])
    changes[:, np.arange(len(j)), j] = left[:, i, j] * sech[:, i, j + 1] ** 2
    changes *= (held == parameters[:, size:])[..., None]
    return root, np.r_[:size, i], np.concatenate([root / 2, changes], axis=1)


def effect_root(parameters: Array, size: int) -> Array:
    """Return the lower triangular L, whose LL' is the covariance. Leading axes of `parameters` are kept.

    With sds s and partial correlations z, L[i, j] = s[i] z[j, i] Π_{k<j} √(1 − z[k, i]²), and z[i, i] = 1.
    """
    root = np.tri(size) * np.exp(parameters[..., :size, None] / 2)
    for p, (j, i) in enumerate(combinations(range(size), 2), size):
        held = np.clip(parameters[..., p], -_MAX_ATANH, _MAX_ATANH)
        root[..., i, j] *= np.tanh(held)
        root[..., i, j + 1 : i + 1] /= np.cosh(held)[..., None]
    return root


def block_covariances(parameters: Array, sizes: tuple[int, ...]) -> Array:
    """Return the covariance (..., q, q) of a factor whose independent terms have these numbers of effects."""
    root = effect_root(_embedded(parameters, sizes)[0], sum(sizes))
    return root @ root.swapaxes(-1, -2)


def correlations(partials: Array, size: int) -> Array:
    """Return the plain correlations (draws, pairs), from draws of the atanh of the partial ones."""
    roots = effect_root(np.column_stack([np.zeros((len(partials), size)), partials]), size)
    return (roots @ roots.swapaxes(1, 2))[:, *np.triu_indices(size, 1)]


def effect_parameters(any_root: Array) -> Array:
    """Return the parameters of the covariance any_root @ any_root.T."""
    root = np.linalg.qr(any_root.T).R.T
    root = root * np.where(root.diagonal() < 0, -1, 1)
    pairs = combinations(range(len(root)), 2)
    partials = [np.arcsinh(root[i, j] / np.linalg.norm(root[i, j + 1 :])) for j, i in pairs]
    return np.r_[np.log(np.sum(root**2, axis=1)), partials]


@dataclass(frozen=True)
class Covariance:
    """A factor's covariance LL', with the derivatives of its effects' log density.

    In the whitened effects u = L⁻¹ effects, the first derivative is u'Au − tr A, and the second u'Bu − b.
    """

    root: Array  # L
    first: Array  # A: (parameter, q, q), symmetric
    second: Array  # B: (parameter, parameter, q, q)
    constant: Array  # b: (parameter, parameter)

    @staticmethod
    def of(parameters: Array, sizes: tuple[int, ...]) -> "Covariance":
        """Return the covariance at these parameters, with its derivatives.

        `sizes` has the number of effects in each of the factor's terms, which are independent of each other.
        """
        parameters, own = _embedded(parameters, sizes)
        count, factors = len(parameters), _factors(parameters, sum(sizes))
        root, each, once = factors[0].prod(axis=0), np.arange(count), np.eye(count, dtype=int)[own]
        inverse = np.linalg.inv(root) if np.isfinite(root).all() and root.diagonal().all() else root * np.nan
        first = inverse @ factors[once, each].prod(axis=1)
        twice = inverse @ factors[once[:, None] + once, each].prod(axis=2)
        product = first[None] @ first[:, None]
        second = twice - product - product.swapaxes(0, 1) - first.swapaxes(1, 2)[None] @ first[:, None]
        return Covariance(root, (first + first.swapaxes(1, 2)) / 2, second, np.einsum("ijaa->ij", twice - product))

    @property
    def traces(self) -> Array:
        return np.einsum("iaa->i", self.first)

    def information(self, moments: Array, panels: float) -> Array:
        """Minus the expected Hessian, given the sum over panels of E[uu']."""
        return panels * self.constant - np.einsum("ijab,ab->ij", self.second, moments)


covariance_at = lru_cache(maxsize=256)(lambda parameters, sizes: Covariance.of(np.array(parameters), sizes))
