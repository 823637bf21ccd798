"""From the arrays given to `fit_arrays`, with their groups, to chunks of units."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.errors import InputError, no_rows
from ..core.layout import Variances
from ..core.structure import Method, Structure, Varying
from ..core.units import Units
from ..engine.blocks import Blocks
from ..engine.session import Session
from .arrays import id_arrays
from .census import Census
from .columns import Column, normalize
from .factors import KEY, fitted_columns, placed, without_labels
from .rows import complete_rows, located_rows


def array_census(
    session: Session, read: Callable[[Sequence[str]], Blocks], names: list[str], terms: list[str]
) -> Census:
    """Give each factor a random intercept."""
    factors = {factor: (name,) for factor, name in id_arrays(names).items()}
    varying = tuple(Varying(Variances(factor, ("Intercept",))) for factor in factors)

    def why_empty() -> InputError:
        return no_rows(sum(units.dropped for units, _ in session.compute("ids", read(names).map(_used, terms))))

    return Census(session, varying, factors, read(names).map(_used_ids, terms), read, why_empty)


def grouped_chunks(census: Census, structure: Structure, chunks: Blocks, terms: list[str]) -> Blocks:
    """Return the chunks to fit, from those of all the arrays."""
    if is_one_panel(census, structure):
        return census.arranged(chunks.map(complete_rows, terms), structure)
    light = without_labels(structure)
    return census.arranged(chunks.map(_placed, terms, light), light).map(_assembled, light)


def is_one_panel(census: Census, structure: Structure) -> bool:
    """Whether there is one array of ids, which is integrated out. A fit then keeps no structure."""
    return list(census.factors.values()) == [("groups",)] and bool(structure.named(Method.INTEGRATED))


def _used(arrays: dict[str, Any], terms: list[str]) -> tuple[Units, Any]:
    """Return the complete rows that have some weight, and an index that picks them."""
    units, kept = located_rows(arrays, terms)
    weights = units.get("weights")
    if weights is not None and not weights.all():
        index = np.flatnonzero(weights)
        return replace(units.take(index), dropped=units.dropped), index if kept is None else kept[index]
    return units, slice(None) if kept is None else kept


def _used_ids(arrays: dict[str, Any], terms: list[str]) -> dict[str, Column]:
    units, kept = _used(arrays, terms)
    return {name: normalize(name, arrays[name])[0][kept] for name in id_arrays(arrays).values() if units.rows}


def _placed(arrays: dict[str, Any], terms: list[str], structure: Structure) -> Units:
    units = _used(arrays, terms)[0]
    columns = {name: values for name, values in units.columns.items() if name != "group" and not name.startswith(KEY)}
    if units.rows:
        columns |= placed(structure, {name: [units[KEY + name]] for name in structure.factors})
    return replace(units, columns=columns)


def _assembled(units: Units, structure: Structure) -> Units:
    if not units.rows:
        return units
    ones = [np.ones((units.rows, 1))] * len(structure.terms)
    return replace(units, columns=fitted_columns(units.columns, units["X"], ones, structure))
