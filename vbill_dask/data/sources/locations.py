"""Files and folders, on this machine or behind a URL, with the few operations that readers need."""

import io
import os
import posixpath
import re
import shutil
import socket
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote, unquote

from ...core.errors import InputError

_HTTP = ("http://", "https://")
_SHORTEST_SECRET = 4  # hiding shorter options would garble the ordinary words of a message
_READ_AHEAD = 2**20  # bytes; S3's default of 50 MB would fetch the columns that a model does not use
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")
_ASK_AGAIN = (408, 425, 429)  # the HTTP statuses below 500 that say nothing of whether a file is there
_ONE_HANDLE = {"tar", "libarchive", "ftp", "sftp"}  # file systems whose files share one stream or connection
_one_reader = threading.RLock()


def without_credentials(text: str) -> str:
    """Return the text without the user, password and signed query of any URL in it."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(https?://[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)


def _strings(options: Any) -> list[str]:
    if isinstance(options, Mapping | list | tuple):
        values = options.values() if isinstance(options, Mapping) else options
        return [text for value in values for text in _strings(value)]
    return [options] if isinstance(options, str) and len(options) >= _SHORTEST_SECRET else []


@contextmanager
def _plain_errors(options: Any) -> Iterator[None]:
    """Turn whatever a file system raises into an `OSError` whose message holds no credentials."""
    try:
        yield
    except Exception as error:  # each file system has its own kinds
        cause = _real_cause(error)
        message = without_credentials(f"{type(cause).__name__}: {cause}")
        for secret in _strings(options):
            message = message.replace(secret, "***")
        kind = next((kind for kind in (FileNotFoundError, PermissionError) if isinstance(cause, kind)), OSError)
        raise kind(message) from None


def _real_cause(error: Exception) -> BaseException:
    """Return the error behind fsspec's.

    fsspec reports any failure of a web server, even a timeout, as a file that is not there.
    """
    cause = error.__cause__
    if cause is None or not isinstance(error, FileNotFoundError) or not str(error).startswith(_HTTP):
        return error
    status = getattr(cause, "status", 500)
    return cause if status >= 500 or status in _ASK_AGAIN else error


def shares_one_stream(system: Any) -> bool:
    """Tell whether all the files of a file system, or of one that it wraps, are read through one handle."""
    while system is not None:
        protocols = getattr(system, "protocol", ())
        if _ONE_HANDLE.intersection([protocols] if isinstance(protocols, str) else protocols):
            return True
        system = vars(system).get("fs") or vars(system).get("sync_fs")
    return False


def reading_lock(system: Any) -> AbstractContextManager:
    """Return what a thread must hold while it reads from a file system."""
    return _one_reader if shares_one_stream(system) else nullcontext()


class _RemoteBytes(io.RawIOBase):
    """An fsspec file that raises only `OSError`, with no credentials in its message."""

    def __init__(self, file: Any, options: Any, lock: AbstractContextManager) -> None:
        self.file, self.options, self.lock = file, options, lock

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        with _plain_errors(self.options), self.lock:
            self.file.seek(offset, whence)
            return self.file.tell()

    def readinto(self, buffer: Any) -> int:
        with _plain_errors(self.options), self.lock:
            data = self.file.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self.file.close()
        super().close()


@dataclass(frozen=True, repr=False)
class Remote:
    """A file or folder of an fsspec file system. Its methods are those of `pathlib.Path`."""

    system: Any
    path: str
    options: Mapping[str, Any] = field(compare=False)
    listed_as_folder: bool = field(default=False, compare=False)  # which spares asking

    def __str__(self) -> str:
        return without_credentials(self.path if self.is_http else self.system.unstrip_protocol(self.path))

    __repr__ = __str__

    def __truediv__(self, name: str) -> "Remote":
        if self.is_http:
            return Remote(self.system, f"{self._unsigned}/{quote(name)}", self.options)
        return Remote(self.system, posixpath.join(self.path, name), self.options)

    @property
    def _unsigned(self) -> str:
        """The path without a closing slash or, on the web, a query."""
        return (self.path.partition("?")[0] if self.is_http else self.path).rstrip("/")

    @property
    def is_http(self) -> bool:
        return self.path.startswith(_HTTP)

    @property
    def parts(self) -> tuple[str, ...]:
        parts = without_credentials(self._unsigned).split("/")
        return tuple(map(unquote, parts) if self.is_http else parts)

    @property
    def name(self) -> str:
        return self.parts[-1]

    @property
    def parent(self) -> "Remote":
        return Remote(self.system, posixpath.dirname(self._unsigned), self.options)

    @property
    def parents(self) -> list["Remote"]:
        """The folders above this one, nearest first."""
        top = self._unsigned.count("/") <= 2 if self.is_http else not self.parent.path.strip("/")
        return [] if top else [self.parent, *self.parent.parents]

    def info(self) -> dict[str, Any]:
        with _plain_errors(self.options), reading_lock(self.system):
            return self.system.info(self.path)

    def exists(self) -> bool:
        try:
            self.info()
        except FileNotFoundError:
            return False
        return True

    def is_dir(self) -> bool:
        if self.listed_as_folder or (self.is_http and self.path.endswith(("/", ".zarr"))):
            return True
        try:
            info = self.info()
        except FileNotFoundError:
            return False
        if self.is_http:  # a web server says so only by redirecting to the name with a slash
            return unquote(str(info.get("url"))).partition("?")[0].endswith(f"/{self.name}/")
        return info["type"] == "directory"

    def resolve(self) -> "Remote":
        """Return the one spelling of a web address that every listing and log leads to."""
        if not self.is_http:
            return self
        parts = self._unsigned.split("/")
        address = "/".join([*parts[:3], *(quote(unquote(part), safe="") for part in parts[3:])])
        return replace(self, path=address + "".join(self.path.partition("?")[1:]))

    def open(self, mode: str = "rb") -> IO[bytes]:
        lock = reading_lock(self.system)
        with _plain_errors(self.options), lock:
            if self.is_http and not self._serves_ranges():
                copy = tempfile.TemporaryFile()  # noqa: SIM115
                with self.system.open(self.path, mode, block_size=0) as stream:
                    shutil.copyfileobj(stream, copy)
                copy.seek(0)
                return copy
            file = self.system.open(self.path, mode, block_size=_READ_AHEAD)
            if isinstance(file, io.BytesIO):  # memory:// gives every reader the same object, and so one position
                file = io.BytesIO(file.getvalue())
            return io.BufferedReader(_RemoteBytes(file, self.options, lock))

    def _serves_ranges(self) -> bool:
        return bool(self.info().get("size")) and len(self.system.cat_file(self.path, start=0, end=1)) == 1


Location = Path | Remote


def is_url(text: str) -> bool:
    return "://" in text and not text.startswith(("file://", "local://"))


def locate(text: str, storage_options: Mapping[str, Any] | None) -> Location:
    """Return the absolute location of a path, URL or glob."""
    if not is_url(text):
        return Path(os.path.expanduser(re.sub(r"^(file|local)://", "", text))).absolute()
    import fsspec

    options = dict(storage_options or {})
    try:
        with _plain_errors(options):
            system, path = fsspec.core.url_to_fs(text, **options)
            system.invalidate_cache()  # fsspec keeps its file systems, and with them listings that may be stale
    except OSError as error:
        raise InputError(f"{without_credentials(text)!r} cannot be opened. {error}") from None
    return Remote(system, path, options)


def children(folder: Location) -> list[tuple[Location, bool]]:
    """Return what a folder holds, and for each entry whether it is a folder or a link to one."""
    if isinstance(folder, Path):
        with os.scandir(folder) as entries:
            return [
                (folder / entry.name, os.path.isdir(entry) if entry.is_symlink() else entry.is_dir())
                for entry in entries
            ]
    slash = "/" if folder.is_http and "?" not in folder.path else ""  # not every web server redirects to it
    with _plain_errors(folder.options), reading_lock(folder.system):
        listed = folder.system.ls(folder.path.removesuffix(slash) + slash, detail=True)
    kinds = {entry["name"].rstrip("/"): entry["type"] == "directory" for entry in listed}
    if folder.is_http:  # some servers begin each link with ./
        kinds = {re.sub(r"/\.(?=/|$)", "", path): kind for path, kind in kinds.items()}
    inside = {Remote(folder.system, path, folder.options, kind): kind for path, kind in kinds.items()}
    return [(path, kind) for path, kind in inside.items() if path.parts != folder.parts]


def holds(folder: Location, names: Iterable[str]) -> list[str]:
    """Return those of the names that are in a folder. The folders above the data need not be ours to read."""
    if isinstance(folder, Path):
        return [name for name in names if os.access(f"{folder}/{name}", os.F_OK)]
    present = []
    for name in names:
        with suppress(OSError):
            present += [name] if (folder / name).exists() else []
    return present


def unreadable(path: Location, error: OSError) -> InputError:
    cure = " Check the URL and `storage_options`." if isinstance(path, Remote) else ""
    return InputError(f"{str(path)!r} cannot be read: {error.strerror or error}.{cure}")


@dataclass(frozen=True)
class Stamp:
    """What shows that a file is still the one that was listed."""

    size: int | None
    version: str
    host: str = ""  # of a local file; a faithful copy on another machine may bear another time

    @staticmethod
    def of(path: Location) -> "Stamp":
        if isinstance(path, Path):
            status = path.stat()
            return Stamp(status.st_size, str(status.st_mtime_ns), socket.gethostname())
        info = path.info()
        return Stamp(info.get("size"), next((str(info[key]) for key in _VERSION_KEYS if key in info), ""))

    def require(self, path: Location) -> None:
        """Raise an error unless the file is there and unchanged."""
        try:
            if isinstance(path, Remote):
                path.system.invalidate_cache(path.path)
            now = Stamp.of(path)
        except FileNotFoundError:
            raise InputError(
                f"{str(path)!r} is not there for the worker on {socket.gethostname()}. It was moved or deleted after "
                "it was listed, or the workers do not share its folder."
            ) from None
        if now.size != self.size or (now.host == self.host and now.version != self.version):
            raise InputError(f"{str(path)!r} changed after it was listed. Try again once nothing is writing to it.")
