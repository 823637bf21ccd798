"""The keywords that every way in shares, and the checks that come before any data are read."""

import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.errors import MAX_PARAMETERS, InputError, listing, too_many_parameters
from ..core.options import Options
from ..priors.independent import PriorSpec


@dataclass(frozen=True)
class Settings:
    """The keywords that every way in shares, checked."""

    prior: PriorSpec
    seed: int
    options: Options

    @staticmethod
    def of(prior: PriorSpec, seed: int | None, options: Options | None) -> "Settings":
        if seed is not None and not (isinstance(seed, numbers.Integral) and seed >= 0):
            raise InputError(f"`seed` is {seed!r}. Give a whole number, 0 or more, or None.")
        if options is not None and not isinstance(options, Options):
            raise InputError(f"`options` must be a vbill_dask.Options, not {type(options).__name__}.")
        chosen = np.random.default_rng().integers(2**53) if seed is None else seed  # which JSON keeps whole
        return Settings(prior, int(chosen), options or Options())


def check_names(names: list[str], limit: int = MAX_PARAMETERS) -> None:
    if not names:
        raise InputError("The model has no parameters. Give it an intercept or a column.")
    if len(names) > limit:
        raise too_many_parameters(
            f"It has {len(names):,}. Absorb a factor that identifies groups, as in `y ~ x | id`, or use (1 | id).",
            limit,
        )
    repeated = pd.Index(names)[pd.Index(names).duplicated()]
    if len(repeated):
        raise InputError(f"More than one parameter is called {listing(repeated.unique())}. Rename the columns.")
