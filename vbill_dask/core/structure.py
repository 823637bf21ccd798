"""A multilevel model's group terms and smooths, and the way that each is fitted.

A chunk of `Units` carries them as follows.

- `X` has the fixed columns, and then the first predictor's `Structure.columns`, as a sparse matrix if there are any.
  `X:<name>` has the same for a further predictor.
- `Z` has the effects' columns of the `Structure.latent` terms, side by side. It may be left out for a lone intercept.
- `group` has the keys of the integrated factor, whose rows are adjacent.
- `codes`, of shape (rows, crossed factors), has each row's positions in the crossed factors' `keys`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .layout import MEAN, Autocorrelated, Directions, Flat, Process, Spatial, Variances
from .relations import Relation
from .units import Array

ABSORBED = "absorbed"  # the kind of a term after the formula's bar. Its factor is `CROSSED`, with no precision.


class Method(Enum):
    """How a factor's effects are dealt with. A model has one integrated factor, or several crossed ones, or neither."""

    COLUMNS = "columns"  # coefficients with a Gaussian prior, whose variance is learnt
    INTEGRATED = "integrated"  # by quadrature, a level at a time
    CROSSED = "crossed"  # by message passing
    SUMMARISED = "summarised"  # in a finished fit: columns that were too many to keep as draws


@dataclass(frozen=True, eq=False)
class Factor:
    """A grouping factor."""

    method: Method
    levels: int = 0  # 0 for an integrated factor until the pass has counted them
    keys: Array | None = None  # sorted; None for an integrated factor
    labels: list[Any] | None = None  # the ids as the user has them, in the order of the keys
    relation: Relation | None = None  # what ties the levels to each other, unless they are exchangeable
    auxiliary: int = 0  # further columns, of zeros, whose coefficients the prior needs


# The parameters of each kind of term. A plain group term or smooth has the kind "".
_VARIANCES = {"": Variances, "gr": Variances, "te": Directions, "rw1": Process, "ar1": Autocorrelated, "bym2": Spatial}
_VARIANCES[ABSORBED] = Flat


@dataclass(frozen=True)
class Varying:
    """A group term, or a smooth. `(1 + x || g)` is two terms, as it is in lme4."""

    variances: Variances  # its `group` is the factor's name, or the smooth's
    basis: int = 0  # for a smooth, how many columns it has. Their coefficients are independent.
    kind: str = ""  # the function that the formula calls, if it is one of `_VARIANCES`
    predictor: str = MEAN  # the first, or the name of a further one
    roughness: tuple[tuple[float, ...], ...] = ()  # for each of a `te`'s directions, the penalty on each column

    @staticmethod
    def of(group: str, effects: Iterable[str], basis: int, kind: str, predictor: str, roughness: Any) -> "Varying":
        variances = _VARIANCES[kind](group, tuple(effects))
        return Varying(variances, basis, kind, predictor, tuple(map(tuple, roughness)))

    @property
    def size(self) -> int:
        """The number of effects that each level has."""
        return 1 if self.basis else len(self.variances.effects)

    @property
    def integrable(self) -> bool:
        """Whether the term leaves its factor's levels independent, with effects in the first predictor alone."""
        return not self.kind and self.predictor == MEAN


class Penalised(NamedTuple):
    """The columns that a term owns: level by level, with a level's effects adjacent, and then any auxiliary ones."""

    term: Varying
    span: slice  # of its effects, among all the terms' columns
    levels: int
    auxiliary: int = 0

    @property
    def whole(self) -> slice:
        return slice(self.span.start, self.span.stop + self.auxiliary)


