"""Folders for what a fit keeps on disk while it runs."""

import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def scratch_errors(path: str | os.PathLike) -> Iterator[None]:
    """Turn a failure to use `path`, a scratch folder or a file in one, into an error that names the cure."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        if isinstance(error, FileNotFoundError | NotADirectoryError):
            cause = "it was removed, or a worker does not share it"
        raise InputError(
            f"The scratch folder cannot be used at {os.fspath(path)!r}: {cause}. Set DASK_VBILL__SCRATCH to a folder "
            "that has room, and that every worker can write to."
        ) from None


def save(value: Any, path: Path) -> int:
    with scratch_errors(path), path.open("wb") as file:
        pickle.dump(value, file, protocol=5)
    return len(value)


def restore(path: Path) -> Any:
    with scratch_errors(path), path.open("rb") as file:
        return pickle.load(file)
