"""The settings of the algorithm."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin, get_type_hints

from .errors import InputError, listing

DEFAULT_TOLERANCE = 0.01  # posterior sd: the error of 10,000 independent draws
SAMPLER_TOLERANCE = 0.02  # that of 2,500, about what MCMC software gives by default
_LEAST = {"rank": 1, "draws": 2, "subsample": 1, "window": 2, "max_iterations": 1, "integration_points": 1}
_CHOSEN_FROM_DATA = ("draws", "subsample", "integration_points")


@dataclass(frozen=True, kw_only=True)
class Options:
    """How a fit is computed. The defaults are meant to give the right answer unaided.

    Parameters
    ----------
    covariance : {"full", "factor"}
        Any covariance, or BB' + c²I. The second gets standard deviations wrong.
    rank : int
        The number of columns of B.
    sampler : {"rqmc", "mc"}
        Scrambled Sobol points, or independent ones.
    draws : int, optional
        Parameter draws in an iteration (the paper's S). By default it grows as needed.
    subsample : int, optional
        Rows or panels in a subsample (the paper's m). By default it grows as needed.
    subsampling : {"weighted", "uniform"}
        One subsample an iteration that favours influential units, or a uniform one for each draw.
    step : {"auto", "robbins_monro"}
        Full natural-gradient steps that are averaged, or steps of size 1/t.
    stop : {"auto", "elbo", "params"}
        Stop when the Monte Carlo error is small beside the posterior sd, or when the moving average of the
        lower bound per unit, or of the variational parameters, stops changing.
    tolerance : float, optional
        The threshold of that rule. By default 0.01 sd for "auto", or 0.02 sd once the posterior is refined;
        0.01 / n for "elbo"; and a hundredth of the smallest posterior sd for "params".
    window : int
        Iterations in an average (the paper's K).
    max_iterations : int
        The run ends here, with a `ConvergenceWarning`.
    integration : {"auto", "quadrature", "importance"}
        How random effects are integrated out.
    integration_points : int, optional
        Quadrature nodes for each effect, or importance draws for each panel (the paper's N).
    refine : {"auto", "never", "always"}
        When to replace the Gaussian by MCMC on the difference estimator. By default, where the Gaussian is
        measured to be a poor fit. A factor covariance is never refined.

    Examples
    --------
    >>> import vbill_dask as vb
    >>> vb.Options(tolerance=0.002).covariance
    'full'
    """

    covariance: Literal["full", "factor"] = "full"
    rank: int = 1
    sampler: Literal["rqmc", "mc"] = "rqmc"
    draws: int | None = None
    subsample: int | None = None
    subsampling: Literal["weighted", "uniform"] = "weighted"
    step: Literal["auto", "robbins_monro"] = "auto"
    stop: Literal["auto", "elbo", "params"] = "auto"
    tolerance: float | None = None
    window: int = 5
    max_iterations: int = 300
    integration: Literal["auto", "quadrature", "importance"] = "auto"
    integration_points: int | None = None
    refine: Literal["auto", "never", "always"] = "auto"

    def __post_init__(self) -> None:
        for name, kind in get_type_hints(Options).items():
            value = getattr(self, name)
            if get_origin(kind) is Literal and value not in get_args(kind):
                raise InputError(f"Options.{name} is {value!r}. Choose from {listing(get_args(kind))}.")
        for name, least in _LEAST.items():
            value = getattr(self, name)
            if value is None and name in _CHOSEN_FROM_DATA:
                continue
            if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
                raise InputError(f"Options.{name} is {value!r}. Give a whole number of at least {least}.")
            object.__setattr__(self, name, int(value))
        tolerance = self.tolerance
        if tolerance is not None and not (isinstance(tolerance, int | float) and 0 < tolerance < math.inf):
            raise InputError(f"Options.tolerance is {tolerance!r}. Give a positive number.")

    @classmethod
    def paper(cls, **changes: Any) -> "Options":
        """The method as Gunawan, Tran and Kohn published it, with any fields changed.

        Examples
        --------
        >>> import vbill_dask as vb
        >>> vb.Options.paper(sampler="mc").draws
        256
        """
        published: dict[str, Any] = {
            "covariance": "factor",
            "draws": 256,
            "subsampling": "uniform",
            "step": "robbins_monro",
            "stop": "elbo",
            "integration": "importance",
            "refine": "never",
        }
        return cls(**(published | changes))
