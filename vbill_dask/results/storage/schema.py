"""The saved fit's schema: every key, by name, in both directions. docs/formats.md describes it.

The tables list public attributes, whose names are promised. Private classes are mapped key by key, so renaming their
parts changes no file. To add an option, a diagnostic or a kind of prior, add it to its table. A file that lacks an
option or a diagnostic gets the field's default. Any other change to a released version needs a step in `migration`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ... import __version__
from ...core.layout import Layout
from ...core.options import Options
from ...core.units import Array
from ...data.formulas.serial import design_from_json, design_to_json
from ...data.saved_structure import structure_from_json, structure_to_json
from ...priors.independent import Normal, Prior, StudentT
from ...priors.natural import LKJ, Exponential, HalfNormal, HalfStudentT
from ..fit import Diagnostics, Record
from ..origin import Origin
from ..posterior.forms import DrawsPosterior, GaussianPosterior, Posterior
from .effects import read_effects, require_levels, write_effects
from .past import read_past, read_quadratic, write_past, write_quadratic

FORMAT, VERSION = "vbill_dask fit", 3
Document = dict[str, Any]

_PRIORS: dict[str, tuple[type[Prior], tuple[str, ...]]] = {
    "Normal": (Normal, ("mean", "sd")),
    "StudentT": (StudentT, ("df", "mean", "sd")),
    "HalfNormal": (HalfNormal, ("sd",)),
    "HalfStudentT": (HalfStudentT, ("df", "sd")),
    "Exponential": (Exponential, ("rate",)),
    "LKJ": (LKJ, ("eta",)),
}
_OPTIONS = (
    "covariance",
    "rank",
    "sampler",
    "draws",
    "subsample",
    "subsampling",
    "step",
    "stop",
    "tolerance",
    "window",
    "max_iterations",
    "integration",
    "integration_points",
    "refine",
)
_DIAGNOSTICS = (
    "converged",
    "reason",
    "iterations",
    "passes",
    "rows_used",
    "rows_dropped",
    "khat",
    "warnings",
    "error_budget",
    "ratio_spread",
    "khat_applies",
    "refined",
)
_SAME_MEAN = 1e-6  # of a parameter's size: far above the rounding error of a mean of draws
_HISTORY = ("elbo", "move", "rate", "draws")


def _attributes(value: object, keys: tuple[str, ...]) -> Document:
    return {key: getattr(value, key) for key in keys}


def _present(saved: Document, keys: tuple[str, ...]) -> Document:
    return {key: saved[key] for key in keys if key in saved}


def _write_prior(prior: Prior) -> Document:
    kind = next(kind for kind, (cls, _) in _PRIORS.items() if isinstance(prior, cls))
    return {"kind": kind} | _attributes(prior, _PRIORS[kind][1])


def _read_prior(saved: Document) -> Prior:
    cls, keys = _PRIORS[saved["kind"]]
    return cls(**{key: saved[key] for key in keys})


def plain_diagnostics(run: Diagnostics) -> Document:
    """Return all but the history."""
    return _attributes(run, _DIAGNOSTICS)


def _write_diagnostics(run: Diagnostics) -> Document:
    return plain_diagnostics(run) | {"history": {key: run.history[key].tolist() for key in _HISTORY}}


def _read_diagnostics(saved: Document) -> Diagnostics:
    history = pd.DataFrame({key: saved["history"][key] for key in _HISTORY})
    history.index = pd.RangeIndex(1, len(history) + 1, name="iteration")
    fields: Document = _present(saved, _DIAGNOSTICS) | {"history": history, "warnings": tuple(saved["warnings"])}
    return Diagnostics(**fields)


def _write_model(origin: Origin) -> Document:
    structure, predictors = origin.multilevel, {"mean": origin.terms} | origin.designs if origin.family else {}
    groups = [
        {
            "name": term.variances.group,
            "effects": list(term.variances.effects),
            "integration": origin.integration if structure.factors[term.variances.group].keys is None else None,
        }
        for term in structure.terms
        if not term.basis
    ]
    return {
        "family": origin.family,
        "link": origin.link,
        "levels": origin.levels,
        "predictors": [{"name": name, "terms": terms} for name, terms in predictors.items()],
        "groups": groups,
        "structure": None if origin.design else structure_to_json(origin.structure),  # a design has its own
        "short": list(origin.short),
        "absorbing": origin.absorbing,
        "units": origin.units,
        "files": origin.files,
        "updates": origin.updates,
        "covariance": origin.covariance,
        "arrays": origin.arrays,
        "fingerprint": origin.fingerprint,
        "design": origin.design and design_to_json(origin.design),
    }


def _read_model(saved: Document, context: Mapping[str, Any], trust: bool) -> Origin:
    terms = {each["name"]: each["terms"] for each in saved["predictors"]}
    design = saved["design"] and design_from_json(saved["design"], context, trust)
    structure = design.structure if design else structure_from_json(saved["structure"])
    (group,) = saved["groups"] if saved["groups"] and structure is None else [{"name": None, "effects": []}]
    return Origin(
        family=saved["family"],
        link=saved["link"],
        levels=saved["levels"],
        terms=terms.get("mean", []),
        effects=group["effects"],
        group=group["name"],
        integration=next((each["integration"] for each in saved["groups"] if each["integration"]), None),
        short=tuple(saved["short"]),
        absorbing=saved.get("absorbing", {}),
        units=saved["units"],
        files=saved["files"],
        updates=saved["updates"],
        covariance=saved["covariance"],
        arrays=saved["arrays"],
        fingerprint=saved["fingerprint"],
        design=design,
        structure=structure,
    )


def _write_posterior(posterior: Posterior) -> tuple[Document, dict[str, Array]]:
    if isinstance(posterior, DrawsPosterior):
        return {"form": "draws" if posterior.markov else "integrated"}, {"draws": posterior.draws}
    return {"form": "gaussian"}, {"root": posterior.root}


def _read_posterior(saved: Document, layout: Layout, mean: Array, array: Callable[[str], Array]) -> Posterior:
    if saved["form"] in ("draws", "integrated"):
        draws = DrawsPosterior(layout, array("draws"), saved["form"] == "draws")
        if not np.all(np.abs(draws.mean - mean) <= _SAME_MEAN * (draws.sd + np.abs(mean))):
            raise ValueError("its means are not those of its draws")
        return draws
    if saved["form"] != "gaussian":
        raise ValueError(f"its posterior has the unknown form {saved['form']!r}")
    root = array("root")
    if root.shape != (len(layout),) * 2 or root.dtype.kind != "f":
        raise ValueError("its covariance does not match its parameters")
    return GaussianPosterior(layout, mean, root)


def _require_consistent(origin: Origin, names: list[str], mean: Array) -> None:
    """Refuse what would load, and then give one parameter's or level's numbers for another's."""
    if len(set(names)) != len(names) or mean.shape != (len(names),) or not np.isfinite(mean).all():
        raise ValueError("it does not have one finite mean for each parameter")
    if not set(origin.short) <= set(origin.multilevel.factors):
        raise ValueError("it names a factor that its model lacks")
    for name, factor in origin.multilevel.factors.items():
        if factor.keys is not None:
            require_levels(name, factor.keys, factor.labels, factor.levels)
    design = origin.design
    if design is not None and design.terms != origin.terms:
        raise ValueError("its formula's columns are not those of its parameters")
    for levels in (origin.levels, *(each.levels or [] for each in (design.variables if design else ()))):
        if len(set(levels)) != len(levels) or pd.isna(levels).any():
            raise ValueError("some of its levels are missing or repeated")


