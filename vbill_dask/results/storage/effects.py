"""Group effects in a saved fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.effects import GroupEffects
from ...core.structure import Structure
from ...core.units import Array
from ...data.level_ids import LevelIds
from ..origin import Origin
from ..posterior.forms import DrawsPosterior, Posterior
from ..posterior.joint import HeldEffects, Joint
from .migration import crossed_effects

Document = dict[str, Any]
_OPTIONAL, _SPARSE = ("skew", "balance"), ("data", "indices", "indptr")


def write_effects(held: HeldEffects, structure: Structure) -> tuple[Document, dict[str, Array]]:
    """Return the effects' part of the document, and their arrays by name."""
    arrays, factors = {} if held.draws is None else {"effects": held.draws}, []
    for k, (name, effects) in enumerate(held.factors.items()):
        own = {part: getattr(effects, part) for part in ("keys", "means", "noise", "slopes", *_OPTIONAL)}
        if sparse.issparse(effects.slopes):
            slopes = sparse.csr_array(own.pop("slopes"))
            own |= {f"slopes-{part}": getattr(slopes, part) for part in _SPARSE}
        if effects.precision is not None:
            own |= {f"precision-{part}": getattr(sparse.csr_array(effects.precision), part) for part in _SPARSE}
        own = {part: array for part, array in own.items() if array is not None}
        arrays |= {f"factor-{k}-{part}": array for part, array in own.items()}
        listed = effects.labeller is None or structure.factors[name].labels is not None
        width, labels = int(effects.slopes.shape[1]), None if listed else effects.labels
        factors.append({"name": name, "arrays": list(own), "width": width, "labels": labels})
    return {"factors": factors, "normals": held.normals}, arrays


def require_levels(name: str, keys: Array, labels: list[Any] | None, count: int) -> None:
    """Refuse keys and labels that would give one level another's effects."""
    if keys.shape != (count,) or keys.dtype != np.int64 or not count or (keys[1:] <= keys[:-1]).any():
        raise ValueError(f"the keys of {name!r} are not in order, or are not one for each level")
    if labels is not None and (len(labels) != count or pd.isna(labels).any()):
        raise ValueError(f"the labels of {name!r} are not one for each level")
    whole = labels is not None and all(type(each) is int and abs(each) < 2**63 for each in labels)
    if whole and not np.array_equal(np.array(labels), keys):
        raise ValueError(f"the labels of {name!r} do not match its keys")


def _read_factor(saved: Document, structure: Structure, array: Callable[[str], Array]) -> GroupEffects:
    name, own = saved["name"], dict[str, Any]({part: array(part) for part in saved["arrays"]})
    factor, keys, size = structure.factors[name], own["keys"], len(structure.effect_names(name))
    if "slopes" not in own:
        own["slopes"] = sparse.csr_array(
            tuple(own[f"slopes-{part}"] for part in _SPARSE), (len(keys) * size, saved["width"])
        )
        own["slopes"].check_format()
    labels = factor.labels or saved["labels"]
    require_levels(name, keys, labels, len(keys) if factor.keys is None else factor.levels)
    labeller = None if labels is None else LevelIds.labelled(keys, labels)
    precision = None
    if "precision-data" in own:
        precision = sparse.csr_array(
            tuple(own[f"precision-{part}"] for part in _SPARSE), (len(keys) * size + factor.auxiliary,) * 2
        )
        precision.check_format()
    return GroupEffects(
        keys, own["means"], own["noise"], own["slopes"], own.get("skew"), own.get("balance"), labeller, precision
    )


def _require_whole(joint: Joint) -> None:
    posterior, structure, draws = joint.posterior, joint.structure, joint.held.draws
    chains = posterior.draws.shape[:2] if isinstance(posterior, DrawsPosterior) else ()
    if structure.width and (draws is None or draws.shape != (*chains, structure.width)):
        raise ValueError("its effects do not match its draws")
    for name, factor in structure.factors.items():
        if (effects := joint.held.factors.get(name)) is None:
            continue
        shape = (len(effects), len(structure.effect_names(name)))
        shapes = [effects.means.shape, effects.noise.shape[:2], effects.noise.shape[::2]]
        shapes += [each.shape[:2] for each in (effects.skew, effects.balance) if each is not None]
        rows, width = effects.slopes.shape
        listed = factor.keys is None or np.array_equal(factor.keys, effects.keys)
        if set(shapes) != {shape} or rows != effects.means.size or width > joint.size or not listed:
            raise ValueError(f"its effects do not match the levels of {name!r}")
        if (np.einsum("lii->li", effects.noise) < 0).any():
            raise ValueError(f"some effects of {name!r} have a negative variance")


def read_effects(saved: Document, origin: Origin, posterior: Posterior, array: Callable[[str], Array]) -> HeldEffects:
    structure = origin.multilevel
    factors = {
        each["name"]: _read_factor(each, structure, lambda part, k=k: array(f"factor-{k}-{part}"))  # type: ignore[misc]
        for k, each in enumerate(saved["factors"])
    }
    held = HeldEffects(array("effects") if structure.width else None, factors, saved["normals"])
    _require_whole(joint := Joint(posterior, held, structure))
    if "crossed" in saved:
        moments = {
            name: (array(f"crossed-{k}-means"), array(f"crossed-{k}-covariances"))
            for k, name in enumerate(saved["crossed"])
        }
        _require_whole(joint := Joint(posterior, crossed_effects(joint, origin, moments), structure))
    return joint.held
