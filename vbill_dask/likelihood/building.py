"""Choosing the likelihood for a regression, or for a user's model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.censoring import COUNTING, RIGHT
from ..core.errors import InputError, listing
from ..core.layout import ZERO, Variances
from ..core.options import Options
from ..core.structure import Method, Structure
from ..families.base import Family
from ..families.hazards import Cox
from ..families.table import FAMILIES, censorable
from .absorbed import Absorbing
from .differences import first_steps
from .hazards import Hazards
from .panels.model import Panel
from .panels.rules import Rule
from .panels.user import UserPanel
from .regression import Regression
from .rows import GLM
from .user import UserModel, starting_point


def check_roles(family: str, trials: bool, precision: bool) -> None:
    """Refuse trials or precisions that the family has no use for."""
    if trials and family not in ("binomial", "beta_binomial"):
        raise InputError(f"`trials` and cbind() are for the binomial family and 'beta_binomial', not {family!r}.")
    if family == "beta_binomial" and not trials:
        raise InputError("The beta_binomial family needs `trials`, or cbind(). For single trials, use 'bernoulli'.")
    if precision and FAMILIES[family][0].precision_power is None:
        known = [name for name, (kind, _) in FAMILIES.items() if kind.precision_power is not None]
        raise InputError(f"`precision` is for the families {listing(known)}, not {family!r}.")


def check_censoring(name: str, link: str, kind: str | None, strata: bool = False, absorbs: bool = False) -> None:
    """Refuse a Surv() response of this `kind`, or the lack of one, where the family cannot have it."""
    if strata and name != "cox":
        raise InputError("strata() is for family='cox'. For a scale in each level, pass dispersion='~ C(g)'.")
    if name == "cox" and kind not in (RIGHT, COUNTING):
        raise InputError(
            "The cox family needs a formula with the response Surv(time, event) or Surv(start, stop, event). "
            "For other kinds of censoring, use family='weibull'."
        )
    if kind is not None and not censorable(name):
        raise InputError(f"Surv() is for the families {listing(filter(censorable, FAMILIES), 9)}, not {name!r}.")
    if kind is not None and name == "gaussian" and link != "identity":
        raise InputError("A censored gaussian response needs the identity link. For times, use family='lognormal'.")
    if kind is not None and absorbs:
        raise InputError("A censored response cannot absorb effects. Write C(g), strata(g) or the group term (1 | g).")


def check_groups(family: str, grouped: bool) -> None:
    if grouped and family == "categorical":
        raise InputError("The categorical family takes group terms only in a formula. Use fit, with (1 | g).")


def check_absorbing(name: str, family: Family) -> None:
    if ZERO in family.others:
        raise InputError(
            f"Under {name!r}, a formula cannot have `|`. For the terms of the zero part, which pscl writes after a "
            "bar, pass zero='~ z'."
        )
    if family.leveled:
        raise InputError(f"The {name} family cannot absorb effects. Write C(g), or the group term (1 | g).")


def check_known_errors(name: str, dispersion: str | None, precision: str | None) -> None:
    """Refuse `se` where there is no sigma for it to replace."""
    if name not in ("gaussian", "t"):
        raise InputError(f"`se` is for the families 'gaussian' and 't', not {name!r}.")
    if dispersion is not None or precision is not None:
        raise InputError("`se` takes the place of sigma, so it cannot go with `dispersion` or `precision`.")


def other_formulas(name: str, family: Family, zero: str | None, dispersion: str | None) -> dict[str, str]:
    """Return the formulas that were given, by the predictor that each describes."""
    if zero is not None and ZERO not in family.others:
        known = [each for each in FAMILIES if each.startswith(("zero_", "hurdle"))]
        raise InputError(f"`zero` is for the families {listing(known)}, not {name!r}.")
    if dispersion is not None and family.dispersion is None:
        raise InputError(f"The {name} family has no dispersion parameter, so it takes no `dispersion` formula.")
    given = {ZERO: zero, str(family.dispersion): dispersion}
    return {predictor: text for predictor, text in given.items() if text is not None}


def regression(
    family: Family,
    terms: list[str],
    response: str,
    structure: Structure,
    options: Options,
    seed: int,
    designs: Mapping[str, Sequence[str]] | None = None,
) -> Regression:
    """Return the likelihood of panels if a factor is integrated out, and otherwise that of rows."""
    if structure.absorbed:
        return Absorbing(family, terms, response, designs or {}, structure)
    if not structure.named(Method.INTEGRATED):
        kind = Hazards if isinstance(family, Cox) and family.others else GLM
        return kind(family, terms, response, designs or {}, structure)
    closed = family.quadratic and options.integration == "auto"
    rule = Rule.first(sum(term.size for term in structure.latent), Options() if closed else options, seed)
    return Panel(family, terms, response, designs or {}, structure, rule=rule, closed=closed)


def user_model(model: Any, grouped: bool, options: Options, seed: int) -> tuple[UserModel, list[str]]:
    """Return the likelihood of a user's model, checked, and the names of its random effects."""
    lacking = [name for name in ("names", "start", "log_likelihood") if getattr(model, name, None) is None]
    if lacking or isinstance(model, type):
        raise InputError(
            "The model must be an object, not a class, with `names`, `start` and a method "
            f"`log_likelihood(theta, *arrays)`.{f' It lacks {listing(lacking)}.' if lacking else ''}"
        )
    names, effects = list(map(str, model.names)), list(map(str, getattr(model, "effects", None) or []))
    start = starting_point(model.start, names)
    if grouped != bool(effects):
        raise InputError("A panel model needs both `effects`, a list of names in the model, and `groups=`.")
    if not grouped:
        return UserModel(model, tuple(names), start, first_steps(start)), []
    start = np.append(start, np.zeros(len(Variances("group", tuple(effects)).names)))
    rule = Rule.first(len(effects), options, seed)
    return UserPanel(model, tuple(names), start, first_steps(start), rule=rule, effects=tuple(effects)), effects
