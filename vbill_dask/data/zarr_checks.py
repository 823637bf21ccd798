"""Zarr arrays whose reads fail when the data are absent or damaged.

zarr reads whatever it cannot find as the fill value, even a whole store, and does not notice every chunk that was cut
short. So each array is opened again, through a store that checks what it hands over.
"""

import asyncio
import json
import math
import platform
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from fsspec import AbstractFileSystem
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ZipStore

from ..core.errors import InputError
from .sources.locations import reading_lock, shares_one_stream

STORE_KEY = "vbill_dask"  # the attribute that marks a converted store, and each array in it
_MEANING = (STORE_KEY, "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "units")
_DESCRIPTIONS = ("zarr.json", ".zarray")  # an array's metadata file, in formats 3 and 2
_OTHER_METADATA = (".zattrs", ".zgroup", ".zmetadata")
_NO_CHUNK = 2**64 - 1  # in a shard's index


class CheckedStore(Store):
    """A read-only view of one array's store. Every read proves that the array that was opened is still there.

    It is not a `WrapperStore`, which hands each new way of reading, such as `get_ranges` and `get_sync`, straight to
    the inner store. Here all reads go through `get`.
    """

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, store: Any, path: str = "") -> None:
        super().__init__(read_only=True)
        self.inner, self.path = store, path
        self.root = Path(store.root) if type(store) is LocalStore else None
        self.name = str(self.root / path) if self.root else f"{str(store).rstrip('/')}/{path}".rstrip("/")
        self.description: tuple[str, bytes] | None = None  # the metadata's key and contents, when first read
        self.written: tuple[str, int] | None = None  # the machine that opened a local array, and that file's time
        self.every_chunk = False  # whether the writer left no chunk out
        self.blosc = False  # whether each file is one blosc frame
        self.shard_index: slice | None = None  # where a shard lists its chunks

    def __str__(self) -> str:
        return str(self.inner)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and (self.inner, self.path) == (other.inner, other.path)

    def _unsupported(self, *arguments: Any, **keywords: Any) -> Any:
        raise NotImplementedError("A checked store only reads the chunks of one array.")

    set = delete = list = list_dir = list_prefix = _unsupported

    async def _open(self) -> None:
        await self.inner._ensure_open()
        await super()._open()

    async def exists(self, key: str) -> bool:
        return await self.inner.exists(key)

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> Any:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        filename = key.rpartition("/")[2]
        if filename in _DESCRIPTIONS + _OTHER_METADATA:
            value = await self.inner.get(key, prototype, byte_range)
            if filename in _DESCRIPTIONS and value is not None and self.description is None:
                self.description = key, value.to_bytes()
                self.written = (platform.node(), (self.root / key).stat().st_mtime_ns) if self.root else None
            return value
        if hasattr(byte_range, "suffix") and self.shard_index is not None and self.shard_index.stop is None:
            await self.get(key, prototype)  # a closing index with no checksum can be judged only with its whole shard
        if self.root:
            try:
                value = await self.inner.get(key, prototype, byte_range)
            finally:
                self.prove_folder()
        else:  # both at once, since each waits for the network
            value, _ = await asyncio.gather(self.inner.get(key, prototype, byte_range), self._prove_remote(prototype))
            if value is None:  # the store may have gone between the two
                await self._prove_remote(prototype)
        if value is None and self.every_chunk:
            raise InputError(f"The store has lost part of {self.path!r}: {self._file(key)}. Convert the data again.")
        if value is not None and not self._is_whole(value.as_numpy_array(), byte_range):
            raise InputError(f"The chunk {self._file(key)} cannot be read: it was cut short or damaged. Restore it.")
        return value

    def _file(self, key: str) -> str:
        return repr(f"{self.name}/{key.removeprefix(self.path).lstrip('/')}")

    def prove_folder(self) -> None:
        """Raise an error unless this process sees the local array as it was when opened."""
        assert self.root and self.description and self.written
        file, (machine, time) = self.root / self.description[0], self.written
        try:
            # Other machines may each have their own copy, so there only the contents can be compared.
            same = file.stat().st_mtime_ns == time if machine == platform.node() else True
            same = same and file.read_bytes() == self.description[1]
        except OSError:
            raise absent(self.name) from None
        if not same:
            raise replaced(self.name)

    async def _prove_remote(self, prototype: Any) -> None:
        assert self.description
        found = await self.inner.get(self.description[0], prototype)
        if found is None:
            raise absent(self.name)
        if found.to_bytes() != self.description[1]:
            raise replaced(self.name)

    def _is_whole(self, data: np.ndarray, byte_range: Any) -> bool:
        if byte_range is not None:  # a part of a shard
            if hasattr(byte_range, "end"):
                return len(data) == byte_range.end - byte_range.start
            return len(data) == getattr(byte_range, "suffix", len(data))
        if not len(data):
            return False
        if self.shard_index is not None:
            index = np.frombuffer(data[self.shard_index].tobytes(), "<u8").reshape(-1, 2)
            return len(index) > 0 and bool((index[index[:, 0] != _NO_CHUNK].sum(axis=1) <= len(data)).all())
        return not self.blosc or is_whole_blosc(data[:16].tobytes(), len(data))


