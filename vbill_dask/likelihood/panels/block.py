"""Some panels, and what is the same about them at every point."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...core.units import Array, Matrix, Units
from .batched import Segments
from .rules import Rule


class PanelBlock:
    def __init__(self, units: Units, rule: Rule, compiled: bool) -> None:
        self.units, self.segments = units, Segments(units.bounds)
        self.rule, self.compiled = rule, compiled
        self.kept: list[Array] | None = None  # the compiled kernel's order of panels, points and workspace
        Z = units["Z"]
        self.intercept_only = Z.shape[1] == 1 and bool((Z == 1).all())

    @cached_property
    def standard(self) -> tuple[Array, Array]:
        return self.rule.standard(self.units["group"][self.units.bounds[:-1]])

    @cached_property
    def _by_panel(self) -> tuple[Matrix, Array | None]:
        """The matrix that sums X times a vector within panels. If sparse, each row's column * panels + panel."""
        X, panel, count = self.units["X"], self.segments.panel, len(self.segments)
        if sparse.issparse(X):
            cells, rows = np.unique(
                X.indices.astype(np.int64) * count + np.repeat(panel, np.diff(X.indptr)), return_inverse=True
            )
            return sparse.csc_array((X.data, rows, X.indptr), (len(cells), X.shape[0])), cells
        width = X.shape[1]
        rows = (panel.astype(np.int32)[:, None] + count * np.arange(width, dtype=np.int32)).ravel()
        starts = width * np.arange(len(X) + 1, dtype=np.int32)
        return sparse.csc_array((X.ravel(), rows, starts), (width * count, len(X))), None

    def panel_products(self, values: Array) -> Matrix:
        """X' values[k] within each panel, as a (columns, panels * points) matrix."""
        (matrix, cells), count, points = self._by_panel, len(self.segments), len(values)
        products, width = matrix @ np.ascontiguousarray(values.T), self.units["X"].shape[1]
        if cells is None:
            return products.reshape(width, count * points)
        columns = ((cells % count * points)[:, None] + np.arange(points)).ravel()
        starts = points * np.searchsorted(cells, count * np.arange(width + 1))
        return sparse.csr_array((products.ravel(), columns, starts), (width, count * points))
