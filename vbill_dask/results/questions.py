"""The methods of a `Fit` that ask something of data. Wiring only: `after/` has the work."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ..core.errors import InputError
from . import effects
from .after import averages, checking, curves, leaving_out, pictures, sandwich, scenarios, simulation
from .after.checking import Check
from .after.source import Source
from .posterior import half_width
from .record import Record


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"`{name}` is {value!r}. Give a whole number, {least} or more.")


@dataclass(frozen=True, eq=False, repr=False)
class Questions(Record):
    def predict_draws(
        self,
        data: Any,
        n: int = 1000,
        kind: Literal["response", "linear", "outcome"] = "response",
        seed: int | None = None,
        *,
        group_effects: Any = None,
        **reading: Any,
    ) -> Any:
        """Joint draws of each row's expected response, linear predictor or outcome. Incomplete rows get NaN.

        `data`, `group_effects` and `reading` are as for `average`.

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
            After `fit_arrays`, an array.
        level : float
            The probability of the central interval.
        group_effects : optional
            As for `predict`, but by default every factor whose ids are in the data counts. False averages over all.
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
        source = Source.of(self, data, reading)
        return averages.average(self, source, scenarios.Scenarios(), by, weights, level, group_effects)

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
        **reading: Any,
    ) -> pd.DataFrame:
        """The average change in the expected response as a column changes, through all the terms that use it.

        The change is from `values[0]` to each later value, in every row. With no `values`, it is the average slope, or
        each level against the first, or True against False. The rest is as for `average`.
        """
        source, changes = Source.of(self, data, reading), scenarios.effect_of(self._origin, column, values)
        return averages.average(self, source, changes, by, weights, level, group_effects)

    def check(self, data: Any, by: Any = None, *, level: float = 0.95, **reading: Any) -> Check:
        """Compare observed responses with predicted ones: their means, calibration, dispersion and zeros.

        The arguments are as for `average`. The result has tables, and a `plot()`.
        """
        return checking.check(self, Source.of(self, data, reading), by, level)

    def loo(self, data: Any, **reading: Any) -> pd.Series:
        """Leave-one-out cross-validation, on the data that were fitted.

        Returns
        -------
        Series
            `elpd`, the sum of the log predictive densities; its standard error `se`; and `p`, the effective number of
            parameters. Its name says whether rows were left out or, under an integrated factor, whole groups.
        """
        table = leaving_out.cross_validate({"the fit": self}, Source.of(self, data, reading))
        return table.iloc[0][["elpd", "se", "p"]].rename(table.index.name)

    def robust(self, data: Any, cluster: Any = None, **reading: Any) -> Self:
        """A fit with the same means and the sandwich covariance, from the data that were fitted.

        `cluster` is a column, or an array after `fit_arrays`, within whose values rows may be correlated. They can come
        in any order. By default each row is a cluster or, under an integrated factor, each of its groups.
        """
        return replace(self, **sandwich.robust(self, Source.of(self, data, reading), cluster))

    def update(self, new_data: Any, *, seed: int | None = None, **reading: Any) -> Self:
        """A fit to the old rows and these, which reads only these.

        The old priors, levels and transforms are kept. Under an integrated factor, the new rows must be of new groups.
        A `DataWarning` says if they move the posterior too far for what the fit holds of the old rows.
        """
        from ..fitting.updating import update  # it fits, so it lives above this package

        return update(self, Source.of(self, new_data, reading), seed)  # type: ignore[return-value]

    def plot_effect(
        self,
        data: Any,
        column: str,
        values: Any = None,
        by: Any = None,
        weights: Any = None,
        *,
        level: float = 0.95,
        group_effects: Any = None,
        **reading: Any,
    ) -> Any:
        """A matplotlib figure of the average expected response along a column, with its band.

        By default the values span the column in the data. `by` gives several curves. The rest is as for `average`.
        """
        table = curves.curve(self, Source.of(self, data, reading), column, values, by, weights, level, group_effects)
        categorical = scenarios.levels_of(self._origin, column) is not None
        return pictures.effect(table, column, self._origin.response, categorical, level)

    def plot_groups(self, data: Any = None, group: str | None = None, *, level: float = 0.95, **reading: Any) -> Any:
        """A matplotlib caterpillar plot of one factor's effects, ranked. The arguments are those of `group_effects`."""
        source = None if data is None else Source.of(self, data, reading)
        data, arrays = (None, reading) if source is None else (source.data, source.arrays)
        table = effects.group_effects(self._joint, self._origin, self.diagnostics.rows_used, data, arrays, group)
        table = table[["effect", "mean", "sd"]]
        return pictures.caterpillar(table.compute() if hasattr(table, "compute") else table, half_width(level), level)
