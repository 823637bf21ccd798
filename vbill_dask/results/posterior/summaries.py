"""The table of parameters, with scales and correlations also on their natural scale."""

import numpy as np
import pandas as pd

from ...core.layout import FIRST_CUT, Coefficients, Layout, Natural
from ...core.units import Array
from .forms import Posterior, tails


def _coefficients(layout: Layout) -> list[int]:
    spans = (range(span.start, span.stop) for _, span in layout.of(Coefficients))
    return [j for span in spans for j in span if layout.names[j] != FIRST_CUT]


def table(posterior: Posterior, mcse: Array, level: float, exp: bool = False) -> pd.DataFrame:
    natural = posterior.layout.natural
    own = np.column_stack([posterior.mean, posterior.sd, *posterior.quantiles(tails(level)), mcse])
    for j in _coefficients(posterior.layout) if exp else ():
        own[j] = posterior.natural(
            Natural(posterior.names[j], (j,), lambda draws: np.exp(draws[:, 0]), 1.0), level, mcse
        )
    rows = [own, *(posterior.natural(quantity, level, mcse) for quantity in natural)]
    names = [*posterior.names, *(quantity.name for quantity in natural)]
    return pd.DataFrame(np.vstack(rows), names, ["mean", "sd", "lower", "upper", "mcse"])
