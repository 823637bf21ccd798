"""Bringing an older saved fit's document up to the present version, one version at a time."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...core.effects import GroupEffects, lower_roots
from ...core.layout import FIRST_CUT
from ...core.units import TINY, Array
from ...data.level_ids import LevelIds
from ..origin import Origin
from ..posterior.joint import HeldEffects, Joint

_ROUNDING = 1e-9  # of a covariance, from which a share that is all of it has been taken
_SHRINKAGE_ROUNDS = 5  # each divides the error by about half the number of levels


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Upgrade a document to version 2.

    Version 1 was always Gaussian, with one predictor and at most one group term. It had no seed or budget.
    """
    model = old["model"]
    group = {"name": model["group"], "effects": model["effects"], "integration": model["integration"]}
    return old | {
        "version": 2,
        "seed": None,
        "posterior": {"form": "gaussian"},
        "diagnostics": old["diagnostics"]
        | {"error_budget": {}, "ratio_spread": float("nan"), "khat_applies": True, "refined": False},
        "model": {
            "family": model["family"],
            "link": model["link"],
            "levels": [],
            "predictors": [{"name": "mean", "terms": model["terms"]}] if model["family"] else [],
            "groups": [group] if model["effects"] else [],
            "structure": None,
            "units": model["units"],
            "files": model.get("files", 0),
            "updates": 0,
            "covariance": None,
            "absorbing": {},
            "arrays": model["arrays"],
            "fingerprint": model["fingerprint"],
            "design": model["design"],
        },
    }


def _from_version_2(old: dict[str, Any]) -> dict[str, Any]:
    """Version 2 had no effects of an integrated factor, and only the means and covariances of crossed ones."""
    model = old["model"]
    structure = (model["design"] or model).get("structure")
    methods = {each["name"]: "integrated" for each in model["groups"]}
    methods |= {each["name"]: each["method"] for each in structure["factors"]} if structure else {}
    crossed = [name for name, method in methods.items() if method == "crossed"]
    crossed = [each["name"] for each in structure["factors"] if each["name"] in crossed] if crossed else []
    columns = "columns" in methods.values() or bool(structure and any(each["basis"] for each in structure["terms"]))
    return old | {
        "version": 3,
        "model": model | {"short": [name for name, method in methods.items() if method != "columns"]},
        "effects": {"factors": [], "normals": 0} | ({"crossed": crossed} if crossed else {}),
        "quadratic": columns and not crossed,
        "past": None,
        "anchor": 1,
    }


_STEPS = {1: _from_version_1, 2: _from_version_2}


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """Return the document as the present version would have written it."""
    while document["version"] in _STEPS:
        document = _STEPS[document["version"]](document)
    return document


def _shrinkage(variances: Array, prior: float) -> tuple[Array, float]:
    """Return each level's shrinkage S, and the variance C of the error that the levels share.

    They solve variance = (1 − S) prior + S² C and C = prior / ΣS. No level can have less variance than its share.
    """
    shrinkage, common = np.zeros(len(variances)), 0.0
    for _ in range(_SHRINKAGE_ROUNDS):
        shrinkage = np.clip(1 - (variances - shrinkage**2 * common) / prior, 0, 1)
        common = min(prior / max(shrinkage.sum(), 1), np.min(variances / np.maximum(shrinkage**2, TINY)))
    return shrinkage, float(common)


def crossed_effects(joint: Joint, origin: Origin, moments: dict[str, tuple[Array, Array]]) -> HeldEffects:
    """Return the effects of version 2's crossed factors, whose slopes have to be guessed from their covariances.

    A factor's intercepts share an error, which each has times its shrinkage. That is a part of the error in the average
    row's predictor, with the other sign. What that leaves of the factors' errors adds up to about 0.
    """
    columns, names, count = origin.fingerprint["columns"], joint.posterior.names, len(moments)
    typical, shrinkages, commons = np.zeros(joint.size), [], np.zeros(count)
    typical[: joint.fixed] = [columns[name][0] for name in origin.terms]
    for (_, effect), (k, _) in joint.level_means.items():
        typical[k] = effect == "Intercept"
    for f, (name, (means, covariances)) in enumerate(moments.items()):
        effects, shrinkage = joint.structure.effect_names(name), np.zeros(means.shape)
        if "Intercept" in effects and {"Intercept", FIRST_CUT} & set(names):
            j, prior = (
                effects.index("Intercept"),
                np.exp(joint.posterior.mean[names.index(f"log_var(Intercept|{name})")]),
            )
            shrinkage[:, j], commons[f] = _shrinkage(covariances[:, j, j], prior)
        shrinkages.append(shrinkage)
    variance = max(float(np.sum((typical @ joint.root) ** 2)), TINY)
    shares = commons / max(variance, commons.sum())
    rest, factors = lower_roots((np.diag(commons) - variance * np.outer(shares, shares))[None])[0], {}
    for f, (name, (means, covariances)) in enumerate(moments.items()):
        factor, own = joint.structure.factors[name], shrinkages[f]
        slopes = sparse.csr_array(own.reshape(-1, 1)) @ sparse.csr_array(np.r_[-shares[f] * typical, rest[f]][None])
        assert factor.keys is not None and factor.labels is not None
        noise, labeller = (
            covariances - commons[f] * own[:, :, None] * own[:, None],
            LevelIds.labelled(factor.keys, factor.labels),
        )
        noise = np.where(np.abs(noise) < _ROUNDING * np.abs(covariances), 0.0, noise)
        factors[name] = GroupEffects(factor.keys, means, noise, slopes, labeller=labeller)
    return replace(joint.held, factors=factors, normals=count)
