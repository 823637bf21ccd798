"""A fit whose crossed effects have a flat prior. Newton's method finds them, and Laplace's integrates them out.

That leaves the profile likelihood, and for a family with a scale a term in the number of effects: its degrees of
freedom. It is exact for a Gaussian response, and for the coefficients of a Poisson or gamma one with one factor.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.effects import GroupEffects
from ..core.errors import DataWarning, InputError, listing
from ..core.expansion import Expansion, covariance_root
from ..core.units import TINY, Array
from ..data.level_ids import LevelIds
from ..diagnostics.budget import Fault
from ..diagnostics.data import unidentified, weight_warnings
from ..diagnostics.dispersion import dispersion_warnings
from ..engine.blocks import Blocks
from ..engine.session import Session
from ..estimator.absorbed import AbsorbedRows
from ..estimator.posterior_mode import find_mode
from ..families.continuous import Gamma
from ..families.counts import Poisson
from ..families.links import Log
from ..inference.absorbed import eliminate
from ..likelihood.absorbed import Absorbing
from ..priors.defaults import AnyPrior, Priors, default_priors, in_own_order
from ..results.fit import Record
from ..results.origin import Origin
from .crossed import run_polynomial
from .effects import on_shared, shared_positions
from .finishing import make_fit, with_data
from .settings import Settings

_MAX_STEPS, _MAX_HALVINGS = 60, 30
_WITHIN = 1e-3  # sds, to which the mode of a quadratic times the prior is found
_NEAR, _SETTLED = 0.05, 1e-6  # a step's squared length in sds, for each level: under which it is exact, and the last
_MIN_SETTLED = 0.01  # likewise, for all the levels together
# A column's squared error, as a share of the information that the effects leave it: far from the mode, near it, and
# where the columns before it leave it less than `_NEARLY_ABSORBED` of that.
_ROUGH, _FINE, _FINEST, _NEARLY_ABSORBED = 1e-3, 1e-7, 1e-14, 1e-4
_EFFECT_ERROR = 1e-3  # squared sds, in any sum of the effects
_ABSORBED = 1e-11  # of a column's information. Less than this is left only by rounding error.
_MAX_CANCELLED = 1e8  # of a sum of squares, before it is taken again about the new effects
_LONG = 200  # rows for each effect. The bias of a coefficient is about its size over that number.
_MAX_BIAS = 0.25  # posterior sd
_SEPARATED = 0.1  # of a default prior's sd. A posterior that is wider may rest on the prior alone.


class _Step(NamedTuple):
    """The likelihood about one point, with the effects at their best."""

    polynomial: Expansion
    solutions: Array  # the effects' Newton step, and then minus their slopes on the `coupled` parameters
    information: Array  # of each effect alone
    gain: float  # that step's squared length in sds
    solved: bool


def _first_absorbed(information: Array, whole: Array, share: float) -> int | None:
    """Return the first column that has under this share of its `whole` information left by those before it."""
    root, failed = linalg.lapack.dpotrf(information, lower=True)
    weak = np.flatnonzero((root.diagonal() ** 2 <= share * whole)[: failed - 1 if failed else None])
    return int(weak[0]) if len(weak) else failed - 1 if failed else None


def _refuse_absorbed(likelihood: Absorbing, information: Array, whole: Array) -> None:
    names, factors = np.array(likelihood.terms), " + ".join(likelihood.structure.absorbed)
    if (alone := information.diagonal() <= _ABSORBED * whole).any():
        raise InputError(
            f"The effects of `{factors}` absorb {listing(names[alone])}: nothing is left of such a column once they "
            "are taken out. Drop it, or absorb less."
        )
    if (j := _first_absorbed(information, whole, _ABSORBED)) is not None:
        slopes = np.linalg.solve(information[:j, :j], information[:j, j]) * np.sqrt(
            information.diagonal()[:j] / information[j, j]
        )
        raise InputError(
            f"The effects of `{factors}`, with {listing(names[:j][np.abs(slopes) > 1e-4])}, absorb "
            f"{str(names[j])!r}. Drop one of these columns. "
            "An event study with no untreated units needs two periods left out."
        )


class _Newton:
    def __init__(self, rows: AbsorbedRows, prior: AnyPrior) -> None:
        self.rows, self.prior, self.history = rows, prior, list[dict[str, float]]()
        self.likelihood: Absorbing = rows.likelihood
        self.solutions = np.zeros((rows.sizes.sum(), 1 + self.likelihood.coupled))
        # Each effect, and each coefficient, takes half the log of the information that the scale gives it.
        self.tilt, power = np.zeros(len(self.likelihood.layout)), self.likelihood.family.precision_power
        if self.likelihood.scaled and len(self.tilt) > self.likelihood.coupled:
            assert power is not None
            flat = rows.rank + len(self.likelihood.terms) * (not self.likelihood.structure.width)
            self.tilt[self.likelihood.coupled] = -flat / (2 * power)

    def _value(self, expansion: Expansion) -> float:
        return float(expansion.value + self.tilt @ expansion.point + self.prior(expansion.point[None]).values[0])

    def _eliminated(self, own: Expansion, sums: Array, rough: bool, check: bool) -> _Step:
        coupled, fixed, whole = slice(self.likelihood.coupled), self.likelihood.fixed, -own.hessian.diagonal()
        squares = (
            whole[coupled.stop] / 2
            if self.likelihood.scaled and self.likelihood.family.quadratic and len(whole) > coupled.stop
            else 0.0
        )
        count, whole = self.rows.counts[self.rows.spans[0]].sum(), np.abs(np.r_[squares, whole[coupled]])
        self.solutions[:, 0] = 0

        def solved(share: float) -> tuple[Array, bool]:
            relative, absolute = np.full(len(whole), share), np.zeros(len(whole))
            if squares:  # which over their count are σ², as these sums measure it
                relative[0] = _EFFECT_ERROR / count
            else:
                relative[0], absolute[0] = _ROUGH if rough else _ROUGH**2, _MIN_SETTLED * _ROUGH
            return eliminate(self.rows.product, sums[:, 0], sums[:, 1:], self.solutions, whole, relative, absolute)[1:]

        taken, reached = solved(_ROUGH if rough and not check else _FINE)
        left = -own.hessian[fixed, fixed] - taken[1:, 1:][fixed, fixed]
        if (
            check
            and len(left)
            and (
                _first_absorbed(left, left.diagonal(), _NEARLY_ABSORBED) is not None
                or (left.diagonal() < _NEARLY_ABSORBED * whole[1:][fixed]).any()
            )
        ):
            taken, reached = solved(_FINEST)
            _refuse_absorbed(
                self.likelihood, -own.hessian[fixed, fixed] - taken[1:, 1:][fixed, fixed], whole[1:][fixed]
            )
        gradient, hessian = own.gradient + self.tilt, own.hessian.copy()
        gradient[coupled] -= taken[0, 1:]
        hessian[coupled, coupled] += taken[1:, 1:]
        polynomial = Expansion(own.point, own.value + self.tilt @ own.point + taken[0, 0] / 2, gradient, hessian)
        return _Step(polynomial, self.solutions, sums[:, 0], float(taken[0, 0]), reached)

    def _least_squares(self, step: _Step) -> tuple[_Step, Array, bool]:
        """Return a Gaussian response's exact step, the mode, and whether the sum of squares kept its digits."""
        own, k = step.polynomial, self.likelihood.coupled
        before, slope, bend = -own.hessian[k, k] / 2, own.gradient[:k], -own.hessian[:k, :k]
        free, left, center = (
            before - own.gradient[k],
            before - step.gain,
            np.linalg.lstsq(bend, slope, 1e-14)[0] if k else slope,
        )
        if free < 1:
            raise InputError("The effects and the columns leave no degrees of freedom. Absorb less.")
        if not self.likelihood.structure.width and k:  # whose columns may be in any units
            center = linalg.cho_solve(linalg.cho_factor(bend), slope)
        least = max(left - center @ slope, before / _MAX_CANCELLED**2)

        def exact(point: Array) -> Expansion:
            gap, shift = point[:k] - own.point[:k] - center, point[k] - own.point[k]
            scale, pull = np.exp(-2 * shift), bend @ gap
            squares = scale * (least + gap @ pull)
            hessian = np.block(
                [[-scale * bend, 2 * scale * pull[:, None]], [2 * scale * pull[None], np.array([[-2 * squares]])]]
            )
            return Expansion(point, -squares / 2 - free * shift, np.r_[-scale * pull, squares - free], hessian)

        start = own.point + np.r_[center, np.log(least / free) / 2]
        mode, self.prior, polynomial = find_mode(exact, self.prior, start, self.likelihood.layout, _WITHIN)
        exact_enough, scale = before < _MAX_CANCELLED * least, np.exp(-2 * (mode.point[k] - own.point[k]))
        if self.likelihood.structure.width:  # the engine then integrates σ out, with the variances
            return step._replace(polynomial=polynomial, information=scale * step.information), mode.point, exact_enough
        # These make the Gaussian's moments those of the exact posterior, a t and a scaled inverse chi-square.
        stretch = np.r_[np.full(k, max(free - 2, free / 3) / free), free / (free + 1)] ** 0.5
        moved = mode.point + np.eye(k + 1)[k] / (2 * free)
        polynomial = Expansion(
            moved, polynomial.value, polynomial.gradient, polynomial.hessian * np.outer(stretch, stretch)
        )
        return step._replace(polynomial=polynomial, information=scale * step.information), mode.point, exact_enough

    def _stepped(self, step: _Step, rough: bool) -> Array:
        """Return the mode of the polynomial times the prior, with no scale moved too far."""
        own, layout = step.polynomial, self.likelihood.layout
        if not rough:
            self.prior = self.prior.adapted(own)
        total = own + self.prior(own.point[None]).about(own.point)
        root = covariance_root(-total.hessian)
        return own.point + np.clip(root @ (total.gradient @ root), -layout.longest_step, layout.longest_step)

    def run(self, point: Array, effects: Array, level: float | None) -> tuple[_Step, Array, Array, Array, bool]:
        """Return the last step, the mode and the effects there, Pearson's sums, and whether the steps settled."""
        likelihood, levels = self.likelihood, len(effects)
        quadratic = likelihood.scaled and likelihood.family.quadratic
        rough, last = not quadratic, None
        for number in range(_MAX_STEPS):
            for _ in range(_MAX_HALVINGS):
                own, pearson, sums = self.rows.linearised(point, effects, rough, level)
                if last is None or (
                    own.finite and self._value(own) >= self._value(last[0]) - _MIN_SETTLED - 1e-12 * abs(own.value)
                ):
                    break
                point, effects = (point + last[0].point) / 2, (effects + last[1]) / 2
            if not own.finite:
                raise InputError("The log-likelihood is not finite at the start. Look for extreme values in the data.")
            step = self._eliminated(own, sums, rough, not number)
            del sums
            if quadratic and len(point) > likelihood.coupled:
                step, mode, done = self._least_squares(step)
                length = 0.0
            else:
                mode = self._stepped(step, rough)
                length = step.gain - (mode - point) @ step.polynomial.hessian @ (mode - point)
                done = not rough and length < _MIN_SETTLED + _SETTLED * levels
            self.history.append({"elbo": self._value(own), "move": np.sqrt(abs(length)), "rate": 1.0, "draws": 0})
            self.rows.session.progress.show("Iterating")
            last = None if level is not None or quadratic else (own, effects)
            effects = effects + step.solutions @ np.r_[1.0, (point - mode)[: likelihood.coupled]]
            point, level, rough = mode, None, rough and (level is not None or length > _NEAR * levels + len(point))
            if done:
                break
        return step, point, effects, pearson, done and step.solved


