"""The quadratic that best stands for a multilevel log-likelihood: its *site*, in the language of message passing.

The Taylor polynomial at the joint mode would put a variance such as σ² too low, and a skewed effect at its mode. So the
site takes its gradient from an average over the posterior that it implies, as variational Bayes does, and its Hessian
from that posterior's mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..core.draws import whitened
from ..core.expansion import Density, Expansion
from ..core.seeds import Stream, generator
from ..core.units import Array
from ..priors.collapsed import Collapsed, Conditional
from ..priors.hierarchical import HierarchicalPrior
from .variances import FLOP_WORK, Weighted

_VARIANCES = 16  # values of ψ that the draws are spread over
_IMPORTANCE_RANGE, _IMPORTANCE_WORK = (64, 512), 5e6  # draws of ψ, as many as a tenth of a second allows
_FIRST_PAIRS, _MOST_PAIRS, _PAIRS_GROWTH = 2, 32, 4  # of mirrored draws at each ψ; more are taken if the noise needs it
_MOST_WORK = 3e8  # GLM rows in one iteration, beyond which no more are taken
_SETTLED = 0.1  # sds. What a step this short leaves undone is under a tenth of it.
_NEW_HESSIAN = 0.25  # sds of movement, after which the Hessian is taken again
_LONGEST_MOVE = 1.5  # sds in one iteration. The variances follow the coefficients, so a full step can run away.
_RUNAWAY = 100  # times the last move. The new quadratic is then flat along a ridge, and the last is kept.
_MOST_ITERATIONS = 25
_DIFFERENCE = 1e-3  # in a log scale: far below any curvature's own scale, and far above the integration's error
_CONTROL_PAIRS = 256  # at each ψ, for a control variate's expectation, which leaves a tenth of the first draws' noise


@dataclass(frozen=True)
class Site:
    collapsed: Collapsed
    variances: Weighted
    draws: Array  # (draws, x), mirrored in their two halves
    shifts: Array  # RR'∇r at each: how far the residual r there would move the mean
    log_ratios: Array  # r itself
    history: list[dict[str, float]]
    settled: bool
    control_error: Array | float = 0.0  # in the mean of x, from the control variate's own expectation

    @property
    def value_error(self) -> float:
        """The standard error that the draws leave in the lower bound."""
        pairs = self.log_ratios.reshape(2, -1).mean(axis=0)
        return float(pairs.std(ddof=1) / np.sqrt(len(pairs)))

    @property
    def error(self) -> Array:
        """The standard error that the draws leave in the mean of x."""
        pairs = self.shifts.reshape(2, -1, self.shifts.shape[1]).mean(axis=0)
        return np.hypot(pairs.std(axis=0, ddof=1) / np.sqrt(len(pairs)), self.control_error)


def third_derivatives(expand: Callable[[Array], Expansion], polynomial: Expansion, scales: Array) -> dict[int, Array]:
    """Return T_k = ∂H/∂x_k for each of these scale parameters, by a forward difference."""
    steps = _DIFFERENCE * np.eye(len(polynomial.point))[scales]
    moved = (expand(polynomial.point + step).hessian for step in steps)
    return {int(k): (hessian - polynomial.hessian) / _DIFFERENCE for k, hessian in zip(scales, moved, strict=True)}


def _mirrored(given: Conditional, pairs: int, rng: np.random.Generator) -> Array:
    """Return so many pairs of draws for each ψ, with the mirror images in the second half."""
    size = given.center.shape[1]
    half = whitened(rng.standard_normal((pairs * _VARIANCES, size)))
    return given.draw(np.concatenate([half, -half]).reshape(-1, _VARIANCES, size)).reshape(-1, size)


def _shifts(given: Conditional, gradients: Array) -> Array:
    return given.color(given.whiten(gradients.reshape(-1, _VARIANCES, gradients.shape[1]))).reshape(gradients.shape)


def _control(given: Conditional, draws: Array, third: dict[int, Array], seed: int) -> tuple[Array, Array]:
    """Return a control variate of mean 0 for the gradients at the draws, and the error that it leaves in the mean of x.

    A scale's gradient is nearly δ'T_kδ / 2, which mirroring does not cancel. Its expectation needs no data.
    """
    many, center = _mirrored(given, _CONTROL_PAIRS, generator(seed, Stream.SITE, 1)), draws.mean(axis=0)

    def forms(points: Array) -> Array:
        values, steps = np.zeros(points.shape), points - center
        for k, derivative in third.items():
            values[:, k] = np.einsum("sd,sd->s", steps @ derivative, steps) / 2
        return values

    expected = forms(many)
    spread = _shifts(given, (expected - expected.mean(axis=0))[: len(draws)]).std(axis=0)
    return forms(draws) - expected.mean(axis=0), spread / np.sqrt(len(many) / 2)


def weigh_variances(collapsed: Collapsed, prior: HierarchicalPrior, seed: int) -> Weighted:
    count = int(np.clip(_IMPORTANCE_WORK / (FLOP_WORK * collapsed.flops), *_IMPORTANCE_RANGE))
    return Weighted.of(collapsed, prior.variance_mode(collapsed), count, generator(seed, Stream.VARIANCES))


def fit_site(
    likelihood: Density,
    expand: Callable[[Array], Expansion],
    polynomial: Expansion,
    prior: HierarchicalPrior,
    seed: int,
    work: float,
    allowed: Callable[[Site], float],
    third: dict[int, Array],
) -> Site:
    """Iterate until the site stops moving, and its error in sds is that `allowed` for such a site.

    `work` is that of one draw, and `third` has any `third_derivatives`. Every iteration uses the same random numbers,
    so the iterations converge.
    """
    collapsed, history = prior.collapsed(polynomial), list[dict[str, float]]()
    pairs = 1 if third else _FIRST_PAIRS
    for _ in range(_MOST_ITERATIONS):
        variances, quadratic = weigh_variances(collapsed, prior, seed), collapsed.quadratic
        given, size = collapsed.given(variances.resampled(_VARIANCES)), len(quadratic.point)
        draws = _mirrored(given, pairs, generator(seed, Stream.SITE))
        residual = likelihood(draws) + prior.without_effects(draws) - quadratic.at(draws)
        control, control_error = _control(given, draws, third, seed) if third else (0.0, 0.0)
        residual = replace(residual, gradients=residual.gradients - control)
        shifts = _shifts(given, residual.gradients)
        mean, sd = draws.mean(axis=0), draws.std(axis=0)
        move = float(np.max(np.abs(shifts.mean(axis=0)) / sd))
        rate = _LONGEST_MOVE / max(move, _LONGEST_MOVE)
        history.append(
            {"elbo": variances.evidence + residual.values.mean(), "move": move, "rate": rate, "draws": len(draws)}
        )
        if len(history) > 1 and not move < _RUNAWAY * max(history[-2]["move"], 1):
            del history[-1]
            break
        site = Site(collapsed, variances, draws, shifts, residual.values, history, move < _SETTLED, control_error)
        if not np.isfinite(move):
            break

        # The next quadratic has the mean value and the mean gradient of the log posterior at these draws.
        averaged = Expansion(
            mean, residual.values.mean(), rate * residual.gradients.mean(axis=0), np.zeros((size, size))
        )
        quadratic = quadratic.about(mean) + averaged
        if move > _NEW_HESSIAN:
            center = mean + rate * shifts.mean(axis=0)
            hessian = (expand(center) + prior.without_effects(center[None], hessian=True).about(center)).hessian
            spread = np.sum((draws - mean) @ (hessian - quadratic.hessian) * (draws - mean)) / (2 * len(draws))
            quadratic = Expansion(mean, quadratic.value - spread, quadratic.gradient, hessian)
            collapsed = prior.concave(quadratic)
            continue
        collapsed, noisy = collapsed.about(quadratic), np.max((site.error / sd)[prior.visible]) > allowed(site)
        if noisy and pairs < _MOST_PAIRS and _PAIRS_GROWTH * len(draws) * work <= _MOST_WORK:
            pairs *= _PAIRS_GROWTH
        elif site.settled or allowed(site) == np.inf:
            return replace(site, collapsed=collapsed, variances=weigh_variances(collapsed, prior, seed), settled=True)
    return site
