"""Choosing the model for a regression."""

from ..errors import InputError
from ..options import Options
from .families import Family
from .glm import GLM
from .panels.model import Panel
from .panels.rules import Rule
from .regression import Regression


def check_trials(family: str, given: bool) -> None:
    if family == "binomial" and not given:
        raise InputError("The binomial family needs `trials`. For a 0/1 outcome, use family='bernoulli'.")
    if family != "binomial" and given:
        raise InputError(f"`trials` is for the binomial family, not {family!r}.")


def regression(
    family: Family, terms: list[str], response: str, effects: list[str], group: str | None, options: Options, seed: int
) -> Regression:
    if group is None:
        return GLM(family, terms, response)
    closed = family.quadratic and options.integration == "auto"
    rule = Rule.first(len(effects), Options() if closed else options, seed)
    return Panel(family, terms, response, effects=effects, group=group, rule=rule, closed=closed)