def _effects(rows: AbsorbedRows, step: _Step, effects: Array, fit: Record) -> dict[str, GroupEffects]:
    """Return each factor's effects. Those of each later factor average 0, and the first has the intercept."""
    joint, coupled, slopes = fit._joint, rows.likelihood.coupled, -step.solutions[:, 1:]
    positions, by_factor = shared_positions(joint, rows.likelihood)[:coupled], {}
    for values in (effects, slopes):
        for span in rows.spans[1:]:
            values[rows.spans[0]] += (mean := values[span].mean(axis=0))
            values[span] -= mean
    for k, (name, span) in enumerate(zip(joint.structure.absorbed, rows.spans, strict=True)):
        factor, information = (
            joint.structure.factors[name],
            np.maximum(step.information[span], TINY**0.1)[:, None, None],
        )
        assert factor.keys is not None
        balance, labeller = (
            np.sqrt(information / information.sum()) if k else None,
            factor.labels and LevelIds.labelled(factor.keys, factor.labels),
        )
        own = GroupEffects(
            factor.keys, effects[span, None], 1 / information, slopes[span], None, balance, labeller or None
        )
        by_factor[name] = on_shared(own, positions, True) if coupled else own
    return by_factor


def _warnings(rows: AbsorbedRows, point: Array, sd: Array, pearson: Array) -> list[Warning]:
    likelihood, summary, count = rows.likelihood, rows.held.summary, rows.counts[rows.spans[0]].sum()
    family, fixed = likelihood.family, likelihood.fixed
    said = [*weight_warnings(family, summary), *unidentified(likelihood, 0, rows.held.count)]
    unbiased = type(family) is Poisson or (
        likelihood.scaled and (family.quadratic or (type(family) is Gamma and family.link is Log))
    )
    bias = np.max(np.abs(point[fixed]) / sd[fixed], initial=0.0) * rows.rank / count
    if not unbiased and (
        count < _LONG * rows.rank and max(bias, rows.rank / np.sqrt(2 * count) * bool(family.others)) > _MAX_BIAS
    ):
        said.append(
            f"There are {count / rows.rank:,.1f} rows for each absorbed effect, and under this family the "
            "estimates are then biased: the incidental-parameter problem. Use a group term such as (1 | g), with each "
            "column's mean by group as a further column; or family='gaussian' or 'poisson', which have no such bias."
        )
    ordinary = in_own_order(likelihood, default_priors(likelihood, summary)[1], 0.0)[fixed]
    if family.discrete and (vague := (sd[fixed] > _SEPARATED * ordinary) & (np.abs(point[fixed]) > ordinary / 2)).any():
        said.append(
            f"The data may show separation: {listing(np.array(likelihood.terms)[vague])} can predict some outcomes "
            "perfectly, so only the prior keeps them finite. Merge levels, or leave those rows out."
        )
    pearson = pearson - [min(rows.rank, pearson[0] * 0.99), 0, 0]
    return [*map(DataWarning, said), *([] if likelihood.sampled else dispersion_warnings(family, pearson))]


