"""New data for a finished fit: which columns or arrays it needs, and their rows as numbers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import DataWarning, InputError, listing, warn
from ...core.units import Array, Units
from ...data.arrays import regression_arrays
from ...data.columns import Column, Rows, complete, normalize
from ...data.factors import KEY, without_labels
from ...data.formulas.design import Design
from ...data.formulas.row_filter import without
from ...data.formulas.transforms import Spline
from ...data.frames import Frames, array_frames, require_columns, table_frames
from ...data.grouping import joint_keys
from ...data.padding import Padding, respelled
from ...data.rows import located_rows, with_outcomes
from ...data.sources.opening import open_table
from ...data.sources.table import Table
from ..fit import Record
from ..origin import Origin

FITTED_ROLES = ("y", "offset", "weights", "trials", "precision")  # all that a fit reads beside X and the ids


def _as_rows(X: Any, terms: list[str]) -> Any:
    """Return X as rows. A vector with a value for each of several columns is one row."""
    if isinstance(X, dict) and all(map(np.isscalar, X.values())):
        X = pd.Series(X)
    if isinstance(X, pd.Series) and set(X.index) == set(terms) and len(X) == len(terms):
        return X.to_frame().T.infer_objects()
    if isinstance(X, list | tuple | np.ndarray | pd.Series) and len(terms) > 1 and all(map(np.isscalar, X)):
        return np.asarray(X)[None] if len(X) == len(terms) else X
    return X


def _within_splines(design: Design, rows: Rows) -> Rows:
    """The rows that every spline covers. A warning tells of the others."""
    for expression in (each.expression for each in (*design.variables, *design.offsets)):
        for key in expression.stateful_calls:
            if "bounds" not in design.state[key] or not len(rows):
                continue
            spline: Spline = expression.arguments(key, rows, design.state)
            outside, (lower, upper) = spline.outside(design.state[key]), design.state[key]["bounds"]
            if outside.any():
                warn(
                    f"Some rows lie outside the range of `{expression.text}`, {lower:g} to {upper:g}, and their "
                    "predictions are NaN. To go beyond it, fit with bs(..., extrapolation='extend') or 'clip'.",
                    DataWarning,
                )
                rows = without(rows, outside)
    return rows


@dataclass(frozen=True)
class Inputs:
    origin: Origin
    roles: tuple[str, ...]  # what is needed beside X, if the model has it, under `fit_arrays`' names
    factors: tuple[str, ...] = ()  # whose ids are read
    padding: Padding = field(default_factory=dict)  # of those ids in the fit

    @staticmethod
    def of(fit: Record, roles: tuple[str, ...], factors: Iterable[str]) -> "Inputs":
        """Return these roles, and the ids of these factors."""
        factors = tuple(factors)
        return Inputs(fit._origin, roles, factors, fit._padding if factors else {})

    @staticmethod
    def fitted(fit: Record) -> "Inputs":
        """Return all that the fit read. The levels' labels, which may be millions of Python objects, are left out."""
        structure = fit._origin.multilevel
        inputs = Inputs.of(fit, FITTED_ROLES, structure.factor_names)
        return replace(inputs, origin=fit._origin.with_structure(without_labels(structure)))

    @cached_property
    def _design(self) -> Design:
        design, roles = self.origin.design, self.roles
        assert design is not None
        needs = {"weights": "weights", "trials": "trials", "total": "trials", "precision": "precision"}
        needs |= {"where": "y"}  # the filter picks rows to learn from, and not rows to predict
        unused: dict[str, Any] = {name: None for name, role in needs.items() if role not in roles}
        return replace(design.without_groups(), **unused)

    @property
    def _id_names(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in self.origin.id_names(factor)))

    def _id_arrays(self, groups: Any) -> Any:
        """Return the `groups` argument with only the factors that are needed."""
        if self._id_names == ["groups"] and not isinstance(groups, Mapping):
            return groups
        if not isinstance(groups, Mapping) and len(self.origin.multilevel.factors) == 1:
            groups = {self.factors[0]: groups}
        if not isinstance(groups, Mapping) or any(groups.get(name) is None for name in self.factors):
            raise InputError(f"`groups` must be a dict with the ids of {listing(self.factors)}.")
        ids = {name: [groups[name]] if np.isscalar(groups[name]) else groups[name] for name in self.factors}
        return ids["group"] if self._id_names == ["groups"] else ids

    @property
    def columns(self) -> list[str]:
        """The table's columns that are read."""
        return list(dict.fromkeys([*self._design.columns("y" in self.roles), *self._id_names]))

    @property
    def codes(self) -> list[str]:
        """The columns that serve only as factors or ids."""
        return replace(self._design, ids={"": tuple(self._id_names)}).codes("y" in self.roles)

    def table(self, data: Any, arrays: Mapping[str, Any]) -> Table:
        """Return the table for a fit that has a formula, checked."""
        if given := [name for name, value in arrays.items() if value is not None]:
            raise InputError(f"This fit has a formula, so it takes {listing(given)} from the table.")
        table, total = open_table(data), self._design.total
        try:
            require_columns(table, self.columns)
        except InputError as error:
            if "y" in self.roles or total is None or set(total.expression.columns) <= set(table.names):
                raise
            raise InputError(
                f"{error} A prediction is a count out of `{total.expression.text}` trials. "
                "For a probability, give columns that make that 1."
            ) from None
        return table

    def open(self, data: Any, arrays: dict[str, Any]) -> Frames:
        if self.origin.design is not None:
            return table_frames(self.table(data, arrays), self.columns, self._design.text, codes=self.codes)
        return array_frames(*self.arrays(data, arrays))

    def arrays(self, data: Any, arrays: Mapping[str, Any], **extras: Any) -> tuple[dict[str, Any], Any]:
        """Return the arrays for a fit that has no formula, checked, and X in the form that it was given."""
        origin, given = self.origin, [name for name, value in arrays.items() if value is not None]
        had = ["y", *origin.arrays, *["groups"] * bool(origin.multilevel.factors)]
        needed = [name for name in self.roles if name in had] + ["groups"] * bool(self.factors)
        if lacking := [name for name in needed if name not in given]:
            raise InputError(f"This needs the arrays {listing(lacking)}, as keywords.")
        if foreign := [name for name in given if name not in had]:
            raise InputError(f"The model was fitted without {listing(foreign)}.")
        terms = origin.terms[:-1] if origin.distribution().ordered else origin.terms  # the first cut point is added
        data = _as_rows(data, terms)
        arrays = {name: [value] if np.isscalar(value) else value for name, value in arrays.items()}
        if self.factors:
            arrays["groups"] = self._id_arrays(arrays["groups"])
        if sorted(columns := list(getattr(data, "columns", ())), key=str) == sorted(terms) != columns:
            data = data[terms]
        checked, _ = regression_arrays(terms, X=data, **{name: arrays[name] for name in needed}, **extras)
        return checked, data

    def ids(self, chunk: dict[str, Any], factor: str, rows: Array) -> tuple[list[Column], Array]:
        """Return a factor's columns in those of these rows that have an id, and whether each row has."""
        names = self.origin.id_names(factor)
        columns, masks = zip(*(normalize(name, chunk[name]) for name in names), strict=True)
        present = np.ones(len(rows), bool)
        for mask in masks:
            present &= True if mask is None else ~mask[rows]
        ids = (column[rows[present]] for column in columns)
        return [respelled(name, each, self.padding) for name, each in zip(names, ids, strict=True)], present

    def _evaluated(self, chunk: dict[str, Any], rows: int) -> tuple[Units, Array]:
        """The rows that are complete, apart from their ids, as numbers; and their positions."""
        if self.origin.design is None:
            arrays = {name: values for name, values in chunk.items() if name not in self._id_names}
            outcomes = self.origin.outcomes
            units, kept = located_rows(with_outcomes(arrays, outcomes) if outcomes else arrays, self.origin.terms)
        else:
            response = "y" in self.roles
            read = self._design.columns(response)
            used = self._design.row_filter(response).rows(chunk) if read else Rows({"": np.zeros(rows)})
            used = used if response else _within_splines(self._design, used)
            units, kept = self._design.numbers(used, response), used.kept
        return units, np.arange(rows) if kept is None else kept

    def variables(self, chunk: dict[str, Any], rows: int, column: str) -> Array:
        """Return the values of the formula's variables that use this column, with NaN in the incomplete rows."""
        design, (units, kept) = self._design, self._evaluated(chunk, rows)
        names = [f"variable{i}" for i, each in enumerate(design.variables) if column in each.expression.columns]
        widths = {name: width for name, width in design.widths.items() if name in names or name.startswith("offset")}
        values = np.full((rows, sum(widths.values())), np.nan)
        if len(kept):
            values[kept] = np.column_stack([units[name] for name in widths])
        return values

    def keyed(self, chunk: dict[str, Any], rows: int) -> tuple[Units, Array]:
        """Return the complete rows as numbers, with each factor's keys, and their positions.

        With no roles, only the ids count.
        """
        if not self.factors:
            return self._evaluated(chunk, rows)
        ids = complete({name: chunk[name] for name in self._id_names})
        places = np.arange(rows) if ids.kept is None else ids.kept
        units, kept = self._evaluated(chunk, rows) if self.roles else (Units({"row": places}), places)
        if ids.kept is not None:
            both = np.flatnonzero(np.isin(kept, places))
            units, kept = replace(units.take(both), dropped=units.dropped + len(kept) - len(both)), kept[both]
        if not len(kept):
            return units, kept
        columns = {name: respelled(name, each, self.padding) for name, each in ids.columns.items()}
        keys = {name: joint_keys([columns[each] for each in self.origin.id_names(name)]) for name in self.factors}
        chosen = np.searchsorted(places, kept)
        return replace(units, columns=units.columns | {KEY + name: own[chosen] for name, own in keys.items()}), kept

    def expanded(self, units: Units) -> Units:
        """Return the rows with X, and with each group term's and smooth's columns as `term<position>`."""
        if (design := self.origin.design) is None:
            columns, X, terms = (
                units.columns,
                units["X"],
                [np.ones((units.rows, 1))] * len(self.origin.multilevel.terms),
            )
        else:
            columns, (X, terms) = design.beside(units), design.parts(units)
        return replace(units, columns=columns | {"X": X} | {f"term{k}": each for k, each in enumerate(terms)})

    def located(self, chunk: dict[str, Any], rows: int) -> tuple[Units, Array]:
        """Return the rows to predict, `expanded`, and their positions."""
        units, kept = self._evaluated(chunk, rows)
        return self.expanded(units), kept