def to_saved(fit: Record) -> tuple[Document, dict[str, Array]]:
    """Return the JSON document, and the arrays that go beside it by name."""
    posterior, arrays = _write_posterior(fit._posterior)
    effects, further = write_effects(fit._effects, fit._origin.multilevel)
    past, of_past = write_past(fit._past)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "seed": fit.seed,
        "names": list(fit.mean.index),
        "mean": fit.mean.tolist(),
        "mcse": fit.mcse.tolist(),
        "posterior": posterior,
        "elbo": fit.elbo,
        "elbo_mcse": fit.elbo_mcse,
        "prior": [_write_prior(fit.prior[name]) for name in fit.mean.index],
        "options": _attributes(fit.options, _OPTIONS),
        "diagnostics": _write_diagnostics(fit.diagnostics),
        "model": _write_model(fit._origin),
        "effects": effects,
        "quadratic": fit._quadratic is not None,
        "past": past,
        "anchor": fit._anchor,
    }
    return document, arrays | further | of_past | write_quadratic(fit._quadratic)


def from_saved(saved: Document, array: Callable[[str], Array], context: Mapping[str, Any], trust: bool) -> Document:
    """Return the fields of a `Fit`, given a document of the present version and a reader of its arrays."""
    names, mean = saved["names"], np.array(saved["mean"], float)
    origin = _read_model(saved["model"], context, trust)
    _require_consistent(origin, names, mean)
    if (anchor := saved.get("anchor", 1)) not in range(1, max(len(origin.levels), 2)):
        raise ValueError("its anchor is not one of its cut points")
    posterior = _read_posterior(saved["posterior"], origin.layout(names), mean, array)
    return {
        "mean": pd.Series(mean, names, float, "mean"),
        "mcse": pd.Series(saved["mcse"], names, float, "mcse"),
        "elbo": saved["elbo"],
        "elbo_mcse": saved["elbo_mcse"],
        "prior": dict(zip(names, map(_read_prior, saved["prior"]), strict=True)),
        "options": Options(**_present(saved["options"], _OPTIONS)),
        "diagnostics": _read_diagnostics(saved["diagnostics"]),
        "seed": saved["seed"],
        "_posterior": posterior,
        "_effects": read_effects(saved["effects"], origin, posterior, array),
        "_origin": origin,
        "_quadratic": read_quadratic(array("quadratic")) if saved["quadratic"] else None,
        "_past": read_past(saved.get("past"), array),
        "_anchor": anchor,
    }
