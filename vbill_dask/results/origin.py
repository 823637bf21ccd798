"""What a fit was fitted to: all that prediction and comparison need beside the posterior."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.errors import InputError, listing
from ..core.layout import Coefficients, Free, Layout
from ..core.options import Options
from ..core.relations import Graph, KnownPrecision, Series
from ..core.structure import Structure
from ..data.factors import without_labels
from ..data.formulas.design import Design
from ..data.formulas.outcomes import Outcomes
from ..data.formulas.parsing import keyword_of
from ..data.formulas.terms import column_names
from ..data.series import step_text
from ..families.base import Family
from ..families.table import find_family
from ..likelihood.building import regression
from ..likelihood.regression import Regression

_PREDICTED = {"cox": "the hazard at the median event time", "loglogistic": "the median time"}


@dataclass(frozen=True)
class Origin:
    family: str | None = None  # None for a user's own model
    link: str | None = None
    terms: list[str] = field(default_factory=list)
    effects: list[str] = field(default_factory=list)
    group: str | None = None
    arrays: list[str] = field(default_factory=list)  # which of offset, weights and trials `fit_arrays` had
    design: Design | None = None
    units: int = 0
    integration: str | None = None
    fingerprint: dict[str, Any] = field(default_factory=dict)
    files: int = 0  # that were read
    structure: Structure | None = None  # the group terms and smooths, unless they are one integrated term or none
    levels: list[Any] = field(default_factory=list)  # of an ordinal or categorical response
    covariance: str | None = None  # how it was found, if it is not the posterior's own
    updates: int = 0  # how many times rows have been added
    short: tuple[str, ...] = ()  # the `short_factors`, by which some defaults go
    anchor: int = 1  # the cut point that has the place of cut[1], while an ordinal model is being fitted
    # With absorbed effects: their `rank`, and the rows that were left out as `singletons`, in `separated` levels, or as
    # zeros between levels that are infinitely far `apart`.
    absorbing: dict[str, int] = field(default_factory=dict)

    @property
    def sampled(self) -> bool:
        """Whether the weights are sampling weights."""
        return self.design is not None and self.design.weight_scale is not None

    @property
    def designs(self) -> dict[str, list[str]]:
        """The columns of each further predictor that has a formula."""
        return {name: column_names(each.terms) for name, each in self.design.others.items()} if self.design else {}

    @property
    def term_columns(self) -> dict[str, list[str]]:
        """The parameters that each of the formulas' terms has, by the term's label with or without their prefix."""
        by_term: dict[str, list[str]] = {}
        if self.design is None:
            return by_term
        for block in self.distribution().blocks(self.terms, self.designs):
            if isinstance(block, Coefficients):
                own = self.design.mean if block.level else self.design.predictors[block.predictor]
                for label, columns in own.term_columns.items():
                    for key in {block.prefix + label, *[label] * block.level}:
                        by_term.setdefault(key, []).extend(block.prefix + name for name in columns)
        return by_term

    @property
    def response(self) -> str:
        return "y" if self.design is None else self.design.response.expression.shown

    @property
    def outcomes(self) -> Outcomes | None:
        return Outcomes(self.levels, self.distribution().ordered) if self.levels else None

    @property
    def multilevel(self) -> Structure:
        """The group terms and smooths of any model."""
        if self.structure is not None:
            return self.structure
        return Structure.panels(str(self.group), self.effects) if self.effects else Structure()

    @property
    def unit(self) -> str | None:
        """The factor whose groups are the independent units, if there is just one that is short."""
        return self.short[0] if len(self.short) == 1 else None

    def chosen_factor(self, name: str | None) -> str:
        """Return the factor of this name, or with no name the first."""
        self.distribution()
        factors = self.multilevel.factor_names
        if not factors:
            raise InputError("This model has no random effects. Add a term such as (1 | g).")
        related = [each for each in factors if self.multilevel.kind(each) and self.id_names(each)[-1] == name]
        if len(related) == 1 and name not in factors:  # a series or a map, by its column
            return related[0]
        if name is not None and not (isinstance(name, str) and name in factors):
            raise InputError(f"The model has no grouping factor {name!r}. Choose from {listing(factors)}.")
        return factors[0] if name is None else name

    def id_names(self, factor: str) -> tuple[str, ...]:
        """Return the entries of a chunk that hold a factor's ids."""
        if self.design is not None:
            return self.design.ids.get(factor, (factor,))
        return ("groups",) if list(self.multilevel.factors) == ["group"] else (f"groups:{factor}",)

    def with_structure(self, structure: Structure) -> "Origin":
        """Return a copy with other levels, unless it lists none."""
        if self.structure is None:
            return self
        return replace(self, structure=structure, design=self.design and replace(self.design, structure=structure))

    def layout(self, names: list[str]) -> Layout:
        """Return the blocks of the parameters, which have these names."""
        groups = [term.variances for term in self.multilevel.terms]
        if self.family is None:
            taken = {name for block in groups for name in block.names}
            layout = Layout((Free(tuple(name for name in names if name not in taken)), *groups))
        else:
            layout = Layout((*self.distribution().blocks(self.terms, self.designs), *groups))
        if layout.names != names:
            raise ValueError("its parameters do not match its model")
        return layout

    def distribution(self) -> Family:
        if self.family is None:
            raise InputError("This needs a regression. For your own model, work from the draws of fit.sample().")
        censoring = self.design.censoring if self.design else None
        return replace(find_family(self.family, self.link, self.levels, censoring), anchor=self.anchor)

    def likelihood(self, options: Options, seed: int) -> Regression:
        structure = without_labels(self.multilevel)
        own = regression(self.distribution(), self.terms, self.response, structure, options, seed, self.designs)
        own = replace(own, sampled=True) if self.sampled else own
        return replace(own, fixed_entries=self.design.entries) if self.design and self.design.is_sparse else own

    @property
    def success(self) -> Any:
        """The level of a text response that counts as 1."""
        levels = self.design and self.design.response.levels
        return levels[1] if levels and not self.levels else None

    @property
    def ratios(self) -> str | None:
        """What the exponentials of the coefficients are, if the response is the time to an event."""
        if self.family is None or not (family := self.distribution()).timed:
            return None
        return "hazard ratio" if family.baseline else "time ratio" if family.censoring or self.link == "log" else None

    def _factor_fact(self, name: str) -> tuple[str, str]:
        factor = self.multilevel.factors[name]
        if name in self.multilevel.absorbed:
            return "Absorbed", f"{factor.levels:,} of {name}"
        match relation := factor.relation:
            case Series():
                count = len(np.unique(relation.series))
                times = f"{factor.levels:,} times" + f" in {count:,} series" * (count > 1)
                return "Series", f"{name}, at {times}, with a step of {step_text(relation.grid)}"
            case Graph():
                sizes = np.bincount(relation.components)
                return (
                    "Map",
                    f"{name}: areas {factor.levels:,}, connected parts {sum(sizes > 1):,}, islands {sum(sizes == 1):,}",
                )
            case KnownPrecision():
                return "Groups", f"{factor.levels:,} of {name}, with a known covariance"
        return "Groups", self.multilevel.described(name, self.units, self.integration)

    def facts(self, rows: int, dropped: int) -> list[tuple[str, str]]:
        """Return the labelled lines that head a printed fit."""
        facts = [("Formula", self.design.formula)] if self.design else []
        if self.design:
            facts += [
                (keyword_of(name).capitalize(), str(each.formula))
                for name, each in self.design.others.items()
                if each.formula
            ]
            facts += [("Errors", f"known, in {self.design.precision}")] * self.design.known_errors
        family = f"{self.family}, {self.link} link" if self.family else "your own model"
        facts.append(("Family", family + ("" if self.success is None else f"; {self.success!r} counts as 1")))
        if self.ratios:
            facts.append(("Ratios", f"summary(exp=True) gives {self.ratios}s"))
            facts.append(("Predicts", _PREDICTED.get(str(self.family), "the mean time")))
        if self.levels and self.distribution().ordered:
            facts.append(("Levels", " < ".join(map(repr, self.levels))))
        elif self.levels:
            facts.append(("Levels", f"{', '.join(map(repr, self.levels[1:]))}, each against {self.levels[0]!r}"))
        if self.design and self.design.where:
            facts.append(("Where", self.design.where.text))
        if self.files:
            facts.append(("Files", f"{self.files:,} read"))
        if rows:
            facts.append(("Rows", f"{rows:,} used, {dropped:,} dropped for missing values"))
        if own := self.absorbing:
            facts.append(
                ("Left out", f"singletons {own['singletons']:,}, separated rows {own['separated'] + own['apart']:,}")
            )
        if self.design and self.sampled:
            facts.append(("Weights", f"sampling weights in {self.design.weights}"))
        facts += [("Updates", f"{self.updates:,}")] * bool(self.updates)
        facts += [("Covariance", self.covariance)] if self.covariance else []
        structure = self.multilevel
        facts += map(self._factor_fact, structure.factor_names)
        smooths = [term for term in structure.terms if term.basis]
        return facts + [("Smooth", f"{term.variances.group}, with {term.basis} penalised columns") for term in smooths]
