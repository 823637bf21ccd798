"""What to write in place of brms' additions to the response, such as `y | trials(n)`."""

import re

from ...core.errors import InputError
from .names import QUOTED

_CURES = {
    "weights": "For weights(w), pass weights='w' if they count repeated rows, or precision='w' if they divide the "
    "variance.",
    "trials": "For trials(n), pass family='binomial' and trials='n', or write `cbind(hits, misses) ~ x`.",
    "rate": "For rate(days), add the term offset(np.log(days)).",
    "subset": "For subset(keep), pass where='keep'.",
    "se": "For se(s), pass se='s'. To make each row's sd a learnt multiple of s, pass "
    "dispersion='~ 1 + offset(np.log(s))'.",
    "cens": "For cens(), write the response as Surv(time, event).",
    "trunc": "For times that are followed only from some start, write the response as Surv(start, stop, event). For "
    "any other trunc(), write the likelihood for fit_model.",
    "mi": "This package does not impute missing values, as mi() asks. Without it, rows that lack a value are dropped.",
    "thres": "For thres(), pass family='cumulative', which has one set of cut points, between the levels that have "
    "rows.",
}


def refuse_additions(formula: str) -> None:
    """Raise an InputError if the response is followed by a bar and calls."""
    response, tilde, _ = QUOTED.sub("_", formula).partition("~")
    count = 1
    while count:  # empty the parentheses from the inside out, since a bar within them is Python's
        response, count = re.subn(r"\([^()]*\)|\{[^{}]*\}", "#", response)
    if tilde and "|" in response:
        names = re.findall(r"(?:resp_)?(\w+)\s*#", response.partition("|")[2])
        cures = [_CURES.get(name, f"This package has nothing like {name}().") for name in names]
        cure = " ".join(cures) or "For `a or b`, write I(a | b). Group terms go after the `~`, as in `y ~ (1 | g)`."
        raise InputError(f"The response cannot be followed by `|`, as it can in brms. {cure}")
