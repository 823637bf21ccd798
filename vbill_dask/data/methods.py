"""Choosing how each grouping factor is fitted, from the numbers of levels and rows."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from ..core.errors import InputError, listing
from ..core.options import Options
from ..core.structure import Method, Varying

FEW_COLUMNS = 1_000  # a factor with no more is cheaper as columns than shuffled, provided that its levels are long
_LONG_LEVEL = 500  # rows, on average: so many make each effect's posterior nearly Gaussian
# Over so few levels, a variance makes a funnel with the intercept. Columns have none, but need some rows each.
_FUNNEL_LEVELS, _FUNNEL_ROWS = 30, 10
_MOST_COLUMNS = 1_500  # beside an integrated factor; the Hessian is dense in them
_QUICK_COLUMNS = 500  # with more beside an integrated factor, message passing is about ten times faster
_MOST_DENSE = 400  # columns that are factorised at every draw, which all are but the largest scalar term's
_MOST_AT_A_PINCH = 4_000  # columns, where the alternative is biased or shuffles groups that are very long
# The derivatives of a factor's covariance need memory that grows as the eighth power of its number of effects, or the
# sixth if they are independent. Each of these limits is where that comes to 5 GB.
_MOST_CORRELATED, _MOST_LATENT = 16, 32


def few_and_long(levels: int, effects: int, rows: int) -> bool:
    """Return whether a factor is best fitted as columns, whatever else the model has."""
    return levels * effects <= FEW_COLUMNS and rows >= _LONG_LEVEL * levels


def effect_count(terms: Iterable[Varying], factor: str) -> int:
    """Return the number of effects that each level has, over all the factor's terms."""
    return sum(term.size for term in terms if not term.basis and term.variances.group == factor)


def require_few_effects(terms: Sequence[Varying], latent: Sequence[str] = ()) -> None:
    """Refuse a factor whose covariance is too large to compute. The `latent` factors are integrated or crossed."""
    most = _MOST_CORRELATED * (_MOST_CORRELATED + 1) // 2
    for factor in dict.fromkeys(term.variances.group for term in terms if not term.basis):
        sizes = [term.size for term in terms if not term.basis and term.variances.group == factor]
        if (parameters := sum(size * (size + 1) // 2 for size in sizes)) > most:
            excess = (
                f"with {parameters:,} variances and correlations. The limit is {most}, which is that of "
                f"{_MOST_CORRELATED} correlated effects"
            )
        elif factor in latent and sum(sizes) > _MOST_LATENT:
            excess = f"and the limit is {_MOST_LATENT} for a factor that has too many levels to be columns"
        else:
            continue
        raise InputError(
            f"Each level of {factor!r} has {sum(sizes):,} effects, {excess}. Use fewer slopes. If they are the levels "
            f"of a factor k, write (1 | {factor}) + (1 | {factor}:k), which gives them one variance and correlation."
        )


def _ranked(terms: Sequence[Varying], levels: Mapping[str, int], rows: int) -> tuple[list[str], list[str]]:
    """Return the factors whose levels have few rows each, and all the factors: those first, and the larger first."""

    def long(name: str) -> bool:
        count, effects = levels[name], effect_count(terms, name)
        return few_and_long(count, effects, rows) or (
            count <= _FUNNEL_LEVELS and rows >= _FUNNEL_ROWS * count * effects
        )

    short = [name for name in levels if not long(name)]
    return short, sorted(levels, key=lambda name: (name not in short, -levels[name]))


def short_factors(
    terms: Sequence[Varying], levels: Mapping[str, int], rows: int, nested: Callable[[str], bool]
) -> tuple[str, ...]:
    """Return the factors by which a finished fit's defaults go, as docs/after.md describes under "Short groups".

    They are the largest whose levels have few rows each, and any other large ones of that kind that cross it.
    """
    short, ranked = _ranked(terms, levels, rows)
    crossing = [name for name in ranked[1 : len(short)] if levels[name] > _QUICK_COLUMNS]
    return tuple(ranked[: bool(short)] + (crossing if crossing and not nested(ranked[0]) else []))


def choose_methods(
    terms: Sequence[Varying], levels: Mapping[str, int], rows: int, nested: Callable[[str], bool], exact: bool = True
) -> dict[str, Method]:
    """Return each factor's method. Unless `exact`, message passing is also chosen where it is merely faster.

    `nested` says whether a factor is nested in another, or another in it. It may read the data, so it is asked
    only if the answer matters.
    """

    def columns(latent: Sequence[str]) -> tuple[int, int]:
        """Count the columns that the other terms have: all of them, and all but the largest scalar term's."""
        rest = [term for term in terms if term.basis or term.variances.group not in latent]
        widths = [term.basis or levels[term.variances.group] * term.size for term in rest]
        scalar = [width for term, width in zip(rest, widths, strict=True) if term.size == 1 and not term.basis]
        return sum(widths), sum(widths) - max(scalar, default=0)

    def methods(latent: Sequence[str]) -> dict[str, Method]:
        method = Method.INTEGRATED if len(latent) == 1 else Method.CROSSED
        return {name: method if name in latent else Method.COLUMNS for name in levels}

    short, ranked = _ranked(terms, levels, rows)
    if not short and columns([])[0] <= _MOST_AT_A_PINCH:
        return methods([])
    total, dense = columns(ranked[:1])
    slow = len(short) > 1 and levels[ranked[1]] > _QUICK_COLUMNS and columns(ranked[:2])[0] <= _MOST_DENSE
    if slow and not exact and not nested(ranked[0]):
        return methods(ranked[:2])
    if len(ranked) <= 1 or (total <= _MOST_COLUMNS and dense <= _MOST_DENSE):
        return methods(ranked[:1])
    if total <= _MOST_AT_A_PINCH and (len(short) <= 1 or nested(ranked[0])):
        return methods(ranked[:1])
    for count in range(2, len(ranked)):
        if columns(ranked[:count])[0] <= (_MOST_DENSE if count < len(short) else _MOST_AT_A_PINCH):
            return methods(ranked[:count])
    return methods(ranked)


def _changed(options: Options, names: Sequence[str]) -> list[str]:
    return [f"{name}={getattr(options, name)!r}" for name in names if getattr(options, name) != getattr(Options, name)]


def asks_for_integration(options: Options) -> bool:
    """Return whether the options make sense only if a lone factor is integrated out."""
    return bool(_changed(options, ("covariance", "step", "stop", "integration", "integration_points")))


def asks_for_exactness(options: Options) -> bool:
    """Return whether the options rule out message passing, wherever another method can be used."""
    return options.refine == "always" or bool(_changed(options, ("integration", "integration_points", "tolerance")))


def require_default_loop(options: Options) -> None:
    """Refuse the options that cannot be honoured unless every effect is integrated out."""
    if changed := _changed(options, ("covariance", "step", "stop")):
        raise InputError(
            f"A model with several grouping factors, or with a smooth, cannot be fitted with {listing(changed)}. "
            "Leave these options at their defaults."
        )
