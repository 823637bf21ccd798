"""New data for a finished fit: which columns or arrays it needs, and their rows as numbers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import DataWarning, InputError, listing, warn
from ..core.units import Array, Units
from ..data.arrays import regression_arrays
from ..data.columns import Rows
from ..data.formulas.design import Design
from ..data.formulas.sieve import without
from ..data.formulas.transforms import Spline
from ..data.frames import Frames, array_frames, table_frames
from ..data.rows import located_rows
from .origin import Origin


def _as_rows(X: Any, terms: list[str]) -> Any:
    """A vector with a value for each of several columns is one row."""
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

    @cached_property
    def _design(self) -> Design:
        design, roles = self.origin.design, self.roles
        assert design is not None
        needs = {"weights": "weights", "trials": "trials", "total": "trials", "precision": "precision"}
        needs |= {"group": "groups", "where": "y"}  # the filter picks rows to learn from, and not rows to predict
        unused: dict[str, Any] = {name: None for name, role in needs.items() if role not in roles}
        return replace(design, **unused)

    def open(self, data: Any, arrays: dict[str, Any]) -> Frames:
        origin, given = self.origin, [name for name, value in arrays.items() if value is not None]
        if origin.design is not None:
            if given:
                raise InputError(f"This fit has a formula, so it takes {listing(given)} from the table.")
            design = self._design
            response = "y" in self.roles
            try:
                return table_frames(data, design.columns(response), design.text, codes=design.codes(response))
            except InputError as error:
                lacking = (
                    [name for name in design.total.expression.columns if f"no column {name!r}" in str(error)]
                    if design.total
                    else []
                )
                if response or not lacking or design.total is None:
                    raise
                raise InputError(
                    f"{error} A prediction is a count out of `{design.total.expression.text}` trials. "
                    "For a probability, give columns that make that 1."
                ) from None
        had = ["y", *origin.arrays, *["groups"] * bool(origin.effects)]
        needed = [name for name in self.roles if name in had]
        if lacking := [name for name in needed if name not in given]:
            raise InputError(f"This needs the arrays {listing(lacking)}, as keywords.")
        if foreign := [name for name in given if name not in had]:
            raise InputError(f"The model was fitted without {listing(foreign)}.")
        data = _as_rows(data, origin.terms)
        arrays = {name: [value] if np.isscalar(value) else value for name, value in arrays.items()}
        if sorted(columns := list(getattr(data, "columns", ())), key=str) == sorted(origin.terms) != columns:
            data = data[origin.terms]
        checked, _ = regression_arrays(origin.terms, X=data, **{name: arrays[name] for name in needed})
        return array_frames(checked, data)

    @property
    def ids(self) -> str:
        """The name of the groups' ids in a chunk."""
        return "groups" if self.origin.design is None else str(self.origin.group)

    def evaluated(self, chunk: dict[str, Any], rows: int) -> tuple[Units, Array]:
        """The complete rows as numbers, and their positions."""
        if self.origin.design is None:
            units, kept = located_rows(chunk, self.origin.terms)
        else:
            response = "y" in self.roles
            found = self._design.sieve(response).rows(chunk) if chunk else Rows({"": np.zeros(rows)})
            found = found if response else _within_splines(self._design, found)
            units, kept = self._design.numbers(found, response), found.kept
        return units, np.arange(rows) if kept is None else kept

    def assembled(self, units: Units) -> Units:
        return units if self.origin.design is None else self.origin.design.assemble(units)

    def located(self, chunk: dict[str, Any], rows: int) -> tuple[Units, Array]:
        units, kept = self.evaluated(chunk, rows)
        return self.assembled(units), kept
