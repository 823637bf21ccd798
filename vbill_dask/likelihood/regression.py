"""What regressions on rows and on panels share: the layout, working coordinates and the summary of the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import Self

import numpy as np
from scipy import sparse

from ..core.errors import MAX_PARAMETERS, InputError
from ..core.expansion import Expansion
from ..core.indexed import Indexed
from ..core.layout import MEAN, Coefficients, Layout
from ..core.matrices import as_block, block_rows, gram, scaled_rows
from ..core.moments import Moments
from ..core.structure import Method, Structure
from ..core.units import Array, Matrix, Units
from ..families.base import Derivatives, Family
from ..families.support import checked, count_fractional
from . import conditioning
from .base import Likelihood
from .pointwise import UnitTerms
from .summary import GroupSample, OtherColumns, Summary, Sums, level_weights
from .sweep import Sweep, indexed_gram, kernels, pays, sparse_gram, sweep


def product(*factors: Array | None) -> Array | None:
    """Return the product of those weights that are given."""
    result = None
    for factor in factors:
        if factor is not None:
            result = factor if result is None else result * factor
    return result


@dataclass(frozen=True)
class Regression(Likelihood):
    family: Family
    terms: list[str]  # the columns of X
    response: str
    designs: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the columns of any other predictors
    structure: Structure = field(default_factory=Structure)
    change: Matrix | None = None  # the basis of the fixed coefficients, unless it is the identity
    other_changes: Mapping[str, Matrix] = field(default_factory=dict)  # the same, for any of the `designs`
    needs_gram: bool = False
    fixed_entries: int | None = None  # in a row of the fixed columns, if those are sparse
    sampled: bool = False  # whether the weights are sampling weights, and not counts of repeats
    large: bool = False  # whether the data repay the loading of compiled code

    @cached_property
    def layout(self) -> Layout:
        blocks = self.family.blocks(self.terms, self.designs)
        for k, block in enumerate(blocks):
            if isinstance(block, Coefficients) and not (k and block.design == "X"):
                blocks[k] = replace(block, penalised=self.structure.width_of(block.predictor if k else MEAN))
        return Layout((*blocks, *(term.variances for term in self.structure.latent)))

    @cached_property
    def effect_positions(self) -> Array:
        """The position among the parameters of each of the `Structure.columns`."""
        return np.concatenate(
            [np.r_[span.stop - each.penalised : span.stop] for each, span in self.layout.of(Coefficients)]
        )

    @property
    def plain(self) -> dict[str, int]:
        """The position of each parameter that is not a group effect or part of a smooth, by its name."""
        blocks = (replace(each, penalised=0) if isinstance(each, Coefficients) else each for each in self.layout.blocks)
        positions = np.delete(np.arange(len(self.layout)), self.effect_positions)
        return dict(zip(Layout(tuple(blocks)).names, positions.tolist(), strict=True))

    @cached_property
    def reported(self) -> Layout:
        return Layout(
            (*self.family.blocks(self.terms, self.designs), *(term.variances for term in self.structure.terms))
        )

    @property
    def wide(self) -> bool:
        """Whether the reported parameters are too many for any dense matrix of them."""
        return len(self.reported) > MAX_PARAMETERS

    @property
    def difficulty(self) -> float:
        return len(self.layout) * self.family.roughness

    @property
    def entries(self) -> float:
        own = sum(term.basis or term.size for term in self.structure.terms) + (self.fixed_entries or len(self.terms))
        return own + len(self.layout) - self.structure.width - len(self.terms)

    @property
    def fixed(self) -> slice:
        """The columns of X that are not group effects or parts of a smooth."""
        return slice(len(self.terms))

    @property
    def penalised(self) -> slice:
        """The columns of X that are group effects or parts of a smooth."""
        return slice(len(self.terms), len(self.terms) + self.structure.width_of())

    @cached_property
    def _change(self) -> Matrix | None:
        """The basis of all the columns of X."""
        return None if self.change is None else sparse.csr_array(self.basis[self.layout.mean, self.layout.mean])

    def _fixed_columns(self, X: Matrix) -> Matrix:
        return X[:, self.fixed] if self.structure.width_of() else X

    def _other_fixed(self, name: str, X: Matrix) -> Matrix:
        """Return the fixed columns of a further predictor."""
        return X[:, : len(self.designs[name])] if self.structure.width_of(name) else X

    @cached_property
    def _other_changes(self) -> dict[str, Matrix]:
        """The bases of all the columns of the further predictors that have one."""
        spans = {block.predictor: span for block, span in self.layout.predictors[1:]}
        return {name: sparse.csr_array(self.basis[spans[name], spans[name]]) for name in self.other_changes}

    @cached_property
    def basis(self) -> Matrix:
        if self.change is None and not self.other_changes:
            return super().basis
        changes, parts = {"X": self.change} | {f"X:{name}": each for name, each in self.other_changes.items()}, []
        for block, span in zip(self.layout.blocks, self.layout.spans, strict=True):
            change = changes.get(block.design) if isinstance(block, Coefficients) else None
            own = [] if change is None else [change]
            parts += [*own, sparse.eye_array(span.stop - span.start - sum(each.shape[0] for each in own))]
        return sparse.block_diag(parts, "csr")

    def checked(self, units: Units) -> Units:
        return checked(units.plain(), self.family, self.response)

    def ready(self, units: Units, arranged: bool = True) -> Units:
        """Return a block in float64 and working coordinates. Compiled code does not need it `arranged` for NumPy."""

        def converted(a: Matrix) -> Matrix:
            if isinstance(a, Indexed):
                return replace(a, dense=np.asarray(a.dense, np.float64))
            return as_block(a) if sparse.issparse(a) or (arranged and a.ndim == 2) else np.asarray(a, np.float64)

        columns = {name: a if name == "group" else converted(a) for name, a in units.columns.items()}
        columns["raw"], columns["X"] = columns["X"], conditioning.apply_basis(columns["X"], self._change)
        for name, change in self._other_changes.items():
            columns[f"raw:{name}"] = columns[f"X:{name}"]
            columns[f"X:{name}"] = conditioning.apply_basis(columns[f"X:{name}"], change)
        if "offset" in columns and columns["offset"].min(initial=0) == -np.inf:  # no exposure, and so no events
            _silence(columns, "offset", columns["offset"] == -np.inf)
        if "precision" in columns:
            assert self.family.precision_power is not None
            columns["log_precision"] = np.log(columns.pop("precision"))
            if not np.isfinite(columns["log_precision"]).all():  # an infinite variance says nothing
                _silence(columns, "log_precision", np.isinf(columns["log_precision"]))
            key = self.layout.predictors[1][0].offset
            columns[key] = columns.get(key, 0.0) + self.family.precision_power * columns["log_precision"]
        return Units(columns, units.starts)

    def unit_values(self, units: Units, draws: Array) -> Array:
        """Return each unit's log-likelihood, as (draws, units)."""
        raise NotImplementedError

    def unit_terms(self, units: Units, point: Array, root: Array | None = None) -> UnitTerms:
        raise NotImplementedError

    def summarize(self, units: Units) -> Summary:
        return reduce(
            add, (self.summarize_block(self.ready(block)) for _, block in units.blocks(block_rows(units["X"])))
        )

    def summarize_block(self, block: Units, swept: Sweep | None = None) -> Summary:
        y, trials, weights = block["y"], block.get("trials"), block.get("weights")

        def moments(name: str) -> Moments | None:
            return Moments.of(block[name].reshape(block.rows, -1), weights) if name in block.columns else None

        y = y if trials is None else y / np.maximum(trials, 1)
        if swept is not None and self.change is None:
            design, response, products = swept.design, swept.response, swept.products
        else:
            design, response = Moments.of(block["raw"], weights), Moments.of(y[:, None], product(weights, trials))
            products = product(y, weights) @ block["raw"]
        others = {
            name: Moments.of(block.columns.get(f"raw:{name}", block[f"X:{name}"]), weights) for name in self.designs
        }
        further = (others[name][len(self.designs[name]) :] for name in self.structure.further)
        return Summary(
            design=design[self.fixed],
            penalised=reduce(Moments.beside, further, design[self.penalised]),
            response=response,
            products=products[self.fixed],
            offset=moments("offset"),
            effects=moments("Z"),
            gram=self._fixed_gram(block["X"], weights) if self.needs_gram else None,
            log_precision=moments("log_precision"),
            fractional=0 if self.sampled else count_fractional(weights),
            others=OtherColumns(
                {name: each[: len(self.designs[name])] for name, each in others.items()},
                {name: gram(self._other_fixed(name, block[f"X:{name}"]), weights) for name in self.designs},
            ),
            counts=np.bincount(y.astype(np.intp), weights, len(self.family.levels)) if self.family.leveled else None,
            groups=None if block.starts is None else GroupSample.of(block["group"][block.starts[:-1]]),
            **self._further_sums(block, y if weights is None else y * weights, products[self.penalised]),
        )

    def further_columns(self, block: Units) -> dict[str, Matrix]:
        """Return a `ready` block's arrays beside X, the response and the group terms, as the data had them."""
        names = {"offset": "offset", "log_precision": "log_precision"}
        names |= {f"X:{name}": f"raw:{name}" if name in self.other_changes else f"X:{name}" for name in self.designs}
        names |= {f"offset:{name}": f"offset:{name}" for name in self.designs}
        columns = {name: block[key] for name, key in names.items() if key in block.columns}
        if (censoring := self.family.censoring) is not None:
            columns["censoring"] = 1.0 * censoring.exact(block["y"], block["censoring"])
        return columns | {f"X:{name}": self._other_fixed(name, columns[f"X:{name}"]) for name in self.designs}

    def _further_sums(self, block: Units, weighted: Array, by_level: Array) -> dict[str, Sums]:
        """Return the fingerprint's sums over the columns beside X.

        `weighted` has the weights times the response, and `by_level` its products with the penalised columns.
        """
        structure, weights, columns = self.structure, block.get("weights"), self.further_columns(block)
        pairings = Sums({name: weighted @ each for name, each in columns.items()})
        further = Sums(
            {name: each.sum(axis=0) if weights is None else weights @ each for name, each in columns.items()}
        )
        latent = np.cumsum([0, *(term.size for term in structure.latent)])
        for k, term in (
            (k, term) for k, term in enumerate(structure.terms) if not term.basis and term.predictor == MEAN
        ):
            name, plain, Z = term.variances.group, term.variances.effects == ("Intercept",), None
            if not plain and term in structure.latent:
                Z = block["Z"][:, latent[structure.latent.index(term)] :][:, : term.size]
            elif not plain:
                span = next(each.span for each in structure.columns if each.term == term)
                Z = block["raw"][:, self.penalised][:, span] @ np.tile(
                    np.eye(term.size), (len(np.r_[span]) // term.size, 1)
                )
            if Z is not None:
                further[f"gram:{k}"] = gram(Z, weights)
            if k != structure.term_positions(name)[0]:
                continue
            keys, values = structure.factors[name].keys, weighted if Z is None else weighted * Z[:, 0]
            if name in structure.column_positions:
                values = by_level[structure.column_positions[name][:, 0]]
            elif keys is None:
                keys, values = block["group"][block.bounds[:-1]], np.add.reduceat(values, block.bounds[:-1])
            else:
                position = structure.named(Method.CROSSED).index(name)
                earlier = sum(structure.factors[each].levels for each in structure.absorbed[:position])  # as they count
                keys = keys[block["codes"][:, position].astype(np.intp) - earlier]
            assert keys is not None
            pairings[f"ids:{name}"] = values @ level_weights(keys)
        return {"pairings": pairings, "further": further}

    def sweeps(self, X: Matrix) -> bool:
        """Whether to use the compiled sweep."""
        return self.large and kernels(X) is not None

    def _fixed_gram(self, X: Matrix, weights: Array | None) -> Matrix:
        if isinstance(X, Indexed):
            return indexed_gram(X, self.family, weights)[self.fixed, self.fixed]
        own = self._fixed_columns(X)
        if not self.wide:
            return self.gram(own, weights)
        return sparse.csr_array(own.T @ (own if weights is None else scaled_rows(own, weights)))

    def gram(self, X: Matrix, weights: Array | None) -> Array:
        return (sparse_gram if sparse.issparse(X) and self.sweeps(X) else gram)(X, weights)

    def swept(
        self, block: Units, coefficients: Array, probes: Array, given: Derivatives | None, usual: float
    ) -> tuple[Sweep, Summary]:
        sums = sweep(block, self.family, coefficients, probes, given, usual)
        return sums, self.summarize_block(block, sums)

    def conditioned(self, pilot: Units, count: float) -> Self:
        X, others = (
            as_block(self._fixed_columns(pilot["X"])),
            {name: as_block(self._other_fixed(name, pilot[f"X:{name}"])) for name, own in self.designs.items() if own},
        )
        bases = {name: conditioning.find_basis(each, Moments.of(each))[0] for name, each in others.items()}
        likelihood = replace(self, large=pays(count / len(pilot), pilot["X"]), other_changes=_given(bases))
        rows = block_rows(X)
        moments, plain = reduce(add, (Moments.of(X[i : i + rows]) for i in range(0, X.shape[0], rows))), gram(X)
        # Half the limit, so that a pilot's noise seldom costs a second pass.
        if not conditioning.entangled(plain, moments, conditioning.INFLATION_LIMIT / 2):
            return likelihood
        return replace(likelihood, change=conditioning.find_basis(X, moments)[0], needs_gram=True)

    def tuned(self, pilot: Units, center: Array) -> Self:
        self.family.require_regular(dict(zip(self.layout.names, center, strict=True)))
        return self

    def revised(self, summary: Summary, expansion: Expansion) -> Self | None:
        if summary.design.weight == 0:
            raise InputError("Every weight is 0, so no rows are left to fit.")
        bases = {
            name: conditioning.improved(self.other_changes.get(name), summary.others.grams[name], moments)
            for name, moments in summary.others.moments.items()
            if self.designs[name]
        }
        revised = replace(self, other_changes={**self.other_changes, **_given(bases)}) if _given(bases) else None
        if summary.gram is not None:
            better = conditioning.improved(self.change, summary.gram, summary.design)
            return revised if better is None else replace(revised or self, change=better)
        information = -expansion.hessian[self.fixed, self.fixed]
        if expansion.finite and conditioning.entangled(information, summary.design, conditioning.INFLATION_LIMIT):
            return replace(revised or self, needs_gram=True)
        return revised


def _given(bases: Mapping[str, Matrix | None]) -> dict[str, Matrix]:
    return {name: basis for name, basis in bases.items() if basis is not None}


def _silence(columns: dict[str, Matrix], name: str, rows: Array) -> None:
    """Give these rows no weight, and a finite value in the named column."""
    columns[name] = np.where(rows, 0.0, columns[name])
    columns["weights"] = np.where(rows, 0.0, columns.get("weights", 1.0))
