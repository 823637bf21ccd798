"""Feather and Arrow IPC, in the file and the stream format, read by record batch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pyarrow as pa

from .typed_files import FileLayout

Span = tuple[int, int]  # of bytes
_END_OF_STREAM = b"\xff\xff\xff\xff\x00\x00\x00\x00"


def _only(names: Sequence[str], columns: Sequence[str]) -> pa.ipc.IpcReadOptions:
    return pa.ipc.IpcReadOptions(included_fields=sorted(map(names.index, columns)), use_threads=False)


def _checked(batches: Sequence[pa.RecordBatch]) -> pa.Table:
    """Return the batches as a validated table.

    Arrow trusts the offsets and codes in these files, so damage to them would otherwise crash the worker.
    """
    table = pa.Table.from_batches(batches)
    table.validate(full=True)
    return table


def _read_file(names: Sequence[str], batches: Sequence[int], source: Any, columns: Sequence[str]) -> pa.Table:
    reader = pa.ipc.open_file(source, options=_only(names, columns))
    return _checked([reader.get_batch(i) for i in batches])


def _inspect_file(source: Any) -> FileLayout:
    schema = pa.ipc.open_file(source).schema
    reader = pa.ipc.open_file(source, options=_only(schema.names, schema.names[:1]))
    sizes = [reader.get_batch(i).num_rows for i in range(reader.num_record_batches)]
    return FileLayout(schema, sizes, lambda batches: partial(_read_file, schema.names, batches))


def _read_stream(names: Sequence[str], spans: Sequence[Span], source: Any, columns: Sequence[str]) -> pa.Table:
    parts = []
    for first, last in spans:
        source.seek(first)
        parts.append(source.read(last - first))
    return _checked(list(pa.ipc.open_stream(b"".join(parts), options=_only(names, columns))))


def _inspect_stream(source: Any) -> FileLayout:
    """Index an Arrow stream, which has no index of its own.

    A piece is a stream of the schema, the dictionaries and its batches.
    """
    schema = pa.ipc.open_stream(source).schema
    source.seek(0)
    sizes = [batch.num_rows for batch in pa.ipc.open_stream(source, options=_only(schema.names, schema.names[:1]))]
    source.seek(0)
    batches: list[Span] = []
    others: list[Span] = []
    while len(batches) < len(sizes):
        first = source.tell()
        kind = pa.ipc.read_message(source).type
        (batches if kind == "record batch" else others).append((first, source.tell()))
    if sizes and source.read(len(_END_OF_STREAM)) != _END_OF_STREAM:
        raise EOFError("the stream has no end mark, so it was cut short or its writer was never closed.")
    if sizes and source.read(1):
        raise OSError("more follows the end of the stream. Keep each stream in a file of its own.")

    def reader(chosen: Sequence[int]) -> Callable[[Any, Sequence[str]], pa.Table]:
        spans = [batches[i] for i in chosen]
        return partial(_read_stream, schema.names, sorted(spans + [each for each in others if each < spans[-1]]))

    return FileLayout(schema, sizes, reader)


def _read_version_1(source: Any, columns: Sequence[str] | None) -> pa.Table:
    from pyarrow import feather

    return feather.read_table(source, columns)


def inspect_arrow(source: Any) -> FileLayout:
    start = source.read(4)
    source.seek(0)
    if start == b"FEA1":  # which has no batches
        table = _read_version_1(source, None)
        return FileLayout(table.schema, [len(table)], lambda batches: _read_version_1)
    return _inspect_file(source) if start == b"ARRO" else _inspect_stream(source)
