"""The tasks that parse text into Arrow files: each takes a run of small files, or a span of a large one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.errors import InputError
from ...engine.blocks import Blocks, call
from ...engine.scratch import scratch_errors
from ..columns import arrow_labels
from ..runs import run_rows, runs
from . import csv_rows
from .csv_bytes import TextFile
from .csv_dialect import Dialect
from .csv_ending import TAIL_BYTES, Ending, may_end_in_sums
from .csv_options import CSV
from .csv_spellings import POINT_ZERO
from .csv_values import Evidence, read_values
from .table import Chunk


@dataclass(frozen=True)
class Parsed:
    """One block of a file."""

    path: Path
    rows: int
    floats: frozenset[str] = frozenset()  # columns in which whole numbers are to be read as floats
    wholes: frozenset[str] = frozenset()  # columns of codes in which '7.0' is to be read as '7'

    def __call__(self, columns: Sequence[str]) -> Chunk:
        with scratch_errors(self.path), pa.memory_map(str(self.path)) as source:
            table = pa.ipc.open_file(source).read_all()
        chunk = {}
        for name in columns:
            values = table[name].cast(pa.float64(), safe=False) if name in self.floats else table[name]
            if name in self.wholes and pa.types.is_dictionary(values.type):
                values = pc.dictionary_encode(pc.replace_substring_regex(values.cast(pa.string()), POINT_ZERO, r"\1"))
            chunk[name] = arrow_labels(values, False) if pa.types.is_dictionary(values.type) else values
        return chunk


class ParsedFile(NamedTuple):
    """What parsing one file gave."""

    blocks: list[Parsed]
    evidence: dict[str, Evidence]
    notes: set[str]  # warnings, for the client to give


class _Span(NamedTuple):
    """A parsed span of a file, whose closing rows have yet to be judged."""

    blocks: list[tuple[Parsed, dict[str, Evidence]]]  # those rows come last, one to a block
    notes: set[str]
    ending: Ending
    closing: list[dict[str, Any]]


class _Job(NamedTuple):
    position: int  # of the file
    file: TextFile  # or a span of it
    dialect: Dialect

    def kind(self) -> Any:
        """A key that is equal for small files that may be parsed together.

        Files of one folder have the same partition values.
        """
        dialect, folder = self.dialect, str(self.file.path).replace("\\", "/").rpartition("/")[0]
        small = dialect.size and dialect.header and not dialect.decimal_commas
        return (dialect.header, dialect.syntax, folder) if small else object()


def _written(values: dict[str, Any], rows: int, stem: str) -> Parsed:
    table, path = pa.table(values), Path(f"{stem}.arrow")
    with scratch_errors(path), pa.OSFile(str(path), "wb") as sink, pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table)
    return Parsed(path, rows)


def _outcome(spans: Sequence[_Span], columns: Sequence[str]) -> ParsedFile:
    for earlier, later in pairwise(spans):
        later.ending.follow(earlier.ending)
    data_rows, note = spans[-1].ending.judge(spans[-1].closing)
    blocks = [block for span in spans for block in span.blocks]
    del blocks[len(blocks) - len(spans[-1].closing) + data_rows :]
    evidence = {name: sum((seen[name] for _, seen in blocks), Evidence()) for name in columns}
    notes = {each for span in spans for each in span.notes} | ({note} if note else set())
    return ParsedFile([block for block, _ in blocks], evidence, notes)


@dataclass(frozen=True)
class Parser:
    """Parses some columns into `folder`. `codes` has those that are only factors or ids."""

    options: CSV
    columns: tuple[str, ...]
    codes: tuple[str, ...]
    folder: Path
    block_bytes: int

    def outcomes(
        self, files: Sequence[tuple[TextFile, Dialect]], compute: Callable[[Blocks], Any], split: bool = True
    ) -> list[ParsedFile]:
        """Parse the files, with one result for each.

        A span is cut at a newline, on the guess that it is outside quotes. If not, the span before it fails. A file
        with any failure is then parsed in order, which either reads it or names the line at fault.
        """
        jobs = [
            _Job(i, span, dialect)
            for i, (file, dialect) in enumerate(files)
            for span in (self._spans(file, dialect) if split else [file])
        ]
        sizes = [dialect.size or self.block_bytes for _, _, dialect in jobs]
        tasks = [
            call(self._run, jobs[run.start : run.stop], f"{int(split)}-{run.start}")
            for run in runs(sizes, run_rows(sum(sizes), 1))
        ]
        by_file: list[list[Any]] = [[] for _ in files]
        for (i, _, _), span in zip(jobs, (span for run in compute(Blocks(tasks)) for span in run), strict=True):
            by_file[i].append(span)
        failed = [file for file, spans in zip(files, by_file, strict=True) if None in spans]
        again = iter(self.outcomes(failed, compute, split=False) if failed else ())
        return [next(again) if None in spans else _outcome(spans, self.columns) for spans in by_file]

    def _spans(self, file: TextFile, dialect: Dialect) -> list[TextFile]:
        """Cut a file into spans that can be parsed apart.

        The first span must hold the header, and the last the closing rows.
        """
        whole = dialect.size or self.options.encoding or self.options.skip_footer
        return [file] if whole else file.spans(max(self.block_bytes // 2, 2 * dialect.start, 2 * TAIL_BYTES))

    def _run(self, jobs: Sequence[_Job], name: str) -> list[_Span | None]:
        spans: list[_Span | None] = []
        for _, alike in groupby(jobs, _Job.kind):
            group, stem = list(alike), f"{self.folder / name}-{len(spans)}"
            together = self._together(group, stem) if len(group) > 1 else None
            spans += together or [self._alone(job.file, job.dialect, f"{stem}-{i}") for i, job in enumerate(group)]
        return spans

    def _positions(self, dialect: Dialect) -> list[int]:
        return [dialect.names.index(name) for name in self.columns] or [0]  # with no columns, rows are still counted

    def _read(self, fields: Sequence[Any], dialect: Dialect) -> tuple[dict[str, Any], dict[str, Evidence]]:
        values, evidence = {}, {}
        for name, raw in zip(self.columns, fields, strict=False):
            as_text, code = name in self.options.text, name in self.codes
            values[name], evidence[name] = read_values(raw, self.options, as_text, code, dialect.decimal_commas)
        return values, evidence

    def _alone(self, file: TextFile, dialect: Dialect, stem: str) -> _Span | None:
        """Parse one file or span, or return None if the span cannot be read apart from the rest of its file."""
        ending, positions = Ending(file, dialect, self.options.skip_footer), self._positions(dialect)
        span = _Span([], set(), ending, [])

        def keep(fields: Sequence[Any]) -> dict[str, Any]:
            values, evidence = self._read(fields, dialect)
            span.blocks.append((_written(values, len(fields[0]), f"{stem}-{len(span.blocks)}"), evidence))
            return values

        try:
            for table in csv_rows.read_fields(
                file, self.options, dialect, positions, self.block_bytes, ending, span.notes
            ):
                ending.add(keep([column.combine_chunks() for column in table.columns]))
        except InputError:
            if file.first or file.last:
                return None
            raise
        span.closing.extend(keep([pa.array([row[i]], pa.binary()) for i in positions]) for row in ending.rows)
        return span

    def _together(self, jobs: Sequence[_Job], stem: str) -> Sequence[_Span | None] | None:
        """Parse small files as one block, which goes to the first. None if anything needs a file-by-file look."""
        dialect, bodies = jobs[0].dialect, []
        spans = [_Span([], set(), Ending(job.file, dialect, self.options.skip_footer), []) for job in jobs]
        for job, span in zip(jobs, spans, strict=True):
            data = b"".join(job.file.blocks(max(job.dialect.size or 0, TAIL_BYTES), self.options.encoding))
            bodies.append(span.ending.trim(data[dialect.start :]))
        if any(span.ending.rows for span in spans) or not (
            joined := csv_rows.joined_fields(bodies, dialect, self._positions(dialect))
        ):
            return None
        table, rows = joined
        values, evidence = self._read([column.combine_chunks() for column in table.columns], dialect)
        if any(each.marks & {",", "bad bytes"} for each in evidence.values()):  # which are judged for each file
            return None
        for i in np.flatnonzero(may_end_in_sums(values, rows)):
            spans[i].ending.add({name: column.slice(sum(rows[:i]), rows[i]) for name, column in values.items()})
        spans[0].blocks.append((_written(values, len(table), stem), evidence))
        return spans
