"""Reading a saved fit of any version. docs/formats.md describes the file."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.units import Array
from ..results.storage.migration import migrated
from ..results.storage.schema import FORMAT, VERSION, from_saved
from .fit import Fit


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

            def array(name: str) -> Array:
                values = np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
                if not np.isfinite(values).all():
                    raise ValueError(f"{name}.npy has values that are not finite")
                return values

            return Fit(**from_saved(migrated(document), array, context or {}, trust is True))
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
