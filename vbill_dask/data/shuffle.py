"""Moving rows between chunks by their `group` key.

Each chunk is cut into a piece for each destination, and each destination joins its pieces. With many chunks that
would make too many pieces, so it is done in rounds, each of which settles one digit of the destination's number.
The pieces pass through the scratch folder if the workers share one, and otherwise through Dask's own memory and spill
files. Both routes give the same chunks, and keep every array's type and shape.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import getitem
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.units import Units
from ..engine.blocks import Blocks, call
from ..engine.scratch import remove_folder, restore_piece, save_pieces
from ..engine.session import Session

_MAX_PIECES_IN_FILES = 256  # of a chunk in one round; those of a 30 MB chunk are then still worth a read each
_MAX_PIECES_IN_TASKS = 16  # here each piece is a task, which costs the scheduler about a millisecond


@dataclass(frozen=True)
class _Round:
    """Each row moves to the chunk whose number has its destination's digit at `place`, and is otherwise the same."""

    chunks: int  # how many destinations there are
    base: int
    place: int  # 1, base, base², ...

    def split(self, units: Units) -> list[Units]:
        """The rows for each digit, in their first order. The first piece carries the count of dropped rows."""
        if not units.rows:
            return [units, *[replace(units, dropped=0)] * (self.base - 1)]
        destinations = pd.util.hash_array(units["group"]) % self.chunks
        digits = (destinations // self.place % self.base).astype(np.uint16)  # which NumPy sorts in linear time
        order = np.argsort(digits, kind="stable")
        edges = np.cumsum([0, *np.bincount(digits, minlength=self.base)])
        first, *others = (units.take(order[start:stop]) for start, stop in pairwise(edges))
        return [replace(first, dropped=units.dropped), *others]

    def routes(self, count: int) -> Iterator[tuple[list[int], int]]:
        """For each new chunk, which of the `count` present ones it draws on, and which piece of them it takes."""
        span = self.place * self.base
        for number in range(self.chunks if span >= self.chunks else -(-count // span) * span):
            digit = number // self.place % self.base
            first = number - digit * self.place
            yield list(range(first, min(first + self.base * self.place, count), self.place)), digit


def _rounds(chunks: int, most_pieces: int) -> list[_Round]:
    count = 1
    while most_pieces**count < chunks:
        count += 1
    base = next(base for base in range(1, most_pieces + 1) if base**count >= chunks)
    return [_Round(chunks, base, base**i) for i in range(count)]


def _joined(*pieces: Units) -> Units:
    return Units.concatenate(pieces)


def _joined_from(folder: Path, sources: list[int], digit: int) -> Units:
    return Units.concatenate([restore_piece(folder / str(source), digit) for source in sources])


def _by_group(units: Units) -> Units:
    if not units.rows:
        return units
    return replace(units.take(np.argsort(units["group"], kind="stable")), dropped=units.dropped)


def _through_files(session: Session, chunks: Blocks, folder: Path) -> tuple[Blocks, Path]:
    """Return the new chunks, and the folder that they are read from."""
    spent = None
    for step in _rounds(len(chunks), _MAX_PIECES_IN_FILES):
        files = session.scratch(folder)
        saves = [call(save_pieces, call(step.split, node), files / str(i)) for i, node in enumerate(chunks.nodes)]
        session.compute("regroup", Blocks(saves, chunks.graph))
        if spent is not None:
            remove_folder(spent)
        chunks, spent = Blocks([call(_joined_from, files, *route) for route in step.routes(len(chunks))]), files
    return chunks, files


def _through_tasks(session: Session, chunks: Blocks) -> Blocks:
    for step in _rounds(len(chunks), _MAX_PIECES_IN_TASKS):
        split = session.name("split", chunks.map(step.split))
        routes = list(step.routes(len(chunks)))
        # A piece is a task of its own, so that only it travels to the worker that joins it.
        tasks = [call(getitem, split.nodes[source], digit) for sources, digit in routes for source in sources]
        pieces = session.name("piece", Blocks(tasks, split.graph))
        nodes = iter(pieces.nodes)
        chunks = Blocks([call(_joined, *(next(nodes) for _ in sources)) for sources, _ in routes], pieces.graph)
    return chunks


def gathered(session: Session, chunks: Blocks) -> Blocks:
    """Return as many chunks, with all of each group's rows in one of them. They can be read only once."""
    folder = session.shared_scratch()
    return _through_tasks(session, chunks) if folder is None else _through_files(session, chunks, folder)[0]


def shuffled(session: Session, chunks: Blocks) -> Blocks:
    """Return as many chunks, with each group's rows in one of them, adjacent and in their first order."""
    folder = session.shared_scratch()
    moved, files = (
        (_through_tasks(session, chunks), None) if folder is None else _through_files(session, chunks, folder)
    )
    held = session.hold("regroup", moved.map(_by_group), folder)
    if files is not None:
        remove_folder(files)
    session.reads += 1
    return held
