"""Folders for what a fit keeps on disk while it runs."""

import os
import pickle
import shutil
import struct
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import dask
import distributed

from ..core.errors import InputError

_OFFSET = struct.Struct("<Q")  # where a piece starts in its file


def chosen_folder() -> str | None:
    """The folder that the user set for scratch files, if any."""
    chosen = dask.config.get("vbill.scratch", None)
    return None if chosen in (None, "") else os.path.expanduser(str(chosen))


def is_local(client: distributed.Client | None) -> bool:
    """Whether the workers seem to be on this machine."""
    return client is None or any(mark in client.scheduler.address for mark in ("inproc://", "//127.0.0.1:"))


def new_folder(client: distributed.Client | None, parent: str | Path | None = None) -> Path:
    """A new folder, in `parent` or else where the client's workers should reach it."""
    parent = parent or chosen_folder()
    if parent is None and not is_local(client):
        parent = Path.cwd()  # on a cluster, the temporary folder is seldom shared
    try:
        return Path(tempfile.mkdtemp(prefix="vbill-", dir=parent)).absolute()
    except OSError as error:
        raise InputError(f"No scratch folder can be made ({error}). Set DASK_VBILL__SCRATCH to another.") from None


def can_write(folder: Path) -> bool:
    """Whether this process sees the folder, and may add files to it."""
    return os.access(folder, os.W_OK)


def remove_folder(folder: Path) -> None:
    """Remove a folder if it is there. It is renamed first, so that a task that is still running can add nothing."""
    with suppress(OSError):
        folder = folder.rename(folder.with_name(f"{folder.name}.gone"))
    shutil.rmtree(folder, ignore_errors=True)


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


@contextmanager
def _writing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes its name only when whole, since Dask may run a task twice."""
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}")
    with scratch_errors(path.parent):
        with partial.open("wb") as file:
            yield file
        os.replace(partial, path)


def save(value: Any, path: Path) -> int:
    with _writing(path) as file:
        pickle.dump(value, file, protocol=5)
    return len(value)


def restore(path: Path) -> Any:
    with scratch_errors(path.parent), path.open("rb") as file:
        return pickle.load(file)


def save_pieces(pieces: Sequence[Any], path: Path) -> None:
    """Write values to one file, after a table of where each starts."""
    offsets = []
    with _writing(path) as file:
        file.seek(_OFFSET.size * len(pieces))
        for piece in pieces:
            offsets.append(_OFFSET.pack(file.tell()))
            pickle.dump(piece, file, protocol=5)
        file.seek(0)
        file.write(b"".join(offsets))


def restore_piece(path: Path, position: int) -> Any:
    """One of the values that `save_pieces` wrote."""
    with scratch_errors(path.parent), path.open("rb") as file:
        file.seek(_OFFSET.size * position)
        file.seek(*_OFFSET.unpack(file.read(_OFFSET.size)))
        return pickle.load(file)
