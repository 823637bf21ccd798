"""Names of columns that Python would refuse or respell, such as `yield`, `µg` and `x.1`."""

import keyword
import re
import unicodedata
from collections.abc import Collection

QUOTED = re.compile(r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_WORD = re.compile(rf"{QUOTED.pattern}|(?<![\w.])[^\W\d][\w.]*")
_ALIAS = re.compile(r"_alias_([0-9a-f]*)_")


def as_python_reads(name: str) -> str:
    """Return a name as Python's parser sees it.

    Python folds look-alike characters in identifiers, so the micro sign becomes a Greek mu.
    """
    return unicodedata.normalize("NFKC", name)


def _is_python(name: str) -> bool:
    return all(part.isidentifier() and not keyword.iskeyword(part) for part in name.split("."))


def _alias(name: str) -> str:
    return f"_alias_{name.encode().hex()}_"


def _is_operand(text: str, start: int, end: int) -> bool:
    """Whether the keyword stands between operators, as in `log(yield)`, and so is not Python's own."""
    before, after = text[:start].rstrip()[-1:], text[end:].lstrip()[:1]
    return not re.match(r"""[\w)\]'"`]""", before) and not re.match(r"""[\w(\['"`]""", after)


def aliased(text: str, columns: Collection[str]) -> str:
    """The text, with a plain identifier in place of each awkward name."""

    def awkward(name: str) -> bool:
        return name in columns and (not _is_python(name) or as_python_reads(name) != name)

    def replacement(match: re.Match[str]) -> str:
        word = match[0]
        if word[0] in "`'\"":
            return _alias(word[1:-1]) if word[0] == "`" and awkward(word[1:-1]) else word
        name = word if word in columns else word.split(".")[0]  # the rest may be a method
        if not awkward(name) or name in ("True", "False", "None"):
            return word
        if keyword.iskeyword(name) and not _is_operand(text, match.start(), match.start() + len(name)):
            return word
        return _alias(name) + word[len(name) :]

    return _WORD.sub(replacement, text)


def unaliased(text: str, columns: Collection[str], lookup: bool = False) -> str:
    """The text with its names back, in backticks where Python needs them. A `lookup` is a bare name."""

    def replacement(match: re.Match[str]) -> str:
        name = bytes.fromhex(match[1]).decode()
        plain = _is_python(name) and as_python_reads(name) not in columns
        return name if lookup or plain else f"`{name}`"

    return _ALIAS.sub(replacement, text)
