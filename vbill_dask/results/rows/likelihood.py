"""The likelihood of the rows that were fitted, as a function of the shared vector c."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ...core.errors import InputError, listing
from ...core.matrices import side_by_side, widened
from ...core.options import Options
from ...core.units import Array, Units
from ...data.columns import normalize
from ...data.factors import KEY, key_positions
from ...data.grouping import joint_keys, regroup
from ...data.sources.table import Chunk
from ...engine.blocks import Blocks
from ...engine.session import Session
from ...likelihood.building import regression
from ...likelihood.regression import Regression
from ..origin import Origin
from .conditioning import LEVEL, Conditioning, Given
from .inputs import Inputs
from .source import Opened, chunk_rows

_POINTS = {1: 15, 2: 9, 3: 7}  # of the integration, by the number of effects: as many as most fits end with
_IMPORTANCE_DRAWS = 256  # for more effects


def _keyed(chunk: Chunk, inputs: Inputs, own: list[str], keys: dict[str, tuple[str, ...]]) -> Units:
    """Return the complete rows as numbers. `keys` names further columns of keys, and the ids that make each."""
    units, kept = inputs.keyed({name: chunk[name] for name in own}, chunk_rows(chunk))
    structure = inputs.origin.multilevel
    for name in structure.absorbed:  # whose levels the fit may have dropped
        if len(kept) and not (known := key_positions(structure.factors[name].keys, units[KEY + name]) >= 0).all():
            units, kept = replace(units.take(np.flatnonzero(known)), dropped=units.dropped), kept[known]
    columns = dict(units.columns)
    for key, names in keys.items() if len(kept) else ():
        ids = [normalize(name, chunk[name]) for name in names]
        if any(missing is not None and missing[kept].any() for _, missing in ids):
            raise InputError(
                f"{listing(names)} is missing in some of the rows that were fitted. Give each row a value."
            )
        columns[key] = joint_keys([column[kept] for column, _ in ids])
    return replace(units, columns=columns)


def _expanded(units: Units, inputs: Inputs) -> Units:
    return inputs.expanded(units) if units.rows else units


def fitted_chunks(
    session: Session,
    opened: Opened,
    inputs: Inputs,
    group: tuple[str, ...] = (),
    cluster: tuple[str, ...] = (),
    position: int = 0,
) -> Blocks:
    """Return the `Inputs.expanded` rows of the inputs in this position, with keys for the ids of any `cluster`.

    With the ids of a `group`, the rows of each of its levels are a unit.
    """
    keys = {key: ids for key, ids in (("group", group), ("cluster", cluster)) if ids}
    chunks = opened.chunks(position, *group, *cluster).map(_keyed, inputs, opened.own[position], keys)
    return (regroup(session, chunks, opened.read(group)) if group else chunks).map(_expanded, inputs)


def _key_ranges(units: Units, conditioning: Conditioning, key: str) -> dict[str, Array]:
    ranges, limits = {}, np.iinfo(np.int64)
    for name, effects in conditioning.known.items():
        ranges[name] = own = np.array([[limits.max], [limits.min]]).repeat(len(effects), axis=1)
        if units.rows:
            levels = conditioning.placed(units)[LEVEL + name]
            np.minimum.at(own[0], levels, units[key])
            np.maximum.at(own[1], levels, units[key])
    return ranges


def _widest(*parts: dict[str, Array]) -> dict[str, Array]:
    stacks = {name: np.array([part[name] for part in parts]) for name in parts[0]}
    return {name: np.array([each[:, 0].min(axis=0), each[:, 1].max(axis=0)]) for name, each in stacks.items()}


def confined_levels(session: Session, chunks: Blocks, conditioning: Conditioning, key: str) -> dict[str, Array]:
    """Return whether all the rows of each known level have one value of this column of keys. This takes a read."""
    if not conditioning.known:
        return {}
    (shared,) = session.share([conditioning])
    ranges = session.read("nesting", session.merge("nesting", chunks.map(_key_ranges, shared, key), _widest))
    return {name: least == most for name, (least, most) in ranges.items()}


@dataclass(frozen=True, eq=False)
class RowModel:
    """A regression on `Given.X`. A `factor` whose effects are not known can be integrated out of it."""

    origin: Origin
    conditioning: Conditioning
    factor: str | None = None

    @cached_property
    def designs(self) -> dict[str, list[str]]:
        """The columns of each further predictor that has any, with those of its group terms and smooths."""
        width = self.conditioning.joint.structure.width_of
        return {
            name: [*own, *map("effect[{}]".format, range(width(name)))] for name, own in self.origin.designs.items()
        }

    @cached_property
    def further_positions(self) -> list[Array]:
        """Where in c each further predictor's parameters are."""
        joint = self.conditioning.joint
        spans = {name: joint.fixed + np.r_[joint.structure.span(name)] for name in joint.structure.further}
        return [
            np.r_[joint.parameters[span], spans.get(block.predictor, [])].astype(int)
            for block, span in joint.posterior.layout.predictors[1:]
        ]

    @cached_property
    def likelihood(self) -> Regression:
        origin, joint, family = self.origin, self.conditioning.joint, self.origin.distribution()
        size = len(joint.structure.effect_names(self.factor)) if self.factor and not family.quadratic else 0
        options = Options(integration_points=_POINTS.get(size, _IMPORTANCE_DRAWS) if size else None)
        structure = joint.structure.given_columns(self.conditioning.width - joint.fixed, self.factor)
        own = regression(family, origin.terms, origin.response, structure, options, 0, self.designs)
        return replace(own, sampled=origin.sampled)

    @cached_property
    def positions(self) -> Array:
        """Where in c the likelihood's parameters are."""
        joint = self.conditioning.joint
        variances = joint.parameters[joint.variances(self.factor)] if self.factor else []
        return np.concatenate([np.arange(self.conditioning.width), *self.further_positions, variances]).astype(int)

    def units(self, rows: Units, given: Given | None = None) -> Units:
        """Return `Conditioning.placed` rows in the form that the likelihood takes, without the effects' noise."""
        columns = {name: a for name, a in rows.columns.items() if not name.startswith(("term", KEY, LEVEL, "present:"))}
        if self.conditioning.joint.structure.terms:
            given, width = given or self.conditioning.of(rows), self.conditioning.width
            columns["X"] = widened(given.X, width)
            if self.conditioning.known:
                columns["offset"] = given.mean - columns["X"] @ self.conditioning.joint.mean[:width]
            if self.factor is not None:
                columns["Z"] = given.parts[self.factor].Z
        joint = self.conditioning.joint
        for name in joint.structure.further:
            own, places = self.conditioning.of(rows, name), joint.fixed + np.r_[joint.structure.span(name)]
            effects = sparse.csr_array(widened(own.X, max(own.X.shape[1], joint.columns)))[:, places]
            columns[f"X:{name}"] = side_by_side([rows[f"X:{name}"], effects])
            columns[f"offset:{name}"] = (
                rows.columns.get(f"offset:{name}", 0.0) + own.mean - effects @ joint.mean[places]
            )
        return Units(columns, rows.starts)
