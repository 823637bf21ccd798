"""A family some of whose rows are Gaussian summaries of earlier rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.layout import Block
from ..core.units import Array
from .base import Derivatives, Family

_BORROWED = {"support", "discrete", "exact_zeros", "leveled", "ordered", "precision_power", "cost", "roughness"}
_BORROWED |= {"anchor", "others", "concave", "require_regular"}


@dataclass(frozen=True)
class WithSummaries(Family):
    """A row with no trials has ℓ = −η² / 2. Every other row is the `whole` family's."""

    whole: Any = None
    has_trials: bool = False

    def __getattribute__(self, name: str) -> Any:
        if name in _BORROWED:
            return getattr(object.__getattribute__(self, "whole"), name)
        return object.__getattribute__(self, name)

    def blocks(self, terms: Sequence[str], designs: Mapping[str, Sequence[str]]) -> list[Block]:
        return self.whole.blocks(terms, designs)

    def _own(self, trials: Array | None) -> Array | None:
        return trials if self.has_trials else None

    def valid(self, y: Array, trials: Array | None) -> Array:
        return self.whole.valid(y, self._own(trials))

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        assert trials is not None
        own = eta * (trials == 0)
        # A summary's predictor can be far outside the family's range, so the family gets an ordinary one.
        real = self.whole.kernel(y, self._own(trials), np.where(trials > 0, eta, 1.0), others).weighted(trials > 0)
        return real + Derivatives.single(-(own**2) / 2, -own, np.broadcast_to(1.0 * (trials == 0), eta.shape))

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        assert trials is not None
        return self.whole.normalizer(y, self._own(trials), others).weighted(trials > 0)
