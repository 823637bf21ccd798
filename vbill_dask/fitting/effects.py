"""Giving a fit the effects that its likelihood integrated out, with no further read of the data."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..core.effects import MAX_EFFECTS, MAX_SLOPES, GroupEffects, few_enough
from ..core.structure import Method
from ..core.units import Array
from ..data.level_ids import LevelIds
from ..estimator.auditing import Centered
from ..estimator.sampling import Sample
from ..inference.crossed.marginal import Marginal
from ..likelihood.panels.effects import moved
from ..likelihood.panels.model import Panel
from ..likelihood.regression import Regression
from ..results.fit import Record
from ..results.posterior.forms import DrawsPosterior
from ..results.posterior.joint import Joint

# Where the posterior is skewed, effects are averaged over this many draws. That gives them to about 0.03 sd, and costs
# under a tenth of what the sampler did.
_DRAWS = 128
_BLOCK_LEVELS = 200_000  # that are moved at once


def shared_positions(joint: Joint, likelihood: Regression) -> Array:
    """Return where each of the likelihood's parameters is in the shared vector c."""
    places = dict(zip(joint.posterior.names, joint.parameters, strict=True))
    positions = np.empty(len(likelihood.layout), int)
    positions[likelihood.effect_positions] = np.arange(joint.fixed, joint.columns)
    positions[list(likelihood.plain.values())] = [places[name] for name in likelihood.plain]
    return positions


def on_shared(effects: GroupEffects, positions: Array, exact: bool) -> GroupEffects:
    """Return the effects with their slopes moved to these positions in c."""
    count = len(positions)
    if not np.array_equal(positions, np.arange(count)):
        placing = sparse.csr_array((np.ones(count, np.float32), positions, np.arange(count + 1)))
        effects = replace(effects, slopes=effects.slopes @ placing)
    return effects.compact(exact)


def holding(fit: Record, factors: Mapping[str, GroupEffects | None], normals: int = 0) -> Record:
    """Return the fit with these factors' effects. It says which are left out, as being None or too many."""
    held = {
        name: own for name, own in factors.items() if own is not None and few_enough(own.means.size, own.slopes.size)
    }
    said = [
        f"The fit does not hold the effects of {name!r}, since they number over {MAX_EFFECTS:,} or have over "
        f"{MAX_SLOPES:,} slopes. fit.group_effects(data) finds them."
        for name in factors
        if name not in held
    ]
    diagnostics = replace(fit.diagnostics, warnings=(*fit.diagnostics.warnings, *said))
    return replace(fit, diagnostics=diagnostics, _effects=replace(fit._effects, factors=held, normals=normals))


def _of_part(
    part: Sample, position: int, share: float, likelihood: Panel, model: Panel, draws: Array
) -> list[GroupEffects]:
    return [model.group_effects(part.units, draws, scales=True)] if len(part) else []


def shifted(joint: Joint, model: Panel, parts: list[GroupEffects], center: Array) -> list[GroupEffects]:
    """Return effects that were found at this centre, as they are at the posterior mean, with their slopes on c."""
    positions = shared_positions(joint, model)
    blocks = (part.take(own) if len(part) > _BLOCK_LEVELS else part for part in parts for own in _blocks(len(part)))
    return [
        on_shared(
            moved(each, model.layout, model.family, center, joint.mean[positions]),
            positions,
            each.slopes.dtype == float,
        )
        for each in blocks
    ]


def _blocks(count: int) -> list[Array]:
    return np.array_split(np.arange(count), max(-(-count // _BLOCK_LEVELS), 1))


def with_panel_effects(
    fit: Record,
    centered: Centered,
    labeller: Callable[[Array], list[Any]] | None,
    others: tuple[GroupEffects, ...] = (),
) -> Record:
    """The pass found each panel's effects at its centre. Under a skewed posterior, the pool is integrated again.

    `others` are further levels, already on the fit's c.
    """
    pool, joint, model = centered.pool, fit._joint, centered.pool.likelihood
    if not isinstance(model, Panel):
        return fit
    (name,), positions = model.structure.named(Method.INTEGRATED), shared_positions(joint, model)
    if pool.whole and isinstance(joint.posterior, DrawsPosterior):
        count = len(joint.posterior.pooled)
        chosen = np.random.default_rng(0).choice(count, min(_DRAWS, count), replace=False)
        plain = replace(model, change=None, other_changes={})
        parts = pool.total("effects", _of_part, plain, joint.points(positions, 0, chosen))
        parts = [on_shared(part, positions, model.change is not None) for part in parts]
    else:
        parts = shifted(joint, model, list(centered.totals.effects), model.basis @ pool.exact.point)
    whole = parts and getattr(labeller, "whole", True)
    return holding(fit, {name: replace(GroupEffects.joined([*parts, *others]), labeller=labeller) if whole else None})


def with_crossed_effects(fit: Record, likelihood: Regression, marginal: Marginal) -> Record:
    """Return the fit with the effects that message passing found, at its own mean and with their slopes on c."""
    joint, basis, held = fit._joint, likelihood.basis, {}
    own, size = shared_positions(joint, likelihood), len(likelihood.layout)
    step = sparse.linalg.spsolve_triangular(basis, joint.mean[own], lower=False) - marginal.center
    for name, effects in marginal.effects.items():
        slopes, normals = effects.slopes, effects.slopes.shape[1] - size
        means = effects.means + (slopes[:, :size] @ step.astype(np.float32)).reshape(effects.means.shape)
        if changed := basis.nnz > size:  # from working coordinates
            slopes = np.hstack([slopes[:, :size] @ np.linalg.inv(basis.toarray()), slopes[:, size:]])
        labeller = LevelIds.labelled(effects.keys, joint.structure.factors[name].labels or [])
        effects = replace(effects, means=means, slopes=slopes, labeller=labeller)
        held[name] = on_shared(effects, np.r_[own, joint.size + np.arange(normals)], changed)
    return replace(fit, _effects=replace(fit._effects, factors=held, normals=normals))
