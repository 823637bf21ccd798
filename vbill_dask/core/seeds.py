"""Every random stream of a fit, derived from its seed."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """What a stream is for. The values are part of what a seed means, so new ones go at the end."""

    PILOT = 0
    PASS = 1
    MERGE = 2
    AUDIT = 3
    ITERATION = 4
    INTEGRATION = 5
    RATIOS = 6
    SUBSAMPLE_AUDIT = 7
    SKETCH = 8
    SURROGATE = 9
    CHAINS = 10
    CROSSED = 13


def generator(seed: int, *place: int) -> np.random.Generator:
    """Return the stream of one place in the computation, the same whichever worker asks and however often.

    A place is a `Stream`, followed by any numbers, such as an iteration's and a chunk's. The variational loop has
    the empty place.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(map(int, place))))
