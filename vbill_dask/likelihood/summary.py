"""Facts about a regression's rows that depend on no parameter, and add up over chunks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.moments import Moments
from ..core.units import Array, Matrix

_SAMPLED_GROUPS = 1024
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Knuth's multiplicative hash


@dataclass(frozen=True)
class OtherColumns:
    """The columns of each further predictor that has a formula, by its name."""

    moments: dict[str, Moments]
    grams: dict[str, Array]  # in working coordinates

    def __add__(self, other: "OtherColumns") -> "OtherColumns":
        return OtherColumns(
            {name: each + other.moments[name] for name, each in self.moments.items()},
            {name: each + other.grams[name] for name, each in self.grams.items()},
        )


class Sums(dict[str, Any]):
    """Sums over rows, by name, which add up over chunks."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums({name: self.get(name, 0.0) + other.get(name, 0.0) for name in self | other})


def level_weights(keys: Array) -> Array:
    """Return a number from −1 to 1 for each key, which looks random."""
    bits = keys.astype(np.int64).view(np.uint64) * _GOLDEN
    return ((bits ^ bits >> np.uint64(29)) * _GOLDEN).view(np.int64) * 2.0**-63


@dataclass(frozen=True)
class GroupSample:
    """The smallest hashes of the panels' keys. Two sets that overlap by a part in 200 almost surely share one."""

    hashes: Array

    @staticmethod
    def of(keys: Array) -> "GroupSample":
        hashes = (keys.astype(np.int64).view(np.uint64) * _GOLDEN >> 11).astype(np.int64)  # which JSON keeps whole
        return GroupSample(
            np.partition(hashes, _SAMPLED_GROUPS)[:_SAMPLED_GROUPS] if len(keys) > _SAMPLED_GROUPS else hashes
        )

    def __add__(self, other: "GroupSample") -> "GroupSample":
        return GroupSample(np.union1d(self.hashes, other.hashes)[:_SAMPLED_GROUPS])


@dataclass(frozen=True)
class Summary:
    """Sums over a regression's rows that depend on no parameter. Each is weighted by the frequency weights."""

    design: Moments  # of the fixed columns
    penalised: Moments  # of the `Structure.columns`
    response: Moments
    products: Array  # of each column with the response
    offset: Moments | None
    effects: Moments | None  # of Z
    gram: Matrix | None  # in working coordinates, and only where columns are entangled; sparse if they are `wide`
    log_precision: Moments | None
    fractional: int  # weights that are not whole numbers
    others: OtherColumns
    counts: Array | None  # of each level of the response, if it has levels
    groups: GroupSample | None  # if the units are panels
    pairings: Sums  # of the response with each further column, and with each factor's `level_weights`
    further: Sums  # of those columns alone, and each group term's Z'Z

    def __add__(self, other: "Summary") -> "Summary":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        sums: list[Any] = [a if a is None else a + b for a, b in pairs]
        return Summary(*sums)
