"""Data in the form that the fit's likelihood takes, and the posterior in that likelihood's own parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ...core.errors import InputError, listing
from ...core.options import Options
from ...core.structure import Method
from ...core.units import Array, Units
from ...data.columns import normalize
from ...data.factors import KEY, fitted_columns, key_positions, without_labels
from ...data.grouping import joint_keys, regroup
from ...data.sources.table import Chunk
from ...engine.blocks import Blocks
from ...engine.session import Session
from ...likelihood.regression import Regression
from ..held import factor_names
from ..ids import id_names, row_labels
from ..inputs import FITTED_ROLES, Inputs
from ..origin import Origin
from ..posterior import DrawsPosterior
from ..record import Record
from .source import Opened, chunk_rows

_POINTS = {1: 15, 2: 9, 3: 7}  # of the integration, by the number of effects: as many as most fits end with
_IMPORTANCE_DRAWS = 256  # for more effects


def _light(origin: Origin) -> Origin:
    """Return it without the levels' labels, which may be millions of Python objects."""
    if origin.structure is None:
        return origin
    structure = without_labels(origin.structure)
    return replace(origin, structure=structure, design=origin.design and replace(origin.design, structure=structure))


def fitted_inputs(origin: Origin) -> Inputs:
    return Inputs(_light(origin), FITTED_ROLES, tuple(factor_names(origin.multilevel)))


def _keyed(chunk: Chunk, inputs: Inputs, own: list[str], keys: dict[str, tuple[str, ...]]) -> Units:
    """Return the complete rows as numbers. `keys` names further columns of keys, and the ids that make each."""
    units, kept = inputs.keyed({name: chunk[name] for name in own}, chunk_rows(chunk))
    if not len(kept):
        return units
    for name, factor in inputs.origin.multilevel.factors.items():
        if factor.keys is not None and (unseen := key_positions(factor.keys, units[KEY + name]) < 0).any():
            labels = row_labels(inputs.origin, name, chunk, kept[unseen], units[KEY + name][unseen])
            raise InputError(
                f"The fit has no level {listing(dict.fromkeys(labels))} of {name!r}. Fit all the rows afresh."
            )
    columns = dict(units.columns)
    for key, names in keys.items():
        ids = [normalize(name, chunk[name]) for name in names]
        if any(missing is not None and missing[kept].any() for _, missing in ids):
            raise InputError(
                f"{listing(names)} is missing in some of the rows that were fitted. Give each row a value."
            )
        columns[key] = joint_keys([column[kept] for column, _ in ids])
    return replace(units, columns=columns)


def _assembled(units: Units, inputs: Inputs) -> Units:
    origin = inputs.origin
    if not units.rows:
        empty = {"X": np.zeros((0, len(origin.terms) + origin.multilevel.width)), "y": np.zeros(0)}
        return replace(units, columns=empty)
    columns, X, terms = inputs.parts(units)
    columns = fitted_columns(columns, X, terms, origin.multilevel)
    return replace(units, columns={name: each for name, each in columns.items() if not name.startswith(KEY)})


def integrated_ids(origin: Origin) -> tuple[str, ...]:
    """Return the columns of the integrated factor's ids, if there is one."""
    return next((id_names(origin, name) for name in origin.multilevel.named(Method.INTEGRATED)), ())


def fitted_chunks(
    session: Session,
    opened: Opened,
    position: int,
    inputs: Inputs,
    group: tuple[str, ...],
    cluster: tuple[str, ...] = (),
) -> Blocks:
    """Return the chunks for the inputs in this position. With a `group`, the rows of each of its levels are a unit."""
    own, keys = opened.own[position], {key: ids for key, ids in (("group", group), ("cluster", cluster)) if ids}
    chunks = opened.read([*own, *group, *cluster])
    if not len(chunks):
        raise InputError("The data have no rows.")
    chunks = chunks.map(_keyed, inputs, own, keys)
    return (regroup(session, chunks, opened.read(group)) if group else chunks).map(_assembled, inputs)


def require_fitted_rows(fit: Record, rows: int, call: str) -> None:
    if rows != (used := fit.diagnostics.rows_used):
        raise InputError(
            f"`{call}` needs the rows that were fitted. There were {used:,}, and these data have {rows:,}."
        )


@dataclass(frozen=True, eq=False)
class Working:
    """The likelihood's parameters: the reported ones, with any effects that are columns in place of their variances."""

    fit: Record

    @cached_property
    def likelihood(self) -> Regression:
        origin, options = self.fit._origin, self.fit.options
        size = sum(term.size for term in origin.multilevel.latent)
        if size and not origin.distribution().quadratic:
            options = Options(integration_points=_POINTS.get(size, _IMPORTANCE_DRAWS))
        return origin.likelihood(options, 0)

    @cached_property
    def visible(self) -> tuple[Array, Array]:
        """The positions of the parameters that both have: among the likelihood's, and among the reported ones."""
        names = {name: j for j, name in enumerate(self.fit._posterior.names)}
        own = np.delete(np.arange(len(self.likelihood.layout)), self.likelihood.penalised)
        return own, np.array([names[self.likelihood.layout.names[j]] for j in own], int)

    def points(self, reported: Array, effects: Array | None) -> Array:
        points, (own, shown) = np.empty((len(reported), len(self.likelihood.layout))), self.visible
        points[:, own], points[:, self.likelihood.penalised] = reported[:, shown], 0 if effects is None else effects
        return points

    def at(self, positions: Array | slice) -> Array:
        """Return these draws of a posterior that is held as draws."""
        posterior, held = self.fit._posterior, self.fit._effects
        assert isinstance(posterior, DrawsPosterior)
        return self.points(posterior.pooled[positions], None if held.draws is None else held.pooled[positions])

    @cached_property
    def representative(self) -> Array:
        posterior = self.fit._posterior
        return self.at(posterior.chosen) if isinstance(posterior, DrawsPosterior) else posterior.representative

    @cached_property
    def gaussian(self) -> tuple[Array, Array]:
        """The mean, and a square root of the covariance."""
        posterior = self.fit._posterior
        if self.fit._effects.draws is None:
            return posterior.mean, posterior.root
        draws = self.at(slice(None))
        return draws.mean(axis=0), np.linalg.qr(draws - draws.mean(axis=0)).R.T / np.sqrt(len(draws))


def to_working(likelihood: Regression, reported: Array) -> Array:
    """Return a point, or columns of them, in a likelihood's working coordinates."""
    return sparse.linalg.spsolve_triangular(likelihood.basis, reported, lower=False)
