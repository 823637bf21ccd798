"""Fitting an ordinal model from a well-determined cut point, and reporting it from the first: see `core.anchoring`."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.anchoring import Anchoring, choose_anchor
from ..core.draws import whitened
from ..core.effects import GroupEffects
from ..core.matrices import dense, widened
from ..core.units import Array
from ..engine.blocks import Blocks
from ..engine.session import Session
from ..estimator.pilot import draw_pilot
from ..results.fit import Record
from ..results.origin import Origin
from ..results.posterior.forms import DrawsPosterior, GaussianPosterior, Posterior, fixed_points
from .settings import Settings

# A Gaussian stays one if its ridge bends by under this share of its width. No interval's end then moves by 0.1 sd.
_STRAIGHT = 0.05
_PAIRS, _CHAINS = 2048, 4  # of mirrored Sobol points that stand for a bent one, which give those ends to 0.02 sd


def with_anchor(session: Session, origin: Origin, chunks: Blocks, settings: Settings) -> tuple[Origin, Blocks]:
    """Return the origin with the anchor that a pilot suggests, and the chunks with those that were read held."""
    if len(origin.levels) < 3 or not origin.distribution().ordered:
        return origin, chunks
    pilot, chunks = draw_pilot(session, chunks, origin.likelihood(settings.options, settings.seed), settings.seed)
    counts = np.bincount(pilot.units["y"].astype(np.intp), pilot.units.get("weights"), len(origin.levels))
    return replace(origin, anchor=choose_anchor(counts, counts.sum() * pilot.count / len(pilot.units))), chunks


def as_reported(fit: Record) -> Record:
    """Return the fit with cut[1] in place of its anchor."""
    if (anchor := fit._origin.anchor) == 1:
        return fit
    own = Anchoring.of(fit._posterior.names, len(fit._origin.terms) - 1, anchor)
    posterior = _moved(_bendable(fit._posterior, own), own, -1)
    moved = _with_posterior(fit, posterior, own, *_linearised(posterior, own))
    return replace(moved, _origin=replace(fit._origin, anchor=1), _anchor=anchor)


def as_fitted(fit: Record) -> Record:
    """Return the inverse of `as_reported`, whose parameters are those of what the fit keeps for an update."""
    if (anchor := fit._anchor) == 1:
        return fit
    own = Anchoring.of(fit._posterior.names, len(fit._origin.terms) - 1, anchor)
    slopes, rest = _linearised(fit._posterior, own)
    inverse = np.r_[1.0, -slopes[1:]] / slopes[0]
    moved = _with_posterior(fit, _moved(fit._posterior, own, 1), own, inverse, -rest / slopes[0] ** 2)
    return replace(moved, _origin=replace(fit._origin, anchor=anchor), _anchor=1)


def _mean_widths(posterior: Posterior, own: Anchoring) -> Array:
    """Return the gaps' means under a Gaussian, which are also their slopes on the log gaps."""
    return own.widths(posterior.mean + posterior.sd**2 / 2)


def _bendable(posterior: Posterior, own: Anchoring) -> Posterior:
    """Return an anchored posterior in a form that can hold its ridge."""
    if isinstance(posterior, DrawsPosterior):
        return posterior
    size, widths, root = len(posterior.mean), _mean_widths(posterior, own), posterior.root
    bend = np.sqrt(widths @ (root[own.gaps] @ root[own.gaps].T) ** 2 @ widths / 2)
    if bend * np.linalg.norm(np.linalg.solve(root, np.arange(size) == own.cut)) < _STRAIGHT:
        return posterior
    steps = whitened(fixed_points(_PAIRS, size)) @ root.T
    draws = posterior.mean + np.random.default_rng(0).permutation(np.concatenate([steps, -steps]))
    return DrawsPosterior(posterior.layout, draws.reshape(_CHAINS, -1, size), markov=False)


def _moved(posterior: Posterior, own: Anchoring, sign: int) -> Posterior:
    if isinstance(posterior, DrawsPosterior):
        return DrawsPosterior(posterior.layout, own.moved(posterior.draws, sign), posterior.markov)
    mean, root, widths = posterior.mean.copy(), posterior.root.copy(), sign * _mean_widths(posterior, own)
    mean[own.cut] += widths.sum()
    root[own.cut] += widths @ root[own.gaps]
    return GaussianPosterior(posterior.layout, mean, root)


def _linearised(reported: Posterior, own: Anchoring) -> tuple[Array, float]:
    """Return the anchor's regression on cut[1] and the log gaps, and the variance that it leaves."""
    if not isinstance(reported, DrawsPosterior):
        return np.r_[1.0, _mean_widths(reported, own)], 0.0
    columns = (reported.pooled - reported.mean)[:, np.r_[own.cut, own.gaps]]
    anchor = reported.pooled[:, own.cut] + own.widths(reported.pooled).sum(axis=1)
    slopes = np.linalg.lstsq(columns, anchor - anchor.mean())[0]
    return slopes, float(np.var(anchor - columns @ slopes))


def _with_posterior(fit: Record, posterior: Posterior, own: Anchoring, slopes: Array, rest: float) -> Record:
    """Return the fit with a posterior in the other cut point.

    The fit's cut point has these slopes on the new one and on the log gaps, which leave it the variance `rest`.
    """
    involved, names = np.r_[own.cut, own.gaps], posterior.names
    mcse, positions = fit.mcse.to_numpy().copy(), fit._joint.parameters[involved]
    mcse[own.cut] = np.max((mcse / fit._posterior.sd)[involved]) * posterior.sd[own.cut]

    def substituted(effects: GroupEffects) -> GroupEffects:
        before = widened(effects.slopes, max(effects.slopes.shape[1], positions.max() + 1))
        change = sparse.eye_array(before.shape[1], format="lil")
        change[own.cut, positions] = slopes
        on_cut = dense(before[:, [own.cut]]).reshape(effects.means.shape)
        noise = effects.noise + rest * on_cut[:, :, None] * on_cut[:, None]
        after = (before @ change.tocsr()).astype(before.dtype)
        return replace(effects, slopes=after, noise=noise.astype(effects.noise.dtype))

    factors = {name: substituted(each) for name, each in fit._effects.factors.items()}
    return replace(
        fit,
        mean=pd.Series(posterior.mean, names, name="mean"),
        mcse=pd.Series(mcse, names, name="mcse"),
        _posterior=posterior,
        _effects=replace(fit._effects, factors=factors),
    )
