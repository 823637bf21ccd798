"""The effects of groups that the fit does not hold, found from their rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..core.layout import Variances
from ..core.options import Options
from ..core.structure import Factor, Method, Structure, Varying
from ..core.units import Array, Units
from ..likelihood.panels.model import Panel
from .dependence import Dependence, implied_covariances, sensitivities
from .held import effect_names, term_positions
from .joint import Joint
from .origin import Origin

_POINTS = {1: 15, 2: 9, 3: 7}  # by the number of effects; importance draws beyond
_MOST_DRAWS = 256  # for those
_MOST_RECORDED = 2e7  # slopes in a table. With more, the groups are so many that the coefficients are all but known.


def _integrating(structure: Structure, factor: str) -> Structure:
    """Return a structure that integrates this factor out, and has the same columns. A new level's are all 0."""
    if structure.factors[factor].method is Method.INTEGRATED:
        return structure
    name = f"new {factor}"
    terms = [Varying(replace(structure.terms[k].variances, group=name)) for k in term_positions(structure, factor)]
    return Structure((*structure.terms, *terms), structure.factors | {name: Factor(Method.INTEGRATED)})


def _without_negative_variances(covariances: Array) -> Array:
    values, vectors = np.linalg.eigh(np.nan_to_num(covariances))
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2) + 0 * covariances


@dataclass(frozen=True, eq=False)
class Integrator:
    joint: Joint
    origin: Origin
    factor: str
    rows: int  # of the fit

    @property
    def effects(self) -> list[str]:
        return effect_names(self.joint.structure, self.factor)

    @cached_property
    def model(self) -> Panel:
        origin, options = self.origin, Options(integration_points=_POINTS.get(len(self.effects), _MOST_DRAWS))
        model = replace(origin, structure=_integrating(self.joint.structure, self.factor)).likelihood(options, 0)
        assert isinstance(model, Panel)
        return model

    @cached_property
    def points(self) -> Array:
        """Joint draws, in the order of the model's layout."""
        layout, own = self.joint.posterior.layout, term_positions(self.joint.structure, self.factor)
        spans = [slice(layout.mean.stop, layout.variances.start)]
        spans += [span for k, (_, span) in enumerate(layout.of(Variances)) if k in own]
        return self.joint.points(self.rows, np.concatenate([np.arange(span.start, span.stop) for span in spans]))

    @cached_property
    def recorded(self) -> list[str]:
        """The columns in which a table records the effects' dependence on the coefficients, apart from `check`."""
        names = [*Dependence(self.joint).names, *(f"rest({name})" for name in self.effects)]
        integrated = self.joint.structure.factors[self.factor].method is Method.INTEGRATED
        return [] if integrated and self.origin.units * len(self.effects) * len(names) > _MOST_RECORDED else names

    def moments(self, units: Units) -> tuple[Array, Array, Array]:
        """Return the means (panels, q), the covariances (panels, q, q), and the `recorded` columns.

        The points may be fewer than the coefficients. So the part of the covariance that is linear in those is taken
        out, and replaced by its value over the whole posterior.
        """
        joint, points, size = self.joint, self.points, len(self.effects)
        units, center = self.model.checked(units), points.mean(axis=0)
        with np.errstate(all="ignore"):
            means, covariances = self.model.group_effects(units, points)
            slopes = sensitivities(self.model, units, center, means.T)
        at_points = implied_covariances(slopes, (points - center).T / np.sqrt(len(points)), size)
        rest = _without_negative_variances(np.moveaxis(covariances, -1, 0) - at_points)
        covariances = rest + implied_covariances(slopes, joint.root, size)
        if not self.recorded:
            return means.T, covariances, np.zeros((means.size, 0))
        dependence = Dependence(joint)
        written = dependence.write(slopes)
        if joint.effects:  # what the table cannot say of the slopes counts as noise
            whole = sparse.csr_array((slopes.data, slopes.indices, slopes.indptr), (means.size, joint.size))
            rest = rest + implied_covariances(whole - dependence.read(written), joint.root, size)
        return means.T, covariances, np.hstack([written, rest.reshape(-1, size)])
