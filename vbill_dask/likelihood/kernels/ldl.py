"""The recurrences of a sparse factorisation P = LDL', for many matrices at once.

L has a unit diagonal, and stores D there. Its pattern is given by columns, as `starts` and `rows`. Arrays of numbers
have the shape (tiles, entries, lanes), with one matrix in each lane of each tile. The functions use arithmetic alone,
so the same source runs compiled on lanes, compiled on single floats, or on rows of NumPy arrays.
"""

from typing import Any

from numpy import log, sqrt
from numpy import uint64 as unsigned  # an index that numba need not check for being negative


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


def factorize(starts: Any, rows: Any, matrix: Any, raised: Any, totals: Any) -> None:
    """Replace the lower triangle of P by its factor. Each column subtracts its outer product from the later ones.

    A negative pivot d is replaced by |d| + |P_jj|, which adds to the diagonal of P. `raised` gets what was added, and
    `totals` the sum of that and then log |D|.
    """
    values, added, sums, size = numbers(matrix), numbers(raised), numbers(totals), unsigned(len(starts) - 1)
    one = unsigned(1)
    for t in range(len(matrix)):
        sums[t, 0], sums[t, 1] = 0.0, 0.0
        for j in range(size):
            added[t, j] = values[t, starts[j]]
        for j in range(size):
            first, end = starts[j], starts[j + one]
            added[t, j] = (abs(values[t, first]) - values[t, first]) * (1 + abs(added[t, j] / (2 * values[t, first])))
            values[t, first] = values[t, first] + added[t, j]
            sums[t, 0], sums[t, 1] = sums[t, 0] + added[t, j], sums[t, 1] + log(values[t, first])
            inverse = 1 / values[t, first]
            for q in range(first + one, end):
                ratio, column = values[t, q] * inverse, rows[q]
                place = top = starts[column]
                full = starts[column + one] - top == size - column
                for p in range(q, end):
                    place = top + rows[p] - column if full else place
                    while rows[place] != rows[p]:
                        place += one
                    values[t, place] = values[t, place] - values[t, p] * ratio
                values[t, q] = ratio


def forward(starts: Any, rows: Any, factor: Any, given: Any) -> None:
    """Replace b by L⁻¹b."""
    values, vectors = numbers(factor), numbers(given)
    for t in range(len(given)):
        for j in range(len(starts) - 1):
            known = vectors[t, j]
            for p in range(starts[j] + unsigned(1), starts[j + 1]):
                vectors[t, rows[p]] = vectors[t, rows[p]] - values[t, p] * known


def backward(starts: Any, rows: Any, first: int, factor: Any, given: Any) -> None:
    """Replace b by L⁻ᵀb, where b has the positions from `first` onwards."""
    values, vectors, skipped = numbers(factor), numbers(given), unsigned(first)
    for t in range(len(given)):
        for j in range(len(starts) - 2, first - 1, -1):
            total = vectors[t, j - first]
            for p in range(starts[j] + unsigned(1), starts[j + 1]):
                total = total - values[t, p] * vectors[t, rows[p] - skipped]
            vectors[t, j - first] = total


def reverse(
    starts: Any, rows: Any, factor: Any, pivots: Any, left: Any, right: Any, also_left: Any, also_right: Any, out: Any
) -> None:
    """Write a function's gradient in the entries of P, by running `factorize` backwards (Smith 1995).

    Its gradient in D is `pivots`. That in L is −ab' − cd', for the four vectors in order.
    """
    values, diagonal, slopes, size = numbers(factor), numbers(pivots), numbers(out), unsigned(len(starts) - 1)
    a, b, c, d, one = numbers(left), numbers(right), numbers(also_left), numbers(also_right), unsigned(1)
    for t in range(len(factor)):
        for j in range(len(starts) - 2, -1, -1):
            first, end = starts[j], starts[j + 1]
            inverse, pivot = 1 / values[t, first], diagonal[t, j]
            along, also_along = b[t, j] * inverse, d[t, j] * inverse
            for q in range(first + one, end):
                slopes[t, q] = 0.0
            for q in range(first + one, end):
                ratio, column = values[t, q], rows[q]
                place = top = starts[column]
                full, total = starts[column + one] - top == size - column, slopes[t, q] + 2 * slopes[t, top] * ratio
                for p in range(q + one, end):
                    place = top + rows[p] - column if full else place
                    while rows[place] != rows[p]:
                        place += one
                    total = total + slopes[t, place] * values[t, p]
                    slopes[t, p] = slopes[t, p] + slopes[t, place] * ratio
                slopes[t, q] = -a[t, column] * along - c[t, column] * also_along - total
                pivot = pivot - (slopes[t, q] + total / 2) * ratio
            slopes[t, first] = pivot


def place(
    starts: Any, rows: Any, order: Any, center: Any, factor: Any, whitened: Any, noise: Any, steps: Any, out: Any
) -> None:
    """Write the steps δ = L⁻ᵀ(D⁻¹y + D^(−1/2) z), and x = centre + δ in the matrix's own order.

    z runs against the order of elimination.
    """
    values, y, z, moves, x = numbers(factor), numbers(whitened), numbers(noise), numbers(steps), numbers(out)
    for t in range(len(factor)):
        for k in range(len(order)):
            j = len(order) - 1 - k
            sd = 1 / sqrt(values[t, starts[j]])
            total = (y[t, j] * sd + z[t, k]) * sd
            for p in range(starts[j] + unsigned(1), starts[j + 1]):
                total = total - values[t, p] * moves[t, rows[p]]
            moves[t, j], x[t, order[j]] = total, total + center[order[j]]


def unplace(
    starts: Any, factor: Any, whitened: Any, noise: Any, slopes: Any, pivots: Any, pulls: Any, forces: Any
) -> None:
    """Write the gradients of f(x) + z'z / 2 − log |D| / 2 in the D, y and z of `place`. `slopes` has L⁻¹∇f."""
    values, y, z, u = numbers(factor), numbers(whitened), numbers(noise), numbers(slopes)
    in_d, in_y, in_z = numbers(pivots), numbers(pulls), numbers(forces)
    for t in range(len(factor)):
        for j in range(len(starts) - 1):
            k, sd = len(starts) - 2 - j, 1 / sqrt(values[t, starts[j]])
            force = u[t, j] * sd
            in_z[t, k], in_y[t, j] = force + z[t, k], force * sd
            in_d[t, j] = -sd * sd * (force * sd * y[t, j] + (force * z[t, k] + 1) / 2)


def penalize(
    starts: Any, rows: Any, columns: Any, entries: Any, weights: Any, given: Any, gradient: Any, squares: Any
) -> None:
    """Subtract Σ κ_k Q_k x from a gradient, and write each x'Q_k x. The entries of Q_k begin at `starts[k]`."""
    kappa, x, slopes, sums = numbers(weights), numbers(given), numbers(gradient), numbers(squares)
    for t in range(len(given)):
        for k in range(len(starts) - 1):
            total, weight = 0.0, kappa[t, k]
            for p in range(starts[k], starts[k + 1]):
                product = entries[p] * x[t, columns[p]]
                slopes[t, rows[p]] = slopes[t, rows[p]] - weight * product
                total = total + product * x[t, rows[p]]
            sums[t, k] = total
