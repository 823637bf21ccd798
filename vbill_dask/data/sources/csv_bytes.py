"""The bytes of a text file, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any, Protocol

import pyarrow as pa

from ...core.errors import InputError

_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY|\x17rE)": bz2.open,
    b"\xfd7zXZ": lzma.open,
    # A parallel compressor begins with a frame that is to be skipped.
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": partial(pa.CompressedInputStream, compression="zstd"),
    rb"\x04\x22\x4d\x18": partial(pa.CompressedInputStream, compression="lz4"),
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Location(Protocol):
    """A path or a URL. It can be pickled, and `str` gives its name for a message."""

    def open(self, mode: Any, /) -> Any:
        """Return a buffered binary file that can seek."""


@dataclass(frozen=True)
class TextFile:
    path: Location
    member: str | None = None  # of a zip archive
    first: int = 0  # of a plain file, this may be only the lines that begin after byte `first`, and by byte `last`
    last: int | None = None

    def __str__(self) -> str:
        return repr(str(self.path) if self.member is None else f"{self.path}/{self.member}")

    def _open(self, stack: ExitStack) -> IO[bytes]:
        file = stack.enter_context(self.path.open("rb"))
        if self.member is not None:
            return stack.enter_context(stack.enter_context(zipfile.ZipFile(file)).open(self.member))
        start = file.read(16)
        file.seek(0)
        opener = next((opener for magic, opener in _OPENERS.items() if re.match(magic, start)), None)
        return file if opener is None else stack.enter_context(opener(file))

    def spans(self, size: int) -> list["TextFile"]:
        """Return the file as equal spans of about so many bytes, if it is local, plain, and has newlines."""
        if self.member is not None or not isinstance(self.path, Path) or (total := self.path.stat().st_size) < 2 * size:
            return [self]
        with self.path.open("rb") as file:
            start = file.read(size)
        if _wide_encoding(start) or b"\n" not in start or any(re.match(magic, start) for magic in _OPENERS):
            return [self]
        count = total // size
        starts = [total * i // count for i in range(count)]
        return [replace(self, first=first, last=last) for first, last in zip_longest(starts, starts[1:])]

    def _span(self) -> bytes:
        with self.path.open("rb") as file:
            file.seek(self.last or 0)
            end = None if self.last is None else self.last + len(file.readline())
            file.seek(self.first)
            start = self.first + len(file.readline()) if self.first else 0
            data = file.read(-1 if end is None else end - start)
        return data if self.first else data.removeprefix(codecs.BOM_UTF8)

    def blocks(self, size: int, encoding: str | None) -> Iterator[bytes]:
        """Yield the file's bytes in blocks.

        They are UTF-8 if the encoding is given or marked, and otherwise are left to be decoded value by value.
        """
        try:
            if self.first or self.last:
                yield self._span()
                return
            with ExitStack() as stack:
                stream = self._open(stack)
                block = stream.read(size)
                encoding = encoding or _wide_encoding(block)
                decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
                first = True
                while block:
                    block = block if decoder is None else decoder.decode(block).encode()
                    yield block.removeprefix(codecs.BOM_UTF8) if first else block
                    block, first = stream.read(size), False
        except (OSError, EOFError, RuntimeError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise InputError(f"{self} is damaged or cannot be read: {error}.") from None


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset:400:2].count(0) > min(len(start), 400) / 4:
            return encoding
    return None


def text_files(path: Location) -> list[TextFile]:
    with path.open("rb") as file:
        if file.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
            return [TextFile(path)]
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            members = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    except zipfile.BadZipFile as error:
        raise InputError(f"{str(path)!r} is a damaged zip archive: {error}.") from None
    if "[Content_Types].xml" in members or "content.xml" in members:
        raise InputError(f"{str(path)!r} is a spreadsheet. Save it as CSV, or read it with pandas.read_excel.")
    tables = [name for name in members if name.lower().endswith((".csv", ".tsv"))] or members
    return [TextFile(path, name) for name in sorted(tables)]


def decode(value: bytes) -> str:
    """Decode UTF-8, or else Windows-1252. Text that is plausible in neither gets U+FFFD, for the caller to refuse."""
    try:
        return value.decode()
    except UnicodeDecodeError:
        # Western languages have few accents in a row, whereas other alphabets have little else.
        foreign, damaged = re.search(rb"[\x80-\xff]{4}", value), not value.decode(errors="ignore").isascii()
        return value.decode("ascii" if foreign or damaged else "cp1252", "replace")
