"""The methods of a `Fit` that ask something of data. Wiring only: `results/` has the work."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..fitting import updating
from ..results.display import figures
from ..results.fit import Record
from ..results.groups import finding
from ..results.posterior.forms import half_width
from ..results.prediction import averages, curves, explained, scenarios, simulation, survival
from ..results.rows.source import Source
from ..results.validation import checking, kaplan_meier, leaving_out, sandwich, scoring
from ..results.validation.checking import Check

Kind = Literal["response", "linear", "outcome", "zero", "conditional"]
_PLOTTED_TIMES = 41


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"`{name}` is {value!r}. Give a whole number, {least} or more.")


def _asked(by: Any, weights: Any, level: float, effects: Any, draws: int | None, seed: int | None) -> averages.Asked:
    if draws is not None:
        check_count("draws", draws, 1)
    return averages.Asked(by, weights, level, effects, draws, seed)


@dataclass(frozen=True, eq=False, repr=False)
class Questions(Record):
    def predict_draws(
        self,
        data: Any,
        n: int = 1000,
        kind: Kind = "response",
        seed: int | None = None,
        *,
        group_effects: Any = None,
        **reading: Any,
    ) -> Any:
        """Joint draws of a prediction for each row. Incomplete rows get NaN.

        `kind` is as for `predict`, and the rest as for `average`.

        Returns
        -------
        array of shape (n, rows)
            It is a Dask one for files, and for Dask and Zarr input. Levels' probabilities add a last axis. An outcome
            that is text is given as its position among the levels.
        """
        check_count("n", n, 1)
        return simulation.predict_draws(self, Source.of(self, data, reading), n, kind, seed, group_effects)

    def average(
        self,
        data: Any,
        by: Any = None,
        weights: Any = None,
        *,
        level: float = 0.95,
        group_effects: Any = None,
        draws: int | None = None,
        seed: int | None = None,
        **reading: Any,
    ) -> pd.DataFrame:
        """The mean expected response over the complete rows. With `weights` and `by`, this is poststratification.

        Parameters
        ----------
        data : table or path
            Anything that `fit` takes; or `X`, after `fit_arrays`.
        by : str or list of str, optional
            Columns, each of whose values gets a row. After `fit_arrays`, an array.
        weights : str, optional
            A column, such as each cell's population. By default the fit's frequency weights, if the data have them.
            After `fit_arrays`, an array. With `weights`, a warning names any level of a group that the fit never saw.
        level : float
            The probability of the central interval.
        group_effects : optional
            As for `predict`, but by default every factor whose ids are in the data counts. False averages over all.
            The rows of a level that the fit never saw share one unknown effect.
        draws : int, optional
            Return so many joint draws in place of the table, with a column for each of its rows.
        seed : int, optional
            Calls with the same `draws` and `seed` share their draws, so their results can be subtracted or divided.
        **reading
            `client`, `progress` and `storage_options`, as for `fit`. After `fit_arrays`, also its other arrays.

        Returns
        -------
        DataFrame
            With the columns `mean`, `sd`, `lower` and `upper`. A response with levels has a row for each.

        Examples
        --------
        >>> import pandas as pd, vbill_dask as vb
        >>> data = pd.DataFrame({"count": [2, 3, 4, 8, 9, 10] * 500, "arm": list("aaabbb") * 500})
        >>> fit = vb.fit("count ~ arm", data, family="poisson", seed=0)
        >>> fit.average(data, by="arm")["mean"].round(1).to_dict()
        {'a': 3.0, 'b': 9.0}
        """
        asked = _asked(by, weights, level, group_effects, draws, seed)
        return averages.average(self, Source.of(self, data, reading), scenarios.Scenarios(), asked)

    def effect(
        self,
        data: Any,
        column: str,
        values: Any = None,
        by: Any = None,
        weights: Any = None,
        *,
        level: float = 0.95,
        group_effects: Any = None,
        draws: int | None = None,
        seed: int | None = None,
        **reading: Any,
    ) -> pd.DataFrame:
        """The average change in the expected response as a column changes, through all the terms that use it.

        The change is from `values[0]` to each later value, in every row. With no `values`, it is the average slope, or
        each level against the first, or True against False. The rest is as for `average`.
        """
        source, changes = Source.of(self, data, reading), scenarios.effect_of(self, column, values)
        return averages.average(self, source, changes, _asked(by, weights, level, group_effects, draws, seed))

    def survival(
        self,
        data: Any,
        times: Any,
        by: Any = None,
        weights: Any = None,
        *,
        level: float = 0.95,
        group_effects: Any = None,
        **reading: Any,
    ) -> pd.DataFrame:
        """The chance of surviving each of the `times`, averaged over the rows. The rest is as for `average`.

        Returns
        -------
        DataFrame
            With the columns `mean`, `sd`, `lower` and `upper`, and indexed by `by` and `time`.
        """
        asked = averages.Asked(by, weights, level, group_effects)
        return survival.survival(self, Source.of(self, data, reading), times, asked)

    def plot_survival(
        self,
        data: Any,
        times: Any = None,
        by: Any = None,
        weights: Any = None,
        *,
        level: float = 0.95,
        group_effects: Any = None,
        **reading: Any,
    ) -> Any:
        """A matplotlib figure of `survival` with its band, over Kaplan and Meier's curve if the data have the response.

        By default the times run to the last event that was fitted.
        """
        source, known = Source.of(self, data, reading), self._origin.distribution().censoring
        if times is None and not (known and known.times):
            raise InputError("Give `times`, since this response has no last event to draw up to.")
        if times is None and known is not None:
            times = np.linspace(0 if known.positive else known.times[0], known.times[-1], _PLOTTED_TIMES)
        table = survival.survival(
            self, source, survival.as_numbers(self, times)[1], averages.Asked(by, weights, level, group_effects)
        )
        seen = known and known.followed and weights is None and source.has_response(self)
        return figures.survival(table, kaplan_meier.observed_curves(self, source, by) if seen else None)

    def r2(self, data: Any, *, level: float = 0.95, **reading: Any) -> pd.DataFrame:
        """Gelman's Bayesian R² over these rows: the variance of the expected response, as a share of the response's.

        Returns
        -------
        DataFrame
            The `marginal` row is without the group effects, and the `conditional` one with them.

        Examples
        --------
        >>> import pandas as pd, vbill_dask as vb
        >>> data = pd.DataFrame({"count": [2, 3, 4, 8, 9, 10] * 500, "arm": list("aaabbb") * 500})
        >>> vb.fit("count ~ arm", data, family="poisson", seed=0).r2(data)["mean"].round(2).to_dict()
        {'marginal': 0.6, 'conditional': 0.6}
        """
        return explained.r2_table(self, Source.of(self, data, reading), level)

    def score(self, data: Any, *, group_effects: Any = None, **reading: Any) -> pd.Series:
        """How well the fit predicts rows that it has not seen. `group_effects` and `reading` are as for `average`.

        Returns
        -------
        Series
            `elpd`, the sum of each row's log predictive density; its standard error `se`; and the number of `rows`.

        Examples
        --------
        >>> import pandas as pd, vbill_dask as vb
        >>> data = pd.DataFrame({"count": [2, 3, 4, 8, 9, 10] * 500, "arm": list("aaabbb") * 500})
        >>> vb.fit("count ~ arm", data[:2400], family="poisson", seed=0).score(data[2400:]).round().to_dict()
        {'elpd': -1096.0, 'se': 6.0, 'rows': 600.0}
        """
        return scoring.score(self, Source.of(self, data, reading), group_effects)

    def check(self, data: Any, by: Any = None, *, level: float = 0.95, **reading: Any) -> Check:
        """Compare observed responses with predicted ones: their means, calibration, dispersion and zeros.

        The arguments are as for `average`. The result has tables, and a `plot()`. For a Surv() response, it compares
        the fit with Kaplan and Meier's curve.
        """
        source = Source.of(self, data, reading)
        return (kaplan_meier if self._origin.distribution().censoring else checking).check(self, source, by, level)

    def loo(self, data: Any, unit: str | None = None, **reading: Any) -> pd.Series:
        """Leave-one-out cross-validation, on the data that were fitted.

        `unit` is "row", or the factor whose groups are left out whole. By default it is the one factor whose groups
        are short, if there is just one, and otherwise "row".

        Returns
        -------
        Series
            `elpd`, the sum of the log predictive densities; its standard error `se`; and `p`, the effective number of
            parameters. Its name says what was left out.
        """
        table = leaving_out.cross_validate({"the fit": self}, Source.of(self, data, reading), unit)
        return table.iloc[0][["elpd", "se", "p"]].rename(table.index.name)

    def robust(self, data: Any, cluster: Any = None, **reading: Any) -> Self:
        """A fit with the same means and the sandwich covariance, from the data that were fitted.

        `cluster` is a column, or an array after `fit_arrays`, within whose values rows may be correlated. They can come
        in any order. A list clusters in several ways. By default the clusters are the units that `loo` leaves out.
        """
        return replace(self, **sandwich.robust(self, Source.of(self, data, reading), cluster))

    def update(self, new_data: Any, *, seed: int | None = None, **reading: Any) -> Self:
        """A fit to the old rows and these, which reads only these.

        The old priors, levels and transforms are kept. A grouping factor's levels may be old or new.
        A `DataWarning` says if they move the posterior too far for what the fit holds of the old rows.
        """
        record = updating.update(self, Source.of(self, new_data, reading), seed)
        return replace(self, **{each.name: getattr(record, each.name) for each in fields(record)})

    def plot_effect(
        self,
        data: Any,
        column: str | Sequence[str],
        values: Any = None,
        by: Any = None,
        weights: Any = None,
        *,
        level: float = 0.95,
        group_effects: Any = None,
        **reading: Any,
    ) -> Any:
        """A matplotlib figure of the average expected response along a column, with its band.

        By default the values span the column in the data. `by` gives several curves. A pair of columns gives
        the contours of a surface. The rest is as for `average`.
        """
        asked = averages.Asked(by, weights, level, group_effects)
        if not isinstance(column, str):
            table = curves.surface(self, Source.of(self, data, reading), column, values, asked)
            return figures.surface(table, self._origin.response)
        table = curves.curve(self, Source.of(self, data, reading), column, values, asked)
        categorical = scenarios.levels_of(self, column) is not None
        return figures.effect(table, column, self._origin.response, categorical, level)

    def plot_groups(self, data: Any = None, group: str | None = None, *, level: float = 0.95, **reading: Any) -> Any:
        """A matplotlib caterpillar plot of one factor's effects, ranked. The arguments are those of `group_effects`."""
        source = None if data is None else Source.of(self, data, reading)
        data, arrays = (None, reading) if source is None else (source.data, source.arrays)
        table = finding.group_effects(self, data, arrays, group)
        table = table[["effect", "mean", "sd"]]
        return figures.caterpillar(table.compute() if hasattr(table, "compute") else table, half_width(level), level)
