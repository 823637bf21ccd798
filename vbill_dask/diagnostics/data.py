"""What the sums over a regression's rows show to be wrong with them."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from ..core.errors import DataWarning, listing
from ..core.expansion import Expansion
from ..core.layout import Variances
from ..core.structure import Method
from ..core.units import Array
from ..estimator.auditing import Centered
from ..estimator.held import SparseRows
from ..families.base import Family
from ..families.binary import Bernoulli
from ..families.links import Log
from ..likelihood import conditioning
from ..likelihood.regression import Regression
from ..likelihood.summary import Summary
from ..priors import wide
from ..priors.defaults import effect_moments
from .dispersion import overdispersed, overdispersed_at
from .separation import separated

_FAR = 20.0  # sds from 0; the intercept and the slope then have a correlation of 0.999
_MAX_RELATIONS, _MAX_NAMES = 8, 20  # in a message


def collinear(regression: Regression, summary: Summary) -> list[list[str]]:
    """Return the sets of terms that the data cannot tell apart."""
    if summary.gram is None or sparse.issparse(summary.gram):
        sets = [[regression.terms[j]] for j in np.flatnonzero(summary.design.rms == 0)]
        if summary.gram is not None:  # all relations are one set, in which numbers come before indicators
            related = np.flatnonzero(wide.aliased(regression.change, summary.gram) & (summary.design.rms > 0))
            related = related[np.argsort(summary.design.binary[related], kind="stable")]
            sets = [[regression.terms[j] for j in related]] * bool(len(related)) + sets
    else:
        relations = conditioning.aliased(regression.change, summary.gram, summary.design)
        sets = [[regression.terms[j] for j in columns] for columns in relations.values()]
    for name, terms in regression.designs.items():
        if not terms or regression.family.leveled:  # whose levels all have the first one's columns
            continue
        change = regression.other_changes.get(name)
        relations = conditioning.aliased(change, summary.others.grams[name], summary.others.moments[name])
        sets += [[f"{name}~{terms[j]}" for j in columns] for columns in relations.values()]
    return sets


def from_sums(regression: Regression, summary: Summary, relations: list[list[str]]) -> Iterator[str]:
    if relations:
        sets = [listing(names) + (" (always 0)" if len(names) == 1 else "") for names in relations]
        shown = "; ".join(sets[:_MAX_RELATIONS]) + (" and more" if len(sets) > _MAX_RELATIONS else "")
        cause = "These terms are collinear or constant, so only the prior tells them apart"
        yield f"{cause}: {shown}. Drop one of each set. If they are powers or products, use poly() or center()."
    for block, _ in regression.reported.of(Variances):
        moments = effect_moments(regression, summary, block)
        distances = np.zeros(0) if moments is None else moments.distances
        if far := [block.effects[j] for j in np.flatnonzero(np.abs(distances) > _FAR)]:
            yield (
                f"The random intercept is the effect where {listing(far)} is 0, which is far from the data. "
                "That ties it to the slope. Use center()."
            )
    if summary.counts is not None and not summary.counts.all():
        empty = [regression.family.levels[k] for k in np.flatnonzero(summary.counts == 0)]
        yield (
            f"Every row whose response is {listing(empty)} was dropped, so only the prior keeps its probability from "
            "0. Leave those rows out, or merge levels."
        )
    yield from weight_warnings(regression.family, summary)


def weight_warnings(family: Family, summary: Summary) -> list[str]:
    """Return a warning if the weights cannot be counts of rows, with the cures that suit the family."""
    if not summary.fractional:
        return []
    cures = []
    if family.precision_power is not None:
        cures.append(
            "If they divide each row's variance, as exposures and the weights of R's lm and glm do, pass them to fit "
            "as `precision` instead."
        )
    elif family.dispersion is not None and not family.discrete:
        cures.append("If they say how precise each row is, write dispersion='~ 1 + offset(np.log(w))' instead.")
    elif family.link is Log:
        cures.append("If they are exposures, use the offset np.log(w) instead.")
    cures.append("If they are sampling weights, pass them as `sampling_weights` instead.")
    cause = "Some weights are not whole numbers. `weights` count repeated rows, so their scale changes every sd."
    return [" ".join([cause, *cures])]


def unidentified(regression: Regression, units: int, rows: int) -> Iterator[str]:
    """Name the group terms whose variance the data cannot measure. `units` counts an integrated factor's levels."""
    structure, family = regression.structure, regression.family
    has_sigma = family.quadratic and regression.layout.blocks[1].size > 0
    for name, factor in structure.factors.items():
        if not structure.integrable(name):
            continue
        levels = units if factor.method is Method.INTEGRATED else factor.levels
        terms = [term.variances for term in structure.terms if term.variances.group == name]
        shown, size = (
            " + ".join(f"({' + '.join(each.effects)} | {name})" for each in terms),
            sum(len(each.effects) for each in terms),
        )
        if levels == 1:
            yield f"The term {shown} has one level, so only the prior says anything of its variance. Drop it."
        elif levels * size >= rows and (has_sigma or type(family) is Bernoulli):
            rival = "the residual variance" if family.quadratic else "the coefficients' scale"
            yield f"The term {shown} has an effect for every row, so its variance cannot be told from {rival}. Drop it."


