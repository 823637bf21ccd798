"""The public ways in. Wiring only."""

import os
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from .core.errors import InputError
from .core.layout import FIRST_CUT
from .core.options import Options
from .core.structure import Structure
from .data.arrays import Misaligned, align, as_arrays, id_arrays, regression_arrays
from .data.formulas.expressions import missing_column
from .data.formulas.outcomes import Outcomes, all_levels
from .data.grouping import regroup
from .data.multilevel_arrays import array_census, grouped_chunks, is_one_panel
from .data.preview import Preview, with_preview_first
from .data.rows import complete_rows, response_levels, with_outcomes
from .data.sources.opening import open_table
from .data.tables import Request, ResponseKind
from .engine.blocks import Blocks
from .engine.session import Session, run
from .families.table import find_family, link_name
from .fitted.fit import Fit
from .fitting.pipeline import fit_regression, infer
from .fitting.settings import Settings
from .likelihood.building import (
    check_absorbing,
    check_censoring,
    check_groups,
    check_known_errors,
    check_roles,
    other_formulas,
    user_model,
)
from .priors.independent import PriorSpec
from .results.fit import Record
from .results.origin import Origin

_Reader = Callable[[Sequence[str]], Blocks]  # from the names of some arrays to their chunks


def fit(
    formula: str,
    data: Any,
    *,
    family: str,
    link: str | None = None,
    zero: str | None = None,
    dispersion: str | None = None,
    weights: str | None = None,
    trials: str | None = None,
    precision: str | None = None,
    se: str | None = None,
    sampling_weights: str | None = None,
    where: str | None = None,
    prior: PriorSpec = None,
    client: Any = None,
    seed: int | None = None,
    options: Options | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a regression, given by a formula, to a table of any size.

    Parameters
    ----------
    formula : str
        In formulaic's language, plus `offset(x)`; group terms such as `(1 + x | g)`, `(1 | a/b)` and
        `(1 | gr(id, cov=A))`; the smooths `s(x)`, `s(x, period=24)` and `te(x, z)`; the series `ar1(t)` and `rw1(t)`;
        and the map `bym2(area, graph=W)`. Fixed effects to absorb follow a bar, as in `y ~ x | unit + year`.
        A censored response is `Surv(time, event)`, or another of R's forms.
    data : table or path
        A pandas, Dask, polars or Arrow table; a Zarr group; or the path, URL, glob or list of CSV, Parquet or
        Feather files, or of a Delta table.
    family : str
        For events, "bernoulli", "binomial" or "beta_binomial". For counts, "poisson" or "negative_binomial", either of
        which can follow "zero_inflated_" or "hurdle_", or "negative_binomial_1". For measurements, "gaussian", "t",
        "lognormal", "gamma", "hurdle_gamma", "tweedie", "beta" or "zero_one_inflated_beta". For times to an event,
        "cox", "weibull", "loglogistic", "lognormal" or "exponential". For levels, "cumulative" if they are ordered, or
        else "categorical".
    link : str, optional
        For events, "beta" and "cumulative": "logit" (the default), "probit" or "cloglog". "gaussian" also takes "log",
        and "gamma" "inverse".
    zero, dispersion : str, optional
        Formulas such as `"~ x"`, for the logit of a zero and for the family's first own parameter, such as `log_sigma`.
        They take the same terms as the main formula.
    weights, trials : str, optional
        The columns of frequency weights, and of the binomial's trials. Without trials, each row has one.
    precision : str, optional
        For "gaussian", "t", "lognormal", "gamma" and "tweedie", the column that divides each row's variance. R's `lm`
        calls these weights.
    se : str, optional
        For "gaussian" and "t", the column of each row's known standard error, which takes the place of sigma.
    sampling_weights : str, optional
        The column of survey or inverse-probability weights. Their scale changes nothing, and the covariance is the
        sandwich.
    where : str, optional
        Use only the rows for which this is true, such as `"year >= 2000"`. It is Python, as inside `I(...)`.
    prior : Normal, StudentT or dict, optional
        For every parameter, or for some by name. A dict's key can also be a term, or a scale such as "sigma" or
        "sd(Intercept|g)" with a HalfNormal, HalfStudentT or Exponential, or "cor(g)" with an LKJ.
        The default is weak, and scaled to the data.
    client : distributed.Client, optional
        By default the current one, or else a private one for this call.
    seed : int, optional
    options : Options, optional
    progress : bool, optional
        By default, shown in terminals and notebooks.
    storage_options : dict, optional
        For a URL, what fsspec needs to open it, such as credentials.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import pandas as pd, vbill_dask as vb
    >>> data = pd.DataFrame({"count": [2, 3, 4, 8, 9, 10] * 50, "arm": list("aaabbb") * 50})
    >>> vb.fit("count ~ arm", data, family="poisson", seed=0).mean.round(1).to_dict()
    {'Intercept': 1.1, 'arm[T.b]': 1.1}
    """
    settings, link = Settings.of(prior, seed, options), link_name(family, link)
    caller, table = sys._getframe(1), open_table(data, storage_options)
    context = ChainMap(caller.f_locals, caller.f_globals)
    kind = find_family(family, link)
    if se is not None:
        check_known_errors(family, dispersion, precision)
    others = other_formulas(family, kind, zero, dispersion)
    request = Request.of(
        formula,
        table,
        context,
        weights,
        trials,
        where=where,
        precision=precision,
        se=se,
        others=others,
        sampling_weights=sampling_weights,
    )
    parsed = request.formula
    check_censoring(family, link, parsed.response.censored, bool(parsed.strata), parsed.absorbs)
    if parsed.absorbs:
        check_absorbing(family, kind)
    check_roles(family, request.has_trials, precision is not None)
    binary = family == "bernoulli" or (family == "binomial" and not request.has_trials)
    response = ResponseKind(binary, kind.leveled, kind.ordered, kind.timed, kind.baseline)

    def attempt(session: Session, preview: Preview | None) -> Record:
        prepared = request.prepare(session, response, preview)

        def arranged(structure: Structure | None) -> tuple[Origin, Blocks]:
            design, chunks = prepared.arranged(structure)
            origin = Origin(family, link, design.terms, design.effect_terms, design.group, design=design)
            levels = design.response.levels if kind.leveled else None
            return replace(origin, files=table.file_count, structure=design.structure, levels=levels or []), chunks

        own = find_family(family, link, censoring=prepared.design.censoring)
        return fit_regression(session, prepared.census, arranged, own, len(prepared.design.terms), settings)

    def work(session: Session) -> Record:
        with request.explaining(session):
            return with_preview_first(session, partial(attempt, session))

    fitted = Fit._of(run(work, client, progress))
    return fitted if sampling_weights is None else fitted.robust(table, client=client, progress=progress)


def fit_arrays(
    X: Any,
    y: Any,
    *,
    family: str,
    link: str | None = None,
    weights: Any = None,
    trials: Any = None,
    offset: Any = None,
    groups: Any = None,
    names: Sequence[str] | None = None,
    prior: PriorSpec = None,
    client: Any = None,
    seed: int | None = None,
    options: Options | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a regression to NumPy, Dask or Zarr arrays. Other keywords are as for `fit`.

    Parameters
    ----------
    X : array of shape (rows, columns)
        Used as given: no intercept is added. It may also be a SciPy sparse matrix.
    y : array of shape (rows,)
        For "cumulative" and "categorical", its distinct numbers are the levels. Give "cumulative" no intercept.
    weights, trials, offset : arrays of shape (rows,), optional
    groups : array of shape (rows,), or dict of them, optional
        Ids of any type, each of which gets a random intercept. A dict, such as `{"user": u, "item": i}`, names
        several grouping factors.
    names : list of str, optional
        Of the columns. By default x0, x1, ...

    Returns
    -------
    Fit

    Examples
    --------
    >>> import numpy as np, vbill_dask as vb
    >>> X, y = np.ones((1000, 1)), np.arange(1000) % 4 == 0
    >>> vb.fit_arrays(X, y, family="bernoulli", seed=0).mean.round(2).to_dict()
    {'x0': -1.1}
    """
    settings, link = Settings.of(prior, seed, options), link_name(family, link)
    check_roles(family, trials is not None, False)
    arrays, terms = regression_arrays(names, X=X, y=y, weights=weights, trials=trials, offset=offset, groups=groups)
    check_groups(family, groups is not None)
    check_censoring(family, link, None)
    kind = find_family(family, link)
    roles: list[str] = [name for name in ("offset", "weights", "trials") if name in arrays]
    terms = [*terms, *[FIRST_CUT] * kind.ordered]

    def work(session: Session, read: _Reader) -> Record:
        plain = Origin(family, link, terms, arrays=roles)
        if kind.leveled:
            outcomes = Outcomes.of("y", all_levels(session, read(["y"]).map(response_levels)), kind.ordered)
            plain, read = replace(plain, levels=outcomes.levels), partial(_read_outcomes, read, outcomes)
        census = array_census(session, read, list(arrays), terms) if id_arrays(arrays) else None

        def arranged(structure: Structure | None) -> tuple[Origin, Blocks]:
            if census is None or structure is None:
                return plain, read(list(arrays)).map(complete_rows, terms)
            chunks = grouped_chunks(census, structure, read(list(arrays)), terms)
            if is_one_panel(census, structure):
                return replace(plain, effects=["Intercept"], group="group"), chunks
            return replace(plain, structure=structure), chunks

        return fit_regression(session, census, arranged, kind, len(terms), settings)

    return _run_on_arrays(work, arrays, client, progress)


def fit_model(
    model: Any,
    *arrays: Any,
    groups: Any = None,
    prior: PriorSpec = None,
    client: Any = None,
    seed: int | None = None,
    options: Options | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit your own likelihood to arrays with a common first axis. Other keywords are as for `fit`.

    Parameters
    ----------
    model : object
        It has `names`, a list; `start`, a value for each name; and `log_likelihood(theta, *chunks)`, which
        returns a value for each row. `gradient` and `hessian` are optional: they take the same arguments, and
        return arrays of shape (rows, d) and (rows, d, d).
    *arrays : NumPy, Dask or Zarr arrays
        Rows with a NaN are dropped.
    groups : array of shape (rows,), optional
        For panels. The model then also has `effects`, a list of names, and its method is
        `log_likelihood(theta, effects, *chunks)`, with effects of shape (rows, q).

    Returns
    -------
    Fit

    Examples
    --------
    >>> import numpy as np, vbill_dask as vb
    >>> class Exponential:
    ...     names, start = ["log_rate"], [0.0]
    ...
    ...     def log_likelihood(self, theta, time):
    ...         return theta[0] - np.exp(theta[0]) * time
    >>> vb.fit_model(Exponential(), np.linspace(0, 1, 1000), seed=0).mean.round(2).to_dict()
    {'log_rate': 0.69}
    """
    settings = Settings.of(prior, seed, options)
    if not arrays:
        raise InputError("Give fit_model at least one array of data.")
    if isinstance(groups, Mapping):
        raise InputError("fit_model takes one array of `groups`. Several grouping factors need fit or fit_arrays.")
    named = {f"array {i}": value for i, value in enumerate(arrays)} | ({} if groups is None else {"groups": groups})
    wrapped, effects = user_model(model, groups is not None, settings.options, settings.seed)
    origin = Origin(effects=effects, group="group" if effects else None)
    named = as_arrays(named)

    def work(session: Session, read: _Reader) -> Record:
        chunks = read(list(named)).map(complete_rows, origin.terms)
        if groups is not None:
            chunks = regroup(session, chunks, read(["groups"]))
        return infer(session, chunks, wrapped, settings, origin)

    return _run_on_arrays(work, named, client, progress)


def convert(
    data: Any,
    store: str | os.PathLike,
    group_by: str | None = None,
    *,
    columns: Sequence[str] | None = None,
    overwrite: bool = False,
    client: Any = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Path:
    """Write a table once as a Zarr store, so that later fits parse no text.

    Parameters
    ----------
    data : table or path
        Anything that `fit` takes.
    store : path
    group_by : str, optional
        A column whose groups are stored together, so that panel fits need no shuffle.
    columns : list of str, optional
        By default, all of them.
    overwrite : bool
        Whether to replace a store that is already there.
    storage_options : dict, optional
        For `data` at a URL, what fsspec needs to open it.

    Returns
    -------
    Path
        The store.

    Examples
    --------
    >>> import pandas as pd, tempfile, vbill_dask as vb
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     vb.convert(pd.DataFrame({"x": [1, 2]}), f"{folder}/store.zarr").name
    'store.zarr'
    """
    from .data.store import check_target, target_path, write_store

    table, path = open_table(data, storage_options), target_path(store)
    wanted = table.names if columns is None else [columns] if isinstance(columns, str) else list(columns)
    wanted = list(dict.fromkeys([*wanted, *([] if group_by is None else [group_by])]))
    for name in wanted:
        if name not in table.names:
            raise missing_column(name, table.names)
    if not wanted:
        raise InputError("There are no columns to convert.")
    check_target(path, overwrite)
    run(lambda session: write_store(session, table, wanted, path, group_by, overwrite), client, progress)
    return path


def _read_outcomes(read: _Reader, outcomes: Outcomes, names: Sequence[str]) -> Blocks:
    return read(names).map(with_outcomes, outcomes)


def _run_on_arrays(
    work: Callable[[Session, _Reader], Record], arrays: dict[str, Any], client: Any, progress: bool | None
) -> Fit:
    try:
        return Fit._of(run(lambda session: work(session, align(session, arrays)), client, progress))
    except Misaligned:
        return Fit._of(run(lambda session: work(session, align(session, arrays, measure=True)), client, progress))
