"""The table of parameters, with scales and correlations also on their natural scale."""

import numpy as np
import pandas as pd

from ..core.units import Array
from .posterior import Posterior, tails


def table(posterior: Posterior, mcse: Array, level: float) -> pd.DataFrame:
    natural = posterior.layout.natural
    rows = [
        np.column_stack([posterior.mean, posterior.sd, *posterior.quantiles(tails(level)), mcse]),
        *(posterior.natural(quantity, level, mcse) for quantity in natural),
    ]
    names = [*posterior.names, *(quantity.name for quantity in natural)]
    return pd.DataFrame(np.vstack(rows), names, ["mean", "sd", "lower", "upper", "mcse"])
