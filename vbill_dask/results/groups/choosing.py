"""Which group effects a question is conditional on, from what was given as `group_effects`."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.effects import GroupEffects
from ...core.errors import DataWarning, InputError, listing, warn
from ...core.relations import Series
from ...data.columns import Column, as_labels, kind_of, normalize
from ...data.frames import require_columns
from ...data.level_scans import FoundLevels, Ids, Merger, complete_ids, scan_levels
from ...data.padding import Padding, padding_of
from ...data.series import on_grid
from ...engine.session import Session
from ..fit import Record
from ..origin import Origin
from ..prediction.scenarios import Scenarios
from ..rows.conditioning import Conditioning
from ..rows.source import Source
from . import tables
from .correlated import with_times
from .finding import group_effects, why_not_held

_NOT_A_TABLE = (
    "`group_effects` must be a table such as fit.group_effects(data) returns, a list or dict of them, True or False."
)


def _factor_of(table: pd.DataFrame, factors: list[str]) -> str:
    named = [name for name in factors if name == table.index.name] or [name for name in factors if name in table]
    if len(named) == 1 or len(factors) == 1:
        return (named or factors)[0]
    raise InputError(
        f"A table in `group_effects` does not say which factor it is for. Name its index after one of "
        f"{listing(factors)}, or give a dict from factors to tables."
    )


def _given_tables(given: Any, origin: Origin) -> dict[str, pd.DataFrame]:
    factors, listed = origin.multilevel.factor_names, given if isinstance(given, list | tuple) else [given]
    by_factor: dict[str, pd.DataFrame] = {}
    for name, table in given.items() if isinstance(given, Mapping) else [(None, each) for each in listed]:
        table = table.compute() if hasattr(table, "compute") else table
        if not isinstance(table, pd.DataFrame) or "mean" not in table or not len(table):
            raise InputError(_NOT_A_TABLE)
        name = _factor_of(table, factors) if name is None else origin.chosen_factor(name)
        if table.index.name in factors and table.index.name != name:
            raise InputError(f"`group_effects` gives the table of {table.index.name!r} for {name!r}.")
        if name in by_factor:
            raise InputError(f"`group_effects` has two tables for {name!r}. Give one for each factor.")
        by_factor[name] = table
    return by_factor


def _found_again(fit: Record, source: Source, factor: str) -> pd.DataFrame:
    table = group_effects(fit, source.data, source.arrays, factor)
    return table.compute() if hasattr(table, "compute") else table


def _read(fit: Record, table: pd.DataFrame, factor: str) -> tuple[GroupEffects, Column]:
    """Return `tables.read`, with a lone column's ids spelled as the fit has them. A CSV file loses leading zeros."""
    first, *others = fit._origin.id_names(factor)
    padding = {factor: fit._padding[first]} if first in fit._padding and not others else {}
    return tables.read(table, fit._joint, factor, padding)


def _kind(effects: GroupEffects) -> str:
    labels = effects.keys[:1] if effects.labeller is None else effects.labeller(effects.keys[:1])
    return kind_of(normalize("ids", pd.Index(labels))[0])


def _versions(chunk: dict[str, Any], scenarios: Scenarios, ids: Ids, padding: Padding) -> dict[Ids, FoundLevels]:
    own = [chunk]
    for curve in scenarios.changes(ids):
        own = [changed for each in own for changed, _ in curve.chunks(each)]
    return Merger(None)(*(scan_levels(complete_ids(each, padding), [ids], None) for each in own))


def with_forecasts(
    fit: Record, source: Source, known: dict[str, GroupEffects], scenarios: Scenarios | None = None
) -> dict[str, GroupEffects]:
    """Return the effects, with those of each series at any new times in the data. Finding those reads their columns."""
    known = dict(known)
    for name, effects in known.items():
        series, ids = fit._joint.structure.factors[name].relation, fit._origin.id_names(name)
        if not isinstance(series, Series) or effects is not fit._joint.effects[name]:
            continue

        def work(session: Session, ids: Ids = ids) -> dict[Ids, FoundLevels]:
            require_columns(source.data, list(ids))
            scans = (
                source.data.select(session, list(ids), list(ids))
                .read(list(ids))
                .map(_versions, scenarios or Scenarios(), ids, fit._padding)
            )
            return session.read("times", session.merge("times", scans, Merger(None))) if len(scans) else {}

        if (seen := source.run(work).get(ids)) and len(keys := np.setdiff1d(seen.keys, effects.keys)):
            known[name] = with_times(fit._joint, name, effects, keys, on_grid(name, seen.among(keys), series.grid))
    return known


