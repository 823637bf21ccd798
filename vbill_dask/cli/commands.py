"""What each `vbill` command does. Wiring only."""

import bz2
import gzip
import json
import lzma
import math
import re
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
import dask.system
import distributed
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from .. import api
from ..core.errors import InputError
from ..core.files import replacing
from ..data.sources.csv_options import CSV
from ..data.sources.opening import expand_paths, open_table
from ..data.sources.table import Table
from ..engine.progress import Progress
from ..fitted.fit import Fit
from ..fitted.loading import load
from ..results.storage.archive import write
from ..results.storage.schema import plain_diagnostics

_COMPRESSORS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_FORMULA_MARKS = ("=", "+", "-", "@")  # with which a spreadsheet's formula can begin


def in_flags(message: str) -> str:
    """A message with its cure as flags."""

    def flags(match: re.Match[str]) -> str:
        return ", ".join(f"--{name.replace('_', '-')}" for name in re.findall(r"(\w+)=", match[1]))

    message = re.sub(r"vbill_dask\.CSV\(path, ([^)]*)\)( or decimal=',')?", flags, message)
    message = message.replace("group_effects=True", "--group-effects").replace(
        "group_effects=False", "--no-group-effects"
    )
    return message.replace("load it with trust=True", "use --trust").replace("ask to overwrite it", "use --overwrite")


def _storage_options(arguments: Namespace) -> dict[str, Any] | None:
    if arguments.storage_options is None:
        return None
    with suppress(ValueError):
        if isinstance(options := json.loads(arguments.storage_options), dict):
            return options
    raise InputError("""--storage-options must be a JSON object, such as '{"anon": true}'.""")


def _data(arguments: Namespace) -> Table:
    names = ("decimal", "encoding", "skip_rows", "missing", "text", "names", "skip_footer", "quote", "escape")
    delimiter = "\t" if arguments.delimiter == "\\t" else arguments.delimiter
    files = CSV(arguments.paths, delimiter=delimiter, **{name: getattr(arguments, name) for name in names})
    return open_table(files, _storage_options(arguments))


@contextmanager
def _client(address: str | None) -> Iterator[distributed.Client | None]:
    if address is None:
        yield None
        return
    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address!r}: {error}") from None
    with client:
        yield client


def _output(arguments: Namespace, *others: str) -> Any:
    """Open the output file before the work starts, so that a bad name costs no time."""
    out = Path(arguments.out).expanduser()
    inputs = [*expand_paths(arguments.paths), *map(Path, others)]
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"--out {arguments.out!r} is also an input, and would be lost. Choose another name.")
    return replacing(out)


def _print(result: Fit, as_json: bool) -> None:
    if not as_json:
        print(result._text(whole=True))
        return

    def plain(value: Any) -> Any:
        """Return a value that JSON can hold, which has no NaN or infinity."""
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    origin = result._origin
    document = {
        "formula": origin.design and origin.design.formula,
        "family": origin.family,
        "link": origin.link,
        "success": origin.success,
        "levels": origin.levels or None,
        "elbo": result.elbo,
        "seed": result.seed,
        "parameters": result.summary().to_dict("index"),
        "diagnostics": plain_diagnostics(result.diagnostics),
    }
    print(json.dumps(plain(document), indent=2, default=lambda scalar: scalar.item()))


def fit(arguments: Namespace) -> None:
    names = (
        "family",
        "link",
        "zero",
        "dispersion",
        "weights",
        "trials",
        "precision",
        "se",
        "sampling_weights",
        "where",
        "seed",
    )
    keywords = {name: getattr(arguments, name) for name in names}
    with ExitStack() as stack:
        file = stack.enter_context(_output(arguments)) if arguments.out else None
        with _client(arguments.scheduler) as client:
            result = api.fit(arguments.formula, _data(arguments), client=client, **keywords)
        if file is not None:
            write(result, file)
    _print(result, arguments.json)


def _loaded(arguments: Namespace) -> Fit:
    result = load(arguments.file, trust=arguments.trust)
    if result._origin.design is None:
        raise InputError(f"{arguments.file!r} has no formula to apply to files. Use it from Python.")
    return result


def update(arguments: Namespace) -> None:
    old = _loaded(arguments)
    with ExitStack() as stack:
        file = stack.enter_context(_output(arguments)) if arguments.out else None
        with _client(arguments.scheduler) as client:
            result = old.update(_data(arguments), seed=arguments.seed, client=client)
        if file is not None:
            write(result, file)
    _print(result, arguments.json)


def summary(arguments: Namespace) -> None:
    _print(load(arguments.file), arguments.json)


def _as_text(name: str) -> str:
    """Return a header that a spreadsheet will show and not compute, whether or not it is quoted."""
    with suppress(ValueError):
        if math.isfinite(float(name)):
            return name
    return f"'{name}" if name.lstrip().startswith(_FORMULA_MARKS) else name


@contextmanager
def _writer(file: Any, name: str, columns: list[str]) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Yield a function that adds a frame of numbers to the file, in the format that its name says."""
    suffixes = Path(name.lower()).suffixes or [""]
    parquet = suffixes[-1] in (".parquet", ".parq", ".pq")
    schema = pa.schema([(each if parquet else _as_text(each), pa.float64()) for each in columns])
    with ExitStack() as stack:
        if suffixes[-1] in _COMPRESSORS:
            file = stack.enter_context(_COMPRESSORS[suffixes[-1]](file, "wb"))
        if parquet:
            writer = stack.enter_context(pyarrow.parquet.ParquetWriter(file, schema))
        else:
            options = pyarrow.csv.WriteOptions(delimiter="\t" if ".tsv" in suffixes[-2:] else ",")
            writer = stack.enter_context(pyarrow.csv.CSVWriter(file, schema, write_options=options))
        yield lambda frame: writer.write_table(
            pa.Table.from_arrays([pa.array(each, from_pandas=True) for each in frame.to_numpy().T], schema=schema)
        )


def predict(arguments: Namespace) -> None:
    result = _loaded(arguments)
    with (
        _output(arguments, arguments.file) as file,
        _client(arguments.scheduler) as client,
        closing(Progress(None)) as bar,
    ):
        keywords = {name: getattr(arguments, name) for name in ("kind", "level", "group_effects")}
        predictions = result.predict(_data(arguments), **keywords)
        parts = predictions.to_delayed()
        batch = max(sum(client.nthreads().values()) if client else dask.system.CPU_COUNT, 1)
        with _writer(file, arguments.out, list(map(str, predictions.columns))) as add:
            for first in range(0, len(parts), batch):
                bar.show("Predicting", first / len(parts))
                for frame in dask.compute(*parts[first : first + batch]):
                    add(frame)


def convert(arguments: Namespace) -> None:
    with _client(arguments.scheduler) as client:
        keywords = {"columns": arguments.columns, "overwrite": arguments.overwrite, "client": client}
        print(api.convert(_data(arguments), arguments.store, arguments.group_by, **keywords))
