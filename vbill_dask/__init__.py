"""Bayesian regression for data that do not fit in memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core.errors import ConvergenceWarning, DataWarning, InputError
from .core.options import Options

if TYPE_CHECKING:
    from .api import convert, fit, fit_arrays, fit_model
    from .bare import fit_gradient
    from .data.sources.csv_options import CSV
    from .fitted.comparison import compare
    from .fitted.fit import Fit
    from .fitted.loading import load
    from .priors.independent import Normal, StudentT
    from .priors.natural import LKJ, Exponential, HalfNormal, HalfStudentT

__version__ = "0.3.0"

__all__ = [
    "CSV",
    "LKJ",
    "ConvergenceWarning",
    "DataWarning",
    "Exponential",
    "Fit",
    "HalfNormal",
    "HalfStudentT",
    "InputError",
    "Normal",
    "Options",
    "StudentT",
    "compare",
    "convert",
    "fit",
    "fit_arrays",
    "fit_gradient",
    "fit_model",
    "load",
]

# Loaded on first use: Dask, pandas and SciPy take a second to import.
_HOMES = {
    "fit": "api",
    "fit_arrays": "api",
    "fit_model": "api",
    "convert": "api",
    "fit_gradient": "bare",
    "CSV": "data.sources.csv_options",
    "compare": "fitted.comparison",
    "load": "fitted.loading",
    "Fit": "fitted.fit",
    "Normal": "priors.independent",
    "StudentT": "priors.independent",
    "Exponential": "priors.natural",
    "HalfNormal": "priors.natural",
    "HalfStudentT": "priors.natural",
    "LKJ": "priors.natural",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
