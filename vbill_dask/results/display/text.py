"""A fit as text and as HTML."""

import math
import textwrap
from html import escape

import pandas as pd

from ...priors.independent import Prior

_MAX_ROWS = 60
Facts = list[tuple[str, str]]


def budget(errors: dict[str, float]) -> str:
    """Return the error budget as one line."""
    return ", ".join(f"{source} {error:.0e}" if error else f"{source} 0" for source, error in errors.items())


def _rounded(row: pd.Series) -> list[str]:
    """Format a row of the summary, to the digits that its sd makes meaningful."""
    values, sd = row.iloc[:4], row["sd"]
    if not (0 < sd < math.inf and values.abs().max() < math.inf):
        return [f"{value:.3g}" for value in row]
    places = 2 - math.floor(math.log10(sd))
    if -5 <= places <= 8:
        return [*(f"{value:.{max(places, 0)}f}" for value in values), f"{row['mcse']:.0e}"]
    digits = (max(math.floor(math.log10(max(abs(value), sd))) + places, 0) for value in values)
    return [*(f"{value:.{min(n, 15)}e}" for value, n in zip(values, digits, strict=True)), f"{row['mcse']:.0e}"]


def _prior(prior: Prior | None) -> str:
    return "" if prior is None else f"{type(prior).__name__}({', '.join(f'{v:.3g}' for v in vars(prior).values())})"


def _cells(table: pd.DataFrame, priors: dict[str, Prior], whole: bool = False) -> list[list[str]]:
    def rows(part: pd.DataFrame) -> list[list[str]]:
        return [[str(name), *_rounded(row), _prior(priors.get(name))] for name, row in part.iterrows()]

    head = ["", "mean", "sd", "2.5%", "97.5%", "mcse", "prior"]
    if whole or len(table) <= _MAX_ROWS:
        return [head, *rows(table)]
    gap = [f"({len(table) - 40:,} more in summary())", *[""] * 6]
    return [head, *rows(table.iloc[:25]), gap, *rows(table.iloc[-15:])]


def _printable(text: str) -> str:
    """Return the text with its control characters escaped, since they would move a terminal's cursor."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def text(facts: Facts, table: pd.DataFrame, priors: dict[str, Prior], whole: bool) -> str:
    lines = [
        textwrap.fill(_printable(" ".join(value.split())), 100, initial_indent=f"{name:13}", subsequent_indent=" " * 13)
        for name, value in facts
    ]
    cells = [list(map(_printable, row)) for row in _cells(table, priors, whole)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligned = ("  ".join(map("{:{}{}}".format, row, "<>>>>><", widths)).rstrip() for row in cells)
    return "\n".join([*lines, "", *aligned])


def html(facts: Facts, table: pd.DataFrame, priors: dict[str, Prior]) -> str:
    def row(cells: list[str], alignment: list[str], tag: str = "td") -> str:
        tags = ["th", *[tag] * (len(cells) - 1)]
        parts = zip(tags, alignment, cells, strict=True)
        return (
            "<tr>"
            + "".join(f'<{t} style="text-align:{a};padding:0 .5em">{escape(c)}</{t}>' for t, a, c in parts)
            + "</tr>"
        )

    head, *body = _cells(table, priors)
    alignment = ["left", *["right"] * 5, "left"]
    return (
        # These classes stop MathJax from reading the $ in a name as mathematics.
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<table>{''.join(row(list(fact), ['left', 'left']) for fact in facts)}</table>"
        f"<table><thead>{row(head, alignment, 'th')}</thead>"
        f"<tbody>{''.join(row(cells, alignment) for cells in body)}</tbody></table></div>"
    )
