"""New rows' first linear predictor, as a function of the joint coefficients and of independent noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..core.matrices import dense
from ..core.units import TINY, Array, Matrix, Units
from .held import factor_names, term_positions
from .inputs import Inputs
from .joint import Joint
from .known import KnownEffects, read_effects
from .origin import Origin


@dataclass(frozen=True)
class Given:
    """The predictor is mean + X (c − E[c]) + noise, for the joint coefficients c, plus any effects that are unknown."""

    mean: Array
    X: Matrix
    variance: Array  # of the noise
    unknown: dict[int, Array]  # by a group term's position, its columns, with zeros in the rows whose effects are known
    noises: dict[str, tuple[Array, Array]]  # by each factor that adds to the noise, the rows' levels and columns


def _placed(block: Matrix, first: int, width: int) -> Matrix:
    """Return a sparse matrix of this width, in which the block's columns begin at `first`."""
    block = sparse.csr_array(block)
    return sparse.csr_array((block.data, block.indices + first, block.indptr), (block.shape[0], width))


@dataclass(frozen=True, eq=False)
class Conditioning:
    joint: Joint
    known: dict[str, KnownEffects]  # by factor
    typical: Array  # the average row of the fit, on the joint coefficients

    @staticmethod
    def on(joint: Joint, origin: Origin, effects: Any) -> "Conditioning":
        """Condition on whatever a user gave as `group_effects`. The typical row's column effects are their means."""
        row, columns = np.zeros(joint.size), origin.fingerprint.get("columns", {})
        row[: joint.fixed] = [columns[name][0] if name in columns else name == "Intercept" for name in origin.terms]
        row[joint.fitted :] = [effect == "Intercept" for _, effect in joint.effects]
        return Conditioning(joint, read_effects(effects, joint, origin), row)

    @cached_property
    def _typical_variance(self) -> float:
        return max(float(np.sum((self.typical @ self.joint.root) ** 2)), TINY)

    def _columns(self, units: Units) -> Matrix:
        """Return the fixed columns and the smooths', on the joint coefficients."""
        joint, X = self.joint, units["X"]
        if not joint.structure.width:
            return X
        X = _placed(X, 0, joint.size)
        for term, span, _ in joint.structure.columns:
            if term.basis:
                X += _placed(units[f"term{joint.structure.terms.index(term)}"], joint.fixed + span.start, joint.size)
        return X

    def rows(self, inputs: Inputs, chunk: dict[str, Any], count: int) -> tuple[Units, Array]:
        """Return a chunk's complete rows in the form that `of` takes, and their positions."""
        units, kept = inputs.located(chunk, count)
        for name in inputs.factors if len(kept) else ():
            ids = inputs.ids(chunk, name)
            if name in self.known:
                self.known[name].check(ids.kind, ids.keys[ids.present])
            units = Units(units.columns | {f"key:{name}": ids.keys[kept], f"present:{name}": ids.present[kept]})
        return units, kept

    def noise_loadings(self, given: Given) -> dict[str, tuple[Array, Array]]:
        """Return the noise as a sum of standard normals: by factor, their numbers and their loadings, as (rows, q)."""
        found = {
            name: (levels[:, None] * Z.shape[1] + np.arange(Z.shape[1]), np.einsum("ni,nij->nj", Z, roots[levels]))
            for name, (levels, Z) in given.noises.items()
            for roots in [self.known[name].roots]
        }
        whole = sum(np.sum(loadings**2, axis=1) for _, loadings in found.values())
        scale = np.sqrt(given.variance / np.maximum(whole, TINY))[:, None]  # crossed factors' shared error is not noise
        return {name: (numbers, scale * loadings) for name, (numbers, loadings) in found.items()}

    def of(self, units: Units) -> Given:
        """The units have X, each term's columns as `term<position>`, and the known factors' keys."""
        joint, X = self.joint, self._columns(units)
        mean, variance = X @ joint.mean + units.columns.get("offset", 0.0), np.zeros(units.rows)
        unknown: dict[int, Array] = {}
        pulls, noises = [], {}
        for name in factor_names(joint.structure):
            terms = {k: units[f"term{k}"] for k in term_positions(joint.structure, name)}
            if (known := self.known.get(name)) is None:
                unknown |= terms
                continue
            found, levels = known.find(units[f"key:{name}"], units[f"present:{name}"])
            unknown |= {k: columns * ~found[:, None] for k, columns in terms.items()}
            Z = np.hstack(list(terms.values())) * found[:, None]
            mean = mean + np.einsum("ni,ni->n", Z, known.means[levels])
            if known.noisy:
                variance += np.einsum("ni,nij,nj->n", Z, known.covariances[levels], Z)
                noises[name] = levels, Z
            if known.slopes is not None:
                added = known.loadings(levels, Z)
                X = X + (added if sparse.issparse(X) else dense(added))
            if known.shrinkage is not None:
                pulls.append((found * known.shrinkage[levels], known.common_variance))
        if pulls:
            X, variance = self._with_crossed(X, variance, pulls)
        return Given(mean, X, np.maximum(variance, 0), unknown, noises)

    def _with_crossed(self, X: Matrix, variance: Array, pulls: list[tuple[Array, float]]) -> tuple[Matrix, Array]:
        """Allow for the error that all of a crossed factor's levels share, which the intercept has with the other sign.

        Each factor's shared error is a part of that of the typical row's predictor, whose variance is T. A level has
        it times its shrinkage S. So with shares w, the slope on that predictor is −ΣwS, and that explains a variance
        of (ΣwS)² T. The effects' own variances include the rest.
        """
        total = max(self._typical_variance, sum(common for _, common in pulls))
        slope = np.sum([shrinkage * common / total for shrinkage, common in pulls], axis=0)
        moved = sparse.csr_array(slope[:, None]) @ sparse.csr_array(self.typical[None])
        return X - (moved if sparse.issparse(X) else dense(moved)), variance - slope**2 * self._typical_variance
