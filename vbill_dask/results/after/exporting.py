"""Draws for ArviZ, with the groups that its predictive checks and its cross-validation need."""

from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.units import Array, Units
from ...data.grouping import into_panels
from ...engine.session import Session
from ...families.support import checked
from .. import plots
from ..held import factor_names
from ..inputs import FITTED_ROLES, Inputs
from ..posterior import DrawsPosterior
from ..record import Record
from .fitted import Working, fitted_chunks, fitted_inputs, integrated_ids
from .simulation import Simulator, random_predictive
from .source import Source, chunk_rows, conditioned

_MOST_CELLS = 100_000_000  # draws times rows, which take 800 MB in each of two groups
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


def _log_densities(simulator: Simulator, block: Units) -> Array:
    predictive, family = simulator.predictive, simulator.predictive.family
    eta, others = simulator.eta(predictive.conditioning.of(block)).T, [each.T for each in predictive.others(block)]
    y, trials = block["y"].astype(np.float64), block.get("trials")
    values = family.kernel(y, trials, eta, others).value + family.normalizer(y, trials, others).value
    return np.where(np.isneginf(eta), 0.0, values)


def to_arviz(fit: Record, source: Source, draws: int, chains: int, rng: np.random.Generator) -> Any:
    """Under an integrated factor, the log-likelihood is each group's, so that ArviZ leaves out what `loo` does."""
    origin, posterior, family = fit._origin, fit._posterior, fit._origin.distribution()
    wanted: Any = chains * draws
    if isinstance(posterior, DrawsPosterior):
        chains, length, _ = posterior.draws.shape
        wanted = np.arange(chains * length).reshape(chains, length)[:, :: -(-chains * length // max(wanted, 1))].ravel()
    inputs, group = Inputs(origin, FITTED_ROLES, tuple(factor_names(origin.multilevel))), integrated_ids(origin)
    predictive = random_predictive(conditioned(fit, source, None), family, wanted, rng)
    simulator, count = Simulator(predictive, inputs, int(rng.integers(2**62))), len(predictive.draws)

    def work(session: Session) -> tuple[Units, Units | None]:
        opened, (shared,) = source.open(session, [inputs], {}), session.share([simulator])
        chunks = session.hold("rows", opened.read(opened.own[0]).map(_located, shared))
        if not 0 < (rows := sum(session.compute("rows", chunks.map(_count)))) * count <= _MOST_CELLS:
            raise InputError(
                f"ArviZ would hold {count:,} draws of {rows:,.0f} rows, which is over {_MOST_CELLS:,} numbers. "
                "Give fewer rows or draws, or use fit.loo and fit.check, which take data of any size."
            )
        panels = group and session.compute("rows", fitted_chunks(session, opened, 0, fitted_inputs(origin), group))
        return Units.concatenate(session.compute("rows", chunks)), into_panels(
            Units.concatenate(panels)
        ) if panels else None

    units, panels = source.run(work)
    units = _repeated(checked(units, family, origin.response))
    with np.errstate(all="ignore"):
        if panels is None:
            densities = np.hstack(
                [_log_densities(simulator, each) for _, each in units.blocks(_BLOCK_CELLS // count + 1)]
            )
        else:
            working = Working(fit)
            points = working.at(wanted) if isinstance(posterior, DrawsPosterior) else predictive.draws
            densities = working.likelihood.unit_values(working.likelihood.checked(panels), points)
    numbered = family.leveled and not any(isinstance(each, str) for each in family.levels)
    observed = np.array(family.levels)[units["y"].astype(np.intp)] if numbered else units["y"]
    kind, name = int if family.discrete and not (observed % 1).any() else float, origin.response.replace("/", "∕")
    outcomes = simulator.between(units, 0, units.rows, "outcome").astype(kind)
    return plots.to_arviz(
        *posterior.with_natural(predictive.draws.reshape(chains, count // chains, -1)),
        observed_data={name: observed.astype(kind)},
        posterior_predictive={name: outcomes.reshape(chains, count // chains, -1)},
        log_likelihood={name if panels is None else ":".join(group): densities.reshape(chains, count // chains, -1)},
    )