def is_whole_blosc(header: bytes, length: int) -> bool:
    """Whether a blosc frame has the length that it declares. Its decoder would read past the end."""
    return len(header) >= 16 and int.from_bytes(header[12:16], "little") == length


def absent(name: str) -> InputError:
    return InputError(
        f"The Zarr array {name!r} cannot be found from {platform.node()!r}. It was moved or deleted, or a worker does "
        "not share that path. Put it where every worker can read it, and open it again."
    )


def replaced(name: str) -> InputError:
    return InputError(
        f"The Zarr array {name!r} is not the one that was opened. It was replaced or changed, or a worker has another "
        "at that path. Open it again, and leave it alone while it is read."
    )


class _TakingTurns(AbstractFileSystem):
    """A file system whose files share one stream, as those of a tar archive do, read by one thread at a time."""

    cachable = False

    def __init__(self, inner: Any) -> None:
        super().__init__()
        self.inner = inner

    def _ask(self, method: str, path: str, **keywords: Any) -> Any:
        with reading_lock(self.inner):
            try:
                return getattr(self.inner, method)(path, **keywords)
            except KeyError:  # how some versions of fsspec say that an archive has no such member
                raise FileNotFoundError(path) from None

    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        return path

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **keywords: Any) -> bytes:
        return self._ask("cat_file", path, start=start, end=end)

    def info(self, path: str, **keywords: Any) -> dict[str, Any]:
        return self._ask("info", path)

    def ls(self, path: str, detail: bool = True, **keywords: Any) -> list[Any]:
        return self._ask("ls", path, detail=detail)


def taking_turns(store: Any) -> Any:
    """Return the store in a form that zarr, which asks for several files at once, can safely read."""
    system = getattr(store.fs, "sync_fs", None) if type(store) is FsspecStore else None
    if not shares_one_stream(system):
        return store
    return FsspecStore(AsyncFileSystemWrapper(_TakingTurns(system), asynchronous=True), True, store.path)


def _anchored(store: Any) -> Any:
    """The same store, by a path that means the same in any working directory, and that makes no folders."""
    if type(store) is LocalStore:
        return LocalStore(Path(store.root).absolute(), read_only=True)
    if type(store) is ZipStore and store.read_only:
        return ZipStore(Path(store.path).absolute(), mode="r")
    if type(store) is FsspecStore and type(getattr(store.fs, "sync_fs", store.fs)) is LocalFileSystem:
        return LocalStore(Path(store.path).absolute(), read_only=True)
    return taking_turns(store)


def _meaning(array: Any) -> list[Any]:
    """What must not have changed since the user opened the array."""
    attributes = [np.ravel(array.attrs.get(key, [])).tolist() for key in _MEANING]
    return [array.shape, array.dtype.kind, array.dtype.itemsize, repr(attributes)]


def _shard_index(array: Any, configuration: dict[str, Any]) -> slice | None:
    """Where a shard has an offset and a length for each chunk, or None if they are encoded in an unusual way."""
    first, *others = configuration["index_codecs"]
    little = first.get("configuration", {}).get("endian", "little") == "little"
    if first["name"] != "bytes" or not little or any(each["name"] != "crc32c" for each in others):
        return None
    size, checksums = 16 * (math.prod(array.shards) // math.prod(array.chunks)), 4 * len(others)
    return (
        slice(size) if configuration.get("index_location") == "start" else slice(-size - checksums, -checksums or None)
    )


def checked(array: Any, every_chunk: bool = False) -> Any:
    """The array, opened so that its reads are checked. With `every_chunk`, an absent chunk is an error too."""
    if isinstance(array.store, CheckedStore):
        return array
    store = CheckedStore(_anchored(array.store), array.path)
    version = getattr(array.metadata, "zarr_format", None)
    try:
        fresh = zarr.open_array(store, path=array.path, mode="r", zarr_format=version)
    except FileNotFoundError:
        raise absent(store.name) from None
    except (OSError, ValueError) as error:
        raise InputError(f"The Zarr array {store.name!r} cannot be opened: {error}") from None
    if _meaning(fresh) != _meaning(array):
        raise replaced(store.name)
    # The codecs are taken from the stored document, whose form the Zarr specification fixes.
    assert store.description
    document = json.loads(store.description[1])
    last = document["codecs"][-1] if "codecs" in document else document.get("compressor") or {}
    last = {"name": last} if isinstance(last, str) else last
    store.every_chunk = every_chunk or STORE_KEY in fresh.attrs
    store.blosc = last.get("name", last.get("id")) in ("blosc", "numcodecs.blosc")
    if last.get("name") == "sharding_indexed" and fresh.shards:
        store.shard_index = _shard_index(fresh, last["configuration"])
    return fresh
