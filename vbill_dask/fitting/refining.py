"""Replacing the Gaussian by MCMC on the difference estimator, with no further read of the data."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..core.draws import antithetic_points
from ..core.options import SAMPLER_TOLERANCE, Options
from ..core.seeds import Stream, generator
from ..core.units import Array
from ..diagnostics.budget import Budget, sampler_verdict
from ..estimator.auditing import Centered
from ..estimator.integration import Discrepancy
from ..estimator.surrogate import Surrogate
from ..inference.chains import chain_count, run_chains
from ..inference.hamiltonian import Hamiltonian, plain_target
from ..inference.step import Variational
from ..priors.independent import LogPrior
from .finishing import Run

_MATRIX_WORK = 0.02  # of each entry of the three d × d matrices that a step multiplies by, in GLM rows
_AUDIT_DRAWS = 32  # at which the subsample's and the pool's errors are measured
_GROWTH = 3  # of a subsample whose error is too large
# Of the tolerance. The subsample is chosen at the Gaussian's draws, with a margin for the posterior's longer tails.
CHOSEN_SHARE, _SUBSAMPLE_SHARE, SAMPLER_SHARE = 0.25, 0.5, 0.85
# The shift that a subsample gives the means is measured in so many batches, and taken off. Its error in the intervals'
# ends, which is as large, remains: so the shift must be under this many tolerances.
_AUDITS, _CORRECTED_SHARE = 6, 3.0
_COSTLY_WORK = 5e4  # GLM rows for one draw, at which sampling takes about ten seconds


def accurate_surrogate(
    surrogate: Surrogate, centered: Centered, draws: Array, moves: Array, allowed: float, if_costly: float = 0.0
) -> tuple[Surrogate, Array]:
    """Grow the subsample until its errors at the draws are `allowed`. Return it, and those errors.

    `moves` turns a gradient into a shift in sds.

    `if_costly` is what is allowed where a larger one would make sampling slow.
    """
    while not (errors := np.abs(moves @ surrogate.errors(draws).mean(axis=0))).max() <= allowed and not surrogate.whole:
        if errors.max() <= if_costly and _GROWTH * surrogate.work > _COSTLY_WORK:
            break
        surrogate = Surrogate.of(centered.pool, centered.polynomial, _GROWTH * surrogate.units)
    return surrogate, errors


def refined(run: Run, q: Variational, centered: Centered, surrogate: Surrogate, options: Options) -> Run:
    """Return the run with draws from the posterior in place of its Gaussian."""
    pool, likelihood = centered.pool, centered.pool.likelihood
    basis, size, tolerance = likelihood.basis, len(q.mean), options.tolerance or SAMPLER_TOLERANCE
    log_prior = centered.log_prior
    assert isinstance(log_prior, LogPrior)
    rng, show = generator(pool.seed, Stream.CHAINS), partial(pool.session.progress.show, "Sampling")
    audited = q.mean + antithetic_points(_AUDIT_DRAWS, size, "rqmc", rng) @ q.root.T
    moves = run.root @ q.root.T / np.linalg.norm(run.root, axis=1, keepdims=True)
    shares = CHOSEN_SHARE * tolerance, _CORRECTED_SHARE * tolerance / 2
    while True:
        surrogate, _ = accurate_surrogate(surrogate, centered, audited, moves, *shares)
        work = surrogate.work + _MATRIX_WORK * size**2
        starts = q.mean + rng.standard_normal((chain_count(work), size)) @ q.root.T
        target = plain_target(lambda draws, own=surrogate: own(draws) + log_prior.gradients(draws), basis)  # type: ignore[misc]
        chains, _ = run_chains(Hamiltonian(starts, q.root, work, basis), target, rng, SAMPLER_SHARE * tolerance, show)

        # An error e in the mean gradient moves the mean by about Σe, as it does a Gaussian's.
        reported = chains.draws.reshape(-1, size)
        working = reported if basis.nnz == size else np.linalg.solve(basis.toarray(), reported.T).T
        batches = working[chosen := rng.choice(len(working), (_AUDITS, _AUDIT_DRAWS // 2), replace=False)]
        audited = batches.reshape(-1, size)[:_AUDIT_DRAWS]
        moves = (reported - chains.mean).T @ (working - working.mean(axis=0)) / len(working) / chains.sd[:, None]
        by_draw = np.array([surrogate.errors(batch) @ moves.T for batch in batches])
        errors, z = by_draw.mean(axis=1), (reported[chosen] - chains.mean) / chains.sd
        shift, subsample = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(_AUDITS)
        stretch = np.mean((by_draw - shift) * z, axis=(0, 1)) / 2  # the relative error in each sd
        worst = max(subsample.max(), np.abs(stretch).max())
        if np.abs(shift).max() <= _CORRECTED_SHARE * tolerance and worst <= _SUBSAMPLE_SHARE * tolerance:
            break
        if surrogate.whole:
            break
        surrogate = Surrogate.of(pool, centered.polynomial, _GROWTH * surrogate.units)

    integration = centered.integration or Discrepancy.none(size)
    sources = {
        "draws": chains.error,
        "subsample": chains.sd * subsample,
        "pool": chains.sd * np.linalg.norm(moves @ pool.errors(audited)[:, 1:].T, axis=1),
        "integration": integration.errors,
    }
    budget, draws = Budget(sources, chains.sd), chains.centered_draws + (basis @ integration.shift - chains.sd * shift)
    verdict = sampler_verdict(chains, budget, likelihood.layout, tolerance)
    return replace(
        run,
        mean=draws.mean(axis=(0, 1)),
        refined=True,
        draws=draws,
        budget=budget,
        verdict=verdict,
        shape=run.shape._replace(distorted=np.zeros(size, bool)),
    )
