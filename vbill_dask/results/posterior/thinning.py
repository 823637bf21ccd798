"""Choosing a few draws that stand for many."""

import numpy as np

from ...core.units import Array

_MAX_CANDIDATES = 4096  # the work is their number times that of the draws; twice the most that are chosen
_BLOCK_CELLS = 1_000_000  # distances held at once


def representatives(points: Array, count: int) -> Array:
    """Return the positions of up to `count` of these standardised points. Any leading part is a good choice too.

    This is kernel herding with the energy distance, which compares the distribution functions of all projections.
    After t points c, the next is the x that minimises t E|x − point| − Σ|x − c|. It uses no random numbers.
    """
    positions = np.linspace(0, len(points) - 1, min(len(points), _MAX_CANDIDATES)).astype(int)
    candidates = points[positions]
    squares = np.sum(candidates**2, axis=1)

    def distances(others: Array) -> Array:
        """Return the sum of each candidate's distances to these points."""
        squared = squares + np.sum(others**2, axis=1)[:, None] - 2 * others @ candidates.T
        return np.sqrt(np.maximum(squared, 0)).sum(axis=0)

    blocks = np.array_split(points, -(-len(points) * len(candidates) // _BLOCK_CELLS))
    average = np.sum([distances(block) for block in blocks], axis=0) / len(points)
    chosen, scores = [], np.zeros(len(candidates))
    for _ in range(min(count, len(candidates))):
        best = int(np.argmin(scores))
        chosen.append(best)
        scores += average - distances(candidates[[best]])
        scores[best] = np.inf
    return positions[chosen]
