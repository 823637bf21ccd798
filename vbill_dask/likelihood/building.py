"""Choosing the model for a regression."""

from ..core.errors import InputError, listing
from ..core.options import Options
from ..families.table import FAMILIES, Family
from .panels.model import Panel
from .panels.rules import Rule
from .regression import Regression
from .rows import GLM


def check_roles(family: str, trials: bool, precision: bool) -> None:
    """Refuse trials or precisions that the family has no use for."""
    if trials and family != "binomial":
        raise InputError(f"`trials` and cbind() are for the binomial family, not {family!r}.")
    if precision and FAMILIES[family][0].precision_power is None:
        known = [name for name, (kind, _) in FAMILIES.items() if kind.precision_power is not None]
        raise InputError(f"`precision` is for the families {listing(known)}, not {family!r}.")


def regression(
    family: Family, terms: list[str], response: str, effects: list[str], group: str | None, options: Options, seed: int
) -> Regression:
    if group is None:
        return GLM(family, terms, response)
    closed = family.quadratic and options.integration == "auto"
    rule = Rule.first(len(effects), Options() if closed else options, seed)
    return Panel(family, terms, response, effects=effects, group=group, rule=rule, closed=closed)
