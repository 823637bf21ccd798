"""The columns of any source as plain lists, for comparing."""

import numpy as np
import pandas as pd

from vbill_dask.data.columns import Labels, normalize
from vbill_dask.data.sources.opening import open_table
from vbill_dask.data.sources.table import DaskTable, MemoryTable, frame_columns


def chunks(data, columns=None, codes=(), storage_options=None):
    table = open_table(data, storage_options)
    columns = columns or table.names
    if isinstance(table, MemoryTable):
        return [table.columns(columns)]
    if isinstance(table, DaskTable):
        return [frame_columns(part.compute(), columns) for part in table.only(columns).partitions]
    return [piece(columns) for piece in table.pieces(columns, codes=codes).pieces]


def read(data, columns=None, codes=(), storage_options=None):
    """Return each column as a list, in which a missing value is None."""
    found = {}
    for chunk in chunks(data, columns, codes, storage_options):
        for name, values in chunk.items():
            column, missing = normalize(name, values)
            missing = np.zeros(len(column), bool) if missing is None else missing
            present = column[~missing]
            plain = iter((present.series() if isinstance(present, Labels) else pd.Series(present)).tolist())
            found.setdefault(name, []).extend(None if gap else next(plain) for gap in missing)
    return found


def first_column(data, name):
    return normalize(name, chunks(data, [name])[0][name])[0]
