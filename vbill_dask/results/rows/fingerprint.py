"""Sums that tell one set of rows from another, whatever their order."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.layout import MEAN
from ...core.matrices import block_rows, gram
from ...core.moments import Moments
from ...core.units import TINY, Array, Units
from ...data.factors import KEY
from ...likelihood.rows import GLM
from ...likelihood.summary import GroupSample, Summary, Sums, level_weights
from ..fit import Record
from ..origin import Origin

Fingerprint = dict[str, Any]
# A sum over n rows may differ by the first of these, plus the second over √n, relative to its size. That allows for
# data that have been through float32, or through text with six digits. Other rows change it by about 1 / √n.
_ROUNDING, _NOISE = 1e-7, 1e-5


def _written(terms: list[str], response: Moments, design: Moments, products: Array) -> Fingerprint:
    scale = design.rms * response.rms[0] * design.weight
    columns = np.column_stack([design.mean, design.sd, products / np.maximum(scale, TINY)])
    return {
        "response": [response.weight, response.mean[0], response.sd[0]],
        "weight": design.weight,
        "columns": dict(zip(terms, columns.tolist(), strict=True)),
    }


def _listed(sums: Sums) -> dict[str, Any]:
    return {name: np.asarray(each).tolist() for name, each in sums.items()}


def fingerprint(terms: list[str], summary: Summary) -> Fingerprint:
    further = summary.further | ({} if summary.counts is None else {"counts": summary.counts})
    return _written(terms, summary.response, summary.design, summary.products) | {
        "groups": summary.groups and np.sort(summary.groups.hashes).tolist(),
        "pairings": _listed(summary.pairings),
        "further": _listed(Sums(further)),
    }


def joined(terms: list[str], old: Fingerprint, new: Fingerprint) -> Fingerprint:
    """Return the fingerprint of two sets of rows together."""

    def moments(weight: float, mean: Array, sd: Array) -> Moments:
        return Moments(weight, mean, weight * sd**2, np.zeros(len(mean), bool))

    def parts(sums: Fingerprint) -> tuple[Moments, Moments, Array]:
        response = moments(sums["response"][0], *np.array(sums["response"][1:])[:, None])
        mean, sd, products = np.array([sums["columns"][name] for name in terms]).reshape(-1, 3).T
        design = moments(sums.get("weight", response.weight), mean, sd)
        return response, design, products * design.rms * response.rms[0] * design.weight

    whole = _written(terms, *map(add, parts(old), parts(new)))
    samples = [GroupSample(np.array(each.get("groups") or [], np.int64)) for each in (old, new)]
    whole["groups"] = (samples[0] + samples[1]).hashes.tolist() or None
    for key in ("pairings", "further") if "further" in old else ():
        whole[key] = {name: np.add(each, new[key][name]).tolist() for name, each in old[key].items()}
    return whole


@dataclass(frozen=True)
class RowSums:
    """The fingerprint of the rows that a question was asked of."""

    rows: int = 0
    dropped: int = 0
    summary: Summary | None = None
    sizes: Sums | None = None  # the summary's `pairings`, of absolute values

    def __add__(self, other: "RowSums") -> "RowSums":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        sums: list[Any] = [b if a is None else a if b is None else a + b for a, b in pairs]
        return RowSums(*sums)

    @staticmethod
    def of(origin: Origin, units: Units) -> "RowSums":
        """Return the sums of a chunk, whose rows are `Inputs.expanded` and checked."""
        model = GLM(origin.distribution(), origin.terms, origin.response, origin.designs)
        blocks = Units(units.columns).blocks(block_rows(units["X"])) if units.rows else ()
        return reduce(add, (RowSums._of_block(origin, model, each) for _, each in blocks), RowSums(0, units.dropped))

    @staticmethod
    def _of_block(origin: Origin, model: GLM, rows: Units) -> "RowSums":
        structure = origin.multilevel
        block = model.ready(Units({name: a for name, a in rows.columns.items() if not name.startswith((KEY, "term"))}))
        summary, columns, weights = model.summarize_block(block), model.further_columns(block), block.get("weights")
        y = block["y"] / np.maximum(block.columns.get("trials", 1.0), 1) * (1.0 if weights is None else weights)
        for k, term in enumerate(structure.terms):
            if term.basis or term.predictor != MEAN:
                continue
            if k == structure.term_positions(name := term.variances.group)[0]:
                columns[f"ids:{name}"] = rows[f"term{k}"][:, 0] * level_weights(rows[KEY + name])
                summary.pairings[f"ids:{name}"] = y @ columns[f"ids:{name}"]
            if term.variances.effects != ("Intercept",):
                summary.further[f"gram:{k}"] = gram(rows[f"term{k}"], weights)
        return RowSums(rows.rows, 0, summary, Sums({name: np.abs(y) @ abs(each) for name, each in columns.items()}))


def _difference(origin: Origin, sums: RowSums) -> str | None:
    """Return what differs between these rows and the fit's, as far as the sums show."""
    assert sums.summary is not None and sums.sizes is not None
    old, new = origin.fingerprint, fingerprint(origin.terms, sums.summary)

    def close(a: Any, b: Any, size: Any) -> bool:
        return bool(np.all(np.abs(np.subtract(a, b)) <= (_ROUNDING + _NOISE / np.sqrt(sums.rows)) * size))

    if not close(old["response"][0], new["response"][0], old["response"][0]):
        return "the weights or trials differ"
    if not close(old["response"][1:], new["response"][1:], np.hypot(*old["response"][1:])):
        return "the response differs"
    for name, (mean, sd, _) in old["columns"].items():
        if not close([mean, sd], new["columns"][name][:2], np.hypot(mean, sd)):
            return f"{name!r} differs"
    for name, (_, _, product) in old["columns"].items():
        if not close(product, new["columns"][name][2], 1):
            return f"{name!r} goes with other values of the response"
    for name, value in old.get("pairings", {}).items():
        if not close(value, new["pairings"][name], sums.sizes[name]):
            role, _, own = name.partition(":")
            shown = {"ids": f"the ids of {own!r}", "X": f"the columns of `{own}`", "log_precision": "the precisions"}
            shown["censoring"] = "the events"
            return f"{shown.get(role, 'the offsets')} differ"
    for name, value in old.get("further", {}).items():
        if name.startswith("gram") and not close(value, new["further"][name], np.sqrt(np.outer(*[np.diag(value)] * 2))):
            return "the columns of a group term differ"
    return None


def require_fitted_rows(fit: Record, sums: RowSums, call: str) -> None:
    if sums.rows != (used := fit.diagnostics.rows_used + fit._origin.absorbing.get("apart", 0)):
        raise InputError(
            f"`{call}` needs the rows that were fitted. There were {used:,}, and these data have {sums.rows:,}."
        )
    if difference := _difference(fit._origin, sums):
        cure = " For new rows, use `score`." * (call == "loo")
        raise InputError(f"`{call}` needs the rows that were fitted, and in these data {difference}.{cure}")
