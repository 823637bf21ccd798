"""From a formula and a table to chunks of units."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..engine.blocks import Blocks
from ..engine.session import Session
from ..errors import InputError, no_rows
from .formulas.design import Design
from .formulas.expressions import missing_column
from .formulas.layout import lay_out
from .formulas.parsing import Formula, parse
from .formulas.survey import survey
from .grouping import regroup
from .sources.opening import open_table
from .sources.table import Table


@dataclass(frozen=True)
class Request:
    """A formula whose columns are known to be in the table. Nothing has been read yet."""

    table: Table
    formula: Formula
    weights: str | None
    trials: str | None
    precision: str | None = None

    @property
    def has_trials(self) -> bool:
        return self.trials is not None

    @staticmethod
    def of(
        formula: str,
        data: Any,
        context: Mapping[str, Any],
        weights: Any,
        trials: Any,
        *,
        where: Any = None,
        precision: Any = None,
    ) -> "Request":
        table = data if isinstance(data, Table) else open_table(data)
        for role, name in (("weights", weights), ("trials", trials)):
            if name is not None and not isinstance(name, str):
                raise InputError(f"`{role}` must be the name of a column, not {type(name).__name__}.")
        reserved = [name for name in (weights, trials, precision) if name is not None]
        try:
            for name in reserved:
                if name not in table.names:
                    raise missing_column(name, table.names)
            return Request(table, parse(formula, table.names, context, reserved), weights, trials, precision)
        except InputError as error:
            remark = table.remark if str(error).startswith("There is no column") else ""
            raise InputError(f"{error}{remark}") from None

    def prepare(self, session: Session, binary: bool) -> tuple[Design, Blocks]:
        formula = self.formula
        used = [name for each in formula.expressions for name in each.columns]
        others = [name for name in (formula.group, self.weights, self.trials, self.precision) if name is not None]
        columns = list(dict.fromkeys(used + others))
        selection = self.table.select(session, columns)
        chunks = selection.read(columns)
        if not len(chunks):
            raise no_rows(0)
        found = survey(session, chunks, formula.expressions, selection.numeric)
        design = replace(lay_out(formula, found, binary, self.weights, self.trials), precision=self.precision)
        units = chunks.map(design.evaluate)
        if formula.group is not None:
            units = regroup(session, units, selection.read([formula.group]))
        if formula.group not in (None, *selection.numeric, *design.kinds):
            design = replace(design, kinds=design.kinds | {str(formula.group): "text"})
        return design, units.map(design.assemble)
