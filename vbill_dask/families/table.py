"""The families by name. To add one, write a subclass of `Family` and a row of `FAMILIES`."""

import difflib
import re
from collections.abc import Sequence
from typing import Any

from ..core.censoring import Censoring
from ..core.errors import InputError, listing
from .base import Family
from .binary import Bernoulli, Binomial
from .censored import Censored
from .continuous import Gamma, Gaussian, Lognormal, Student
from .counts import NegativeBinomial, NegativeBinomial1, Poisson
from .hazards import Cox
from .levels import Categorical, Cumulative
from .lifetimes import ExponentialTime, Loglogistic, Weibull
from .links import CLogLog, Identity, Inverse, Log, Logit, Probit
from .proportions import Beta, BetaBinomial, ZeroOneInflatedBeta
from .tails import Located
from .tweedie import Tweedie
from .zeros import HurdleGamma, HurdleNegativeBinomial, HurdlePoisson, ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

_BINARY_LINKS = {"logit": Logit, "probit": Probit, "cloglog": CLogLog}

# The first link of each is its default.
FAMILIES: dict[str, tuple[type[Family], dict[str, Any]]] = {
    "bernoulli": (Bernoulli, _BINARY_LINKS),
    "binomial": (Binomial, _BINARY_LINKS),
    "poisson": (Poisson, {"log": Log}),
    "negative_binomial": (NegativeBinomial, {"log": Log}),
    "gamma": (Gamma, {"log": Log, "inverse": Inverse}),
    "gaussian": (Gaussian, {"identity": Identity, "log": Log}),
    "lognormal": (Lognormal, {"identity": Identity}),
    "t": (Student, {"identity": Identity}),
    "beta": (Beta, _BINARY_LINKS),
    "tweedie": (Tweedie, {"log": Log}),
    "cumulative": (Cumulative, _BINARY_LINKS),
    "categorical": (Categorical, {"logit": Logit}),
    "zero_inflated_poisson": (ZeroInflatedPoisson, {"log": Log}),
    "zero_inflated_negative_binomial": (ZeroInflatedNegativeBinomial, {"log": Log}),
    "hurdle_poisson": (HurdlePoisson, {"log": Log}),
    "hurdle_negative_binomial": (HurdleNegativeBinomial, {"log": Log}),
    "hurdle_gamma": (HurdleGamma, {"log": Log}),
    "beta_binomial": (BetaBinomial, _BINARY_LINKS),
    "zero_one_inflated_beta": (ZeroOneInflatedBeta, _BINARY_LINKS),
    "negative_binomial_1": (NegativeBinomial1, {"log": Log}),
    "weibull": (Weibull, {"log": Log}),
    "loglogistic": (Loglogistic, {"log": Log}),
    "exponential": (ExponentialTime, {"log": Log}),
    "cox": (Cox, {"log": Log}),
}


# What R, glmmTMB, brms, Bambi, statsmodels and Stata call them, in lower case and without punctuation.
_OTHER_NAMES = {
    "family='negative_binomial'": "nb nb2 nbinom nbinom2 negbin negbinom negbinomial negativebinomial nbreg",
    "family='negative_binomial_1'": "nbinom1 nb1 negativebinomial1 quasipoisson",
    "family='gaussian'": "normal linear ols lm gauss",
    "family='bernoulli'": "logistic logit binary",
    "family='bernoulli', link='probit'": "probit",
    "family='bernoulli', link='cloglog'": "cloglog",
    "family='beta_binomial'": "quasibinomial betabinomial",
    "family='zero_one_inflated_beta'": "zoib zeroinflatedbeta ordbeta",
    "family='cox'": "coxph coxphfitter phreg stcox",
    "family='gaussian', with the response Surv(y, y > 0, type='left')": "tobit",
    "family='t'": "student studentt tfamily",
    "family='beta'": "betafamily betareg betar",
    "family='cumulative'": "ordinal ordered orderedlogit orderedmodel ologit polr clm ocat",
    "family='cumulative', link='probit'": "oprobit orderedprobit",
    "family='categorical'": "multinomial multinom mlogit mnlogit softmax",
    "family='zero_inflated_poisson'": "zip zipoisson",
    "family='zero_inflated_negative_binomial'": "zinb zeroinflatednegbinomial zeroinflatednegativebinomialp",
    "family='hurdle_poisson'": "truncatedpoisson",
    "family='hurdle_negative_binomial'": "truncatednbinom2 hurdlenegbinomial",
    "family='hurdle_gamma'": "zigamma",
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


def find_family(
    family: str, link: str | None, levels: Sequence[Any] = (), censoring: Censoring | None = None
) -> Family:
    link = link_name(family, link)
    kind, links = FAMILIES[family]
    if kind is Cox:
        return Cox(links[link], known=censoring)
    whole = kind(links[link], tuple(levels) if kind.leveled else ())
    return whole if censoring is None else Censored(whole.link, whole=whole, known=censoring)


def censorable(name: str) -> bool:
    return issubclass(FAMILIES[name][0], Located | Cox)
