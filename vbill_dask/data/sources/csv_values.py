"""From the bytes of a column to values, and the evidence on its type that each block gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..columns import FALSE, TRUE
from .csv_bytes import decode
from .csv_options import CSV, MISSING
from .csv_spellings import MAX_VALUES, POINT_ZERO, Spellings

_THOUSANDS = r"^[-+]?[1-9]\d{0,2}(MARK\d{3})+"
_GROUP_MARK = "[\u00a0\u2009\u202f'\u2019]"  # between thousands; an ordinary space is as likely in a postcode
_TYPESET = rf"^[-+−]?(\d+|\d{{1,3}}({_GROUP_MARK}\d{{3}})+)([.,]\d*)?([eE][-+−]?\d+)?$"
_PROBE_ROWS = 4 * MAX_VALUES  # enough to show that a column has more than a few values
_FEW_VALUES = 200  # so few are worth recording even in a file too short to repeat them


@dataclass(frozen=True)
class Evidence:
    """What some rows show of a column. Add two to cover the rows of both.

    `marks` may hold "number", "truth", "text" and "bad bytes". It has "," or "." if numbers use that mark, and ",!"
    or ".!" where it can only be the decimal mark. "float" and "long" mean that some numbers are floats, and that some
    are too long for one. Among codes read as text, "7" and "7.0" stand for the two ways to write a whole number.
    """

    marks: frozenset[str] = frozenset()
    spellings: Spellings | None = None

    def __add__(self, other: "Evidence") -> "Evidence":
        ours, theirs = self.spellings, other.spellings
        return Evidence(self.marks | other.marks, ours + theirs if ours and theirs else ours or theirs)


def _strings(values: Any, missing: Sequence[str]) -> Any:
    try:
        text = values.cast(pa.string())
    except pa.ArrowInvalid:
        coded = pc.dictionary_encode(values)
        text = pa.array([decode(each) for each in coded.dictionary.to_pylist()], pa.string()).take(coded.indices)
    text = pc.utf8_trim_whitespace(text)
    absent = pc.is_in(text, pa.array(["", *missing], pa.string()))
    return pc.if_else(absent, pa.scalar(None, pa.string()), text) if absent.true_count else text


def _any(text: Any, pattern: str) -> bool:
    return pc.match_substring_regex(text, pattern).true_count > 0


def _number(text: Any) -> Any:
    """Return the text as integers or floats, or None if it is neither."""
    head = text.slice(0, 64)
    for kind in (pa.int64(), pa.float64()):
        try:
            head.cast(kind)  # a cast that fails goes on to the end, slowly
            numbers = text.cast(kind)
        except pa.ArrowInvalid:
            continue
        if kind == pa.int64():  # Arrow takes 0x1f for a number
            hexadecimal = any(mark in text.buffers()[2].to_pybytes() for mark in (b"x", b"X"))
            return None if hexadecimal and _any(text, "[xX]") else numbers
        return numbers
    return None


def _all_like_thousands(text: Any, mark: str) -> bool:
    """Whether 1,234 or 1.234 could be a whole number, wherever the mark appears."""
    marked = text.filter(pc.match_substring(text, mark))
    return pc.match_substring_regex(marked, _THOUSANDS.replace("MARK", f"[{mark}]") + "$").false_count == 0


def _without_typography(text: Any) -> Any:
    """Return typeset numbers in plain characters, or None if the text is not numbers with such marks."""
    if pc.match_substring_regex(text.slice(0, 64), _TYPESET).false_count or not _any(text, f"−|{_GROUP_MARK}"):
        return None
    if pc.match_substring_regex(text, _TYPESET).false_count:
        return None
    return pc.replace_substring_regex(pc.replace_substring(text, "−", "-"), _GROUP_MARK, "")


def _encoded(values: Any) -> Any:
    """Return the values as a dictionary. Flags of one byte, such as 0 and 1, need no hashing."""
    offsets = np.frombuffer(values.buffers()[1], np.int32)[values.offset : values.offset + len(values) + 1]
    if values.null_count or not len(values) or offsets[-1] - offsets[0] != len(values) or not np.diff(offsets).all():
        return pc.dictionary_encode(values)
    data = np.frombuffer(values.buffers()[2], np.uint8)[offsets[0] : offsets[-1]]
    low, high = data.min(), data.max()
    if high - low > 1:
        return pc.dictionary_encode(values)
    return pa.DictionaryArray.from_arrays(data - low, [bytes([byte]) for byte in sorted({low, high})], safe=False)


def read_values(values: Any, options: CSV, as_text: bool, code: bool, maybe_thousands: bool) -> tuple[Any, Evidence]:
    """Return the values of a block of one column, and what they show. `code` marks a factor or an id."""
    head = values.slice(0, _PROBE_ROWS)
    distinct = len(pc.unique(head))
    # Where values repeat, each spelling is read once. That is quicker, and shows which spellings there are.
    repeats = distinct <= max(_FEW_VALUES, min(MAX_VALUES, len(head) // 2))
    coded = _encoded(values) if repeats or code else None
    text = _strings(
        values if coded is None else coded.dictionary, MISSING if options.missing is None else options.missing
    )
    typed, marks = _typed(text, options, as_text, maybe_thousands)
    if "text" in marks and not as_text and (plain := _without_typography(text)) is not None:
        numbers, seen = _typed(plain, options, as_text, maybe_thousands)
        if "number" in seen:
            text, typed, marks = plain, numbers, seen
    spellings = Spellings.of(text, typed, coded is not None, code) if "number" in marks else None
    if typed.type == pa.float64():
        marks.add("float")
    elif code and typed.type == pa.int64() and max(pc.max(typed).as_py(), -pc.min(typed).as_py()) > 2**53:
        marks.add("long")
    elif code and "text" in marks:
        marks |= {mark for mark, pattern in (("7", r"^-?\d+$"), ("7.0", POINT_ZERO)) if _any(text, pattern)}
    return typed if coded is None else typed.take(coded.indices), Evidence(frozenset(marks), spellings)


def _typed(text: Any, options: CSV, as_text: bool, maybe_thousands: bool) -> tuple[Any, set[str]]:
    """Return the text as numbers, booleans or labels, with the marks that `Evidence` describes."""
    if text.null_count == len(text):
        return pa.nulls(len(text)), set()
    if not as_text:
        plain, seen = text, {"number"}
        if options.decimal:
            other = "," if options.decimal == "." else "."
            grouped = pc.match_substring_regex(
                text, _THOUSANDS.replace("MARK", f"[{other}]") + rf"([{options.decimal}]\d*)?$"
            )
            plain = pc.if_else(grouped, pc.replace_substring(text, other, ""), text)
            stray = pc.match_substring(plain, other).true_count
            numbers = None if stray else _number(pc.replace_substring(plain, ",", "."))
        elif (numbers := _number(text)) is None and pc.match_substring(text, ",").true_count:
            numbers = _number(pc.replace_substring(text, ",", "."))
            seen |= {","} if _all_like_thousands(text, ",") else {",", ",!"}
        if numbers is not None and numbers.type == pa.float64():
            if not options.decimal and pc.match_substring(text, ".").true_count:
                seen |= {"."} if maybe_thousands and _all_like_thousands(text, ".") else {".", ".!"}
            elif (pc.max(pc.abs(numbers)).as_py() or 0) > 2**53 and not _any(plain, r"[^-+\d]"):
                numbers = None  # ids too long for a float stay distinct as text
        if numbers is not None:
            return numbers, seen
        truths = pa.array(TRUE + FALSE)
        if all(
            pc.is_in(pc.ascii_lower(part.drop_null()), truths).false_count == 0 for part in (text.slice(0, 64), text)
        ):
            truth = pc.is_in(pc.ascii_lower(text), pa.array(TRUE))
            return pc.if_else(text.is_null(), pa.scalar(None, pa.bool_()), truth), {"truth"}
    coded = pc.dictionary_encode(text)
    return coded, {"text", "bad bytes"} if pc.match_substring(coded.dictionary, "\ufffd").true_count else {"text"}
