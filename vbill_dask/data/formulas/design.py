"""A formula made concrete: its columns' names, and how to build them from any chunk."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ...core.censoring import Censoring
from ...core.errors import InputError, listing
from ...core.indexed import Indexed, Slot, plain
from ...core.layout import MEAN
from ...core.matrices import writable
from ...core.structure import Method, Structure, Varying
from ...core.units import Array, Matrix, Units
from ..columns import Column, Rows
from ..factors import KEY, fitted_columns, placed
from ..grouping import group_keys, joint_keys
from .expressions import Expression
from .matching import plain_levels, positions
from .row_filter import RowFilter, Schema, only_codes
from .surv import encoded
from .terms import GroupTerm, Part, Predictor, Product, Variable, column_names, products_of

__all__ = ["Design", "Part", "Product", "Variable", "plain_levels", "positions"]

_ALWAYS_DENSE = 24


@dataclass(frozen=True)
class Design:
    """A model's linear predictors, its response, and the rule that picks its rows."""

    formula: str
    variables: list[Variable]  # shared by all terms, whose parts refer to them by position
    predictors: dict[str, Predictor]  # by name: the mean's, and any others that have a formula
    response: Variable
    state: dict[str, Any]
    group: str | None  # the column of ids of a lone integrated term; None to predict for unknown groups
    weights: str | None
    trials: str | None
    kinds: dict[str, str]  # what each column held, by `kind_of`; numbers, where it is not named
    precision: str | None = None
    where: Expression | None = None
    total: Variable | None = None  # the trials that a cbind() response implies
    orders: dict[str, list[Any]] | None = None  # as in `Schema`; None in a file that did not record them
    numerals: list[str] = field(default_factory=list)  # as in `Schema`
    structure: Structure | None = None  # the group terms and smooths, unless they are one integrated term or none
    ids: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the columns of each of that structure's factors
    weight_scale: float | None = None  # for sampling weights, what makes them average 1
    censoring: Censoring | None = None  # of a Surv() response

    @property
    def mean(self) -> Predictor:
        """The linear predictor of the response's mean."""
        return self.predictors[MEAN]

    @property
    def others(self) -> dict[str, Predictor]:
        """The further predictors that have a formula."""
        return {name: each for name, each in self.predictors.items() if name != MEAN}

    @property
    def groups(self) -> list[GroupTerm]:
        """The group terms and smooths of every predictor."""
        return [group for each in self.predictors.values() for group in each.groups]

    @property
    def varying(self) -> tuple[Varying, ...]:
        """The group terms and smooths, as the model sees them."""
        return tuple(group.varying(name) for name, each in self.predictors.items() for group in each.groups)

    @property
    def known_errors(self) -> bool:
        """Whether the column `precision` holds standard errors, which leave sigma no parameters."""
        return any(not (each.terms or each.groups) for each in self.others.values())

    @property
    def terms(self) -> list[str]:
        """The names of the columns of X."""
        return column_names(self.mean.terms)

    @property
    def term_columns(self) -> dict[str, list[str]]:
        """The names of the columns of X, by the label of the term that owns them."""
        return self.mean.term_columns

    @property
    def effect_terms(self) -> list[str]:
        """The names of the effects of a lone integrated term."""
        groups = self.mean.groups if self.structure is None else []
        return [name for group in groups for name in column_names(group.effects)]

    @property
    def id_columns(self) -> list[str]:
        """The columns of ids that it reads."""
        if self.group is not None:
            return [self.group]
        return list(dict.fromkeys(name for columns in self.ids.values() for name in columns))

    def without_groups(self) -> "Design":
        """Return the design for rows whose groups are not known."""
        return replace(self, group=None, ids={})

    def with_structure(self, structure: Structure) -> "Design":
        """Return the design for these methods. One integrated term on one column needs only its `group`."""
        if len(structure.terms) == len(self.id_columns) == 1 and structure.named(Method.INTEGRATED):
            return replace(self, group=self.id_columns[0], ids={})
        return replace(self, structure=structure)

    def factor_ids(self, rows: Rows) -> dict[str, list[Column]]:
        """Return the columns of each of the structure's factors."""
        return {factor: [rows.columns[name] for name in names] for factor, names in self.ids.items()}

    @property
    def offsets(self) -> list[Variable]:
        """The offsets of every predictor."""
        return [offset for each in self.predictors.values() for offset in each.offsets]

    @property
    def _offsets_by_key(self) -> dict[str, list[Variable]]:
        by_key = {"offset": self.mean} | {f"offset:{name}": each for name, each in self.others.items()}
        return {key: each.offsets for key, each in by_key.items() if each.offsets}

    @property
    def has_trials(self) -> bool:
        return self.trials is not None or self.total is not None

    @property
    def text(self) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind == "text"]

    @cached_property
    def _roles(self) -> dict[str, Variable]:
        """The numbers that the model takes beside the response and the terms."""
        names = {"weights": self.weights, "trials": self.trials, "precision": self.precision}
        roles = {role: Variable(Expression(name, True, (name,))) for role, name in names.items() if name is not None}
        return roles if self.total is None else roles | {"trials": self.total}

    def _used(self, response: bool) -> list[Variable]:
        return [*self.variables, *self.offsets, *[self.response] * response, *self._roles.values()]

    def columns(self, response: bool = True) -> list[str]:
        """Return the names of the columns that the design reads."""
        return list(dict.fromkeys([*self.row_filter(response).columns, *(self.where.columns if self.where else ())]))

    def codes(self, response: bool = True) -> list[str]:
        """The columns that serve only as factors or ids."""
        expressions = [each.expression for each in self._used(response)]
        return only_codes([*expressions, *([self.where] if self.where else [])], self.id_columns)

    def row_filter(self, response: bool = True) -> RowFilter:
        """Return the filter that picks the rows for `numbers`."""
        return self._row_filters[response]

    @cached_property
    def _row_filters(self) -> dict[bool, RowFilter]:
        def row_filter(variables: list[Variable]) -> RowFilter:
            expressions, ids = [each.expression for each in variables], self.id_columns
            computed = [each.expression for each in variables if each.levels is None or not each.expression.lookup]
            values = {name for each in computed for name in each.value_columns}
            timed = {
                name for each in expressions for name in each.columns if self.kinds.get(name) in ("dates", "durations")
            }
            unchecked = frozenset(ids).union(*(each.columns for each in expressions)) - values - timed
            schema = Schema(self.kinds, self.orders, self.numerals)
            return RowFilter(expressions, ids, self.where, self.weights, schema, unchecked)

        return {response: row_filter(self._used(response)) for response in (False, True)}

    @property
    def widths(self) -> dict[str, int]:
        """The number of columns of each array that `numbers` gives, apart from the groups' keys."""
        widths = dict.fromkeys(["y", *["censoring"] * bool(self.censoring), *self._roles], 1)
        for part in (part for each in self.predictors.values() for product in each.products for part in product.parts):
            own = part.width if part.coding is None else part.coding.shape[0]
            widths[f"variable{part.variable}"] = 1 if self._is_factor(part) else own
        return widths | dict.fromkeys(self._offsets_by_key, 1)

    def evaluate(self, chunk: dict[str, Any]) -> Units:
        """Return the rows to fit, in the form that `assemble` takes."""
        rows = self.row_filter().rows(chunk)
        units = self._variables(rows, True)
        if self.structure is None or not len(rows):
            return units
        return replace(units, columns=units.columns | placed(self.structure, self.factor_ids(rows)))

    def numbers(self, rows: Rows, response: bool = True) -> Units:
        """Each variable as numbers, and each factor's keys. That is compact, so rows are regrouped in this form."""
        units = self._variables(rows, response)
        if self.structure is None or not len(rows):
            return units
        keys = {KEY + factor: joint_keys(ids) for factor, ids in self.factor_ids(rows).items()}
        for factor in self.ids.keys() & self.structure.named(Method.INTEGRATED):
            keys["group"] = keys[KEY + factor]
        return replace(units, columns=units.columns | keys)

    def _variables(self, rows: Rows, response: bool) -> Units:
        if not len(rows):
            return Units({"y": np.zeros(0)}, dropped=rows.dropped)
        columns: dict[str, Any] = {"y": self.response.values(rows, self.state) if response else np.zeros(len(rows))}
        if response and self.censoring is not None:
            columns["y"], columns["censoring"] = encoded(columns["y"], self.censoring, self.response.expression.shown)
        columns |= {f"variable{i}": each.values(rows, self.state) for i, each in enumerate(self.variables)}
        for key, offsets in self._offsets_by_key.items():
            columns[key] = np.sum([each.values(rows, self.state) for each in offsets], 0, np.float64)
        columns |= {role: each.values(rows, self.state) for role, each in self._roles.items()}
        if self.weight_scale is not None and "weights" in columns:
            columns["weights"] = columns["weights"] * np.float64(self.weight_scale)
        if self.known_errors and "precision" in columns:
            if (unfit := columns["precision"] <= 0).any():
                raise InputError(
                    f"`se` must be above 0, but it has the values {listing(np.unique(columns['precision'][unfit]), 5)}."
                )
            columns["precision"] = columns["precision"].astype(np.float64) ** -2
        if self.group is not None:
            columns["group"] = group_keys(rows.columns[self.group])
        return Units(columns, dropped=rows.dropped)

    def parts(self, units: Units) -> tuple[Matrix, list[Array]]:
        """Return the fixed columns, and the dense columns of each group term and smooth."""
        X, terms = self._parts(units)
        return plain(X), list(map(writable, terms))

    def _parts(self, units: Units) -> tuple[Matrix, list[Array]]:
        if not units.rows:
            widths = [len(column_names(group.effects)) for group in self.groups]
            return np.zeros((0, len(self.terms))), [np.zeros((0, width)) for width in widths]
        return self._matrix(MEAN, units), [self._effects(products_of(each.effects), units) for each in self.groups]

    def _effects(self, products: list[Product], units: Units) -> Array:
        if len(products) == 1 and not products[0].parts:  # an intercept alone need not be written out
            return np.broadcast_to(np.float64(products[0].scale), (units.rows, 1))
        return self._dense(products, units)

    def beside(self, units: Units) -> dict[str, Matrix]:
        """Return the arrays other than the variables, and the columns of each further predictor as `X:<name>`."""
        columns = {name: values for name, values in units.columns.items() if not name.startswith("variable")}
        return columns | {f"X:{name}": plain(self._matrix(name, units)) for name in self.others if units.rows}

    def assemble(self, units: Units) -> Units:
        """Replace the variables by the matrices X, which may be `Indexed`, and Z."""
        if not units.rows:
            width = len(self.terms) + (self.structure.width_of() if self.structure else 0)
            return Units({"X": np.zeros((0, width)), "y": np.zeros(0)}, units.starts, units.dropped)
        columns, (X, terms) = self.beside(units), self._parts(units)
        if self.structure is not None:
            columns = fitted_columns(columns, X, terms, self.structure)
        else:
            columns |= {"X": X, "Z": writable(terms[0])} if terms else {"X": X}
        return Units(columns, units.starts, units.dropped)

    def _is_factor(self, part: Part) -> bool:
        return self.variables[part.variable].levels is not None

    def _entry_count(self, products: list[Product]) -> int:
        return sum(
            prod(len(part.slots) if self._is_factor(part) else part.width for part in product.parts)
            for product in products
        )

    @property
    def entries(self) -> int:
        """The most entries that a row has in the fixed columns of the main formula."""
        return self._entry_count(products_of(self.mean.terms))

    @cached_property
    def _is_sparse(self) -> dict[str, bool]:
        def is_sparse(products: list[Product]) -> bool:
            return sum(product.width for product in products) > max(_ALWAYS_DENSE, 4 * self._entry_count(products))

        return {name: is_sparse(products_of(each.terms)) for name, each in self.predictors.items()}

    @property
    def is_sparse(self) -> bool:
        """Whether the fixed columns of the main formula are."""
        return self._is_sparse[MEAN]

    def _matrix(self, predictor: str, units: Units) -> Matrix:
        build = self._indexed if self._is_sparse[predictor] else self._dense
        return build(products_of(self.predictors[predictor].terms), units)

    def _numbers(self, part: Part, units: Units) -> Array:
        """Return a part's values, as (columns, rows)."""
        values = units[f"variable{part.variable}"]
        if self._is_factor(part):
            assert part.coding is not None
            return part.coding.T.toarray().take(values.astype(np.intp, copy=False), axis=1)
        values = values.reshape(units.rows, -1).T
        return values if part.coding is None else part.coding.T @ values

    def _dense(self, products: list[Product], units: Units) -> Array:
        matrix = np.empty((sum(product.width for product in products), units.rows))
        first = 0
        for product in products:
            values: Any = product.scale
            for k, part in enumerate(product.parts):
                numbers = self._numbers(part, units)
                if k == 0:
                    values = numbers if product.scale == 1 else np.float64(product.scale) * numbers
                else:
                    values = np.multiply(numbers[:, None], values, dtype=np.float64).reshape(-1, units.rows)
            matrix[first : first + product.width] = values
            first += product.width
        return matrix.T

    def _indexed(self, products: list[Product], units: Units) -> Indexed:
        """Return the products' columns as an `Indexed` matrix.

        Products of numbers alone are dense. Any other has a slot for each entry that a row can have.
        """
        firsts, slots = np.cumsum([0, *(product.width for product in products)]).tolist(), list[Slot]()
        numeric, positions = list[Product](), list[int]()
        for first, product in zip(firsts, products, strict=False):
            if any(map(self._is_factor, product.parts)):
                slots += [Slot(first, *entry) for entry in self._entries(product, units)]
            else:
                numeric.append(product)
                positions += range(first, first + product.width)
        return Indexed(self._dense(numeric, units), np.array(positions, np.intp), tuple(slots), firsts[-1])

    def _entries(self, product: Product, units: Units) -> list[tuple[Array, Array | None]]:
        """Return the columns and the values of a product's slots."""
        entries: list[tuple[Any, Any]] = [(0, None if product.scale == 1 else np.full(units.rows, product.scale))]
        stride = 1
        for part in product.parts:
            if self._is_factor(part):
                codes = units[f"variable{part.variable}"].astype(np.intp, copy=False)
                own = [
                    (columns.take(codes), values if values is None else values.take(codes))
                    for columns, values in part.slots
                ]
            else:
                own = list(enumerate(np.asarray(self._numbers(part, units), np.float64)))
            entries = [
                (
                    _joint_columns(before, columns, stride),
                    values if scale is None else scale if values is None else scale * values,
                )
                for columns, values in own
                for before, scale in entries
            ]
            stride *= part.width
        return entries


def _joint_columns(before: Any, columns: Any, stride: int) -> Any:
    """Return the columns of a product, from those of its earlier parts and of the next. −1 stays so."""
    if stride == 1 and not np.ndim(before):
        return columns
    return np.where((before < 0) | (columns < 0), -1, before + stride * columns).astype(np.int32)
