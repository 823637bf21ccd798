"""A family some of whose rows are Gaussian summaries of earlier rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.layout import Block
from ..core.units import Array
from .base import Derivatives, Wrapping

_BORROWED = {"support", "discrete", "exact_zeros", "leveled", "ordered", "precision_power", "cost", "roughness"}
_BORROWED |= {"anchor", "others", "concave", "require_regular", "censoring", "banded"}


@dataclass(frozen=True)
class WithSummaries(Wrapping):
    """A row with no trials, or with NaN for its censoring, has ℓ = −η² / 2. Every other row is the `whole` family's."""

    borrowed = _BORROWED
    has_trials: bool = False

    def blocks(self, terms: Sequence[str], designs: Mapping[str, Sequence[str]]) -> list[Block]:
        return self.whole.blocks(terms, designs)

    def _split(self, y: Array, trials: Array | None) -> tuple[Array, Array | None]:
        """Return which rows are real, and the trials or censoring for the whole family."""
        assert trials is not None
        if self.censoring is not None:
            return ~np.isnan(trials), np.where(np.isnan(trials), y, trials)
        return trials > 0, trials if self.has_trials else None

    def valid(self, y: Array, trials: Array | None) -> Array:
        return self.whole.valid(y, trials if self.has_trials else None)

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        real, trials = self._split(y, trials)
        own = eta * ~real
        # A summary's predictor can be far outside the family's range, so the family gets an ordinary one.
        density = self.whole.kernel(y, trials, np.where(real, eta, 1.0), others).weighted(real)
        return density + Derivatives.single(-(own**2) / 2, -own, np.broadcast_to(1.0 * ~real, eta.shape))

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        real, trials = self._split(y, trials)
        return self.whole.normalizer(y, trials, others).weighted(real)
