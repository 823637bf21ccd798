"""Parquet files, read by row group."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from .typed_files import FileLayout, text_categories

_INT96_UNIT = "us"  # Spark's own; in Arrow's default of nanoseconds, dates after 2262 wrap round
_KEEP_DICTIONARIES = ("parquet-cpp", "fastparquet", "polars")  # other writers list values in the order that they come


def _read(text: frozenset[str], groups: Sequence[int], source: Any, columns: Sequence[str]) -> pa.Table:
    """Text is read as a dictionary, which spares decoding it. Arrow checks a page's checksum only on request."""
    dictionaries = [name for name in columns if name in text]
    file = pq.ParquetFile(
        source,
        read_dictionary=dictionaries,
        page_checksum_verification=True,
        pre_buffer=False,
        coerce_int96_timestamp_unit=_INT96_UNIT,
    )
    return file.read_row_groups(groups, columns, use_threads=False)


def _holds_order(schema: pa.Schema, metadata: Any, name: str) -> bool:
    """Tell whether a column of categories was written with their own dictionary, and so with their order."""
    if not (metadata.created_by or "").lower().startswith(_KEEP_DICTIONARIES):
        return False
    if b"ARROW:schema" in (metadata.metadata or {}) and not pa.types.is_dictionary(schema.field(name).type):
        return False  # it was made plain text before it was written
    position = next(i for i in range(metadata.num_columns) if metadata.schema.column(i).path == name)
    groups = (metadata.row_group(i) for i in range(metadata.num_row_groups))
    return all(group.column(position).has_dictionary_page for group in groups if group.num_rows)


def inspect_parquet(source: Any) -> FileLayout:
    file = pq.ParquetFile(source, coerce_int96_timestamp_unit=_INT96_UNIT)
    schema, metadata = file.schema_arrow, file.metadata
    sizes = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
    text = frozenset(field.name for field in schema if field.type in (pa.string(), pa.large_string()))
    unordered = {name for name in text_categories(schema) if not _holds_order(schema, metadata, name)}
    return FileLayout(schema, sizes, lambda groups: partial(_read, text, groups), unordered)
