"""A multilevel model's group terms and smooths, and the way that each is fitted.

A chunk of `Units` carries them as follows.

- `X` has the fixed columns, and then the `Structure.columns`, as a sparse matrix if there are any.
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

from .layout import Variances
from .units import Array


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


@dataclass(frozen=True)
class Varying:
    """A group term, or a smooth. `(1 + x || g)` is two terms, as it is in lme4."""

    variances: Variances  # its `group` is the factor's name, or the smooth's
    basis: int = 0  # for a smooth, how many columns it has. Their coefficients are independent, with one variance.

    @property
    def size(self) -> int:
        """The number of effects that each level has."""
        return len(self.variances.effects)


class Penalised(NamedTuple):
    """The columns of X that a term owns: level by level, with a level's effects adjacent."""

    term: Varying
    span: slice  # counted from the end of the fixed columns
    levels: int


@dataclass(frozen=True, eq=False)
class Structure:
    terms: tuple[Varying, ...] = ()  # in the formula's order
    factors: dict[str, Factor] = field(default_factory=dict)

    @staticmethod
    def panels(group: str, effects: list[str]) -> "Structure":
        """Return that of one group term, which is integrated out."""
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

    @cached_property
    def column_positions(self) -> dict[str, Array]:
        """For each factor that has `columns`, where its effects are among those, as (levels, effects)."""
        blocks: dict[str, list[Array]] = {}
        for term, span, levels in self.columns:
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
        """The terms that are columns of X."""
        found, first = [], 0
        for term in self.terms:
            if self.method(term) is Method.COLUMNS:
                levels = term.basis or self.factors[term.variances.group].levels
                found.append(Penalised(term, slice(first, first + levels * term.size), levels))
                first += levels * term.size
        return found

    @property
    def width(self) -> int:
        """How many columns they have in all."""
        return self.columns[-1].span.stop if self.columns else 0

    @property
    def latent(self) -> list[Varying]:
        """The other terms, whose effects the likelihood integrates out."""
        return [term for term in self.terms if self.method(term) is not Method.COLUMNS]
