"""A row's *site*: the quadratic in its linear predictor η that stands for its log-likelihood ℓ.

The rest of the data give η a Gaussian *cavity*. The site is right when cavity × exp(site) has the mean and variance of
the *tilted* density, cavity × exp(ℓ). By Stein's identity, its slope is then the regression line of ℓ' on η under the
tilted density. That form stays accurate however weak or strong the row is.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from ...core.units import TINY, Array, Units
from ...families.base import Derivatives, Family

_COLLAPSED = 1e-3  # of the nodes' variance. Where the tilted density has less, too few nodes carry it to fit a line.
_NO_SPREAD = 1e-6  # an sd of η, under which the line would be rounding error


@cache
def hermite(count: int, dimensions: int = 1) -> tuple[Array, Array]:
    """Return the nodes (nodes, dimensions) and the log weights of a product rule for the standard normal."""
    nodes, weights = special.roots_hermitenorm(count)
    index = np.array(list(product(range(count), repeat=dimensions)))
    return nodes[index], np.log(weights / weights.sum())[index].sum(axis=1)


@dataclass(frozen=True)
class Sites:
    """What the rows keep between sweeps, in single precision."""

    center: Array  # the value of η at which the slope is given
    slope: Array  # g
    weight: Array  # w, which is minus the second derivative
    shares: Array  # t: (factors, rows), the precision that the row gives its level of each factor

    @staticmethod
    def empty(factors: int, rows: int) -> "Sites":
        center, slope, weight = (np.zeros(rows, np.float32) for _ in range(3))
        return Sites(center, slope, weight, np.zeros((factors, rows), np.float32))

    def __len__(self) -> int:
        return len(self.weight)

    def __sizeof__(self) -> int:
        return 3 * self.weight.nbytes + self.shares.nbytes

    def slope_at(self, eta: Array, span: slice) -> Array:
        return self.slope[span] - self.weight[span] * (eta - self.center[span])


class Tilted(NamedTuple):
    """Quadrature for each row's tilted density. Arrays are (nodes, rows), or (rows,)."""

    nodes: Array  # standard normal: (nodes,)
    sd: Array  # which scales them
    shares: Array  # of the density at each
    log_mean: Array  # of exp(ℓ − site), where the site is 0 at the centre, and ℓ lacks its normalizer
    found: Derivatives

    def mean(self, values: Array) -> Array:
        return np.einsum("kn,kn->n", self.shares, np.broadcast_to(values, self.shares.shape))

    def line(self) -> tuple[Array, Array]:
        """Return the new site's slope at the centre, and its weight."""
        powers, pulls = np.array([self.nodes, self.nodes**2]), self.shares * self.found.slope
        (first, second), slope = powers @ self.shares, pulls.sum(axis=0)
        spread = second - first**2
        weight = (first * slope - self.nodes @ pulls) / (spread * self.sd + TINY)
        if (thin := (spread < _COLLAPSED) | (self.sd < _NO_SPREAD)).any():
            weight = np.where(thin, self.mean(self.found.curvature), weight)
        weight = np.maximum(weight, 0)
        return slope + weight * first * self.sd, weight


def kernel(family: Family, block: Units, eta: Array, others: list[Array]) -> Derivatives:
    """Return ℓ and its derivatives. A row with a frequency weight is one site, which makes no loop."""
    return family.kernel(block["y"], block.get("trials"), eta, others).weighted(block.get("weights"))


def tilt(
    family: Family, block: Units, others: list[Array], center: Array, sd: Array, slope: Array, weight: Array, count: int
) -> Tilted:
    """Integrate at the nodes of N(center, sd²), which is the cavity times the site with this slope and weight."""
    nodes, log_weights = hermite(count)
    found = kernel(family, block, center + nodes * sd, others)
    terms = np.column_stack([-nodes, nodes**2 / 2]) @ np.array([slope * sd, weight * sd**2])
    terms += found.value
    terms += log_weights[:, None]
    top = terms.max(axis=0)
    terms -= top
    total = np.exp(terms, out=terms).sum(axis=0)
    terms /= total
    return Tilted(nodes[:, 0], sd, terms, top + np.log(total), found)
