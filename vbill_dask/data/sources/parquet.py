"""Parquet files, read by row group."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from .typed_files import Layout


def _read(text: frozenset[str], groups: Sequence[int], source: Any, columns: Sequence[str]) -> pa.Table:
    """Text is read as a dictionary, which spares decoding it. Arrow checks a page's checksum only on request."""
    dictionaries = [name for name in columns if name in text]
    file = pq.ParquetFile(source, read_dictionary=dictionaries, page_checksum_verification=True, pre_buffer=False)
    return file.read_row_groups(groups, columns, use_threads=False)


def inspect_parquet(source: Any) -> Layout:
    file = pq.ParquetFile(source)
    schema, metadata = file.schema_arrow, file.metadata
    sizes = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
    text = frozenset(field.name for field in schema if field.type in (pa.string(), pa.large_string()))
    return Layout(schema, sizes, lambda groups: partial(_read, text, groups))
