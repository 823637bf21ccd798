"""From the user's `prior` argument to a prior for each parameter that it covers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..core.errors import InputError, listing, suggestion
from ..core.layout import Layout, Variances
from .independent import Normal, Prior, PriorSpec, StudentT
from .natural import LKJ, ScalePrior

_UNBOUNDED = Normal | StudentT


class _Target(NamedTuple):
    """One meaning of a key."""

    key: str
    kind: Any  # the classes of prior that it takes
    names: Sequence[str]  # of the parameters that it covers
    yields: bool = False  # whether a key that names one of them alone wins over it


def given_priors(
    spec: PriorSpec, layout: Layout, term_columns: Mapping[str, Sequence[str]] | None = None
) -> dict[str, Prior]:
    """Return the priors that the user chose, by the names of the unconstrained parameters."""
    if spec is None:
        return {}
    if isinstance(spec, _UNBOUNDED):
        return dict.fromkeys(layout.names, spec)
    if isinstance(spec, Prior):
        raise InputError(f"`prior` is {spec!r}, but a lone prior applies to every parameter. {_home(spec, layout)}")
    if not isinstance(spec, Mapping) or not all(isinstance(each, Prior) for each in spec.values()):
        raise InputError(f"`prior` is {spec!r}. Give a Normal, a StudentT, or a dict from names to priors.")

    meanings: dict[str, list[_Target]] = {}
    for target in _targets(layout, term_columns or {}):
        meanings.setdefault(_unspaced(target.key), []).append(target)
    own: dict[str, str] = {}  # the key that covers each parameter
    shared: dict[str, str] = {}  # likewise, for the keys that are terms
    for key, prior in spec.items():
        target = _find(key, prior, meanings, layout)
        keys = shared if target.yields else own
        for name in target.names:
            if keys.setdefault(name, key) != key:
                raise InputError(f"`prior` gives {name!r} two priors, as {keys[name]!r} and as {key!r}. Keep one.")
    given = {name: spec[key] for name, key in (shared | own).items()}
    _check_whole_matrices(given, layout)
    return given


def stated_priors(priors: Mapping[str, Prior], layout: Layout) -> dict[str, Prior]:
    """Return the priors by the names of the quantities that they were stated on, such as `sigma` for a half-normal."""
    stated: dict[str, Prior] = {name: prior for name, prior in priors.items() if isinstance(prior, _UNBOUNDED)}
    for quantity in layout.natural:
        prior = priors[layout.names[quantity.positions[0]]]
        if not isinstance(prior, _UNBOUNDED):
            stated[quantity.name] = prior
    return stated


def _unspaced(key: object) -> str:
    return "".join(str(key).split())


def _natural_targets(layout: Layout) -> list[_Target]:
    """Return the positive quantities and the groups' correlation matrices."""
    scales = [
        _Target(each.name, ScalePrior, [layout.names[each.positions[0]]])
        for each in layout.natural
        if each.power is not None
    ]
    matrices: dict[str, list[str]] = {}
    for block, _ in layout.of(Variances):
        matrices.setdefault(f"cor({block.group})", []).extend(block.correlations)
    return scales + [_Target(key, LKJ, names) for key, names in matrices.items() if names]


def _targets(layout: Layout, term_columns: Mapping[str, Sequence[str]]) -> list[_Target]:
    """Return every meaning of every key. Where two fit the same key and prior, the earlier holds."""
    natural = _natural_targets(layout)
    return [
        *(_Target(name, _UNBOUNDED, [name]) for name in layout.names),
        *natural,
        # `Fit.prior` keeps a natural-scale prior under its parameters' names, and can be passed to another fit.
        *(_Target(name, target.kind, [name]) for target in natural for name in target.names),
        *(_Target(term, _UNBOUNDED, columns, yields=True) for term, columns in term_columns.items() if columns),
    ]


def _find(key: str, prior: Prior, meanings: dict[str, list[_Target]], layout: Layout) -> _Target:
    """Return what a key means. Its spacing matters only between names that differ in nothing else."""
    alike = meanings.get(_unspaced(key), [])
    named = [target for target in alike if target.key == key] or alike
    fitting = [target for target in named if isinstance(prior, target.kind)]
    spellings = list(dict.fromkeys(target.key for target in fitting))
    if len(spellings) > 1:
        raise InputError(f"`prior` names {key!r}, which could be any of {listing(spellings)}. Write one exactly.")
    if fitting:
        return fitting[0]
    if named and isinstance(prior, _UNBOUNDED):
        kinds = "an LKJ" if named[0].kind is LKJ else "a HalfNormal, a HalfStudentT or an Exponential"
        raise InputError(
            f"`prior` gives {key!r} a {type(prior).__name__}, which ignores its bounds. Give it {kinds}, "
            f"or put this prior on the unconstrained {listing(named[0].names)}."
        )
    if named:
        raise InputError(f"`prior` gives {key!r} the prior {prior!r}, which does not suit it. {_home(prior, layout)}")
    for each in layout.natural:
        if _unspaced(each.name) == _unspaced(key) and each.name.startswith(("rho(", "share(")):
            raise InputError(
                f"`prior` names {key!r}. Give a Normal or a StudentT to {layout.names[each.positions[0]]!r}."
            )
    if isinstance(prior, LKJ) or any(_unspaced(each.name) == _unspaced(key) for each in layout.natural):
        raise InputError(f"`prior` names {key!r}, which cannot take {prior!r}. {_home(LKJ(), layout)}")
    known = dict.fromkeys(target.key for targets in meanings.values() for target in targets)
    raise InputError(f"`prior` names {key!r}, which is not a parameter. {suggestion(key, known)}")


def _home(prior: Prior, layout: Layout) -> str:
    """Return a sentence that says where this model takes a natural-scale prior of this kind."""
    keys = [target.key for target in _natural_targets(layout) if isinstance(prior, target.kind)]
    subject = "a group's whole correlation matrix" if isinstance(prior, LKJ) else "a positive quantity"
    cure = f"give it in a dict, under {listing(keys)}" if keys else "this model has none. Use a Normal or a StudentT"
    return f"{type(prior).__name__} is for {subject}: {cure}."


def _check_whole_matrices(given: Mapping[str, Prior], layout: Layout) -> None:
    for block, _ in layout.of(Variances):
        priors = {given.get(name) for name in block.correlations}
        if len(priors) > 1 and any(isinstance(each, LKJ) for each in priors):
            raise InputError(
                f"`prior` gives an LKJ to only some of the correlations of {block.group!r}, or two different ones. "
                f"Give one, as 'cor({block.group})'."
            )
