"""An ordinal model's parameters, with a later cut point in the place of the first.

As reported, cut[a] = cut[1] + Σ exp(log_gap[k]) over k ≤ a. A rare lowest level leaves cut[1] vague while the other
rows fix that sum, so the posterior is a thin curved ridge. With cut[a] as the parameter, there is none. The change has
a Jacobian of 1, so it alters no density.
"""

from typing import NamedTuple

import numpy as np

from .units import Array

# The ridge's bend, over its width, up to which cut[1] serves as it is. The Gaussian then misplaces little.
_MAX_BEND = 0.1
_LARGEST_LOG_GAP = 25.0  # as in the family's kernel


class Anchoring(NamedTuple):
    """Where a vector of parameters has the cut point, and the log gaps between cut[1] and the anchor."""

    cut: int
    gaps: Array

    @staticmethod
    def of(names: list[str], cut: int, anchor: int) -> "Anchoring":
        return Anchoring(cut, np.array([names.index(f"log_gap[{k}]", cut) for k in range(2, anchor + 1)], int))

    def widths(self, draws: Array) -> Array:
        """Return the gaps themselves."""
        return np.exp(np.minimum(draws[..., self.gaps], _LARGEST_LOG_GAP))

    def moved(self, draws: Array, sign: int) -> Array:
        """Return the draws with the anchor in place of cut[1], or if the sign is −1 the reverse."""
        moved = draws.copy()
        moved[..., self.cut] += sign * self.widths(draws).sum(axis=-1)
        return moved


def choose_anchor(counts: Array, total: float) -> int:
    """Return the cut point to work from, given each level's count in a sample of data whose weights add to `total`.

    It is the one nearest the median, unless the ridge is nearly straight. With N_k rows below cut[k], a gap in the
    lower tail is about log(N_k / N_{k−1}), with the variance v = 1 / N_{k−1} − 1 / N_k. It bends the ridge by
    v / (gap √2), and the ridge is about 2 / √total wide. The sample's counts are not scaled up, so the bend is seldom
    understated.
    """
    below = np.cumsum(counts + 0.5)  # half a row stands for those that the sample missed
    anchor = int(np.argmin(np.abs(below[:-1] - below[-1] / 2))) + 1
    bend = np.sum(-np.diff(1 / below[:anchor]) / np.diff(np.log(below[:anchor]))) / np.sqrt(2)
    return anchor if bend * np.sqrt(total) / 2 > _MAX_BEND else 1
