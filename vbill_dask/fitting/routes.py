"""The one choice of how a model's factors are fitted, by the work that each way is expected to take.

Work is counted in GLM rows, of which a core does about 5e7 a second. The figures were timed, and need be right only to
within a factor of about two, since two routes that are so close are both good.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.errors import MAX_PARAMETERS, InputError, listing
from ..core.layout import MEAN
from ..core.options import Options
from ..core.structure import Method, Structure
from ..data.census import Census
from ..data.factor_rules import effect_count
from ..families.base import Family
from ..inference.multilevel.solving import RUN_LENGTH
from ..priors.conditional import factor_work
from ..results.fit import Record

LONG_WORK = 3e10  # ten minutes: the most that is spent unasked, to replace a fit that failed
_PASS, _SHUFFLE, _HOLD = 6.0, 15.0, 40.0  # for each row: a pass; regrouping; and holding it, with a sparse Hessian
_SWEEPS = 250.0  # for each row and crossed factor, in all of message passing
_DRAW = 0.25  # for each row, at one draw
_NODES = 8.0  # times that of a row, for each of the first few effects that quadrature integrates
_SPREAD = 0.02  # for each integrated level and pair of columns, in Louis' identity
_CUBIC = 0.01  # for the cube of the columns of a dense Hessian, over all the steps
_PASSING_START, _POOL_START = 3e7, 2e7  # whatever the rows
_INTEGRATION, _CALIBRATION = 1000, (500, 3000)  # evaluations; the second for long levels and for short ones
_LONG_LEVEL = 100  # rows for each effect, which make its posterior nearly Gaussian
_POOL_ROWS = 300  # for each column, in a pool that can stand for the data
_GAUSSIAN_LEVELS, _CALIBRATED_LEVELS = 300, 100  # with fewer, a variance is skewed; and too skewed for calibration
_NUMPY = 5.0  # times the work of a compiled family
_FILLING = 3.0  # links for each level, from which a random graph's factor is as good as dense
_PATIENCE = 5.0  # times its estimated work, before a sparse factor is given up
_UNSURE = 1.5  # times: estimates that are closer than this are as good as equal


@dataclass(frozen=True)
class Route:
    methods: Mapping[str, Method]
    work: float
    held: bool = False  # whether all the rows are held, and every effect is a column of a sparse Hessian
    factorisations: float = 1.0  # that a held route makes
    allowed: float = np.inf  # the work of those at which it declines, before it starts
    patience: float = np.inf  # likewise for the work that proves to be left, once it has


class Declined(Exception):
    """A route gives way. If no other takes less work than it is `worth`, `resume` finishes the fit regardless."""

    def __init__(self, resume: Callable[[], Record] | None = None, worth: float = np.inf) -> None:
        self.resume, self.worth = resume, worth


@dataclass(frozen=True)
class _Model:
    """The sizes that the work depends on."""

    census: Census
    family: Family
    fixed: int  # columns

    @property
    def rows(self) -> float:
        return max(self.census.rows or 0, 1)

    @property
    def ranked(self) -> list[str]:
        return sorted(self.census.counts, key=self.effects, reverse=True)

    def effects(self, name: str) -> int:
        return self.census.columns(name)

    def columns(self, names: Sequence[str]) -> int:
        """Return how many there are with these factors' effects."""
        return self.fixed + sum(term.basis for term in self.census.terms) + sum(map(self.effects, names))

    def methods(self, latent: Sequence[str]) -> dict[str, Method]:
        method = Method.INTEGRATED if len(latent) == 1 else Method.CROSSED
        return {name: method if name in latent else Method.COLUMNS for name in self.census.counts}

    def dense(self, names: Sequence[str], factor: float | None = None) -> float:
        """Return the work of a dense Hessian in these factors' effects, and of integrating over their variances.

        `factor` is the work of one factorisation, if that is sparse.
        """
        if (size := self.columns(names)) > MAX_PARAMETERS:
            return np.inf
        factor = factor_work(size**3 / 6, size**2 / 2, size) if factor is None else factor
        return _CUBIC * size**3 + (size > self.fixed) * _INTEGRATION * factor

    def _factor(self, names: Sequence[str], pairs: Mapping[str, int]) -> float:
        """Return the work of one sparse factorisation, where the first factor makes so many `pairs` with the others.

        Its levels go first, and each links all its neighbours. Factors with no `pairs` are taken to be dense.
        """
        levels, size = self.census.counts[names[0]] if names else 1, self.columns(names)
        each = {name: effect_count(self.census.terms, name) for name in names}
        shares = {name: pairs.get(name, min(self.rows, levels * self.effects(name))) / levels for name in names[1:]}
        degree = self.columns([]) + sum(each[name] * shares.get(name, 1) for name in names)
        linked = [
            name for name in shares if levels * shares[name] * (shares[name] - 1) / 2 > _FILLING * self.effects(name)
        ]
        filled, first = self.columns(linked), self.effects(names[0]) if names else 0
        return factor_work(first * degree**2 / 2 + filled**3 / 6, first * degree + filled**2 / 2, size)

    def held(self, pairs: Mapping[str, int]) -> Route:
        rows, long = self.rows, all(self.rows >= _LONG_LEVEL * self.effects(name) for name in self.ranked)
        evaluations = 0 if self.family.quadratic else _CALIBRATION[not long]
        draw, count = _DRAW * (1 if self.family.sampled else _NUMPY * self.family.cost), _INTEGRATION + 4 * evaluations
        work = rows * (_HOLD * (5 if evaluations else 1) + evaluations * draw) + count * self._factor(
            self.ranked, pairs
        )
        return Route(self.methods([]), work, True, count)

    def pooled(self) -> Route:
        pool = min(self.rows, _POOL_ROWS * self.columns(self.ranked))
        if self.census.factors and 2 * pool > self.rows:  # the pool would be all the rows, with a dense Hessian
            return Route(self.methods([]), np.inf)
        work = _POOL_START + self.rows * _PASS + pool * _CALIBRATION[0] * _DRAW * self.family.cost
        return Route(self.methods([]), work + self.dense(self.ranked, self._factor(self.ranked, {})))

    def integrable(self, names: Sequence[str]) -> bool:
        """Return whether these factors can leave the likelihood, whose other terms are in the first predictor."""
        return set(names) <= set(self.census.integrable) and all(term.predictor == MEAN for term in self.census.terms)

    def integrated(self, pairs: Mapping[str, int]) -> Route:
        largest, *others = self.ranked
        if not self.integrable([largest]):
            return Route(self.methods([]), np.inf)
        nodes = 1.0 if self.family.quadratic else _NODES ** min(effect_count(self.census.terms, largest), 2.5)
        levels, size = self.census.counts[largest], self.columns(others)
        work = _POOL_START + self.rows * (_SHUFFLE + _PASS * nodes) + _SPREAD * levels * size**2
        work *= self.family.cost if self.family.banded else 1  # each of its many predictors is summed by level
        if others:  # integrating the largest out links them as eliminating it would
            work += self.dense(
                others, min(self._factor(self.ranked, pairs), factor_work(size**3 / 6, size**2 / 2, size))
            )
        else:
            work += self.dense(others)
        if levels < _CALIBRATED_LEVELS:
            work += RUN_LENGTH * self.rows * nodes
        elif size > self.fixed or levels < _GAUSSIAN_LEVELS:
            pool = min(self.rows, _POOL_ROWS * size * self.rows / levels)
            work += _CALIBRATION[0] * pool * nodes * (1 if self.family.compiled else _NUMPY)
        return Route(self.methods([largest]), work)

    def nested(self, route: Route, pairs: Mapping[str, int]) -> bool:
        """Return whether the rows of a level mostly share their level of another crossed factor."""
        most = min(_UNSURE * self.census.counts[self.ranked[0]], self.rows / _UNSURE)
        return any(pairs[name] < most for name in self.ranked[1:] if route.methods[name] is Method.CROSSED)

    def crossed(self, count: int) -> Route:
        latent, others = self.ranked[:count], self.ranked[count:]
        # The variance of a factor with few levels would be taken as Gaussian.
        if self.census.counts[latent[-1]] < _GAUSSIAN_LEVELS or not self.integrable(latent):
            return Route(self.methods(latent), np.inf)
        work = self.rows * (_SWEEPS * count + self.columns(others)) + self.dense(others)
        return Route(self.methods(latent), _PASSING_START + work)


