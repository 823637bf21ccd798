"""Draws for ArviZ, with the groups that its predictive checks and its cross-validation need."""

from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.units import Array, Units
from ...data.grouping import into_panels
from ...engine.session import Session
from ...families.support import checked
from ..display import parameters
from ..fit import Record
from ..groups.choosing import conditioned
from ..posterior.forms import DrawsPosterior
from ..prediction.draws import Draws
from ..prediction.simulation import Simulator
from ..rows.conditioning import PRESENT, Conditioning
from ..rows.inputs import FITTED_ROLES, Inputs
from ..rows.likelihood import RowModel, fitted_chunks
from ..rows.source import Source, chunk_rows
from .scoring import log_densities

_MAX_CELLS = 100_000_000  # draws times rows, which take 800 MB in each of two groups
_BLOCK_CELLS = 250_000


def _count(units: Units) -> float:
    return float(units["weights"].sum()) if "weights" in units.columns else units.rows


def _located(chunk: dict[str, Any], simulator: Simulator) -> Units:
    return simulator.rows(chunk, 0, chunk_rows(chunk))


def _repeated(units: Units) -> Units:
    """Return a row for each repeat, numbered."""
    if (weights := units.get("weights")) is not None:
        if (weights % 1).any():
            raise InputError("ArviZ needs a row for each repeat, so the weights must be whole numbers. Use fit.loo.")
        units = units.take(np.repeat(np.arange(units.rows), weights.astype(np.intp)))
    return Units({name: a for name, a in units.columns.items() if name != "weights"} | {"row": np.arange(units.rows)})


def _group_densities(fit: Record, draws: Draws, rows: Units) -> Array:
    """Return each of the unit's groups' log-likelihoods, with its effects integrated out, as (draws, groups)."""
    joint, unit = fit._joint, fit._origin.unit
    others = Conditioning.on(joint, {name: effects for name, effects in joint.effects.items() if name != unit})
    model, rows = RowModel(fit._origin, others, unit), others.placed(rows)
    given, points = others.of(rows), (joint.mean + draws.deviations.T)[:, model.positions]
    units = model.likelihood.checked(model.units(rows, given))
    if not others.noisy:
        return model.likelihood.unit_values(units, points)
    drawn = np.ones(rows.rows, bool)
    rows = Units(rows.columns | {PRESENT + name: drawn for name in others.known})
    noises = [noise for noise in draws.noises(rows, given) if noise.factor != unit]
    offsets = draws.with_noise(units["offset"][:, None], noises, [drawn] * len(noises))[0]
    versions = (Units(units.columns | {"offset": offset}, units.starts) for offset in offsets.T)
    return np.vstack([model.likelihood.unit_values(*each) for each in zip(versions, points[:, None], strict=True)])


def to_arviz(fit: Record, source: Source, draws: int, chains: int, seed: int | None) -> Any:
    """Return the draws in ArviZ's container, with the data's groups.

    Where one factor is short, the log-likelihood is each group's, so that ArviZ leaves out what `loo` does.
    """
    origin, posterior, family = fit._origin, fit._posterior, fit._origin.distribution()
    wanted: Any = chains * draws
    if isinstance(posterior, DrawsPosterior):
        chains, length, _ = posterior.draws.shape
        wanted = np.arange(chains * length).reshape(chains, length)[:, :: -(-chains * length // max(wanted, 1))].ravel()
    inputs = Inputs.of(fit, FITTED_ROLES, origin.multilevel.factor_names)
    group = origin.id_names(origin.unit) if origin.unit else ()
    drawn = Draws.random(family, conditioned(fit, source, None, skewed=False), wanted, seed)
    simulator, count = Simulator(drawn, inputs), len(drawn)

    def work(session: Session) -> tuple[Units, Units | None]:
        opened, (shared,) = source.open(session, [inputs], {}), session.share([simulator])
        chunks = session.hold("rows", opened.chunks().map(_located, shared))
        if not 0 < (rows := sum(session.compute("rows", chunks.map(_count)))) * count <= _MAX_CELLS:
            raise InputError(
                f"ArviZ would hold {count:,} draws of {rows:,.0f} rows, which is over {_MAX_CELLS:,} numbers. "
                "Give fewer rows or draws, or use fit.loo and fit.check, which take data of any size."
            )
        units = Units.concatenate(session.compute("rows", chunks))
        if not group:
            return units, None
        parts = session.compute("rows", fitted_chunks(session, opened, Inputs.fitted(fit), group))
        return units, into_panels(Units.concatenate(parts))

    units, panels = source.run(work)
    units = _repeated(checked(units, family, origin.response))
    with np.errstate(all="ignore"):
        if panels is None:
            densities = np.hstack([log_densities(drawn, each) for _, each in units.blocks(_BLOCK_CELLS // count + 1)])
        else:
            densities = _group_densities(fit, drawn, panels)
    numbered = family.leveled and not any(isinstance(each, str) for each in family.levels)
    observed = np.array(family.levels)[units["y"].astype(np.intp)] if numbered else units["y"]
    kind, name = int if family.discrete and not (observed % 1).any() else float, origin.response.replace("/", "∕")
    outcomes = simulator.between(units, 0, units.rows, "outcome").astype(kind)
    return parameters.to_arviz(
        *posterior.with_natural(drawn.parameters.reshape(chains, count // chains, -1)),
        observed_data={name: observed.astype(kind)},
        posterior_predictive={name: outcomes.reshape(chains, count // chains, -1)},
        log_likelihood={name if panels is None else ":".join(group): densities.reshape(chains, count // chains, -1)},
    )
