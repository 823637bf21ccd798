"""The public ways in. Wiring only."""

from collections.abc import Sequence
from typing import Any

from .data.arrays import Misaligned, aligned_blocks, as_array
from .data.rows import complete_rows
from .engine.session import open_session
from .errors import InputError
from .inference import Settings, infer
from .models.families import find_family
from .models.glm import GLM
from .options import Options
from .results.fit import Fit
from .variational.priors import PriorSpec


def fit_arrays(
    X,
    y,
    *,
    family,
    link=None,
    weights=None,
    trials=None,
    offset=None,
    names=None,
    prior=None,
    client=None,
    seed=None,
    options=None,
    progress=None,
):
    settings = Settings.of(prior, seed, options)
    given = {"X": X, "y": y, "weights": weights, "trials": trials, "offset": offset}
    arrays = {name: as_array(name, value) for name, value in given.items() if value is not None}
    terms = names or [f"x{j}" for j in range(arrays["X"].shape[1])]
    model = GLM(find_family(family, link), terms, "y")
    with open_session(client) as session:
        return infer(session, aligned_blocks(session, arrays).map(complete_rows, terms), model, settings)
