"""Response distributions. To add one, write a subclass of `Family` and a row of `FAMILIES`."""

import difflib
import re
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..core.errors import InputError, listing
from ..core.units import Array
from .links import CLogLog, Identity, Log, Logit, Probit, capped_exp, softplus


class Terms(NamedTuple):
    """A log density and its derivatives, element by element. Curvatures are minus second derivatives."""

    value: Any
    slope: Any = 0.0  # in the linear predictor
    curvature: Any = 0.0
    extra_slope: Any = 0.0  # in the family's extra parameter
    extra_curvature: Any = 0.0
    cross_curvature: Any = 0.0


@dataclass(frozen=True)
class Family:
    """A log density, split into the part that depends on the linear predictor and the rest.

    `y` and `trials` have shape (rows,). `eta` has shape (..., rows), and `extra` (..., 1) or (..., rows).
    """

    link: Any
    extra: ClassVar[str | None] = None
    support: ClassVar[str] = "a finite number"
    discrete: ClassVar[bool] = True
    quadratic: ClassVar[bool] = False  # in the linear predictor
    precision_power: ClassVar[float | None] = None  # a row of precision w adds this times log(w) to `extra`

    @property
    def compiled(self) -> str | None:
        """The name of its kernel in `compiled.simd`, if it has one. NumPy serves the others."""
        return {(Bernoulli, Logit): "logit", (Binomial, Logit): "logit", (Poisson, Log): "poisson"}.get(
            (type(self), self.link)
        )

    def valid(self, y: Array, trials: Array | None) -> Array:
        return np.isfinite(y)

    def kernel(self, y: Array, trials: Array | None, eta: Array, extra: Array) -> Terms:
        raise NotImplementedError

    def normalizer(self, y: Array, trials: Array | None, extra: Array) -> Terms:
        return Terms(0.0)

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, extra: Array) -> Array:
        """Outcomes whose expectation for one trial is `mean`, from two independent uniforms for each."""
        raise NotImplementedError


def _is_count(y: Array) -> Array:
    return (y >= 0) & (y == np.floor(y))


def _unit_gamma(uniforms: Array, log_shape: Array) -> Array:
    return special.gammaincinv(np.exp(log_shape), uniforms) * np.exp(-log_shape)


def _count_quantile(uniforms: Array, mean: Array, chance: Array | float) -> Array:
    """Of a binomial with this mean and chance, or a Poisson if the chance is 0. SciPy's is far slower."""
    z, chance, small = special.ndtri(uniforms), np.maximum(chance, 1e-300), mean < 25
    cornish_fisher = np.round(mean + np.sqrt(mean * (1 - chance)) * z + (1 - 2 * chance) * (z**2 - 1) / 6)
    mass = np.exp(mean * (np.log1p(-chance) / chance))
    left, count = np.where(small, uniforms - mass, 0.0), np.zeros(cornish_fisher.shape)
    for k in range(1, 80):
        if not (more := left > 0).any():
            break
        mass = mass * (mean - (k - 1) * chance) / (k * (1 - chance))
        count += more
        left -= mass
    return np.where(small, count, cornish_fisher)


class Bernoulli(Family):
    support = "0 or 1 (for successes out of several trials, use family='binomial')"

    def valid(self, y: Array, trials: Array | None) -> Array:
        return (y == 0) | (y == 1)

    def kernel(self, y: Array, trials: Array | None, eta: Array, extra: Array) -> Terms:
        return Terms(*self.link.binomial(y, trials, eta))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, extra: Array) -> Array:
        count, rarer = 1.0 if trials is None else trials, np.minimum(mean, 1 - mean)
        events = _count_quantile(uniforms[0], count * rarer, rarer)
        return np.where(mean > 0.5, count - events, events)


class Binomial(Bernoulli):
    support = "a whole number from 0 to `trials`, which is 1 unless it is given"

    def valid(self, y: Array, trials: Array | None) -> Array:
        return _is_count(y) & (y <= (1 if trials is None else trials))

    def normalizer(self, y: Array, trials: Any, extra: Array) -> Terms:
        if trials is None:
            return Terms(0.0)
        return Terms(-np.log1p(trials) - special.betaln(y + 1, trials - y + 1))


class Poisson(Family):
    support = "a whole number, 0 or more"

    def valid(self, y: Array, trials: Array | None) -> Array:
        return _is_count(y)

    def kernel(self, y: Array, trials: Array | None, eta: Array, extra: Array) -> Terms:
        mean = capped_exp(eta)
        return Terms(y * np.minimum(eta, 250.0) - mean, y - mean, mean)

    def normalizer(self, y: Array, trials: Array | None, extra: Array) -> Terms:
        return Terms(-special.gammaln(y + 1))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, extra: Array) -> Array:
        return _count_quantile(uniforms[0], mean, 0.0)


