"""The result of a fit."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..data.sources.opening import open_table
from ..priors.keys import stated_priors
from ..results.display import parameters, text
from ..results.fit import Record
from ..results.groups import finding
from ..results.posterior import contrasts, icc, summaries
from ..results.posterior.forms import DrawsPosterior
from ..results.prediction import rowwise
from ..results.rows.source import Source
from ..results.storage import archive
from ..results.validation import exporting
from .questions import Kind, Questions, check_count


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Questions):
    """A posterior over unconstrained parameters, and how it was found.

    Attributes
    ----------
    mean, sd : Series
        Posterior means and standard deviations, by parameter name.
    cov : DataFrame
    mcse : Series
        The Monte Carlo error of `mean`, from every source.
    elbo, elbo_mcse : float
        The lower bound on the log marginal likelihood, with all constants, and its Monte Carlo error.
    prior : dict
        The prior of each parameter, defaults included. One that was stated on the natural scale, as for `sigma`, is
        under the name of the unconstrained parameter, `log_sigma`.
    options : Options
    diagnostics : Diagnostics
    seed : int or None
        The seed that was given, or else the one that was drawn. Pass it as `seed` to repeat the fit. It is None for a
        fit from a file of version 1.

    Examples
    --------
    >>> import pandas as pd, vbill_dask as vb
    >>> data = pd.DataFrame({"count": [2, 3, 4, 8, 9, 10] * 500, "arm": list("aaabbb") * 500})
    >>> fit = vb.fit("count ~ arm", data, family="poisson", seed=0)
    >>> fit.predict(pd.DataFrame({"arm": ["a", "b"]})).round(1)
       mean  lower  upper
    0   3.0    2.9    3.1
    1   9.0    8.8    9.2
    """

    @staticmethod
    def _of(record: Record) -> "Fit":
        return Fit(**{each.name: getattr(record, each.name) for each in fields(record)})

    @property
    def sd(self) -> pd.Series:
        return pd.Series(self._posterior.sd, self.mean.index, name="sd")

    @property
    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._posterior.root @ self._posterior.root.T, self.mean.index, self.mean.index)

    def summary(self, level: float = 0.95, *, exp: bool = False) -> pd.DataFrame:
        """Each parameter's mean, sd, central interval and Monte Carlo error.

        Rows for scales and correlations on their natural scale, such as `sigma` and `sd(Intercept|g)`, follow.
        With `exp`, the coefficients' rows describe their exponentials: odds ratios, or ratios of rates or means.
        For times to an event they are hazard ratios or time ratios, and the table's corner says which.
        """
        origin = self._origin
        if exp and origin.link not in ("log", "logit", "cloglog") and origin.family != "lognormal":
            raise InputError("`exp` gives ratios only under a log, logit or cloglog link. Use `effect` for this model.")
        table = summaries.table(self._posterior, self.mcse.to_numpy(), level, exp)
        return table.rename_axis(columns=origin.ratios) if exp else table

    def sample(self, n: int, seed: int | None = None, *, natural: bool = False) -> pd.DataFrame:
        """`n` draws from the posterior, one to a row.

        A Gaussian's are independent. A posterior that is held as draws repeats none until it has given them all.
        With `natural`, columns for sigma, sds and correlations follow, as the rows of `summary` do.
        """
        check_count("n", n, 0)
        draws = self._posterior.sample(n, np.random.default_rng(seed))
        names, draws = self._posterior.with_natural(draws) if natural else (self._posterior.names, draws)
        return pd.DataFrame(draws, columns=names)

    def contrast(self, expression: str | Sequence[str], *, level: float = 0.95) -> pd.DataFrame:
        """The posterior of arithmetic on the rows of `summary`, such as "a - 2 * b" or "exp(`arm[T.b]`)".

        Returns
        -------
        DataFrame
            A row for each expression, with `mean`, `sd`, `lower`, `upper`, and the probability that it is `positive`.

        Examples
        --------
        >>> import pandas as pd, vbill_dask as vb
        >>> data = pd.DataFrame({"count": [2, 3, 4, 8, 9, 10] * 500, "arm": list("aaabbb") * 500})
        >>> fit = vb.fit("count ~ arm", data, family="poisson", seed=0)
        >>> fit.contrast("exp(Intercept + `arm[T.b]`) - exp(Intercept)").round(1).iloc[0].to_dict()
        {'mean': 6.0, 'sd': 0.1, 'lower': 5.8, 'upper': 6.2, 'positive': 1.0}
        """
        return contrasts.contrast_table(self._posterior, expression, level)

    def icc(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each grouping factor's share of the variance that the fixed terms leave, on the scale of the link.

        Returns
        -------
        DataFrame
            A row for each factor, with `mean`, `sd`, `lower` and `upper`.
        """
        return icc.icc_table(self._joint, self._origin, level)

    def predict(
        self,
        data: Any,
        *,
        kind: Kind = "response",
        level: float = 0.95,
        group_effects: Any = None,
        offset: Any = None,
        trials: Any = None,
        groups: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Any:
        """Predict for each row, in order. Incomplete rows get NaN.

        Parameters
        ----------
        data : table or path
            Anything that `fit` takes; or `X`, after `fit_arrays`.
        kind : {"response", "linear", "outcome", "zero", "conditional"}
            What the interval is for: the expected response, the linear predictor, or a new outcome. For a
            zero-inflated or hurdle family, also the chance of the zero part, or the mean of the other.
        level : float
            The probability of the central interval.
        group_effects : bool, DataFrame, or list or dict of them, optional
            True uses the effects of every factor whose ids are in the data, and False averages over them. Tables
            from `group_effects` give those of some factors. Levels that are missing or unknown are averaged over.
            By default, series and maps are used and group terms are not, with a warning if the data have their ids.
        offset, trials, groups : arrays, optional
            After `fit_arrays`. A formula's come from `data`.
        storage_options : dict, optional
            For a URL, what fsspec needs to open it.

        Returns
        -------
        DataFrame
            With the columns `mean`, `lower` and `upper` or, for an ordinal or categorical response, a column with
            each level's probability. It is a Dask one for files, and for Dask and Zarr input.
        """
        keywords = {"offset": offset, "trials": trials, "groups": groups, "storage_options": storage_options}
        return rowwise.predict(self, Source.of(self, data, keywords), kind, level, group_effects)

    def group_effects(
        self,
        data: Any = None,
        group: str | None = None,
        *,
        y: Any = None,
        groups: Any = None,
        offset: Any = None,
        weights: Any = None,
        trials: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Any:
        """The posterior of the random effects of one factor's levels.

        Parameters
        ----------
        data : table or path, optional
            By default the table has every level that was fitted. With data, or `X` after `fit_arrays`, it has the
            levels that occur in them. If this is the one factor whose groups are short, their effects are then found
            from these rows alone. So are new levels of a model's only factor. Other new levels are left out.
        group : str, optional
            The factor, such as "school" or "school:class". By default, the first in the formula.
        y, groups, offset, weights, trials : arrays, optional
            After `fit_arrays`. A formula's come from `data`.
        storage_options : dict, optional
            For a URL, what fsspec needs to open it.

        Returns
        -------
        DataFrame
            A row for each group and effect, indexed by the group's id, with the columns `effect`, `mean` and
            `sd`. With several effects, `cor(name)` is the correlation with the group's effect `name`. It is a
            Dask one for files, and for Dask and Zarr input. Effects that were found from rows have further columns,
            which tell `predict` how they depend on the coefficients.
        """
        arrays = {"y": y, "groups": groups, "offset": offset, "weights": weights, "trials": trials}
        data = data if storage_options is None or data is None else open_table(data, storage_options)
        return finding.group_effects(self, data, arrays, group)

    def plot(self, names: Sequence[str] | None = None) -> Any:
        """A matplotlib figure of these parameters' marginal densities, or a forest plot if there are over 12.

        `names` are rows of `summary`. By default all parameters are shown, with scales and correlations on their
        natural scale.
        """
        return parameters.marginals(self._posterior, self.summary(), names)

    def plot_convergence(self) -> Any:
        """A matplotlib figure of the lower bound and the size of the step, by iteration."""
        return parameters.convergence(self.diagnostics.history, self.diagnostics.reason)

    def to_arviz(
        self, draws: Any = 1000, chains: int = 4, seed: int | None = None, *, data: Any = None, **reading: Any
    ) -> Any:
        """Draws in the installed ArviZ's container, of the parameters and of the quantities on the natural scale.

        A Gaussian's are independent, so R-hat and ESS say nothing about them. A posterior that is held as draws gives
        its own chains, whatever the arguments.

        With `data`, which may also come first, it has `observed_data`, `posterior_predictive` and `log_likelihood` too.
        Those are held in memory, so chains of draws are thinned to about `chains` times `draws` in all.
        """
        if data is None and not isinstance(draws, Number):
            data, draws = draws, 1000
        check_count("draws", draws, 0)
        check_count("chains", chains, 1)
        if data is not None:
            return exporting.to_arviz(self, Source.of(self, data, reading), draws, chains, seed)
        sampled = self._posterior.chains(chains, draws, np.random.default_rng(seed))
        return parameters.to_arviz(*self._posterior.with_natural(sampled))

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, whole or not at all, for `load`. It holds no pickle and no rows of data."""
        archive.save(self, path)

    def __repr__(self) -> str:
        return self._text(whole=False)

    def _text(self, whole: bool) -> str:
        return text.text(self._facts(), self.summary(), stated_priors(self.prior, self._posterior.layout), whole)

    def _repr_html_(self) -> str:
        return text.html(self._facts(), self.summary(), stated_priors(self.prior, self._posterior.layout))

    def _facts(self) -> list[tuple[str, str]]:
        run = self.diagnostics
        facts = self._origin.facts(run.rows_used, run.rows_dropped)
        facts.append(("Converged", f"{'yes' if run.converged else 'NO'}: {run.reason}"))
        if isinstance(self._posterior, DrawsPosterior):
            (chains, draws, _), markov = self._posterior.draws.shape, self._posterior.markov
            how = "refined by MCMC" if run.refined else "Gaussian given the variances, which are sampled"
            if self._anchor > 1 and not (run.refined or self._effects.draws is not None or self._past):
                how = f"Gaussian in cut[{self._anchor}] and the gaps"
            integrated = f"{chains * draws:,} draws, by numerical integration"
            facts.append(("Posterior", f"{how}: {chains:,} chains of {draws:,} draws" if markov else integrated))
        if run.error_budget:
            facts.append(("Error in sds", text.budget(run.error_budget)))
        seed = "" if self.seed is None else f", seed {self.seed}"
        facts.append(("Work", f"passes {run.passes}, iterations {run.iterations}{seed}"))
        if np.isfinite(self.elbo):
            if run.refined:  # without a Gaussian's steps, the figure is the evidence itself
                remark = ", of the Gaussian that MCMC replaced" if getattr(self._posterior, "markov", True) else ""
            elif np.isnan(run.khat) and run.khat_applies:
                remark = ""
            elif run.khat_applies:
                remark = f", khat {run.khat:.2f}"
            else:
                remark = "; the ratios vary too little for khat to mean anything"
            facts.append(("Lower bound", f"{self.elbo:,.2f} ± {self.elbo_mcse:.2f}{remark}"))
        return facts + [("Warning", message) for message in run.warnings]
