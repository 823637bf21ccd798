"""Writing a fit: a zip archive of JSON and arrays. docs/formats.md describes it."""

import json
import os
import zipfile
from typing import BinaryIO

import numpy as np

from ...core.files import replacing
from ..fit import Record
from .schema import to_saved


def save(fit: Record, path: str | os.PathLike) -> None:
    with replacing(path) as file:
        write(fit, file)


def write(fit: Record, file: BinaryIO) -> None:
    document, arrays = to_saved(fit)
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("fit.json", json.dumps(document, default=lambda scalar: scalar.item()))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