@dataclass(frozen=True, eq=False)
class Structure:
    terms: tuple[Varying, ...] = ()  # predictor by predictor, in each formula's order
    factors: dict[str, Factor] = field(default_factory=dict)

    @staticmethod
    def panels(group: str, effects: list[str]) -> "Structure":
        """Return the structure of one group term, which is integrated out."""
        return Structure((Varying(Variances(group, tuple(effects))),), {group: Factor(Method.INTEGRATED)})

    def method(self, term: Varying) -> Method:
        return Method.COLUMNS if term.basis else self.factors[term.variances.group].method

    def named(self, method: Method) -> list[str]:
        """Return the names of the factors that take this method."""
        return [name for name, factor in self.factors.items() if factor.method is method]

    @property
    def factor_names(self) -> list[str]:
        """The factors, in the formula's order."""
        return list(dict.fromkeys(term.variances.group for term in self.terms if not term.basis))

    def term_positions(self, factor: str) -> list[int]:
        """Return which of the terms belong to this factor."""
        return [k for k, term in enumerate(self.terms) if not term.basis and term.variances.group == factor]

    def effect_names(self, factor: str) -> list[str]:
        """Return the effects of all of a factor's terms."""
        return [name for k in self.term_positions(factor) for name in self.terms[k].variances.effects]

    def kind(self, factor: str) -> str:
        """Return the kind of a factor's terms, which is "" if its levels are exchangeable."""
        return self.terms[self.term_positions(factor)[0]].kind

    def integrable(self, factor: str) -> bool:
        """Return whether a factor's levels can be integrated out one at a time."""
        return all(self.terms[k].integrable for k in self.term_positions(factor))

    @property
    def absorbed(self) -> list[str]:
        """The factors whose effects have a flat prior."""
        return [term.variances.group for term in self.terms if term.kind == ABSORBED]

    @property
    def further(self) -> list[str]:
        """The predictors after the first that have terms."""
        return list(dict.fromkeys(term.predictor for term in self.terms if term.predictor != MEAN))

    def span(self, predictor: str = MEAN) -> slice:
        """Return which of the `columns` belong to a predictor."""
        own = [each.whole for each in self.columns if each.term.predictor == predictor]
        return slice(own[0].start, own[-1].stop) if own else slice(0, 0)

    def width_of(self, predictor: str = MEAN) -> int:
        return self.span(predictor).stop - self.span(predictor).start

    @cached_property
    def column_positions(self) -> dict[str, Array]:
        """For each factor that has `columns`, where its effects are among those, as (levels, effects)."""
        blocks: dict[str, list[Array]] = {}
        for term, span, levels, _ in self.columns:
            if not term.basis:
                blocks.setdefault(term.variances.group, []).append(np.r_[span].reshape(levels, -1))
        return {name: np.hstack(own) for name, own in blocks.items()}

    def described(self, factor: str, units: int, rule: str | None) -> str:
        """Return how a factor was fitted, for a summary. An integrated one has `units` levels, and that `rule`."""
        own = self.factors[factor]
        if own.method is Method.INTEGRATED:
            return f"{units:,} of {factor}, integrated by {rule}"
        how = "crossed, by message passing" if own.method is Method.CROSSED else "fitted as columns"
        return f"{own.levels:,} of {factor}, {how}"

    def with_method(self, names: Iterable[str], method: Method) -> "Structure":
        """Return a copy in which these factors have another method."""
        changed = {name: replace(self.factors[name], method=method) for name in names}
        return Structure(self.terms, self.factors | changed)

    def given_columns(self, width: int, factor: str | None) -> "Structure":
        """Return the structure of so many penalised columns, whatever they stand for, with a factor integrated out."""
        columns = [Varying(Variances("", ("",)), width)] * bool(width)
        own = [] if factor is None else [self.terms[k] for k in self.term_positions(factor)]
        return Structure((*columns, *own), {} if factor is None else {factor: Factor(Method.INTEGRATED)})

    @cached_property
    def columns(self) -> list[Penalised]:
        """The terms that are columns."""
        spans, first = [], 0
        for term in self.terms:
            if self.method(term) is Method.COLUMNS:
                levels = term.basis or self.factors[term.variances.group].levels
                auxiliary = 0 if term.basis else self.factors[term.variances.group].auxiliary
                spans.append(Penalised(term, slice(first, first + levels * term.size), levels, auxiliary))
                first = spans[-1].whole.stop
        return spans

    @property
    def width(self) -> int:
        """The number of columns that the effects and smooths take in all."""
        return self.columns[-1].whole.stop if self.columns else 0

    @property
    def latent(self) -> list[Varying]:
        """The other terms, whose effects the likelihood integrates out."""
        return [term for term in self.terms if self.method(term) is not Method.COLUMNS]
