"""What regressions on rows and on panels share: checks, working coordinates and the default prior."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..core.errors import InputError
from ..core.expansion import Expansion
from ..core.matrices import as_block, block_rows, gram
from ..core.moments import Moments
from ..core.units import Array, Matrix, Units
from ..families.links import Identity, Log
from ..families.support import checked, count_fractional
from ..families.table import Family, Terms
from . import conditioning
from .base import Model
from .sweep import Sweep, kernels, pays, sparse_gram, sweep

_PRIOR_WIDTH = 5.0  # prior sd of the change in the linear predictor, for a typical change in a column
_INFLATION_LIMIT = 10.0  # columns more entangled than this get a wider prior


@dataclass(frozen=True)
class Summary:
    """Facts about the rows that depend on no parameter."""

    design: Moments
    response: Moments
    products: Array  # of each column with the response
    offset: Moments | None
    effects: Moments | None
    gram: Array | None  # in working coordinates, and only where columns are entangled
    extra_offset: Moments | None  # what the rows' precisions add to the family's extra parameter
    fractional: int  # weights that are not whole numbers

    def __add__(self, other: "Summary") -> "Summary":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        sums: list[Any] = [a if a is None else a + b for a, b in pairs]
        return Summary(*sums)


def product(*factors: Array | None) -> Array | None:
    """The product of those weights that are given."""
    result = None
    for factor in factors:
        if factor is not None:
            result = factor if result is None else result * factor
    return result


@dataclass(frozen=True)
class Regression(Model):
    family: Family
    terms: list[str]  # the columns of X
    response: str
    change: Matrix | None = None  # the basis of the coefficients, unless it is the identity
    needs_gram: bool = False
    large: bool = False  # whether the data repay the loading of compiled code

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        return self.terms + ([self.family.extra] if self.family.extra else [])

    @cached_property
    def basis(self) -> Matrix:
        if self.change is None:
            return super().basis
        return sparse.block_diag([self.change, sparse.eye_array(len(self.names) - len(self.terms))], "csr")

    @property
    def longest_step(self) -> Array:
        return np.where(np.arange(len(self.names)) < len(self.terms), np.inf, 2.0)

    @property
    def separable(self) -> int:
        return len(self.terms) if self.family.discrete else 0

    def ready(self, units: Units, arranged: bool = True) -> Units:
        """A block in float64 and working coordinates. Compiled code does not need it `arranged` for NumPy."""

        def converted(a: Matrix) -> Matrix:
            return as_block(a) if sparse.issparse(a) or (arranged and a.ndim == 2) else np.asarray(a, np.float64)

        columns = {name: a if name == "group" else converted(a) for name, a in units.columns.items()}
        columns["raw"], columns["X"] = columns["X"], conditioning.apply_basis(columns["X"], self.change)
        if "offset" in columns and columns["offset"].min(initial=0) == -np.inf:  # no exposure, and so no events
            _silence(columns, "offset", columns["offset"] == -np.inf)
        if "precision" in columns:
            assert self.family.precision_power is not None
            columns["extra_offset"] = self.family.precision_power * np.log(columns.pop("precision"))
            if not np.isfinite(columns["extra_offset"]).all():  # an infinite variance says nothing
                _silence(columns, "extra_offset", np.isinf(columns["extra_offset"]))
        return Units(columns, units.starts)

    def checked(self, units: Units) -> Units:
        return checked(units, self.family, self.response)

    def summarize(self, units: Units, weights: Array | None = None) -> Summary:
        total = None
        for span, block in units.blocks(block_rows(units["X"])):
            scale = None if weights is None else np.repeat(weights[span], block.lengths)
            part = self.summarize_block(self.ready(block), scale)
            total = part if total is None else total + part
        assert total is not None
        return total

    def summarize_block(self, block: Units, scale: Array | None = None, swept: Sweep | None = None) -> Summary:
        weights = product(block.get("weights"), scale)
        y, trials, offset, effects = block["y"], block.get("trials"), block.get("offset"), block.get("Z")
        if swept is not None and self.change is None:
            design, response, products = swept.design, swept.response, swept.products
        else:
            y = y if trials is None else y / np.maximum(trials, 1)
            design, response = Moments.of(block["raw"], weights), Moments.of(y[:, None], product(weights, trials))
            products = product(y, weights) @ block["raw"]
        return Summary(
            design,
            response,
            products,
            None if offset is None else Moments.of(offset[:, None], weights),
            None if effects is None else Moments.of(effects, weights),
            self.gram(block["X"], weights) if self.needs_gram else None,
            Moments.of(block["extra_offset"][:, None], weights) if "extra_offset" in block.columns else None,
            0 if self.family.precision_power is None or weights is None else count_fractional(block.get("weights")),
        )

    def sweeps(self, X: Matrix) -> bool:
        return self.large and kernels(X) is not None

    def gram(self, X: Matrix, weights: Array | None) -> Array:
        return (sparse_gram if sparse.issparse(X) and self.sweeps(X) else gram)(X, weights)

    def swept(self, block: Units, coefficients: Array, probes: Array, given: Terms | None) -> tuple[Sweep, Summary]:
        found = sweep(block, self.family, coefficients, probes, given)
        return found, self.summarize_block(block, swept=found)

    def predictor_scale(self, summary: Summary) -> float:
        """The size of an ordinary change in the linear predictor."""
        if self.family.link is not Identity:
            return 1.0
        response = summary.response
        return float(response.scale[0] if response.constant[0] else response.sd[0])

    def default_prior(self, summary: Summary) -> tuple[Array, Array]:
        design, unit = summary.design, self.predictor_scale(summary)
        level = 0.0  # where the linear predictor lies
        if self.family.link in (Identity, Log) and (self.family.link is Identity or summary.response.mean[0] > 0):
            level = float(self.family.link.predictor(summary.response.mean[0]))
        if summary.offset is not None:
            level -= summary.offset.mean[0]
        intercepts = np.flatnonzero(design.constant & (design.mean != 0))[:1]
        # With no intercept, the other columns must be free to carry that level.
        width = _PRIOR_WIDTH * (unit if len(intercepts) else np.hypot(unit, level))
        mean, sd = np.zeros(len(self.terms)), width / design.scale
        if summary.gram is not None:
            sd *= np.maximum(conditioning.inflation(self.change, summary.gram, design) / _INFLATION_LIMIT, 1)
        for j in intercepts:  # the intercept is the level at zero, which may be far from the data
            mean[j] = level / design.mean[j]
            sd[j] = np.linalg.norm(sd * design.mean) / abs(design.mean[j])
        if self.family.extra:
            shift = 0.0 if summary.extra_offset is None else summary.extra_offset.mean[0]
            mean, sd = np.append(mean, np.log(unit) - shift), np.append(sd, _PRIOR_WIDTH)
        return mean, sd

    def conditioned(self, pilot: Units, count: float) -> Self:
        X, model = as_block(pilot["X"]), replace(self, large=pays(count / len(pilot), pilot["X"]))
        rows = block_rows(X)
        moments, plain = reduce(add, (Moments.of(X[i : i + rows]) for i in range(0, X.shape[0], rows))), gram(X)
        # Half the limit, so that a pilot's noise seldom costs a second pass.
        if not conditioning.entangled(plain, moments, _INFLATION_LIMIT / 2):
            return model
        return replace(model, change=conditioning.find_basis(X, moments)[0], needs_gram=True)

    def revised(self, summary: Summary, expansion: Expansion) -> Self | None:
        if summary.design.weight == 0:
            raise InputError("Every weight is 0, so no rows are left to fit.")
        if summary.gram is not None:
            better = conditioning.improved(self.change, summary.gram, summary.design)
            return None if better is None else replace(self, change=better)
        size = len(self.terms)
        information = -expansion.hessian[:size, :size]
        if expansion.finite and conditioning.entangled(information, summary.design, _INFLATION_LIMIT):
            return replace(self, needs_gram=True)
        return None

    def fingerprint(self, summary: Summary) -> dict[str, Any]:
        response, design = summary.response, summary.design
        scale = design.rms * response.rms[0] * design.weight
        columns = np.column_stack([design.mean, design.sd, summary.products / np.maximum(scale, 1e-300)])
        return {
            "response": [response.weight, response.mean[0], response.sd[0]],
            "columns": dict(zip(self.terms, columns.tolist(), strict=True)),
        }

    def fractional_weights(self, summary: Summary) -> bool:
        return summary.fractional > 0

    def collinear(self, summary: Summary) -> list[list[str]]:
        if summary.gram is None:
            return [[self.terms[j]] for j in np.flatnonzero(summary.design.rms == 0)]
        relations = conditioning.aliased(self.change, summary.gram, summary.design)
        return [[self.terms[j] for j in columns] for columns in relations.values()]


def _silence(columns: dict[str, Matrix], name: str, rows: Array) -> None:
    """Give these rows no weight, and a finite value in the named column."""
    columns[name] = np.where(rows, 0.0, columns[name])
    columns["weights"] = np.where(rows, 0.0, columns.get("weights", 1.0))
