"""A row's *site*: the quadratic in its linear predictor η that stands for its log-likelihood ℓ.

The rest of the data give η a Gaussian *cavity*. The site is right when cavity × exp(site) has the mean and variance of
the *tilted* density, cavity × exp(ℓ). By Stein's identity, its slope is then the regression line of ℓ' on η under the
tilted density. That form stays accurate however weak or strong the row is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from ...core.units import TINY, Array, Units
from ...families.base import Derivatives, Family
from ..kernels import load
from ..regression import Regression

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


@dataclass(frozen=True)
class Tilted:
    """Quadrature for each row's tilted density, in NumPy."""

    nodes: Array  # x, which is standard normal: (nodes,)
    shares: Array  # of the density at each: (nodes, rows)
    log_mean: Array  # of exp(ℓ − site), where the site is 0 at the centre, and ℓ lacks its normalizer
    density: Derivatives

    def mean(self, values: Array) -> Array:
        return np.einsum("kn,kn->n", self.shares, np.broadcast_to(values, self.shares.shape))

    @property
    def averages(self) -> Sequence[Array]:
        """The means of x, x², ℓ', xℓ' and −ℓ''."""
        first, second = np.array([self.nodes, self.nodes**2]) @ self.shares
        pulls = self.shares * self.density.slope
        return first, second, pulls.sum(axis=0), self.nodes @ pulls, self.mean(self.density.curvature)


class Compiled(NamedTuple):
    """The tilted distributions from a compiled kernel, whose families have no further predictors."""

    log_mean: Array
    averages: Array


def line(tilted: Tilted | Compiled, sd: Array, least: Array | float = 0.0) -> tuple[Array, Array]:
    """Return the new site's slope at the centre, and its weight, which is at least `least`."""
    first, second, slope, pull, curvature = tilted.averages
    spread = second - first**2
    weight = (first * slope - pull) / (spread * sd + TINY)
    weight = np.maximum(np.where((spread < _COLLAPSED) | (sd < _NO_SPREAD), curvature, weight), least)
    return slope + weight * first * sd, weight


def kernel(family: Family, block: Units, eta: Array, others: list[Array]) -> Derivatives:
    """Return ℓ and its derivatives. A row with a frequency weight is one site, which makes no loop."""
    return family.kernel(block["y"], block.beside_y, eta, others).weighted(block.get("weights"))


def tilt(
    regression: Regression,
    block: Units,
    others: list[Array],
    center: Array,
    sd: Array,
    slope: Array,
    weight: Array,
    count: int,
) -> Tilted | Compiled:
    """Integrate at the nodes of N(center, sd²), which is the cavity times the site with this slope and weight."""
    (nodes, log_weights), family = hermite(count), regression.family
    if regression.large and family.compiled and (compiled := load("tilted")):
        y, trials = block["y"], block["trials"] if "trials" in block.columns else np.ones(block.rows)
        if "weights" in block.columns:
            y, trials = y * block["weights"], trials * block["weights"]
        rows = (y, trials, center, sd, slope, weight)
        return Compiled(*compiled.averages(family.compiled == "logit", nodes[:, 0], log_weights, *rows))
    density = kernel(family, block, center + nodes * sd, others)
    terms = np.column_stack([-nodes, nodes**2 / 2]) @ np.array([slope * sd, weight * sd**2])
    terms += density.value
    terms += log_weights[:, None]
    top = terms.max(axis=0)
    terms -= top
    total = np.exp(terms, out=terms).sum(axis=0)
    terms /= total
    return Tilted(nodes[:, 0], terms, top + np.log(total), density)
