"""X'WX for a sparse design. SciPy's product first transposes X, and then builds a sparse result."""

from typing import Any

import numba

from .simd import INDEX, OUT, VECTOR, kernel

_COLUMNS = numba.types.Array(numba.int32, 1, "C", readonly=True)


@kernel(VECTOR, _COLUMNS, INDEX, VECTOR, OUT[2])
def add_half_gram(values: Any, columns: Any, starts: Any, weights: Any, half: Any) -> None:
    """The result is `half` plus its transpose."""
    for row in range(len(weights)):
        for i in range(starts[row], starts[row + 1]):
            weighted, target = weights[row] * values[i], half[columns[i]]
            target[columns[i]] += weighted * values[i] / 2
            for j in range(starts[row], i):
                target[columns[j]] += weighted * values[j]
