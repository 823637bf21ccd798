"""Taking a table's levels from a few of its chunks, so that the pass is its only read.

If no level is in just one of those chunks, Chao's estimate of the number of unseen levels is 0. The pass refuses any
level that it does not know, and the fit then starts again from a survey of every chunk. So the model is the same.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ..core.errors import InputError
from ..engine.blocks import Blocks
from ..engine.session import Session

T = TypeVar("T")
_CHUNKS = 4
_MIN_CHUNKS = 3 * _CHUNKS  # with fewer, a survey of them all costs little more


@dataclass
class Preview:
    session: Session
    positions: list[int] = field(default_factory=list)  # of the chunks; none until they have been read
    scale: float = 1.0  # times their rows are in the table
    trusted: bool = False  # whether anything has been concluded from them

    def taken(self, chunks: Blocks) -> Blocks:
        """Return the chunks, with those of the preview held if there are enough others."""
        if len(chunks) < _MIN_CHUNKS:
            return chunks
        self.positions, rows = chunks.spaced(_CHUNKS), chunks.rows or [1] * len(chunks)
        self.scale = sum(rows) / max(sum(rows[i] for i in self.positions), 1)
        futures = self.session.submit("read", chunks.select(self.positions))
        return chunks.holding(dict(zip(self.positions, futures, strict=True)))

    def each(self, name: str, chunks: Blocks) -> list[Any]:
        """Compute these chunks at the preview's positions alone."""
        return self.session.compute(name, chunks.select(self.positions)) if self.positions else []


def saturated(levels: Sequence[Iterable[Any]]) -> bool:
    """Return whether each level is in several of the chunks whose levels these are."""
    return min(Counter(level for own in levels for level in own).values(), default=0) > 1


def with_preview_first(session: Session, work: Callable[[Preview | None], T]) -> T:
    """Do the work with a preview, and again without one if it then fails. A real error then gets its full text."""
    preview = Preview(session)
    try:
        return work(preview)
    except InputError:
        if not preview.trusted:
            raise
    session.reads += 1
    return work(None)
