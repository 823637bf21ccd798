"""The result of a fit."""

from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np
import pandas as pd

from ..errors import InputError
from ..options import Options
from ..units import Array
from ..variational.priors import Prior
from .origin import Origin


@dataclass(frozen=True)
class Diagnostics:
    """How a fit went.

    Attributes
    ----------
    converged : bool
    reason : str
        Why the run stopped.
    iterations : int
    passes : int
        Full reads of the data.
    rows_used, rows_dropped : int
    khat : float
        The Pareto k of the ratios of posterior to approximation. Above 0.7, the Gaussian fits poorly.
    history : DataFrame
        For each iteration: the lower bound, the largest move of a mean in sds, the step size and the draws.
    """

    converged: bool
    reason: str
    iterations: int
    passes: int
    rows_used: int
    rows_dropped: int
    khat: float
    history: pd.DataFrame = field(repr=False, compare=False)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A Gaussian approximation to a posterior, over unconstrained parameters.

    Attributes
    ----------
    mean, sd : Series
        Posterior means and standard deviations, by parameter name.
    cov : DataFrame
    mcse : Series
        The Monte Carlo error of `mean`, from every source.
    elbo : float
        The lower bound on the log marginal likelihood, with all constants.
    prior : dict
        The prior of each parameter, defaults included.
    options : Options
    diagnostics : Diagnostics
    """

    mean: pd.Series
    mcse: pd.Series
    elbo: float
    elbo_mcse: float
    prior: dict[str, Prior]
    options: Options
    diagnostics: Diagnostics
    _root: Array  # cov = root @ root.T; it keeps the digits that a nearly singular cov would lose
    _origin: Origin

    @property
    def sd(self) -> pd.Series:
        return pd.Series(np.linalg.norm(self._root, axis=1), self.mean.index, name="sd")

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._root @ self._root.T, self.mean.index, self.mean.index)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, sd, central interval and Monte Carlo error."""
        if not 0 < level < 1:
            raise InputError(f"`level` is {level!r}. Give a probability between 0 and 1, such as 0.95.")
        half = NormalDist().inv_cdf(0.5 + level / 2) * self.sd
        mean = self.mean
        return pd.DataFrame(
            {"mean": mean, "sd": self.sd, "lower": mean - half, "upper": mean + half, "mcse": self.mcse}
        )

    def sample(self, n: int, seed: int | None = None) -> pd.DataFrame:
        """`n` independent draws from the posterior, one to a row."""
        noise = np.random.default_rng(seed).standard_normal((n, len(self.mean)))
        return pd.DataFrame(self.mean.to_numpy() + noise @ self._root.T, columns=self.mean.index)

    def __repr__(self) -> str:
        return self.summary().to_string()
