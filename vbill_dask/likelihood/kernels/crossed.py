"""The product of message passing's Hessian with a vector of effects, straight from the rows' codes."""

from typing import Any

import numba

from .simd import INDEX, OUT, VECTOR, kernel


def _given(kind: Any, dimensions: int, layout: str = "C") -> Any:
    return numba.types.Array(kind, dimensions, layout, readonly=True)


@kernel(
    *(_given(numba.int32, 2), _given(numba.float64, 2, "A"), _given(numba.float32, 1), INDEX, INDEX, INDEX),
    *(VECTOR, OUT[1], OUT[1]),
)
def multiply(
    codes: Any, Z: Any, weights: Any, owners: Any, strides: Any, starts: Any, vector: Any, values: Any, total: Any
) -> None:
    """Add each row's effects to its `values`, weight those, and add them to the `total` of its effects.

    Column j of Z multiplies the effect at starts[j] + strides[j] × the row's code in the factor owners[j].
    """
    for j in range(len(owners)):
        own, column, stride, start = codes[:, owners[j]], Z[:, j], strides[j], starts[j]
        for i in range(len(values)):
            values[i] += column[i] * vector[numba.uint64(start + stride * own[i])]  # unsigned, so it needs no wrapping
    for i in range(len(values)):
        values[i] *= weights[i]
    for j in range(len(owners)):
        own, column, stride, start = codes[:, owners[j]], Z[:, j], strides[j], starts[j]
        for i in range(len(values)):
            total[numba.uint64(start + stride * own[i])] += column[i] * values[i]
