"""The data that a question is asked of, and the group effects that it is conditional on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from ...core.errors import DataWarning, InputError, listing, warn
from ...core.structure import Method
from ...data.arrays import align, as_array
from ...data.frames import require_columns
from ...data.sources.opening import open_table
from ...engine.blocks import Blocks
from ...engine.session import Session, run
from ..conditioning import Conditioning
from ..effects import group_effects, held_table
from ..held import factor_names
from ..ids import id_names
from ..inputs import Inputs
from ..record import Record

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


@dataclass(frozen=True)
class Source:
    data: Any  # a `Table` if the fit has a formula, and otherwise X
    arrays: dict[str, Any]
    client: Any = None
    progress: bool | None = None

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

    def has_ids(self, fit: Record, factor: str) -> bool:
        if fit._origin.design is not None:
            return set(id_names(fit._origin, factor)) <= set(self.data.names)
        groups = self.arrays["groups"]
        return groups.get(factor) is not None if isinstance(groups, Mapping) else groups is not None

    def has_response(self, fit: Record) -> bool:
        """Whether it has all that the fit read."""
        origin = fit._origin
        if origin.design is not None:
            return set(origin.design.columns()) <= set(self.data.names)
        return all(self.arrays[name] is not None for name in ("y", "groups", *origin.arrays))

    def open(self, session: Session, inputs: Sequence[Inputs], extras: Mapping[str, Any]) -> Opened:
        """`extras` are further columns, by their roles: their names or, after `fit_arrays`, the arrays themselves."""
        extras = {role: each for role, each in extras.items() if each is not None}
        if inputs[0].origin.design is None:
            own = inputs[0].arrays(self.data, self.arrays)[0]
            for role, each in extras.items():
                if isinstance(each, str):
                    raise InputError(f"This fit has no formula, so `{role.split()[0]}` must be an array, not a name.")
            arrays = own | {f"extra {role}": as_array(role, each) for role, each in extras.items()}
            return Opened(align(session, arrays, measure=True), [list(own)], {role: f"extra {role}" for role in extras})
        for role, each in extras.items():
            if not isinstance(each, str):
                raise InputError(f"`{role.split()[0]}` must be the name of a column, not {type(each).__name__}.")
        for each in inputs:
            each.table(self.data, self.arrays)
        require_columns(self.data, list(extras.values()))
        names = [each.columns or self.data.names[:1] for each in inputs]
        used = list(dict.fromkeys(name for each in names for name in each))
        labels = [name for role, name in extras.items() if role != "weights" and name not in used]
        codes = [name for name in used if all(name in each.codes for each in inputs if name in each.columns)]
        text = [name for each in inputs if each.origin.design for name in each.origin.design.text]
        selection = self.data.select(session, list(dict.fromkeys([*used, *extras.values()])), codes + labels, text)
        return Opened(lambda names: selection.read(list(dict.fromkeys(names))), names, dict(extras))


def conditioned(fit: Record, source: Source, effects: Any) -> Conditioning:
    """Condition on `effects` or, if those are None, on the effects of every factor whose ids the data have."""
    joint, origin = fit._joint, fit._origin
    if effects is not None:
        return Conditioning.on(joint, origin, effects)
    tables = {}
    for name in (each for each in factor_names(joint.structure) if source.has_ids(fit, each)):
        if joint.structure.factors[name].method is not Method.INTEGRATED:
            tables[name] = held_table(joint, name)
        elif source.has_response(fit):
            tables[name] = group_effects(joint, origin, fit.diagnostics.rows_used, source.data, source.arrays, name)
        else:
            warn(
                f"The effects of {name!r} are averaged over, since the fit does not hold them and these data lack what "
                "it takes to find them. To use them, pass group_effects=fit.group_effects(the fitted data).",
                DataWarning,
            )
    return Conditioning.on(joint, origin, tables or None)
