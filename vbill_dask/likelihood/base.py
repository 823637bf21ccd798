"""What the rest of the library asks of a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..core.expansion import Estimate, Expansion
from ..core.units import Array, Matrix, Units
from .panels.rules import Rule


@dataclass(frozen=True)
class Scan:
    """What the pass learns from a chunk."""

    expansion: Expansion
    leverage: Array  # how much each unit can move the posterior
    summary: Any  # added up over chunks, for `default_prior`, `revised` and `collinear`


class Model:
    """A log-likelihood that is a sum over independent units.

    Subclasses give `names`, `evaluate`, `scan` and `default_prior`. Points are in working
    coordinates, and `basis @ point` is what users see. `weights` has an entry for each unit.
    """

    names: list[str]

    def evaluate(self, units: Units, draws: Array, weights: Array | None = None) -> Estimate:
        raise NotImplementedError

    def expand(self, units: Units, point: Array, weights: Array | None = None) -> Expansion:
        return self.evaluate(units, point[None], weights).about(point)

    def residual(self, units: Units, center: Array, draws: Array, weights: Array) -> Estimate:
        """The log-likelihood less its Taylor polynomial about `center`."""
        return self.evaluate(units, draws, weights) - self.expand(units, center, weights).at(draws)

    def values(self, units: Units, draws: Array, weights: Array | None = None) -> Array:
        """The log-likelihood alone."""
        return self.evaluate(units, draws, weights).values

    @property
    def draws(self) -> int:
        """How many to begin with, in each iteration."""
        return 32

    @property
    def cost(self) -> float:
        """Of evaluating a row, where a GLM's is 1."""
        return 1.0

    @property
    def integration(self) -> Rule | None:
        """The rule for random effects, unless the likelihood is exact."""
        return None

    def integrated_by(self, rule: Rule) -> "Model":
        raise NotImplementedError

    def scan(self, units: Units, point: Array, root: Array) -> Scan:
        """Expand, and weigh each unit's influence on a posterior whose covariance is about root @ root.T.

        `root` has only a few columns.
        """
        raise NotImplementedError

    def default_prior(self, summary: Any) -> tuple[Array, Array]:
        """Means and standard deviations, for the parameters as reported."""
        raise NotImplementedError

    @property
    def basis(self) -> Matrix:
        """A sparse, unit upper triangular matrix."""
        return sparse.eye_array(len(self.names), format="csr")

    @property
    def longest_step(self) -> Array:
        """How far one Newton step may move each parameter."""
        return np.full(len(self.names), np.inf)

    def start(self, summary: Any) -> Array:
        """Where a search for the mode begins."""
        return sparse.linalg.spsolve_triangular(self.basis, self.default_prior(summary)[0], lower=False)

    def checked(self, units: Units) -> Units:
        """Return the units without rounding error, or raise an InputError if the model cannot have produced them."""
        return units

    def check(self, units: Units) -> None:
        self.checked(units)

    def fractional_weights(self, summary: Any) -> bool:
        """Whether the weights look more like precisions than counts of rows."""
        return False

    def summarize(self, units: Units, weights: Array | None = None) -> Any:
        """The `summary` of a `Scan`, alone."""
        return 0

    def conditioned(self, pilot: Units, count: float) -> "Model":
        """The model in working coordinates that suit these data, which have about `count` units in all."""
        return self

    def tuned(self, pilot: Units, center: Array) -> "Model":
        """Itself, unless the pilot's mode shows that its numerical settings should change."""
        return self

    def revised(self, summary: Any, expansion: Expansion) -> "Model | None":
        """A model to make the pass again with, if the whole data show that the pilot misled this one."""
        return None

    def fingerprint(self, summary: Any) -> dict[str, Any]:
        """Sums that tell these rows from others, whatever their order. `compare` reads them."""
        return {}

    def collinear(self, summary: Any) -> list[list[str]]:
        """Sets of parameters that the data cannot tell apart."""
        return []

    def uncentred(self, summary: Any) -> list[str]:
        """Columns that have random slopes, and lie far from 0."""
        return []

    @property
    def separable(self) -> int:
        """How many leading parameters are coefficients that separation could send to infinity."""
        return 0
