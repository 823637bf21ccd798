"""The mode of a log-likelihood plus a prior, whose variances may have to be learnt on the way."""

from collections.abc import Callable
from typing import NamedTuple

from ..core.expansion import Expansion
from ..core.layout import Layout
from ..core.newton import MAX_STEPS, Mode, maximize
from ..core.units import Array
from ..priors.defaults import AnyPrior

_MAX_ADAPTATIONS = 8  # they settle in two or three, since the likelihood's polynomial depends little on them


class PosteriorMode(NamedTuple):
    mode: Mode  # of the posterior
    log_prior: AnyPrior
    polynomial: Expansion  # of the log-likelihood alone, at the last point that was evaluated


def find_mode(
    expand: Callable[[Array], Expansion],
    log_prior: AnyPrior,
    start: Array,
    layout: Layout,
    within: float,
    steps: int = MAX_STEPS,
) -> PosteriorMode:
    """Alternate Newton's method for the coefficients with the prior's choice of variances."""

    def prior(point: Array) -> Expansion:
        return log_prior(point[None]).about(point)

    for remaining in reversed(range(_MAX_ADAPTATIONS)):
        mode = maximize(lambda point: expand(point) + prior(point), start, layout.longest_step, within, steps)
        polynomial = mode.expansion - prior(mode.expansion.point)
        if not (remaining and polynomial.finite) or (adapted := log_prior.adapted(polynomial)) is log_prior:
            break
        log_prior, start = adapted, mode.point
    return PosteriorMode(mode, log_prior, polynomial)
