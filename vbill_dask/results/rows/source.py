"""The data that a question is asked of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from ...core.errors import InputError, listing
from ...data.arrays import align
from ...data.frames import require_columns
from ...data.sources.opening import open_table
from ...engine.blocks import Blocks
from ...engine.session import Session, run
from ..fit import Record
from .inputs import Inputs

T = TypeVar("T")
Reader = Callable[[Sequence[str]], Blocks]  # from some names of columns or arrays to their chunks
_ARRAYS = ("y", "offset", "weights", "trials", "groups")


def applied(chunk: Any, function: Callable[[Any], T]) -> T:
    """Call a function that was shared with the workers, and so is an argument of the task."""
    return function(chunk)


def chunk_rows(chunk: Mapping[str, Any]) -> int:
    first = next(iter(chunk.values()))
    return first.shape[0] if hasattr(first, "shape") else len(first)


@dataclass(frozen=True)
class Opened:
    read: Reader
    own: list[list[str]]  # the names that each of the inputs reads
    extras: dict[str, str]  # by its role, the name of each further column

    def chunks(self, position: int = 0, *further: str) -> Blocks:
        """Return the chunks that the inputs in this position read, with the extras and any further columns."""
        chunks = self.read(list(dict.fromkeys([*self.own[position], *self.extras.values(), *further])))
        if not len(chunks):
            raise InputError("The data have no rows.")
        return chunks


@dataclass(frozen=True)
class Source:
    data: Any  # a `Table` if the fit has a formula, and otherwise X
    arrays: dict[str, Any]
    client: Any = None
    progress: bool | None = None
    held_out: bool = False  # whether its response must not be used to find group effects

    @staticmethod
    def of(fit: Record, data: Any, keywords: Mapping[str, Any]) -> "Source":
        fit._origin.distribution()  # which refuses a user's own model
        known = [*_ARRAYS, "client", "progress", "storage_options"]
        if unknown := [name for name in keywords if name not in known]:
            raise TypeError(f"There is no keyword {listing(unknown)}. The further keywords are {listing(known, 10)}.")
        data = data if fit._origin.design is None else open_table(data, keywords.get("storage_options"))
        arrays = {name: keywords.get(name) for name in _ARRAYS}
        return Source(data, arrays, keywords.get("client"), keywords.get("progress"))

    def run(self, work: Callable[[Session], T]) -> T:
        return run(work, self.client, self.progress)

    def factors(self, fit: Record) -> list[str]:
        """Return the fit's factors whose ids these data have."""
        origin, groups, names = fit._origin, self.arrays["groups"], fit._origin.multilevel.factor_names
        if origin.design is not None:
            return [name for name in names if set(origin.id_names(name)) <= set(self.data.names)]
        return [name for name in names if (groups.get(name) if isinstance(groups, Mapping) else groups) is not None]

    def has_response(self, fit: Record) -> bool:
        """Whether it has all that the fit read."""
        origin = fit._origin
        if self.held_out:
            return False
        if origin.design is not None:
            return set(origin.design.columns()) <= set(self.data.names)
        return all(self.arrays[name] is not None for name in ("y", "groups", *origin.arrays))

    def open(self, session: Session, inputs: Sequence[Inputs], extras: Mapping[str, Any]) -> Opened:
        """Select the columns that these inputs read.

        `extras` are further columns, by their roles: their names or, after `fit_arrays`, the arrays themselves.
        """
        extras = {role: each for role, each in extras.items() if each is not None}
        if inputs[0].origin.design is None:
            for role, each in extras.items():
                if isinstance(each, str):
                    raise InputError(f"This fit has no formula, so `{role.split()[0]}` must be an array, not a name.")
            names = {role: f"groups extra {role}" for role in extras}  # which are read as ids are, whatever their type
            arrays = inputs[0].arrays(self.data, self.arrays, **{names[role]: each for role, each in extras.items()})[0]
            own = [name for name in arrays if name not in names.values()]
            return Opened(align(session, arrays, measure=True), [own], names)
        for role, each in extras.items():
            if not isinstance(each, str):
                raise InputError(f"`{role.split()[0]}` must be the name of a column, not {type(each).__name__}.")
        for each in inputs:
            each.table(self.data, self.arrays)
        require_columns(self.data, list(extras.values()))
        columns = [each.columns or self.data.names[:1] for each in inputs]
        used = list(dict.fromkeys(name for each in columns for name in each))
        labels = [name for role, name in extras.items() if role != "weights" and name not in used]
        codes = [name for name in used if all(name in each.codes for each in inputs if name in each.columns)]
        text = [name for each in inputs if each.origin.design for name in each.origin.design.text]
        selection = self.data.select(session, list(dict.fromkeys([*used, *extras.values()])), codes + labels, text)
        return Opened(lambda names: selection.read(list(dict.fromkeys(names))), columns, dict(extras))
