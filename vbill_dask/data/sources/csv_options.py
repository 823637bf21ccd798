"""Settings for text files that cannot be understood unaided."""

import codecs
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ...errors import InputError

# pandas' spellings, and those of SAS, Stata and SQL dumps.
MISSING = (
    *("", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "-NaN", "-nan", "NULL", "null", "Null", "None", "<NA>"),
    *("#N/A", "#NA", "#N/A N/A", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN", ".", "\\N"),
)


@dataclass(frozen=True)
class CSV:
    """Text files, with how to read them. Pass it wherever a path is accepted.

    Parameters
    ----------
    path : path, glob or list of them
    delimiter : str, optional
        By default, whichever of comma, semicolon, tab and bar fits.
    decimal : {".", ","}, optional
        The decimal mark. Once it is given, the other mark may separate thousands.
    encoding : str, optional
        By default UTF-8, UTF-16 or UTF-32 as the file shows, and otherwise Windows-1252.
    skip_rows : int, optional
        Lines above the header. By default, titles and blank lines.
    missing : list of str, optional
        What means "missing", in place of the usual spellings. An empty field always does.
    text : list of str
        Columns to keep as text, such as codes in which 01 and 1 differ.

    Examples
    --------
    >>> import vbill_dask as vb
    >>> vb.CSV("survey/*.csv", decimal=",", missing=["NA", "-99"]).decimal
    ','
    """

    path: Any
    _: KW_ONLY
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    missing: Sequence[str] | None = None
    text: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.delimiter is not None and not (len(self.delimiter) == 1 and self.delimiter.isascii()):
            raise InputError(f"`delimiter` is {self.delimiter!r}. Give one ASCII character.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal` is {self.decimal!r}. Give '.' or ','.")
        if self.skip_rows is not None and not (isinstance(self.skip_rows, int) and self.skip_rows >= 0):
            raise InputError(f"`skip_rows` is {self.skip_rows!r}. Give a whole number, 0 or more.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"There is no encoding {self.encoding!r}. Try 'utf-8' or 'cp1252'.") from None
        for name in ("missing", "text"):
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, (value,) if isinstance(value, str) else tuple(map(str, value)))
