"""A multilevel fit to all the rows at once, with a sparse Hessian. It is exact, whatever the factors."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..cholesky.ordering import TooDense
from ..core.effects import GroupEffects
from ..core.errors import MAX_PARAMETERS, MAX_SPARSE_PARAMETERS, too_many_parameters
from ..core.layout import MEAN
from ..core.seeds import Stream, generator
from ..core.structure import Method, Structure
from ..core.units import Array, Matrix
from ..data.level_ids import LevelIds
from ..diagnostics.data import held_warnings
from ..estimator.held import SparseRows
from ..inference.multilevel.effects import LevelEffects, level_effects
from ..inference.multilevel.solving import Solution
from ..likelihood.working import PastRows, WorkingLikelihood
from ..priors.conditional import factor_work
from ..priors.defaults import Priors
from ..priors.hierarchical import HierarchicalPrior
from ..priors.wide import inverse_basis
from ..results.fit import Record
from ..results.origin import Origin
from .effects import holding, on_shared
from .finishing import Run
from .multilevel import Multilevel
from .routes import Declined, Route
from .settings import Settings
from .stratifying import stratified

_MAX_DRAWN = 500  # effects. With more, the largest factor's are summarised, which loses nothing given the others.
_MANY_LEVELS = 100  # likewise. Their variance is then nearly Gaussian, and a summary is steadier than draws.
_POINTS, _POINT_WORK = (8, 128), 2e7  # of θ, over which they are averaged: as many as this work allows
_CHECKED_DRAWS = 4  # at which the residuals are measured


def _summarised(structure: Structure, wide: bool) -> Structure:
    """Return the structure that a finished fit has.

    Several summarised factors have dense slopes on the coefficients, so a `wide` model has one at most. A factor
    with effects in a further predictor is always kept as draws.
    """
    names = [
        name
        for name in structure.factors
        if all(structure.terms[k].predictor == MEAN for k in structure.term_positions(name))
    ]
    ranked = sorted(names, key=lambda name: structure.column_positions[name].size, reverse=True)
    for k, name in enumerate(ranked):
        many = structure.width > _MAX_DRAWN or structure.factors[name].levels > _MANY_LEVELS
        if many if k == 0 else (structure.width > MAX_PARAMETERS and not wide):
            structure = structure.with_method([name], Method.SUMMARISED)
    return structure


class HeldFit:
    """The steps of such a fit. `past` stands for any earlier rows."""

    def __init__(
        self, rows: SparseRows, priors: Priors, settings: Settings, route: Route, past: WorkingLikelihood | None = None
    ) -> None:
        regression, self.rows, self.options = rows.regression, rows, settings.options
        prior, kept = priors.density(regression, rows.summary), _summarised(regression.structure, regression.wide)
        assert isinstance(prior, HierarchicalPrior)
        if (count := len(regression.reported) + kept.width) > MAX_SPARSE_PARAMETERS:
            raise too_many_parameters(
                f"It has {count:,} with the effects of all but its largest grouping factor. Make its widest fixed "
                "factor a group term too.",
                MAX_SPARSE_PARAMETERS,
            )
        self.summarised, drawn = kept.named(Method.SUMMARISED), {each.term for each in kept.columns}
        spans = [np.r_[each.whole] for each in regression.structure.columns if each.term in drawn]
        self.model = model = Multilevel(regression, prior, np.concatenate([[], *spans]).astype(int))
        links, start = rows.links()[model.split.latent][:, model.split.latent], priors.start(regression, rows.summary)
        if past is not None:
            links, start = links + (past.information != 0), model.parameters(past.x[None], past.theta[None])[0]
            self.model = model = replace(model, prior=replace(prior, psi=past.theta[len(model.split.scales) :]))
        try:
            tiling = model.split.tiling(links, route.allowed / route.factorisations / factor_work(1, 0, 0))
        except TooDense:
            raise Declined from None
        data = model.likelihood(rows.density, rows.information, rows.work, past)
        self.solution: Solution = model.solved(
            data, tiling, start, settings.options, settings.seed, rows.session.progress, route.patience
        )
        if regression.wide:
            self.solution = stratified(self.solution, model.outputs, generator(settings.seed, Stream.SKETCH))

    def run(self) -> Run:
        rows, run = self.rows, self.model.run(self.solution, self.options)
        changes = {"X": rows.regression.change} | {
            f"X:{name}": own for name, own in rows.regression.other_changes.items()
        }
        past = PastRows(
            self.model.levelled(self.solution), {key: own for key, own in changes.items() if own is not None}
        )
        return replace(run, passes=rows.session.reads, rows_used=rows.count, rows_dropped=rows.dropped, past=past)

    def draws(self) -> Array:
        """Return a few draws of the likelihood's parameters."""
        return self.model.parameters(*self.model.draws(self.solution, _CHECKED_DRAWS))

    def warnings(self) -> list[Warning]:
        split, prior = self.model.split, np.zeros(len(self.rows.regression.layout))
        prior[split.latent[split.fixed]] = -self.solution.posterior.fixed_prior.hessian.diagonal()
        return held_warnings(self.rows, self.draws(), prior[self.model.prior.plain])

    def drift(self, x: Array, theta: Array, ratio: float) -> Array:
        """Return how far each reported mean may be off, in sds, if earlier rows were summarised about this (x, θ).

        Their log-likelihood is taken to leave its quadratic as these rows' does, times the `ratio` of their numbers.
        """
        model, rows, solution = self.model, self.rows, self.solution
        old, new = model.parameters(x[None], theta[None])[0], self.draws().mean(axis=0)
        effects = rows.regression.effect_positions  # whose moves the old posterior expected
        old[effects] = new[effects]
        before, after = rows.density(np.array([old, new])).gradients
        rest = ratio * (after - before + rows.information(old[None]) @ (new - old))
        given = solution.posterior.given(model.theta_points(solution, 1))
        moves = given.solve(rest[None, model.split.latent])[:, model.outputs.kept]
        return (model.outputs(np.zeros((1, len(theta))), moves)[0] / solution.chains.sd)[model.order]

    def origin(self, origin: Origin) -> Origin:
        return origin.with_structure(origin.multilevel.with_method(self.summarised, Method.SUMMARISED))

    def with_effects(self, fit: Record) -> Record:
        """Return the fit with the effects that were not kept as draws."""
        if not self.summarised:
            return fit
        model, solution, joint, structure = self.model, self.solution, fit._joint, self.rows.regression.structure
        size, outputs = len(model.split.longest_step), model.outputs
        places = dict(zip(joint.posterior.names, joint.parameters, strict=True))
        named = np.array([places[name] for name in model.names])
        positions = np.r_[named[size:], joint.fixed : joint.columns, named[:size]]
        inverse = _inverse(outputs.basis, len(positions))
        theta = model.theta_points(solution, int(np.clip(_POINT_WORK / solution.posterior.work / 5, *_POINTS)))
        factors = {}
        for name in self.summarised:
            factor, own = structure.factors[name], joint.fixed + structure.column_positions[name]
            tied = None if factor.relation is None else np.r_[own.ravel(), own.max() + 1 + np.arange(factor.auxiliary)]
            factors[name] = LevelEffects(factor.keys, own, tied)  # type: ignore[arg-type]
        center, held = (inverse @ joint.mean[positions])[:-size], dict[str, GroupEffects | None]()
        for name, effects in level_effects(solution, theta, outputs.kept, center, factors).items():
            labeller = LevelIds.labelled(effects.keys, joint.structure.factors[name].labels or [])
            effects = replace(effects, slopes=effects.slopes @ inverse, labeller=labeller)
            held[name] = on_shared(effects, positions, outputs.basis.nnz > outputs.fixed)
        return holding(fit, held)


def _inverse(basis: Matrix, size: int) -> Matrix:
    """Return the inverse of a matrix of this size that is the identity but for its first block."""
    return sparse.csr_array(sparse.block_diag([inverse_basis(basis), sparse.eye_array(size - basis.shape[0])], "csr"))
