"""What the estimator asks of a likelihood."""

from dataclasses import dataclass, replace
from typing import Any, Self

from scipy import sparse

from ..core.effects import GroupEffects
from ..core.expansion import Density, Estimate, Expansion
from ..core.layout import Layout
from ..core.units import Array, Matrix, Units
from .panels.rules import Rule


@dataclass(frozen=True)
class Scan:
    """What the pass learns from a chunk."""

    expansion: Expansion
    leverage: Array  # how much each unit can move the posterior
    summary: Any  # added up over chunks, for the default priors and the checks of the data
    effects: tuple[GroupEffects, ...] = ()  # of the units at that point, if they are panels that keep them


class Likelihood:
    """A log-likelihood that is a sum over independent units.

    Subclasses give `layout`, `evaluate` and `scan`. Points are in working coordinates, and `basis @ point` is what
    users see. `weights` has an entry for each unit.
    """

    @property
    def layout(self) -> Layout:
        raise NotImplementedError

    @property
    def reported(self) -> Layout:
        """The parameters that users see. They differ from `layout` where group effects are columns."""
        return self.layout

    @property
    def basis(self) -> Matrix:
        """A sparse, unit upper triangular matrix."""
        return sparse.eye_array(len(self.layout), format="csr")

    @property
    def cost(self) -> float:
        """The work of evaluating a row, where a GLM's is 1."""
        return 1.0

    @property
    def difficulty(self) -> float:
        """The number of a logistic regression's parameters that would need as large a pilot and pool."""
        return len(self.layout)

    @property
    def entries(self) -> float:
        """About how many numbers a row of a chunk holds."""
        return len(self.layout)

    @property
    def least_draws(self) -> int:
        """The fewest draws that give a steady step."""
        raise NotImplementedError

    @property
    def integration(self) -> Rule | None:
        """The rule for random effects, unless the likelihood is exact."""
        return None

    # Sums over units

    def checked(self, units: Units) -> Units:
        """Return the units without rounding error, or raise an InputError if the model cannot have produced them."""
        return units

    def scannable(self, units: Units) -> Units:
        """Return `checked` units, in a form that only `scan` need be able to take."""
        return self.checked(units)

    def evaluate(self, units: Units, draws: Array, weights: Array | None = None) -> Estimate:
        """Return the log-likelihood and its gradient at each draw."""
        raise NotImplementedError

    def bound(self, units: Units, weights: Array) -> Density:
        """Return the log-likelihood of these units as a function of draws, for many calls. It gives no Hessian."""
        return lambda draws: replace(self.evaluate(units, draws, weights), hessian=None)

    def expand(self, units: Units, point: Array, weights: Array | None = None) -> Expansion:
        """Return the Taylor polynomial about the point."""
        return self.evaluate(units, point[None], weights).about(point)

    def residual(self, units: Units, center: Array, draws: Array, weights: Array) -> Estimate:
        """Return the log-likelihood less its Taylor polynomial about `center`."""
        return self.evaluate(units, draws, weights) - self.expand(units, center, weights).at(draws)

    def scan(self, units: Units, point: Array, root: Array) -> Scan:
        """Expand, and weigh each unit's influence on a posterior whose covariance is about root @ root.T.

        `root` has only a few columns.
        """
        raise NotImplementedError

    def summarize(self, units: Units) -> Any:
        """Return the `summary` of a `Scan`, alone."""
        return None

    # The same function, with other numerical settings

    def conditioned(self, pilot: Units, count: float) -> Self:
        """Return the likelihood in working coordinates that suit these data, of about `count` units in all."""
        return self

    def tuned(self, pilot: Units, center: Array) -> Self:
        """Return itself, unless the pilot's mode shows that its settings should change."""
        return self

    def revised(self, summary: Any, expansion: Expansion) -> Self | None:
        """Return a likelihood to repeat the pass with, if the whole data show that the pilot misled."""
        return None

    def integrated_by(self, rule: Rule) -> Self:
        raise NotImplementedError
