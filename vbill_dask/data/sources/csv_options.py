"""Settings for text files that cannot be understood unaided."""

import codecs
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ...core.errors import InputError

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
        By default, whichever of comma, semicolon, tab, bar and white space fits. A space also stands for runs
        of spaces and tabs, if the file has them.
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
    names : list of str, optional
        The names of the columns, for files that have no header. A line that holds just these names is skipped.
    skip_footer : int, optional
        Lines at the end of each file that are not data, apart from blank ones. By default, a closing total is
        looked for. 0 says that there is none.
    quote : str, optional
        The character that encloses fields, or "" for none. By default the double quote, with a warning if a stray
        one seems to swallow rows.
    escape : bool, optional
        Whether a backslash escapes the next character, as in a database dump. By default it does so only before a
        quote, delimiter or line break, and only where the file makes better sense that way.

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
    names: Sequence[str] | None = None
    skip_footer: int | None = None
    quote: str | None = None
    escape: bool | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None and not (len(self.delimiter) == 1 and self.delimiter.isascii()):
            raise InputError(f"`delimiter` is {self.delimiter!r}. Give one ASCII character.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal` is {self.decimal!r}. Give '.' or ','.")
        for name in ("skip_rows", "skip_footer"):
            count = getattr(self, name)
            if count is not None and not (isinstance(count, int) and count >= 0):
                raise InputError(f"`{name}` is {count!r}. Give a whole number, 0 or more.")
        if self.quote not in (None, "", '"', "'"):
            raise InputError(f"`quote` is {self.quote!r}. Give a double quote, a single quote, or '' for none.")
        if self.escape not in (None, True, False):
            raise InputError(f"`escape` is {self.escape!r}. Give True or False.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"There is no encoding {self.encoding!r}. Try 'utf-8' or 'cp1252'.") from None
        for name in ("missing", "text", "names"):
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, (value,) if isinstance(value, str) else tuple(map(str, value)))
