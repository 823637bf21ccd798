"""What a fit knows of its levels, as rows that an update fits together with the new ones.

A level's old rows gave its effects a Gaussian site, whose precision is V⁻¹ − Σ⁻¹ (see `likelihood.panels.effects`).
Each of its q eigenvectors is one *summary row*, which says that x'β + z'u + offset is standard normal. The old
posterior is divided by those rows' likelihood, so that they count once.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..core.effects import GroupEffects, lower_roots
from ..core.expansion import Expansion
from ..core.matrices import dense
from ..core.options import Options
from ..core.structure import Method
from ..core.units import Array, Matrix, Units
from ..data.factors import key_positions
from ..data.grouping import into_panels
from ..families.base import Family
from ..families.summarized import WithSummaries
from ..likelihood.building import regression
from ..likelihood.regression import Regression
from ..results.posterior.joint import Joint

_MIN_PRECISION = 1e-3  # of a site, beside the prior's. A level with less has its mean from a far and faint row.


@dataclass(frozen=True)
class Summaries:
    """Gaussian summaries of the old rows of some levels of one factor, in the order of their keys."""

    keys: Array
    X: Matrix  # (levels × q, columns)
    Z: Array  # (levels × q, q)
    offset: Array

    @staticmethod
    def of(joint: Joint, name: str, effects: GroupEffects, scale: float) -> "Summaries":
        """Return the rows, with this sd."""
        (count, size), center = effects.means.shape, joint.mean[: joint.columns]
        whiten = np.linalg.inv(lower_roots(joint.priors(name, joint.posterior.mean[None]))[0])
        variances, vectors = np.linalg.eigh(whiten @ effects.noise @ whiten.T)
        precisions = np.maximum(1 / np.maximum(variances, np.finfo(np.float32).tiny) - 1, _MIN_PRECISION)
        turn = vectors.swapaxes(1, 2) @ whiten
        pull = -scale * turn * ((1 + precisions) / np.sqrt(precisions))[..., None]
        X = sparse.bsr_array((pull, np.arange(count), np.arange(count + 1)), (count * size,) * 2).tocsr()
        offset, X = X @ effects.means.ravel(), X @ joint.on_columns(effects.slopes)
        Z = scale * turn * np.sqrt(precisions)[..., None]
        return Summaries(effects.keys, X, Z.reshape(-1, size), offset - X @ center)

    def rows(self, levels: Array, like: Units, family: Family) -> Units:
        """Return the rows of the levels at these positions, with every array that `like` has."""
        size = self.Z.shape[1]
        index = (levels[:, None] * size + np.arange(size)).ravel()
        columns: dict[str, Matrix] = {
            name: sparse.csr_array((len(index), a.shape[1]))
            if sparse.issparse(a)
            else np.zeros((len(index), *a.shape[1:]), a.dtype)
            for name, a in like.columns.items()
        }
        columns |= {name: np.ones(len(index)) for name in ("weights", "precision") if name in columns}
        columns |= {"censoring": np.full(len(index), np.nan)} if "censoring" in columns else {}
        ordinary = next(
            y for y in (0.0, 1.0, 0.5)[family.censoring is not None :] if family.valid(np.array([y]), np.zeros(1))
        )
        X = sparse.csr_array(self.X[index]) if sparse.issparse(like["X"]) else dense(self.X[index])
        own = {"X": X, "Z": self.Z[index], "offset": self.offset[index], "y": np.full(len(index), ordinary)}
        return Units(columns | own | ({"group": self.keys[levels].repeat(size)} if "group" in columns else {}))


def summarized_family(family: Family, has_trials: bool) -> Family:
    """Return the family for new rows and summary rows together. A quadratic one serves as it is, with σ as their sd."""
    return family if family.quadratic else WithSummaries(family.link, family.levels, family, has_trials)


def alike(units: Units, likelihood: Regression) -> Units:
    """Return new rows with every array that summary rows need."""
    size = sum(term.size for term in likelihood.structure.latent)
    columns = {"offset": np.zeros(units.rows), "Z": np.ones((units.rows, size))} | units.columns
    if isinstance(likelihood.family, WithSummaries) and likelihood.family.censoring is None:
        columns = {"trials": np.ones(units.rows)} | columns
        columns["weights"] = columns.get("weights", 1.0) * (columns["trials"] > 0)
    return replace(units, columns=columns)


def with_summaries(units: Units, likelihood: Regression, summaries: Summaries) -> Units:
    """Return a chunk of panels, in which each old level has its summary rows too."""
    if not units.rows:
        return units
    units, levels = alike(units, likelihood), key_positions(summaries.keys, units["group"][units.bounds[:-1]])
    own = summaries.rows(levels[levels >= 0], units, likelihood.family)
    return into_panels(Units.concatenate([replace(units, starts=None), own]))


def crossed_rows(like: Units, likelihood: Regression, name: str, summaries: Summaries) -> Units:
    """Return a crossed factor's summary rows, as a chunk. They have zeros for the other factors' effects."""
    structure, like = likelihood.structure, alike(like, likelihood)
    rows = summaries.rows(np.arange(len(summaries.keys)), like, likelihood.family)
    Z, codes = np.zeros((rows.rows, like["Z"].shape[1])), rows["codes"]
    Z[:, [term.variances.group == name for term in structure.latent for _ in range(term.size)]] = rows["Z"]
    own = key_positions(structure.factors[name].keys, summaries.keys).repeat(summaries.Z.shape[1])
    codes[:, structure.named(Method.CROSSED).index(name)] = own
    return Units(rows.columns | {"Z": Z, "codes": codes})


def marginal(like: Units, likelihood: Regression, name: str, summaries: Summaries, points: Array) -> Expansion:
    """Return the summary rows' likelihood, with the effects integrated out, as its mean polynomial at the points."""
    structure, names = likelihood.structure, likelihood.layout.names
    own = structure.given_columns(structure.width, name)
    panel = regression(likelihood.family, likelihood.terms, likelihood.response, own, Options(), 0, likelihood.designs)
    like = Units(
        {key: a for key, a in alike(like, likelihood).columns.items() if key != "codes"}
        | {"group": np.zeros(like.rows, np.int64)}
    )
    rows = into_panels(summaries.rows(np.arange(len(summaries.keys)), like, likelihood.family))
    positions = np.array([names.index(each) for each in panel.layout.names[panel.layout.mean.stop :]], int)
    positions = np.r_[: panel.layout.mean.stop, positions]
    part, whole = panel.evaluate(rows, points[:, positions]), Expansion.zero(points.mean(axis=0))
    whole.gradient[positions], whole.hessian[np.ix_(positions, positions)] = part.gradients.mean(axis=0), part.hessian
    steps = points - whole.point
    return replace(whole, value=part.values.mean() - np.sum(steps @ whole.hessian * steps) / (2 * len(points)))
