"""The mode and curvature of each panel's effects, in coordinates where their prior is standard normal."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.units import TINY, Array, Units
from .batched import Segments, inverse_root

# From a block, its segments and effects (q, panels), to each panel's log-likelihood, gradient and curvature.
Local = Callable[[Units, Segments, Array], tuple[Array, Array, Array]]

CLOSE = 0.03**2  # a last step shorter than this, in squared sds, leaves an error of a thousandth
MAX_STEPS = 300  # enough to cross the whole range of an exponential, a unit at a time
FIRST_STEP = 3.0  # the most that it may move an average row's linear predictor, which tames an exponential
GROWTH = 1.5  # of that limit with each step, so that a distant mode is still reached soon
SHRINK = 3  # of a step that went downhill
ROUNDING = 1e-12  # of a panel's log-likelihood, relative to its size
_COMPACT_SHARE, _COMPACT_ROWS = 3, 1000  # copying out the unfinished panels pays once they are a third of so many rows


def find_modes(local: Local, block: Units, segments: Segments, reach: Array, size: int) -> tuple[Array, Array]:
    """Modes (q, panels) and the roots of the inverse curvatures (q, q, panels), by damped Newton steps.

    `reach` bounds each panel's first step. A panel's result depends on no other, since each stops for itself.
    """
    count, identity = len(segments), np.eye(size)[:, :, None]
    modes, roots, index = np.zeros((size, count)), np.full((size, size, count), np.nan), np.arange(count)
    point, step, best, active = modes.copy(), modes.copy(), np.full(count, -np.inf), np.ones(count, bool)
    for _ in range(MAX_STEPS):
        trial = point + step
        value, gradient, curvature = local(block, segments, trial)
        value = value - 0.5 * np.einsum("ip,ip->p", trial, trial)
        root = inverse_root(curvature + identity)
        whitened = np.einsum("ijp,ip->jp", root, gradient - trial)
        newton = np.einsum("ijp,jp->ip", root, whitened)
        better = value >= best - ROUNDING * np.abs(best)
        length = np.sqrt(np.einsum("ip,ip->p", newton, newton))
        newton *= np.minimum(1.0, reach / np.maximum(length, TINY))
        reach = reach * GROWTH
        if better.all():
            point, step, best = trial, newton, value
        else:
            point, step, best = (
                np.where(better, trial, point),
                np.where(better, newton, step / SHRINK),
                np.where(better, value, best),
            )
        done = np.flatnonzero(active & better & (np.einsum("ip,ip->p", whitened, whitened) < CLOSE))
        modes[:, index[done]], roots[..., index[done]] = (point + step)[:, done], root[..., done]
        active[done] = False
        active &= np.isfinite(best)
        if not active.any():
            break
        if _COMPACT_SHARE * (segments.lengths @ active) < block.rows > _COMPACT_ROWS:
            kept = np.flatnonzero(active)
            block = block.take(kept)
            segments = Segments(block.bounds)
            state: list[Any] = [index, point, step, best, active, reach]
            index, point, step, best, active, reach = (each[..., kept] for each in state)
    return modes, roots
