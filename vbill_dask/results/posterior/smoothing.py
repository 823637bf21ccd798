"""A density to plot, from draws."""

import numpy as np

from ...core.units import Array

_REACH = 0.5  # of the 95% interval's width, beyond each end: about 4 sds in all for a Gaussian


def smoothed(values: Array, points: int) -> tuple[Array, Array]:
    """Return a grid and a kernel estimate of the density there, with Silverman's bandwidth.

    The grid stays within the range of the values and the kernel is reflected at its ends. So the density never spills
    over a bound, such as an sd's 0, and does not sag beside one.
    """
    from scipy.ndimage import gaussian_filter1d

    least, lower, first, third, upper, most = np.quantile(values, [0, 0.025, 0.25, 0.75, 0.975, 1])
    reach = _REACH * (upper - lower)
    edges = np.linspace(max(least, lower - reach), min(most, upper + reach), points + 1)
    grid, step = (edges[:-1] + edges[1:]) / 2, (edges[-1] - edges[0]) / points
    if not step > 0:
        return grid, np.ones(points)
    bandwidth = 0.9 * min(values.std(), (third - first) / 1.34) * len(values) ** -0.2
    heights = np.histogram(values, edges)[0] / (len(values) * step)
    return grid, gaussian_filter1d(heights, max(bandwidth / step, 1), mode="reflect")
