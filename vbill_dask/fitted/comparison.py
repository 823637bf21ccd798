"""Ranking fits to the same rows by their lower bounds, or by cross-validation."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import ConvergenceWarning, InputError, listing, warn
from ..results.origin import Origin
from ..results.rows.source import Source
from ..results.validation.leaving_out import cross_validate
from .fit import Fit


def compare(fits: Mapping[str, Fit], data: Any = None, unit: str | None = None, **reading: Any) -> pd.DataFrame:
    """Rank fits to the same rows and response by their lower bounds or, given the `data`, by cross-validation.

    The bounds are on the log marginal likelihood. Like Bayes factors, their differences depend on the priors' widths.

    Parameters
    ----------
    fits : dict
        From a name to a `Fit`.
    data : table or path, optional
        What they were fitted to.
    unit : str, optional
        What is left out of them: "row", or a factor of any of the fits. By default it is the unit of `Fit.loo`, for
        the fits that have short groups. Where those differ, it is "row".
    **reading
        `client`, `progress` and `storage_options`, as for `fit`.

    Returns
    -------
    DataFrame
        Best first: `elbo` and its `mcse`, the `difference` from the best and its `difference_mcse`, the number of
        `parameters`, and `khat`. With `data`: `elpd`, `se` and `p` as `Fit.loo` gives them, the `difference` from the
        best, and its `difference_se`.

    Examples
    --------
    >>> import pandas as pd, vbill_dask as vb
    >>> data = pd.DataFrame({"count": [3, 4, 5, 7, 8, 9] * 50, "arm": list("aaabbb") * 50})
    >>> fits = {terms: vb.fit(f"count ~ {terms}", data, family="poisson", seed=0) for terms in ("1", "arm")}
    >>> list(vb.compare(fits).index)
    ['arm', '1']
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(each, Fit) for each in fits.values()):
        raise InputError("Give compare a dict from names to fits, such as {'small': fit_a, 'large': fit_b}.")
    if data is None and unit is not None:
        raise InputError("`unit` is for cross-validation, which needs `data`.")
    for name, fit in fits.items() if data is None else ():
        if not np.isfinite(fit.elbo):
            raise InputError(f"{name!r} has no lower bound, so it cannot be compared.")
    for (first, a), (second, b) in combinations(fits.items(), 2):
        if difference := _difference(a, b):
            raise InputError(f"{first!r} and {second!r} cannot be compared: {difference}.")
    if data is not None:
        if len(fits) > 1 and any(fit._origin.design is None for fit in fits.values()):
            raise InputError("Only fits with formulas can share `data`. For the others, call `loo` on each.")
        table = cross_validate(
            {repr(name): fit for name, fit in fits.items()}, Source.of(next(iter(fits.values())), data, reading), unit
        )
        return table.rename({repr(name): name for name in fits})
    if unsure := [name for name, fit in fits.items() if not fit.diagnostics.converged]:
        warn(f"The lower bounds of {listing(unsure)} may be too low: they did not converge.", ConvergenceWarning)
    rows = [(fit.elbo, fit.elbo_mcse, len(fit.mean), fit.diagnostics.khat) for fit in fits.values()]
    table = pd.DataFrame(rows, list(fits), ["elbo", "mcse", "parameters", "khat"])
    table = table.sort_values("elbo", ascending=False, kind="stable")
    errors = table["mcse"].to_numpy()
    table.insert(2, "difference", table["elbo"] - table["elbo"].iloc[0])
    table.insert(3, "difference_mcse", np.r_[0.0, np.hypot(errors[1:], errors[0])])
    return table


def _same(a: list[float], b: list[float]) -> bool:
    """Return whether two columns have the same mean and sd, up to float32 rounding of their values."""
    return bool(
        np.allclose(a[:2], b[:2], rtol=0, atol=1e-7 * abs(a[1]) + 1e-12 * abs(a[0]) + 1e-7 * min(abs(a[0]), a[1] * 1e3))
    )


def _response_moments(origin: Origin) -> list[float]:
    """Return the mean and sd of the response's own values, or nothing if they are not numbers or were not kept."""
    sums, design = origin.fingerprint, origin.design
    if not origin.levels:
        return [] if design is not None and design.response.levels else sums["response"][1:]
    if "counts" not in sums.get("further", {}) or any(isinstance(each, str) for each in origin.levels):
        return []
    values, counts = np.array(origin.levels, float), sums["further"]["counts"]
    mean = np.average(values, weights=counts)
    return [float(mean), float(np.sqrt(np.average((values - mean) ** 2, weights=counts)))]


def _difference(first: Fit, second: Fit) -> str | None:
    """Return how two fits' data differ, as far as sums show, or None."""
    a, b = first._origin.fingerprint, second._origin.fingerprint
    rows = first.diagnostics.rows_used, second.diagnostics.rows_used
    cure = "Drop the rows that either model cannot use, and fit both to the rest"
    if rows[0] != rows[1]:
        return f"they used different rows, {rows[0]:,} and {rows[1]:,}. {cure}"
    if "response" in a and "response" in b:
        one, other = first._origin.distribution(), second._origin.distribution()
        if (one.discrete, one.exact_zeros) != (other.discrete, other.exact_zeros):
            return "one gives the response a density and the other a probability, which are in different units"
        seen = [each.get("further", {}).get("censoring", each["response"][0]) for each in (a, b)]
        if (one.censoring or other.censoring) and not np.isclose(seen[0], seen[1], rtol=1e-9, atol=0):
            return "they have different numbers of censored rows"
        if not np.isclose(a["response"][0], b["response"][0], rtol=1e-9, atol=0):
            return "they have different weights or trials"
        coded = first._origin.levels != second._origin.levels  # then the sums are of different codes for the response
        moments = (
            [_response_moments(each._origin) for each in (first, second)]
            if coded
            else [a["response"][1:], b["response"][1:]]
        )
        if not (_same(*moments) if all(moments) else first._origin.response == second._origin.response):
            return "they have different responses, or different rows"
        named = first._origin.design is not None and second._origin.design is not None
        for name in a["columns"].keys() & b["columns"].keys():
            left, right = a["columns"][name], b["columns"][name]
            if not _same(left, right) and named:  # whereas x1 may be any column of an array
                return f"they used different rows, since {name!r} differs between them. {cure}"
            if not coded and _same(left, right) and abs(left[2] - right[2]) > 1e-7:
                return "they have different responses, or the same values in different rows"
        return None
    # A user's model does not say which array is the response, so any one in common will do.
    arrays = [each.get("arrays") or ([each["response"][1:]] if each else []) for each in (a, b)]
    if all(arrays) and not any(_same(left, right) for left in arrays[0] for right in arrays[1] if left[1] > 0):
        return "they have no array in common, so their rows or responses differ"
    return None
