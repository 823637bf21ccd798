"""What is kept of each draw of (x, θ)."""

from dataclasses import dataclass

import numpy as np

from ...core.units import Array, Matrix


@dataclass(frozen=True)
class Outputs:
    """θ, and then the `kept` positions of x: first the coefficients with priors of their own, and then some effects."""

    kept: Array
    basis: Matrix  # from working coordinates, for the first of those

    @property
    def fixed(self) -> int:
        return self.basis.shape[0]

    def __call__(self, theta: Array, kept: Array) -> Array:
        """Return the reported values at each draw. `kept` is x at the positions `self.kept`."""
        outputs = np.concatenate([theta, kept], axis=1)
        if self.basis.nnz > self.fixed:
            outputs[:, theta.shape[1] :][:, : self.fixed] = (self.basis @ kept[:, : self.fixed].T).T
        return outputs
