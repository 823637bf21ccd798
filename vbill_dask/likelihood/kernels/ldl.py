"""The recurrences of a sparse factorisation P = LDL', for many matrices at once. L has a unit diagonal, and stores D there.

Arrays of numbers have the shape (tiles, entries, lanes), with one matrix in each lane of each tile. The functions use
arithmetic alone, so the same source runs compiled on lanes, compiled on single floats, or on rows of NumPy arrays.
"""

from typing import Any


def numbers(array: Any) -> Any:
    """Return an array whose entries [tile, position] each hold all the lanes. `ldl_compiled` replaces this."""
    return array


def multiply(starts: Any, columns: Any, entries: Any, given: Any, result: Any) -> None:
    """Multiply by a matrix in compressed rows, which is the same in every lane."""
    vectors, products = numbers(given), numbers(result)
    for t in range(len(result)):
        for i in range(len(starts) - 1):
            total = 0.0
            for p in range(starts[i], starts[i + 1]):
                total = total + entries[p] * vectors[t, columns[p]]
            products[t, i] = total


def factorize(
    starts: Any, rows: Any, row_starts: Any, row_entries: Any, row_columns: Any, matrix: Any, spare: Any, raised: Any
) -> None:
    """Replace the lower triangle of P by its factor, a column at a time.

    A negative pivot d is replaced by |d| + |P_jj|, which adds to the diagonal of P. `raised` gets what was added.
    """
    values, work, added = numbers(matrix), numbers(spare), numbers(raised)
    for t in range(len(matrix)):
        for j in range(len(starts) - 1):
            pivot = 1.0 * values[t, starts[j]]
            for p in range(starts[j] + 1, starts[j + 1]):
                work[0, rows[p]] = values[t, p]
            for r in range(row_starts[j], row_starts[j + 1]):
                p, k = row_entries[r], row_columns[r]
                scaled = values[t, p] * values[t, starts[k]]
                pivot = pivot - scaled * values[t, p]
                for q in range(p + 1, starts[k + 1]):
                    work[0, rows[q]] = work[0, rows[q]] - values[t, q] * scaled
            added[t, j] = (abs(pivot) - pivot) * (1 + abs(values[t, starts[j]] / (2 * pivot)))
            values[t, starts[j]] = pivot + added[t, j]
            inverse = 1 / values[t, starts[j]]
            for p in range(starts[j] + 1, starts[j + 1]):
                values[t, p] = work[0, rows[p]] * inverse


def forward(starts: Any, rows: Any, factor: Any, given: Any) -> None:
    """Replace b by L⁻¹b."""
    values, vectors = numbers(factor), numbers(given)
    for t in range(len(given)):
        for j in range(len(starts) - 1):
            known = vectors[t, j]
            for p in range(starts[j] + 1, starts[j + 1]):
                vectors[t, rows[p]] = vectors[t, rows[p]] - values[t, p] * known


def backward(starts: Any, rows: Any, first: int, factor: Any, given: Any) -> None:
    """Replace b by L⁻ᵀb, where b has the positions from `first` onwards."""
    values, vectors = numbers(factor), numbers(given)
    for t in range(len(given)):
        for j in range(len(starts) - 2, first - 1, -1):
            total = vectors[t, j - first]
            for p in range(starts[j] + 1, starts[j + 1]):
                total = total - values[t, p] * vectors[t, rows[p] - first]
            vectors[t, j - first] = total


def seed(starts: Any, rows: Any, pivots: Any, left: Any, right: Any, also_left: Any, also_right: Any, out: Any) -> None:
    """Write `pivots` on the diagonal, and −ab' − cd' below it, for the four vectors in order."""
    diagonal, result = numbers(pivots), numbers(out)
    a, b, c, d = numbers(left), numbers(right), numbers(also_left), numbers(also_right)
    for t in range(len(out)):
        for j in range(len(starts) - 1):
            result[t, starts[j]] = diagonal[t, j]
            for p in range(starts[j] + 1, starts[j + 1]):
                result[t, p] = -a[t, rows[p]] * b[t, j] - c[t, rows[p]] * d[t, j]


def reverse(
    starts: Any, rows: Any, row_starts: Any, row_entries: Any, row_columns: Any, factor: Any, spare: Any, gradient: Any
) -> None:
    """Replace a gradient in the factor's entries by that in P's, by running `factorize` backwards (Smith 1995)."""
    values, work, slopes = numbers(factor), numbers(spare), numbers(gradient)
    for t in range(len(factor)):
        for j in range(len(starts) - 2, -1, -1):
            inverse, pivot = 1 / values[t, starts[j]], slopes[t, starts[j]]
            for p in range(starts[j] + 1, starts[j + 1]):
                slopes[t, p] = slopes[t, p] * inverse
                work[0, rows[p]] = slopes[t, p]
                pivot = pivot - slopes[t, p] * values[t, p]
            slopes[t, starts[j]] = pivot
            for r in range(row_starts[j], row_starts[j + 1]):
                p, k = row_entries[r], row_columns[r]
                scaled, total = values[t, p] * values[t, starts[k]], -pivot * values[t, p]
                for q in range(p + 1, starts[k + 1]):
                    own = work[0, rows[q]]
                    total = total - own * values[t, q]
                    slopes[t, q] = slopes[t, q] - own * scaled
                slopes[t, p] = slopes[t, p] + total * values[t, starts[k]] - pivot * scaled
                slopes[t, starts[k]] = slopes[t, starts[k]] + total * values[t, p]