def fit_absorbed(
    session: Session,
    chunks: Blocks,
    likelihood: Absorbing,
    priors: Priors,
    settings: Settings,
    origin: Origin,
    few: bool,
) -> Record:
    rows = AbsorbedRows(session, chunks, likelihood, few)
    likelihood, summary = rows.likelihood, rows.held.summary
    newton, point, effects = (
        _Newton(rows, priors.density(likelihood, summary)),
        priors.start(likelihood, summary),
        rows.start,
    )
    level = float(summary.response.mean[0]) if likelihood.starts_at_response else None
    if level is None:
        effects[rows.spans[0]] += likelihood.family.ordinary(summary.response.mean[0], summary.response.sd[0])[0]
    step, point, effects, pearson, settled = newton.run(point, effects, level)
    run = run_polynomial(session, likelihood, newton.prior, step.polynomial, settings)
    faults = [] if settled else [Fault("the absorbed effects did not settle, as when few rows link their levels")]
    run = replace(
        run,
        history=newton.history,
        elbo=np.nan,  # a flat prior gives the evidence no scale
        elbo_error=np.nan,
        verdict=run.verdict._replace(success="the absorbed effects settled").also(*faults),
        passes=session.reads,
        rows_used=rows.held.count - rows.apart,
        rows_dropped=rows.held.dropped,
        quadratic=None,
    )
    origin = with_data(
        origin.with_structure(rows.without_dropped(origin.multilevel)), likelihood, summary, rows.held.count
    )
    origin = replace(origin, absorbing=rows.left_out | {"apart": rows.apart, "rank": rows.rank})
    fit = make_fit(run, newton.prior.priors, settings, origin, _warnings(rows, run.mean, run.budget.sd, pearson))
    moved = fit._joint.mean[shared_positions(fit._joint, likelihood)] - point
    factors = _effects(rows, step, effects - step.solutions[:, 1:] @ moved[: likelihood.coupled], fit)
    return replace(fit, _effects=replace(fit._effects, factors=factors))