def _warn_of_misnamed_ids(fit: Record, source: Source) -> None:
    """Warn of a column such as `Province` where the ids are `province`, since absent ids are averaged over."""
    origin = fit._origin
    if origin.design is None:
        return
    ids = dict.fromkeys(name for factor in origin.multilevel.factor_names for name in origin.id_names(factor))
    by_lower = {str(name).strip().lower(): name for name in source.data.names}
    for name in ids:
        if name not in source.data.names and (similar := by_lower.get(name.strip().lower())):
            warn(
                f"The data have {similar!r} and not {name!r}, so its effects are averaged over. Rename it.", DataWarning
            )


def conditioned(
    fit: Record,
    source: Source,
    effects: Any,
    skewed: bool = True,
    scenarios: Scenarios | None = None,
    among: Collection[str] | None = None,
) -> Conditioning:
    """Condition on the tables in `effects`. With True or None, it is on every factor whose ids the data have.

    Those can be limited to the factors `among` some names.
    `skewed` says whether the predictor is wanted for an expected response, which the effects' skewness moves.
    """
    joint, origin, family = fit._joint, fit._origin, fit._origin.distribution()
    absorbed = {name: joint.effects[name] for name in joint.structure.absorbed}  # which always count
    if lacking := [name for name in absorbed if name not in source.factors(fit)]:
        raise InputError(f"The effects of {listing(lacking)} are absorbed, so the data must have their ids.")
    if effects is False or (effects is None and not joint.structure.factors):
        return Conditioning.on(joint, absorbed)
    origin.chosen_factor(None)  # which refuses a model that has none
    present, known = [name for name in source.factors(fit) if among is None or name in among], {}
    if effects is None or effects is True:
        _warn_of_misnamed_ids(fit, source)
        known, given = {name: joint.effects[name] for name in present if name in joint.effects}, {}
        if effects is True and not present:
            ids = listing(joint.structure.factor_names)
            warn(f"The data have no ids of {ids}, so group_effects=True changes nothing.", DataWarning)
        for name in (name for name in present if name not in known):
            how = "averaged over, since they cannot be found from these data."
            if source.has_response(fit):
                given[name] = _found_again(fit, source, name)
                how = "found again from these rows, which misleads if any were edited or left out."
            cure = "Pass tables of fit.group_effects(the fitted data) as `group_effects`."
            warn(f"{why_not_held(name)} They are {how} {cure}", DataWarning)
    else:
        given = _given_tables(effects, origin)
        if left_out := [name for name in present if name not in given and name not in absorbed]:
            warn(
                f"`group_effects` has no table for {listing(left_out)}, so those ids are ignored and their effects are "
                "averaged over. To use every factor, pass group_effects=True.",
                DataWarning,
            )
    known = absorbed | known
    kinds, padding = {name: _kind(own) for name, own in known.items()}, dict[str, int]()
    for name, table in given.items():
        known[name], own_ids = _read(fit, table, name)
        kinds[name] = kind_of(own_ids)
        if name not in joint.effects and len(origin.id_names(name)) == 1:
            padding |= padding_of(as_labels(own_ids).levels.tolist(), [name])
    link, known = family.link if skewed and not family.leveled else None, with_forecasts(fit, source, known, scenarios)
    return Conditioning.on(joint, known, kinds=kinds, tabled=tuple(given), padding=padding, link=link)


def fitted_effects(fit: Record, source: Source, but: str | None = None) -> dict[str, GroupEffects]:
    """Return the effects of all the factors, `but` one, for a question about the rows that were fitted."""
    joint, effects = fit._joint, {}
    for name in (name for name in joint.structure.factor_names if name != but):
        if name in joint.effects:
            effects[name] = joint.effects[name]
        elif len(fit._origin.id_names(name)) == 1:
            effects[name] = _read(fit, _found_again(fit, source, name), name)[0]
        else:
            raise InputError(f"{why_not_held(name)} This call needs them.")
    return effects
