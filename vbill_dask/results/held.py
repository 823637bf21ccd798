"""The group effects that a fit holds itself, and a factor's place among a model's terms."""

from dataclasses import dataclass, field

import numpy as np

from ..core.structure import Method, Structure
from ..core.units import Array


def term_positions(structure: Structure, factor: str) -> list[int]:
    """Return which of the structure's terms belong to this factor."""
    return [k for k, term in enumerate(structure.terms) if not term.basis and term.variances.group == factor]


def effect_names(structure: Structure, factor: str) -> list[str]:
    """Return the effects of all of a factor's terms."""
    return [name for k in term_positions(structure, factor) for name in structure.terms[k].variances.effects]


def factor_names(structure: Structure) -> list[str]:
    """Return the factors in the formula's order."""
    return list(dict.fromkeys(term.variances.group for term in structure.terms if not term.basis))


def column_positions(structure: Structure, factor: str) -> Array:
    """Return where a factor's effects are among the `Structure.columns`, as (levels, effects)."""
    own = [each for each in structure.columns if not each.term.basis and each.term.variances.group == factor]
    return np.hstack([np.arange(each.span.start, each.span.stop).reshape(each.levels, -1) for each in own])


@dataclass(frozen=True, eq=False)
class HeldEffects:
    """All but an integrated factor's effects, which are found from the data when they are asked for."""

    draws: Array | None = None  # (chains, draws, columns), in float32: joint with the parameters' draws
    crossed: dict[str, tuple[Array, Array]] = field(default_factory=dict)  # means (levels, q), covariances

    def check(self, structure: Structure, chains: tuple[int, ...] | None) -> None:
        """Refuse effects that do not fit the model, whose posterior has this many chains and draws, if any."""
        if structure.width and (self.draws is None or self.draws.shape != (*(chains or ()), structure.width)):
            raise ValueError("its effects do not match its draws")
        for name in structure.named(Method.CROSSED):
            shape = (structure.factors[name].levels, len(effect_names(structure, name)))
            if [each.shape for each in self.crossed.get(name, ())] != [shape, (*shape, shape[1])]:
                raise ValueError(f"its effects do not match the levels of {name!r}")

    @property
    def pooled(self) -> Array:
        """The chains end to end, as (draws, columns)."""
        assert self.draws is not None
        return self.draws.reshape(-1, self.draws.shape[-1])

    def moments(self, structure: Structure, factor: str) -> tuple[Array, Array]:
        """Return a factor's means (levels, q) and covariances (levels, q, q), in the order of its keys."""
        if structure.factors[factor].method is Method.CROSSED:
            return self.crossed[factor]
        values = self.pooled[:, column_positions(structure, factor)].astype(np.float64)
        means = values.mean(axis=0)
        values -= means
        return means, np.einsum("sli,slj->lij", values, values) / len(values)
