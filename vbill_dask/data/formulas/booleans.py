"""Truth values in the places where R would code them as a factor of two levels.

Here a truth value is one column of ones and zeros. That is R's model too if the formula has the rest of the term
without it: the intercept beside `flag`, or `x` beside `x:flag`. Otherwise the rows where it is false get nothing.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import DataWarning, listing, warn
from ...core.structure import ABSORBED
from ...engine.blocks import Blocks
from ...engine.session import Session
from .design import Design
from .smooths import SMOOTH
from .terms import Product, products_of


class _Gap(NamedTuple):
    """A product that a predictor lacks, though it has that product times each of some numeric variables."""

    margin: list[int]  # positions among the design's variables
    multipliers: list[int]


def _product_sets(design: Design) -> Iterator[list[Product]]:
    """Yield each predictor's fixed products, and each grouping factor's."""
    for predictor in design.predictors.values():
        absorbs = any(group.kind == ABSORBED for group in predictor.groups)  # which take the intercept's place
        yield products_of(predictor.terms) + [Product(1.0, [])] * absorbs
        bars = [group for group in predictor.groups if not group.smooth]
        for factor in dict.fromkeys(group.factor for group in bars):
            yield products_of([term for group in bars if group.factor == factor for term in group.effects])


def _gaps(design: Design) -> Iterator[_Gap]:
    variables = design.variables
    factors = {i for i, each in enumerate(variables) if each.levels is not None}

    def inputs(positions: frozenset[int]) -> set[str]:
        """So `center(x)`, `poly(x, 2)` and `s(x)` all stand in for `x`."""
        return {name for i in positions - factors for name in variables[i].expression.columns}

    for products in _product_sets(design):
        present = [frozenset(part.variable for part in product.parts) for product in products]
        multipliers = defaultdict(list)
        for own in present:
            for i in own - factors:
                multipliers[own - {i}].append(i)
        spanning = [(each, inputs(each)) for each in present] if multipliers.keys() - set(present) else []
        for margin in multipliers.keys() - set(present):
            wanted, multiples = inputs(margin), {margin | {i} for i in multipliers[margin]}
            if not any(
                used == wanted and margin & factors <= each and each not in multiples for each, used in spanning
            ):
                yield _Gap(sorted(margin), multipliers[margin])


def _inspect(chunk: dict[str, Any], design: Design, gaps: list[_Gap]) -> list[tuple[list[int], bool]] | None:
    """Return each gap's multipliers that are truth values, and whether some row has them all false."""
    rows = design.row_filter().rows(chunk)
    if not len(rows):
        return None
    cases = []
    for gap in gaps:
        values = {i: design.variables[i].values(rows, design.state) for i in gap.multipliers}
        booleans = {i: each for i, each in values.items() if each.dtype == bool and each.ndim == 1}
        cases.append((list(booleans), bool(booleans) and not np.logical_or.reduce(list(booleans.values())).all()))
    return cases


def warn_of_booleans(session: Session, chunks: Blocks, design: Design) -> None:
    """Name the truth values that leave some rows with no level or slope. A full set of dummies leaves none.

    The first chunk is read only if the formula lacks a margin, and the others only if that chunk leaves a doubt.
    """
    if not (gaps := list(_gaps(design))):
        return
    by_chunk = session.compute("survey", chunks.select([0]).map(_inspect, design, gaps))
    if len(chunks) > 1 and (by_chunk[0] is None or any(booleans and not bare for booleans, bare in by_chunk[0])):
        by_chunk = session.compute("survey", chunks.map(_inspect, design, gaps))
        session.reads += 1
    texts = [each.expression.text.replace(f"{SMOOTH}(", "s(") for each in design.variables]
    for gap, results in zip(gaps, zip(*filter(None, by_chunk), strict=True), strict=False):
        if names := next(([texts[i] for i in booleans] for booleans, bare in results if bare), None):
            lacking = f"`{':'.join(texts[i] for i in gap.margin)}` alone" if gap.margin else "intercept"
            warn(
                f"A truth value counts as 1 or 0, and there is no {lacking} beside {listing(names)}, so the rows where "
                f"that is false have the coefficient 0. To give them their own, as R does, write C({names[0]}). "
                f"If 0 is meant, write I(1 * {names[0]}).",
                DataWarning,
            )
