"""Figures of effects, of group effects and of checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from .parameters import optional

_MAX_LABELS, _LONGEST_LABEL = 50, 32  # on an axis, and in characters
_MAX_CURVES = 10  # as many as matplotlib has colours
_MAX_INTERVALS = 400  # in a caterpillar plot; more are drawn as a band
_NAMED_ENDS = 2  # levels at each end of a long caterpillar


def _label(value: Any) -> str:
    """Return text that fits, and that matplotlib will not read as mathematics or hide from a legend."""
    text = ", ".join(map(str, value)) if isinstance(value, tuple) else " ".join(str(value).split())
    text = text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 13]}…{text[-12:]}"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def _figure(width: float, height: float, panels: int = 1) -> tuple[Any, list[Any]]:
    figure = optional("matplotlib.pyplot").figure(figsize=(width, height), layout="constrained")
    all_axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for axes in all_axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, all_axes


def _name_rows(axes: Any, labels: Sequence[Any]) -> None:
    step = -(-len(labels) // _MAX_LABELS)
    axes.set_yticks(range(0, len(labels), step), list(map(_label, labels[::step])), fontsize=8)
    axes.set_ylim(len(labels) - 0.5, -0.5)


def _height(rows: int) -> float:
    return max(1.2 + 0.17 * min(rows, _MAX_LABELS), 3.4)


def effect(table: pd.DataFrame, name: str, response: str, categorical: bool, level: float) -> Any:
    """Draw the average response along a column.

    `table` is indexed by the column's values, and by anything that sets its curves apart.
    """
    keys = [each for each in table.index.names if each != name]
    curves = (
        list(table.groupby(level=keys if len(keys) > 1 else keys[0], observed=True, sort=False))
        if keys
        else [(None, table)]
    )
    if len(curves) > _MAX_CURVES:
        raise InputError(f"There would be {len(curves):,} curves, and {_MAX_CURVES} can be told apart. Use `effect`.")
    values = list(table.index.get_level_values(name).unique())
    categorical = categorical or isinstance(values[0], str | bool | np.bool_)
    figure, (axes,) = _figure(7, _height(len(values)) if categorical else 3.8)
    for k, (key, own) in enumerate(curves):
        x, label = own.index.get_level_values(name), None if key is None else _label(key)
        if categorical:
            rows = np.arange(len(values)) + 0.6 * ((k + 0.5) / len(curves) - 0.5)
            axes.hlines(rows, own["lower"], own["upper"], color=f"C{k}")
            axes.plot(own["mean"].to_numpy(), rows, "o", markersize=3, color=f"C{k}", label=label)
        else:
            axes.fill_between(x, own["lower"], own["upper"], alpha=0.25, linewidth=0, color=f"C{k}")
            axes.plot(x, own["mean"].to_numpy(), color=f"C{k}", label=label)
    shown = f"average {_label(response)}, with its {level:.0%} interval"
    axes.set(xlabel=shown if categorical else _label(name), ylabel=_label(name) if categorical else shown)
    if categorical:
        _name_rows(axes, values)
    if keys:
        figure.legend(title=_label(tuple(keys)), loc="outside right upper", frameon=False, fontsize=8)
    return figure


def surface(table: pd.DataFrame, response: str) -> Any:
    """Draw contours of a surface's mean and sd. `table` is indexed by the values of two columns."""
    figure, all_axes = _figure(10, 4, 2)
    titles = f"average {_label(response)}", "its posterior sd"
    for axes, name, title, colours in zip(all_axes, ("mean", "sd"), titles, ("viridis", "Greys"), strict=True):
        grid = table[name].unstack(0)
        filled = axes.contourf(grid.columns, grid.index, grid.to_numpy(), levels=12, cmap=colours)
        axes.contour(filled, colors="white", linewidths=0.4, linestyles="solid")
        axes.set(xlabel=_label(grid.columns.name), ylabel=_label(grid.index.name))
        figure.colorbar(filled, ax=axes, label=title)
    return figure


def caterpillar(table: pd.DataFrame, z: float, level: float) -> Any:
    """Draw a table of group effects. Each effect has a panel, with the levels ranked by the first effect."""
    effects = list(table["effect"].unique())
    parts = [table[table["effect"] == each] for each in effects]
    order, count = np.argsort(-parts[0]["mean"].to_numpy(), kind="stable"), len(parts[0])
    named = count <= _MAX_LABELS
    figure, all_axes = _figure(3 + 3.5 * len(effects), _height(count) if named else 5.5, len(effects))
    for axes, name, part in zip(all_axes, effects, parts, strict=True):
        part = part.iloc[order] if named else part.sort_values("mean", ascending=False)
        mean, reach, rows = part["mean"].to_numpy(), z * part["sd"].to_numpy(), np.arange(count) + (not named)
        axes.axvline(0, color="0.7", linewidth=0.8)
        shown = np.unique(np.linspace(0, count - 1, min(count, _MAX_INTERVALS)).round().astype(int))
        axes.hlines(
            rows[shown],
            (mean - reach)[shown],
            (mean + reach)[shown],
            linewidth=1.5 if named else 0.5,
            alpha=1 if named else 0.5,
        )
        axes.plot(mean[shown], rows[shown], "o" if named else "-", markersize=3, color="C0" if named else "black")
        axes.set_xlabel(f"{_label(name)}: mean and {level:.0%} interval")
        if named:
            _name_rows(axes, list(part.index) if axes is all_axes[0] else [""] * count)
            continue
        some = f", of which {len(shown):,} are drawn" if len(shown) < count else ""
        axes.set(ylim=(1.02 * count, -0.02 * count), ylabel=f"rank among {count:,}{some}")
        ends = [f"highest: {_label(each)}" for each in part.index[:_NAMED_ENDS]]
        ends += [f"lowest: {_label(each)}" for each in part.index[: -_NAMED_ENDS - 1 : -1]]
        axes.set_title("\n".join(ends), fontsize=8, loc="left")
    figure.suptitle(_label(table.index.name), fontsize=10)
    return figure


