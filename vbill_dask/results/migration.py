"""Bringing an older saved fit's document up to the present version, one version at a time."""

from typing import Any


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 was always Gaussian, with one predictor and at most one group term. It had no seed or budget."""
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
            "arrays": model["arrays"],
            "fingerprint": model["fingerprint"],
            "design": model["design"],
        },
    }


_STEPS = {1: _from_version_1}


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """Return the document as the present version would have written it."""
    while document["version"] in _STEPS:
        document = _STEPS[document["version"]](document)
    return document
