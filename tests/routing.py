"""Making a multilevel fit take a given route, whatever its work."""

from contextlib import nullcontext
from unittest import mock

from vbill_dask.core.structure import Method
from vbill_dask.fitting import pipeline
from vbill_dask.fitting.routes import Route

_LATENT = {"held": None, "pooled": None, "integrated": Method.INTEGRATED, "crossed": Method.CROSSED}


def forced(route, *factors):
    """Return a context in which fits take this route, or with "chosen" their own.

    `factors` are those to integrate out or to cross, and are all of them by default. The others are columns.
    """

    def routes(census, *_):
        latent = (factors or census.factors) if _LATENT[route] else ()
        methods = {name: _LATENT[route] if name in latent else Method.COLUMNS for name in census.factors}
        return [Route(methods, 0.0, held=route == "held")]

    return nullcontext() if route == "chosen" else mock.patch.object(pipeline, "routes", routes)
