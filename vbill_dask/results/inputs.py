"""New data for a finished fit: which columns or arrays it needs, and their rows as numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.arrays import regression_arrays
from ..data.columns import Rows, complete
from ..data.formulas.design import Design
from ..data.frames import Frames, array_frames, table_frames
from ..data.rows import located_rows
from ..errors import InputError, listing
from ..units import Array, Units
from .origin import Origin


@dataclass(frozen=True)
class Inputs:
    origin: Origin
    roles: tuple[str, ...]  # what is needed beside X, if the model has it, under `fit_arrays`' names

    @property
    def _design(self) -> Design:
        design, roles = self.origin.design, self.roles
        assert design is not None
        unused = {name: None for name in ("weights", "trials", "group") if not {name, f"{name}s"} & set(roles)}
        return replace(design, **unused)  # type: ignore[arg-type]

    def open(self, data: Any, arrays: dict[str, Any]) -> Frames:
        origin, given = self.origin, [name for name, value in arrays.items() if value is not None]
        if origin.design is not None:
            if given:
                raise InputError(f"This fit has a formula, so it takes {listing(given)} from the table.")
            design = self._design
            return table_frames(data, design.columns("y" in self.roles), design.text)
        had = ["y", *origin.arrays, *["groups"] * bool(origin.effects)]
        needed = [name for name in self.roles if name in had]
        if lacking := [name for name in needed if name not in given]:
            raise InputError(f"This needs the arrays {listing(lacking)}, as keywords.")
        if foreign := [name for name in given if name not in had]:
            raise InputError(f"The model was fitted without {listing(foreign)}.")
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
            found = complete(chunk) if chunk else Rows({"": np.zeros(rows)})
            units, kept = self._design.numbers(found, "y" in self.roles), found.kept
        return units, np.arange(rows) if kept is None else kept

    def assembled(self, units: Units) -> Units:
        return units if self.origin.design is None else self.origin.design.assemble(units)

    def located(self, chunk: dict[str, Any], rows: int) -> tuple[Units, Array]:
        units, kept = self.evaluated(chunk, rows)
        return self.assembled(units), kept
