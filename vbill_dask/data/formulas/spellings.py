"""Levels of a factor that look like spellings of one level, such as `West`, `west` and `West.`."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ...core.errors import DataWarning, warn
from ...engine.blocks import Blocks
from ...engine.session import Session
from ..columns import Column, Labels
from .levels import Levels

_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u2060\ufeff]")  # soft hyphens, marks of no width, and byte order marks
# +, - and # tell levels apart, as in A+ and C#. So do the second set's marks after a short code, as in A* and 5'.
_TRAILING_MARK = re.compile(r"(?<=[\w)]) ?[.,;:。、]+$|(?<=\w{3}) ?[*!?'\"`’_/\\|†]$")
_STRAY_CAPITAL = re.compile(r"[a-z\d][A-Z](?![a-z]{2})")  # which starts no word, as that in `McDonald` does
# Random ids of two letters or digits have a stray capital one time in four, and longer ones more often. Words hardly
# ever do. A handful of such labels are more likely to be slips.
_RANDOM_SHARE, _MIN_RANDOM = 0.1, 5
_MAX_SHOWN = 8  # sets of spellings, in a message


def _are_random_ids(labels: list[str]) -> bool:
    """Return whether the labels mix cases as random ids do, so that two which differ in case are truly different."""
    mixed = sum(1 for label in labels if not label.isupper() and _STRAY_CAPITAL.search(label))
    return mixed >= max(_RANDOM_SHARE * len(labels), _MIN_RANDOM)


def warn_of_spellings(name: str, levels: Iterable[Any]) -> None:
    """Name the levels of a column that differ only in case, Unicode form, spaces or a trailing mark."""
    labels = [level for level in levels if isinstance(level, str)]
    ids, spellings = _are_random_ids(labels), defaultdict(list)
    for label in labels:
        plain = " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFKC", label)).split())
        spellings[plain if ids else _TRAILING_MARK.sub("", plain).casefold()].append(label)
    alike = [each for each in spellings.values() if len(each) > 1]
    if not alike:
        return

    def shown(labels: list[str]) -> str:
        same_look = len({unicodedata.normalize("NFC", label) for label in labels}) < len(labels)
        return " and ".join(map(ascii if same_look else repr, labels))

    more = f"; and {len(alike) - _MAX_SHOWN:,} more sets" if len(alike) > _MAX_SHOWN else ""
    warn(
        f"`{name}` has levels that differ only in case, Unicode form, spaces or a trailing mark: "
        f"{'; '.join(map(shown, alike[:_MAX_SHOWN]))}{more}. They are fitted as separate levels. If they are one, "
        "give them one spelling, as I(x.str.normalize('NFKC').str.strip(' .').str.lower()) does.",
        DataWarning,
    )


def _text_levels(chunk: Mapping[str, Column], names: Sequence[str]) -> dict[str, list[Any]]:
    return {name: Levels.of(ids).seen.tolist() for name in names if isinstance(ids := chunk.get(name), Labels)}


def warn_of_id_spellings(session: Session, ids: Blocks, names: Sequence[str]) -> None:
    """Check the first chunk of these columns of ids. No list is made of all the levels of an integrated factor."""
    if names:
        for name, levels in session.compute("ids", ids.select([0]).map(_text_levels, names))[0].items():
            warn_of_spellings(name, levels)
