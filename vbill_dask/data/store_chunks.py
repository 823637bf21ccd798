"""The arrays and chunk files of a converted store.

Workers write the files themselves. zarr would leave out a chunk of zeros, and would make the folders anew on a worker
that does not share them.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr

from ..core.errors import InputError
from ..core.units import Array

_COMPRESSOR, _LEVEL = "lz4", 5  # it decodes three times as fast as zstd


@contextmanager
def target_errors(path: Path) -> Iterator[None]:
    """Turn a failure to write the new store at `path` into an error that names the cure."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        if isinstance(error, FileNotFoundError):
            cause = "a worker does not share that folder, or the unfinished store was removed"
        raise InputError(
            f"The store cannot be written in {str(path.parent)!r}: {cause}. Nothing was replaced. Choose a folder "
            "that has room, and that every worker can write to."
        ) from None


def create_array(group: Any, path: Path, key: str, dtype: str, rows: int, step: int, attributes: dict) -> None:
    """Describe an array of the group at `path` as `write_chunk` encodes it, and make the folder for its chunks."""
    group.create_array(
        key,
        shape=(rows,),
        chunks=(step,),
        dtype=str if dtype == "str" else dtype,
        filters=None,
        serializer=zarr.codecs.VLenUTF8Codec() if dtype == "str" else zarr.codecs.BytesCodec(endian="little"),
        compressors=zarr.codecs.BloscCodec(cname=_COMPRESSOR, clevel=_LEVEL, shuffle="shuffle"),
        chunk_key_encoding={"name": "default", "separator": "/"},
        attributes=attributes,
    )
    (path / key / "c").mkdir()


def write_chunk(path: Path, key: str, number: int, step: int, values: Array) -> int:
    """Write a chunk, padded to `step` values as Zarr requires, and return the file's size."""
    text = values.dtype.kind == "O"
    if len(values) < step:
        values = np.concatenate([values, np.full(step - len(values), "" if text else 0, values.dtype)])
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    plain = numcodecs.VLenUTF8().encode(values.copy()) if text else values  # that codec refuses a read-only array
    encoded = numcodecs.Blosc(_COMPRESSOR, _LEVEL, numcodecs.Blosc.SHUFFLE).encode(plain)
    with target_errors(path):
        return (path / key / "c" / str(number)).write_bytes(encoded)


def verify_chunks(path: Path, keys: Sequence[str], sizes: Sequence[Sequence[int]]) -> None:
    """Check that this process sees every chunk at the size that its writer reported, by chunk and then by array."""
    with target_errors(path):
        for number, written in enumerate(sizes):
            for key, size in zip(keys, written, strict=True):
                with (path / key / "c" / str(number)).open("rb") as file:  # opening refreshes what NFS has cached
                    if file.seek(0, 2) != size:
                        raise OSError(f"chunk {number} of {key!r} is not whole")
