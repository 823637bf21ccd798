"""Priors that are stated on the natural scale: on sigma, shapes, sds and correlation matrices."""

from dataclasses import dataclass

from .fields import check_fields


@dataclass(frozen=True)
class HalfNormal:
    """A prior for a positive quantity, such as `"sigma"`: the absolute value of a normal with mean 0 and this `sd`.

    Examples
    --------
    >>> import vbill_dask as vb
    >>> {"sigma": vb.HalfNormal(2)}
    {'sigma': HalfNormal(sd=2.0)}
    """

    sd: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self)


@dataclass(frozen=True)
class HalfStudentT:
    """A prior for a positive quantity: `sd` times the absolute value of a t variable. With `df=1` it is half-Cauchy.

    Examples
    --------
    >>> import vbill_dask as vb
    >>> {"sd(Intercept|g)": vb.HalfStudentT(3, 2.5)}
    {'sd(Intercept|g)': HalfStudentT(df=3.0, sd=2.5)}
    """

    df: float
    sd: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self)


@dataclass(frozen=True)
class Exponential:
    """An exponential prior for a positive quantity. Its mean is 1 / `rate`.

    Examples
    --------
    >>> import vbill_dask as vb
    >>> {"shape": vb.Exponential(0.1)}
    {'shape': Exponential(rate=0.1)}
    """

    rate: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self)


@dataclass(frozen=True)
class LKJ:
    """A prior for the correlation matrix R of a group's effects, with density proportional to det(R)^(eta − 1).

    With `eta=1` it is uniform over such matrices. Larger values favour weaker correlations.

    Examples
    --------
    >>> import vbill_dask as vb
    >>> {"cor(g)": vb.LKJ(2)}
    {'cor(g)': LKJ(eta=2.0)}
    """

    eta: float = 1.0

    def __post_init__(self) -> None:
        check_fields(self)


ScalePrior = HalfNormal | HalfStudentT | Exponential
