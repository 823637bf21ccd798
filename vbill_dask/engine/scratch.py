"""Folders for what a fit keeps on disk while it runs."""

import pickle
import tempfile
from pathlib import Path
from typing import Any

import dask
import distributed

from ..errors import InputError


def new_folder(client: distributed.Client | None) -> Path:
    """One that the client's workers can reach."""
    parent = dask.config.get("vbill.scratch", None)
    local = client is None or any(mark in client.scheduler.address for mark in ("inproc://", "//127.0.0.1:"))
    if parent is None and not local:
        parent = Path.cwd()  # on a cluster, the temporary folder is seldom shared
    try:
        return Path(tempfile.mkdtemp(prefix="vbill-", dir=parent)).absolute()
    except OSError as error:
        raise InputError(f"No scratch folder can be made ({error}). Set DASK_VBILL__SCRATCH to another.") from None


def save(value: Any, path: Path) -> int:
    with path.open("wb") as file:
        pickle.dump(value, file, protocol=5)
    return len(value)


def restore(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)
