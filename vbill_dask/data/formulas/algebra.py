"""formulaic's algebra of terms, made to stop as soon as a formula has too many."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from ...core.errors import MAX_PARAMETERS, InputError, too_many_parameters

_MAX_PENDING = 2 * MAX_PARAMETERS  # part of a formula may exceed the limit, since `-` can still remove terms


def require_few(count: int, most: int = MAX_PARAMETERS) -> None:
    if count > most:
        raise too_many_parameters(f"Its formula has {count:,} terms or more. Use fewer columns or interactions.")


def _collected(terms: Iterable[Any]) -> Any:
    unique: dict[Any, None] = {}
    for term in terms:
        unique[term] = None
        require_few(len(unique), _MAX_PENDING)
    return OrderedSet(unique)


def _sum(left: Any, right: Any) -> Any:
    """Return the union of two sets of terms.

    Joining the sets' own dicts hashes no term again, which matters when thousands are written out.
    """
    parts = [getattr(each, "values", None) for each in (left, right)]
    terms = OrderedSet(parts[0] | parts[1]) if isinstance(parts[0], dict) and parts[1] is not None else left | right
    require_few(len(terms), _MAX_PENDING)
    return terms


def _interaction(left: Any, right: Any) -> Any:
    return _collected(a * b for a in left for b in right)


def _crossing(left: Any, right: Any) -> Any:
    return _collected(chain(left, right, _interaction(left, right)))


def _power(base: Any, exponent: Any) -> Any:
    """One product at a time, so that repeats are removed before they multiply."""
    text = "+".join(map(str, exponent))
    if not text.isdecimal() or int(text) < 1:
        raise ValueError("The right-hand argument of `**` must be a positive integer.")
    terms = base
    for _ in range(min(int(text), len(base)) - 1):
        terms = _interaction(terms, base)
    return terms


_BOUNDED: dict[str, Callable[[Any, Any], Any]] = {
    "+": _sum,
    ":": _interaction,
    "*": _crossing,
    "**": _power,
    "^": _power,
}


class _BoundedResolver(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        def bounded(old: Operator) -> Operator:
            rule = _BOUNDED[old.symbol]
            return Operator(
                old.symbol, arity=2, precedence=old.precedence, associativity=old.associativity, to_terms=rule
            )

        return [bounded(each) if each.arity == 2 and each.symbol in _BOUNDED else each for each in super().operators]


def expand(text: str, available: Sequence[str]) -> Any:
    """The formula as formulaic's terms. `.` stands for the `available` columns that are not in the response."""
    parser = DefaultFormulaParser(operator_resolver=_BoundedResolver())
    try:
        return formulaic.Formula(text, _parser=parser, _context={"__formulaic_variables_available__": list(available)})
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0]
        raise InputError(f"The formula cannot be read: {reason}") from None