def _calibration(axes: Any, calibration: pd.DataFrame) -> None:
    leveled = calibration.index.nlevels > 1
    for k, (key, own) in enumerate(
        calibration.groupby(level="level", sort=False) if leveled else [(None, calibration)]
    ):
        axes.fill_between(own["predicted"], own["lower"], own["upper"], color="0.85", linewidth=0)
        axes.plot(own["predicted"], own["observed"], "o", markersize=3, color=f"C{k}", label=_label(key))
    middle = calibration["predicted"].median()
    axes.axline((middle, middle), slope=1, color="0.5", linewidth=0.8)
    axes.set(xlabel="predicted, in bins of rows", ylabel="observed", box_aspect=1, anchor="N")
    if leveled and k < _MAX_CURVES:
        axes.legend(frameon=False, fontsize=8)


def check(table: pd.DataFrame, calibration: pd.DataFrame) -> Any:
    zeros, rows, size = "observed_zeros" in table, np.arange(len(table)), 4 if len(table) <= _MAX_LABELS else 1
    figure, (first, means, spread, *last) = _figure(14 if zeros else 11, _height(len(table)), 3 + zeros)
    _calibration(first, calibration)
    means.hlines(rows, table["lower"], table["upper"], color="0.75", linewidth=size, label="predicted")
    means.plot(table["predicted"].to_numpy(), rows, "|", color="0.4", markersize=2 * size)
    means.plot(table["observed"].to_numpy(), rows, "o", markersize=size, label="observed")
    means.set_xlabel("mean response")
    spread.axvline(1, color="0.5", linewidth=0.8)
    spread.plot(table["dispersion"].to_numpy(), rows, "o", markersize=size)
    spread.set(xlabel="dispersion", xlim=(0, 1.1 * max(np.nanmax(table["dispersion"]), 1.8)))
    for axes in last:
        axes.plot(table["predicted_zeros"].to_numpy(), rows, "|", color="0.4", markersize=2 * size)
        axes.plot(table["observed_zeros"].to_numpy(), rows, "o", markersize=size)
        axes.set_xlabel("share of zeros")
    for axes in (means, spread, *last):
        _name_rows(axes, list(table.index) if axes is means else [""] * len(table))
    means.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=8)
    return figure


def survival(table: pd.DataFrame, observed: pd.Series | None, steps: bool = True) -> Any:
    """Draw fitted and observed curves, each indexed by whatever sets its curves apart, and then by time."""
    keys = list(table.index.names[:-1])

    def curves(values: Any) -> dict[Any, Any]:
        groups = values.groupby(level=keys if len(keys) > 1 else keys[0], observed=True, sort=False) if keys else ()
        return {key: own.droplevel(keys) for key, own in groups} or {None: values}

    fitted, seen = curves(table), {} if observed is None else curves(observed)
    if len(fitted) > _MAX_CURVES:
        raise InputError(f"There would be {len(fitted):,} curves, and {_MAX_CURVES} can be told apart. Bin `by`.")
    figure, (axes,) = _figure(7, 4)
    for k, (key, own) in enumerate(fitted.items()):
        axes.fill_between(own.index, own["lower"], own["upper"], alpha=0.25, linewidth=0, color=f"C{k}")
        axes.plot(own.index, own["mean"].to_numpy(), color=f"C{k}", label=None if key is None else _label(key))
        if key in seen and steps:
            times = np.r_[min(own.index.min(), seen[key].index[0]), seen[key].index]
            axes.step(times, np.r_[1.0, seen[key]], where="post", color=f"C{k}", linewidth=0.8, linestyle="--")
        elif key in seen:
            axes.plot(seen[key].index, seen[key].to_numpy(), "o", markersize=3, color=f"C{k}")
    axes.set(xlabel="time", ylabel="chance of surviving")
    axes.set_ylim(top=1.0 + 0.02 * np.ptp(axes.get_ylim()))
    if seen:
        axes.set_title(f"The fit, and Kaplan-Meier {'in dashes' if steps else 'as dots'}", fontsize=9, loc="left")
    if keys:
        figure.legend(title=_label(tuple(keys)), loc="outside right upper", frameon=False, fontsize=8)
    return figure