def data_warnings(
    likelihood: Regression, summary: Summary, units: int, rows: int, separation: Sequence[str] = ()
) -> list[Warning]:
    """Return the warnings that the data deserve, given the coefficients that are `separated`."""
    relations = collinear(likelihood, summary)
    messages = [*from_sums(likelihood, summary, relations), *unidentified(likelihood, units, rows)]
    known = {name for names in relations for name in names}
    if unbounded := [name for name in separation if name not in known and name.partition("~")[2] not in known]:
        messages.append(
            f"The data show separation: {listing(unbounded, _MAX_NAMES)} can predict some outcomes perfectly, so only "
            "the prior keeps them finite. Merge levels, or choose their priors with care."
        )
    return list(map(DataWarning, messages))


def pool_warnings(centered: Centered) -> list[Warning]:
    """Return the data's warnings from the pool, whose rare events and levels could refute a separation."""
    pool, likelihood, totals = centered.pool, centered.pool.likelihood, centered.totals
    if not isinstance(likelihood, Regression):
        return []
    plain = np.array(list(likelihood.plain.values()))

    def part(whole: Expansion) -> Expansion:
        return Expansion(whole.point[plain], whole.value, whole.gradient[plain], whole.hessian[np.ix_(plain, plain)])

    def expand(point: Array) -> Expansion:
        whole = centered.mode.copy()
        whole[plain] = point
        return part(pool.expand(whole))

    here, prior = part(centered.polynomial), (centered.precision + centered.polynomial.hessian).diagonal()[plain]
    separation = separated(likelihood, totals.summary, expand, here, prior)
    return [*data_warnings(likelihood, totals.summary, totals.units, totals.rows, separation), *overdispersed(centered)]


def held_warnings(rows: SparseRows, draws: Array, prior: Array) -> list[Warning]:
    """Return the data's warnings from all the rows, given a few draws and the diagonal of the prior's precision."""
    likelihood, center = rows.regression, draws.mean(axis=0)
    plain = np.array(list(likelihood.plain.values()))

    def expand(point: Array) -> Expansion:
        whole = center.copy()
        whole[plain] = point
        first, second = rows.density(whole[None]), rows.information(whole[None])[plain][:, plain]
        second = second if likelihood.wide else second.toarray()
        return Expansion(point, first.values[0], first.gradients[0, plain], -second)

    separable = likelihood.family.separable
    separation = separated(likelihood, rows.summary, expand, expand(center[plain]), prior) if separable else []
    return [*data_warnings(likelihood, rows.summary, 0, rows.count, separation), *overdispersed_at(rows, draws)]
