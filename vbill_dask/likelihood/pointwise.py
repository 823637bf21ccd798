"""What a regression's likelihood says of each unit alone, for cross-validation and the sandwich."""

from typing import NamedTuple

from ..core.units import Array, Matrix


class UnitTerms(NamedTuple):
    """Each unit's log-likelihood ℓ and its derivatives at one point. A row's are those of one of its repeats."""

    values: Array
    scores: Matrix  # ∇ℓ, or R'∇ℓ if a root R was given: (units, parameters)
    traces: Array | None  # tr(−R'∇²ℓ R), if a root was given
