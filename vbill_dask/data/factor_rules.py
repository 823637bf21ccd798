"""Rules about grouping factors that hold however they are fitted."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from ..core.errors import InputError
from ..core.structure import Varying

# docs/method.md gives these under "Short factors". They set some defaults of a finished fit, so they must not change.
FEW_COLUMNS, _LONG_LEVEL = 1_000, 500  # a factor with no more effects is long if its levels average so many rows
_FEW_LEVELS, _ROWS_FOR_FEW = 30, 10  # beside other factors, one with so few levels is long with so many rows an effect
_LARGE_FACTOR = 500  # levels
# The derivatives of a factor's covariance need memory that grows as the eighth power of its number of effects, or the
# sixth if they are independent. Each of these limits is where that comes to 5 GB.
_MAX_CORRELATED, _MAX_LATENT = 16, 32


def few_and_long(levels: int, effects: int, rows: int) -> bool:
    """Return whether a factor is long, whatever else the model has."""
    return levels * effects <= FEW_COLUMNS and rows >= _LONG_LEVEL * levels


def effect_count(terms: Iterable[Varying], factor: str) -> int:
    """Return the number of effects that each level has, over all the factor's terms."""
    return sum(term.size for term in terms if not term.basis and term.variances.group == factor)


def require_few_effects(terms: Sequence[Varying], latent: Sequence[str] = ()) -> None:
    """Refuse a factor whose covariance is too large to compute. The `latent` factors may be integrated out."""
    most = _MAX_CORRELATED * (_MAX_CORRELATED + 1) // 2
    for factor in dict.fromkeys(term.variances.group for term in terms if not term.basis):
        sizes = [term.size for term in terms if not term.basis and term.variances.group == factor]
        if (parameters := sum(size * (size + 1) // 2 for size in sizes)) > most:
            excess = (
                f"with {parameters:,} variances and correlations. The limit is {most}, which is that of "
                f"{_MAX_CORRELATED} correlated effects"
            )
        elif factor in latent and sum(sizes) > _MAX_LATENT:
            excess = f"and the limit is {_MAX_LATENT} for a factor that has too many levels to be columns"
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
        return few_and_long(count, effects, rows) or (count <= _FEW_LEVELS and rows >= _ROWS_FOR_FEW * count * effects)

    short = [name for name in levels if not long(name)]
    return short, sorted(levels, key=lambda name: (name not in short, -levels[name]))


def short_factors(
    terms: Sequence[Varying], levels: Mapping[str, int], rows: int, nested: Callable[[str], bool]
) -> tuple[str, ...]:
    """Return the factors by which a finished fit's defaults go, as docs/method.md describes under "Short factors".

    They are the largest whose levels have few rows each, and any other large ones of that kind that cross it.
    """
    short, ranked = _ranked(terms, levels, rows)
    crossing = [name for name in ranked[1 : len(short)] if levels[name] > _LARGE_FACTOR]
    return tuple(ranked[: bool(short)] + (crossing if crossing and not nested(ranked[0]) else []))
