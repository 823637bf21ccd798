"""What a fit holds, apart from what it can do. This is all that is saved."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ..core.expansion import Quadratic
from ..core.options import Options
from ..data.padding import Padding, padding_of
from ..likelihood.working import PastRows
from ..priors.independent import Prior
from .origin import Origin
from .posterior.forms import Posterior
from .posterior.joint import HeldEffects, Joint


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
        The Pareto k of the ratios of posterior to approximation. Above 0.7, the Gaussian fits poorly,
        provided that `khat_applies`.
    history : DataFrame
        For each iteration: the lower bound, the largest move of a mean in sds, the step size and the draws.
    warnings : tuple of str
        What the fit warned of, kept so that a saved fit still says it.
    error_budget : dict
        The Monte Carlo error of the worst parameter's mean, in posterior sds: from the `draws`, the `subsample`, the
        `pool` and the `integration`, and their `total`, whose square is the sum of theirs. The total decides
        `converged`. It is empty for a fit from a file of version 1.
    ratio_spread : float
        The sd of the ratios of posterior to approximation, over their mean. It is 0 if the Gaussian is exact, and NaN
        if unknown.
    khat_applies : bool
        False where `ratio_spread` is under 0.3. The Gaussian then fits well, whatever `khat` is.
    refined : bool
        Whether draws that follow the posterior's own shape replaced the Gaussian. They come from MCMC or, in a
        multilevel model, from integrating over the variances. `khat` and `history` describe the approximation.
    """

    converged: bool
    reason: str
    iterations: int
    passes: int
    rows_used: int
    rows_dropped: int
    khat: float
    history: pd.DataFrame = field(repr=False, compare=False)
    warnings: tuple[str, ...] = ()
    error_budget: dict[str, float] = field(default_factory=dict)
    ratio_spread: float = np.nan
    khat_applies: bool = True
    refined: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The data of a `Fit`, without its methods. That class documents each field."""

    mean: pd.Series
    mcse: pd.Series
    elbo: float
    elbo_mcse: float
    prior: dict[str, Prior]
    options: Options
    diagnostics: Diagnostics
    seed: int | None
    _posterior: Posterior
    _origin: Origin
    _effects: HeldEffects = field(default_factory=HeldEffects)
    _quadratic: Quadratic | None = None  # what `update` needs of a fit whose effects are columns
    _past: PastRows | None = None  # or, if its Hessian was sparse, this
    _anchor: int = 1  # the cut point that has the place of cut[1] in those two, and in any update

    @cached_property
    def _joint(self) -> Joint:
        return Joint(self._posterior, self._effects, self._origin.multilevel)

    @cached_property
    def _padding(self) -> Padding:
        """How the ids were spelled, in the columns of each factor whose levels it holds."""
        origin, padding = self._origin, dict[str, int]()
        text = origin.design.text if origin.design else []
        for name, effects in self._joint.effects.items():
            columns = origin.id_names(name)
            labels = effects.labels if len(columns) == 1 or set(columns) & set(text) else []
            padding |= padding_of(labels, columns, text)
        return padding
