"""The families by name. To add one, write a subclass of `Family` and a row of `FAMILIES`."""

import difflib
import re
from typing import Any

from ..core.errors import InputError, listing
from .base import Family
from .binary import Bernoulli, Binomial
from .continuous import Gamma, Gaussian
from .counts import NegativeBinomial, Poisson
from .links import CLogLog, Identity, Log, Logit, Probit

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
