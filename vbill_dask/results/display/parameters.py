"""Figures, and draws for ArviZ's. Both libraries are optional."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, suggestion
from ...core.layout import FIRST_CUT, Layout
from ..posterior.forms import Posterior

_MAX_DENSITIES = 12
_MAX_LABELS = 120


def optional(module: str) -> Any:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        if error.name != package:
            raise
        raise ModuleNotFoundError(f"This needs {package}: pip install {package}", name=package) from None


def marginals(posterior: Posterior, table: pd.DataFrame, names: Sequence[str] | None) -> Any:
    """Plot the named rows of `table`, which is the fit's summary with 95% intervals."""
    names = [names] if isinstance(names, str) else list(_natural_names(posterior.layout) if names is None else names)
    for name in names or [""]:
        if name not in table.index:
            raise InputError(f"{name!r} is not a parameter. {suggestion(name, table.index)}")
    pyplot, shown = optional("matplotlib.pyplot"), table.loc[names]
    return _densities(pyplot, posterior, shown) if len(names) <= _MAX_DENSITIES else _forest(pyplot, shown)


def _natural_names(layout: Layout) -> list[str]:
    """Return the parameters' names, with natural-scale quantities in place of those that have some."""
    replaced = {position for quantity in layout.natural for position in quantity.positions}
    replaced -= {position for position, name in enumerate(layout.names) if name == FIRST_CUT}
    kept = [name for position, name in enumerate(layout.names) if position not in replaced]
    return kept + [quantity.name for quantity in layout.natural]


def _density(posterior: Posterior, name: str) -> tuple[np.ndarray, np.ndarray]:
    for quantity in posterior.layout.natural:
        if quantity.name == name:
            return posterior.natural_density(quantity)
    return posterior.density(posterior.names.index(name))


def _densities(pyplot: Any, posterior: Posterior, table: pd.DataFrame) -> Any:
    names = list(table.index)
    rows = -(-len(names) // 4)
    columns = -(-len(names) // rows)
    figure = pyplot.figure(figsize=(2.8 * columns, 2.0 * rows), layout="constrained")
    for place, (name, lower, upper) in enumerate(zip(names, table["lower"], table["upper"], strict=True), 1):
        axes, (grid, density) = figure.add_subplot(rows, columns, place), _density(posterior, name)
        axes.plot(grid, density)
        axes.fill_between(grid, density, where=(lower < grid) & (grid < upper), alpha=0.25, linewidth=0)
        axes.set_title(name, fontsize=10, parse_math=False)
        axes.set(yticks=[], ylim=(0, None))
        axes.locator_params(axis="x", nbins=4)
        axes.spines[["left", "top", "right"]].set_visible(False)
    return figure


def _forest(pyplot: Any, table: pd.DataFrame) -> Any:
    names = list(table.index)
    figure, axes = pyplot.subplots(figsize=(7, 1 + 0.22 * min(len(names), _MAX_LABELS)), layout="constrained")
    rows, step = np.arange(len(names)), -(-len(names) // _MAX_LABELS)
    axes.axvline(0, color="0.7", linewidth=0.8)
    axes.hlines(rows, table["lower"], table["upper"])
    axes.plot(table["mean"].to_numpy(), rows, "o", markersize=3)
    axes.set_yticks(rows[::step], names[::step], fontsize=9, parse_math=False)
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel="posterior mean and 95% interval")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def convergence(history: pd.DataFrame, reason: str) -> Any:
    figure, (left, right) = optional("matplotlib.pyplot").subplots(1, 2, figsize=(9, 3), layout="constrained")
    left.plot(history["elbo"] - history["elbo"].iloc[-5:].mean(), marker=".")
    left.set_ylabel("lower bound, less its final value")
    right.semilogy(history["move"].clip(lower=1e-12), marker=".")
    right.set_ylabel("largest step, in posterior sds")
    for axes in (left, right):
        axes.set_xlabel("iteration")
        axes.locator_params(axis="x", integer=True)
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(f"Stopped because {reason}", fontsize=10, parse_math=False, wrap=True)
    return figure


def to_arviz(names: list[str], chains: np.ndarray, **groups: Any) -> Any:
    arviz = optional("arviz")
    posterior: dict[str, np.ndarray] = {}
    for j, name in enumerate(names):
        key = str(name).replace("/", "∕")  # xarray's trees take a slash for a path
        while key in ("chain", "draw") or key in posterior:
            key += "_"
        posterior[key] = chains[:, :, j]
    # Each version takes the other's form without complaint, and returns nonsense.
    return (
        arviz.from_dict(posterior=posterior, **groups)
        if arviz.__version__.startswith("0.")
        else arviz.from_dict({"posterior": posterior} | groups)
    )
