"""The saved fit: a zip archive of JSON and one array. docs/formats.md describes it."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from .. import __version__
from ..core.errors import InputError
from ..core.files import replacing
from ..core.options import Options
from ..data.formulas.serial import design_from_json, design_to_json
from ..priors.independent import Normal, StudentT
from .fit import Diagnostics, Fit
from .origin import Origin

FORMAT, VERSION = "vbill_dask fit", 1
_PRIORS = {"Normal": Normal, "StudentT": StudentT}


def save(fit: Fit, path: str | os.PathLike) -> None:
    with replacing(path) as file:
        write(fit, file)


def write(fit: Fit, file: BinaryIO) -> None:
    design = fit._origin.design
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "names": list(fit.mean.index),
        "mean": fit.mean.tolist(),
        "mcse": fit.mcse.tolist(),
        "elbo": fit.elbo,
        "elbo_mcse": fit.elbo_mcse,
        "prior": [{"kind": type(fit.prior[name]).__name__, **vars(fit.prior[name])} for name in fit.mean.index],
        "options": vars(fit.options),
        "diagnostics": vars(fit.diagnostics) | {"history": fit.diagnostics.history.to_dict("list")},
        "model": vars(fit._origin) | {"design": design and design_to_json(design)},
    }
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("fit.json", json.dumps(document, default=lambda scalar: scalar.item()))
        with archive.open("root.npy", "w") as member:
            np.save(member, fit._root, allow_pickle=False)


def load(path: str | os.PathLike, *, context: Mapping[str, Any] | None = None, trust: bool = False) -> Fit:
    """Read a fit that `Fit.save` wrote. No code from the file is run.

    A formula is Python. To predict, a loaded one may use only arithmetic and known functions, unless you allow more.

    Parameters
    ----------
    path : path
    context : dict, optional
        Your own functions that the formula calls, by name.
    trust : bool
        Whether to let the formula run any Python. Use it only for files that you would run as programs.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import pandas as pd, tempfile, vbill_dask as vb
    >>> fit = vb.fit("count ~ 1", pd.DataFrame({"count": [2, 3, 4] * 50}), family="poisson")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/counts.vbill")
    ...     vb.load(f"{folder}/counts.vbill").mean.equals(fit.mean)
    True
    """
    shown = repr(os.fspath(path))
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            document = json.loads(archive.read("fit.json"))
            if document["format"] != FORMAT:
                raise ValueError("it has another format")
            if document["version"] > VERSION:
                raise InputError(
                    f"{shown} has format version {document['version']}, and this release reads up to {VERSION}. "
                    "Upgrade vbill_dask."
                )
            root = np.load(io.BytesIO(archive.read("root.npy")), allow_pickle=False)
        return _fit(document, root, context or {}, trust is True)
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{shown} cannot be read: {error.strerror}.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        RuntimeError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        SyntaxError,
    ) as error:
        raise InputError(f"{shown} is truncated, damaged or not a saved fit ({error}).") from None


def _fit(document: dict[str, Any], root: np.ndarray, context: Mapping[str, Any], trust: bool) -> Fit:
    names, model, run = document["names"], document["model"], document["diagnostics"]
    if root.shape != (len(names),) * 2 or root.dtype.kind != "f":
        raise ValueError("its covariance does not match its parameters")
    history = pd.DataFrame(run["history"])
    history.index = pd.RangeIndex(1, len(history) + 1, name="iteration")
    priors = [_PRIORS[each.pop("kind")](**each) for each in document["prior"]]
    return Fit(
        mean=pd.Series(document["mean"], names, float, "mean"),
        mcse=pd.Series(document["mcse"], names, float, "mcse"),
        elbo=document["elbo"],
        elbo_mcse=document["elbo_mcse"],
        prior=dict(zip(names, priors, strict=True)),
        options=Options(**document["options"]),
        diagnostics=Diagnostics(**run | {"history": history, "warnings": tuple(run["warnings"])}),
        _root=root,
        _origin=Origin(**model | {"design": model["design"] and design_from_json(model["design"], context, trust)}),
    )