def _changed(options: Options, *names: str) -> list[str]:
    return [f"{name}={getattr(options, name)!r}" for name in names if getattr(options, name) != getattr(Options, name)]


def routes(census: Census, family: Family, fixed: int, options: Options) -> list[Route]:
    """Return the routes to try, in order. The last is a sparse factor, whatever its work."""
    model, loop = _Model(census, family, fixed), _changed(options, "covariance", "step", "stop")
    lone = len(census.factors) == 1 and all(term.integrable and not term.basis for term in census.terms)
    if lone and (loop or _changed(options, "integration", "integration_points")):
        return [Route(dict.fromkeys(census.factors, Method.INTEGRATED), 0.0)]
    if loop:
        raise InputError(
            f"A model with several grouping factors, or any term such as a smooth, cannot be fitted with "
            f"{listing(loop)}. Leave these options at their defaults."
        )
    if absorbed := Structure(tuple(census.terms)).absorbed:
        return [Route({name: Method.CROSSED if name in absorbed else Method.COLUMNS for name in census.factors}, 0.0)]
    if not census.factors:  # so the rows have not been counted
        return [Route({}, 0.0)]
    pooled, crossed = model.pooled(), list(map(model.crossed, range(2, len(census.factors) + 1)))
    last, pairs = model.held(dict.fromkeys(model.ranked[1:], census.counts[model.ranked[0]])), dict[str, int]()
    exact = min(each.work for each in (pooled, model.integrated({}), model.held({})))
    if last.work < exact / _UNSURE or any(each.work < exact for each in crossed):
        pairs = census.pairs(model.ranked[0])  # the factors may be nested, which is worth a read
        last, crossed = model.held(pairs), [each for each in crossed if not model.nested(each, pairs)]
    others = [pooled, *crossed]
    held, integrated = model.held(pairs), model.integrated(pairs)
    allowed = _PATIENCE * held.work if min(each.work for each in (integrated, *others)) < np.inf else np.inf
    first = replace(held, allowed=allowed, patience=integrated.work)
    rivals = [each for each in (first, integrated, *others) if each.work < np.inf]
    return [*sorted(rivals, key=lambda each: each.work), last]


def first_to_finish(candidates: Sequence[Route], attempt: Callable[[Route], Record]) -> Record:
    """Return the fit of the first route that does not decline, or else finish the one with the least left to do.

    Once a route could finish, only exact ones that promise less work are tried.
    """
    resume, worth = None, np.inf
    for route in candidates:
        if resume and (route.work > worth or Method.CROSSED in route.methods.values()):
            continue
        try:
            return attempt(replace(route, allowed=min(route.allowed, worth), patience=min(route.patience, worth)))
        except Declined as declined:
            if declined.resume and (resume is None or declined.worth < worth):
                resume, worth = declined.resume, declined.worth
    assert resume is not None
    return resume()