class NegativeBinomial(Poisson):
    extra = "log_shape"

    def kernel(self, y: Array, trials: Array | None, eta: Array, extra: Array) -> Terms:
        shape = capped_exp(extra)
        log_ratio, share, spread = softplus(eta - extra)
        share = -np.expm1(-log_ratio)  # keeps its relative precision when the shape is huge
        total = y + shape
        curvature = total * spread
        return Terms(
            y * eta - total * log_ratio,
            y - total * share,
            curvature,
            total * share - shape * log_ratio,
            shape * (log_ratio - 2 * share) + curvature,
            shape * share - curvature,
        )

    def normalizer(self, y: Array, trials: Array | None, extra: Array) -> Terms:
        # The gamma functions cancel as the shape grows. For counts up to `top`, their ratio is a product
        # of 1 + k / shape, which is exact and can be tabulated.
        shape = capped_exp(extra)
        top = int(min(y.max(initial=0), 1024))
        ratio = np.maximum(np.arange(-1.0, top), 0.0) / shape
        share = ratio / (1 + ratio)
        position = np.minimum(y, top).astype(np.intp)
        value, slope, curvature = (
            np.cumsum(table, axis=-1)[..., position] for table in (np.log1p(ratio), -share, share * (share - 1))
        )
        large = y > top
        if large.any():
            rest, low = y[large] - top, shape + top
            first = shape * (special.digamma(low + rest) - special.digamma(low))
            second = shape**2 * (special.polygamma(1, low + rest) - special.polygamma(1, low))
            value[..., large] += special.gammaln(rest) - special.betaln(low, rest) - rest * extra
            slope[..., large] += first - rest
            curvature[..., large] -= first + second
        return Terms(value - special.gammaln(y + 1), extra_slope=slope, extra_curvature=curvature)

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, extra: Array) -> Array:
        return _count_quantile(uniforms[1], mean * _unit_gamma(uniforms[0], extra), 0.0)


class Gamma(Family):
    extra = "log_shape"
    support = "greater than 0"
    precision_power = 1.0
    discrete = False

    def valid(self, y: Array, trials: Array | None) -> Array:
        return y > 0

    def kernel(self, y: Array, trials: Array | None, eta: Array, extra: Array) -> Terms:
        shape = capped_exp(extra)
        log_ratio = np.log(y) - eta
        curvature = shape * capped_exp(log_ratio)
        slope = curvature - shape
        value = shape * log_ratio - slope
        return Terms(value, slope, curvature, value, -value, -slope)

    def normalizer(self, y: Array, trials: Array | None, extra: Array) -> Terms:
        shape = capped_exp(extra)
        slope = shape * (extra - special.digamma(shape))
        return Terms(
            shape * (extra - 1) - special.gammaln(shape) - np.log(y),
            extra_slope=slope,
            extra_curvature=shape * (shape * special.polygamma(1, shape) - 1) - slope,
        )

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, extra: Array) -> Array:
        return mean * _unit_gamma(uniforms[0], extra)


class Gaussian(Family):
    extra = "log_sigma"
    quadratic = True
    precision_power = -0.5
    discrete = False

    def kernel(self, y: Array, trials: Array | None, eta: Array, extra: Array) -> Terms:
        precision = capped_exp(-2 * extra)
        residual = y - eta
        slope = precision * residual
        square = slope * residual
        return Terms(-0.5 * square, slope, np.broadcast_to(precision, eta.shape), square, 2 * square, 2 * slope)

    def normalizer(self, y: Array, trials: Array | None, extra: Array) -> Terms:
        return Terms(-extra - 0.5 * np.log(2 * np.pi), extra_slope=-1.0)

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, extra: Array) -> Array:
        return mean + np.exp(extra) * special.ndtri(uniforms[0])


_BINARY_LINKS = {"logit": Logit, "probit": Probit, "cloglog": CLogLog}

# The first link of each is its default.
FAMILIES: dict[str, tuple[type[Family], dict[str, Any]]] = {
    "bernoulli": (Bernoulli, _BINARY_LINKS),
    "binomial": (Binomial, _BINARY_LINKS),
    "poisson": (Poisson, {"log": Log}),
    "negative_binomial": (NegativeBinomial, {"log": Log}),
    "gamma": (Gamma, {"log": Log}),
    "gaussian": (Gaussian, {"identity": Identity}),
}


# What R, glmmTMB, brms, Bambi, statsmodels and Stata call them, in lower case and without punctuation.
_OTHER_NAMES = {
    "family='negative_binomial'": "nb nb2 nbinom nbinom2 negbin negbinom negbinomial negativebinomial nbreg",
    "family='negative_binomial', whose variance is quadratic in the mean": "nbinom1 nb1 quasipoisson",
    "family='gaussian'": "normal linear ols lm gauss",
    "family='bernoulli'": "logistic logit binary",
    "family='bernoulli', link='probit'": "probit",
    "family='bernoulli', link='cloglog'": "cloglog",
    "family='binomial', with a random effect for each row to allow for overdispersion": "quasibinomial betabinomial",
}


def _family_hint(family: Any) -> str:
    plain = re.sub(r"[^a-z0-9]", "", (family if isinstance(family, str) else type(family).__name__).lower())
    for cure, names in _OTHER_NAMES.items():
        if plain in names.split():
            return f"Use {cure}."
    # A looser match would offer 'gaussian' for 'inverse_gaussian', which is another distribution.
    if close := difflib.get_close_matches(plain, FAMILIES, n=1, cutoff=0.8):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {listing(FAMILIES, 30)}, or write the likelihood for fit_model."


def link_name(family: str, link: str | None) -> str:
    """The link to use, once both names are checked."""
    if not isinstance(family, str) or family not in FAMILIES:
        raise InputError(f"There is no family {family!r}. {_family_hint(family)}")
    links = FAMILIES[family][1]
    if link is not None and (not isinstance(link, str) or link not in links):
        raise InputError(f"The {family} family has no link {link!r}. Choose from {listing(links)}.")
    return link or next(iter(links))


def find_family(family: str, link: str | None) -> Family:
    link = link_name(family, link)
    kind, links = FAMILIES[family]
    return kind(links[link])
