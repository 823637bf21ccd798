"""Which files are the data. One rule serves folders, globs and lists."""

import fnmatch
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

from ...core.errors import DataWarning, InputError, listing, warn
from .lakes import DeltaFile, Lakes
from .locations import Location, Remote, children, holds, locate, unreadable
from .partitions import folder_values
from .recognition import (
    ARROW,
    COMPRESSION,
    PARQUET,
    TEXT,
    ZARR,
    Foreign,
    first_line,
    kind_by_ending,
    looks_binary,
    recognize,
    refusal,
)

# What writers and desktops leave beside the data: markers, checksums, logs, unfinished output and checkpoints.
_LITTER = re.compile(
    r"_(SUCCESS|temporary|metadata|common_metadata|delta_log|change_data|started_.*|committed_.*|_MACOSX|_pycache__)"
    r"|\.ipynb_checkpoints|\.DS_Store|\._.*|.*\.crc|.*_\$folder\$|Thumbs\.db|desktop\.ini"
)
# Names that are not data, even though the content may be text or an old copy of the data.
_NOT_DATA = re.compile(
    r"(readme|licen[cs]e|notes|changelog|manifest|makefile)(\.txt)?|.*(~|\.(bak|backup|old|orig|te?mp|swp|partial"
    r"|crdownload|download|(csv|tsv|parquet|gz)\.part|md|rst|log|py|r|sh|sql|ipynb|ya?ml|toml|html?|xml|pdf|md5|sha\d*))",
    re.IGNORECASE,
)
_MAGIC = re.compile(r"[*?[]")


@dataclass
class Found:
    """The files of one table."""

    kind: str
    paths: list[Location]
    delta: dict[Location, DeltaFile] = field(default_factory=dict)


def _in_order(paths: Any) -> list[Location]:
    """Sort paths so that part.2 comes before part.10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda match: match[0].zfill(20), str(path)))


def _is_zarr(folder: Location) -> bool:
    return folder.name.endswith(".zarr") or bool(holds(folder, ("zarr.json", ".zgroup")))


def _original(name: str) -> str:
    """Return the name of the file that this would be Jupyter's checkpoint of."""
    return re.sub(r"-checkpoint(?=\.\w+$)", "", name)


def _common_start(paths: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    return tuple(names[0] for names in takewhile(lambda names: len(set(names)) == 1, zip(*paths, strict=False)))


def _strays(given: Sequence[Location]) -> set[Location]:
    """Return the hidden files, litter and checkpoints of a list that lie among its other files."""
    shared = len(_common_start([path.parts for path in given]))
    odd: dict[Location, tuple[str, ...]] = {}  # with the folder that holds the hidden part
    for path in given:
        for depth, part in enumerate(path.parts[shared:], shared):
            if _LITTER.fullmatch(part) or (part.startswith(".") and part != ".."):
                odd.setdefault(path, path.parts[:depth])
    others = {path.parts for path in given if path not in odd}
    if not others:
        return set()
    home = _common_start([parts[:-1] for parts in others])
    strays = {
        path for path in odd if odd[path][: len(home)] == home or any(map(_LITTER.fullmatch, path.parts[shared:]))
    }
    copies = (path for path in given if _original(path.name) != path.name)
    return strays | {path for path in copies if (*path.parts[:-1], _original(path.name)) in others}


class _Search:
    """Gathers the files that paths lead to, and notes what it passes over."""

    def __init__(self) -> None:
        self.left_out: list[Location] = []
        self.stores: set[Location] = set()
        self.folders: set[Location] = set()  # those that were taken whole
        self.asked: set[Location] = set()  # files that the user picked by name or by ending
        self.subfolders: dict[Location, set[str]] = {}  # of each folder that was listed, hidden ones too
        self.is_zarr, self.real = cache(_is_zarr), cache(self._real)

    def _real(self, path: Location) -> Location:
        """Return a path without links. Building on its folder's is much quicker than resolving each afresh."""
        if isinstance(path, Remote) or path.name in ("", "..") or path.is_symlink():
            return path.resolve()
        folder = self.real(path.parent)
        return path if folder == path.parent else folder / path.name

    def entries(self, folder: Location, pattern: str = "*") -> Iterator[tuple[Location, bool]]:
        """Yield the entries that match. Hidden ones match only a pattern that begins as they do."""
        inside = children(folder)
        self.subfolders[self.real(folder)] = {path.name for path, is_folder in inside if is_folder}
        names = {path.name for path, _ in inside}
        for path, is_folder in inside:
            name = path.name
            if not fnmatch.fnmatchcase(name, pattern):
                continue
            original = _original(name)
            if pattern[0] in "._" or "checkpoint" in pattern:
                yield path, is_folder
            elif name[0] == "." or _LITTER.fullmatch(name) or (original != name and original in names):
                continue
            elif original != name or (name[0] == "_" and "=" not in name):
                self.left_out.append(path)
            else:
                yield path, is_folder

    def tree(self, folder: Location, above: frozenset[Location] = frozenset()) -> Iterator[tuple[Location, bool]]:
        """Yield all that lies below a folder. A link that leads back up is not followed, and no store is entered."""
        real = self.real(folder)
        above |= {real} if real.parent in above else {real, *real.parents}
        for path, is_folder in self.entries(folder):
            if is_folder and self.real(path) in above:
                continue
            yield path, is_folder
            if is_folder and not self.is_zarr(path):
                yield from self.tree(path, above)

    def matches(self, folder: Location, parts: Sequence[str]) -> Iterator[tuple[Location, bool]]:
        first, rest = parts[0], parts[1:]
        if first == "**":
            below = _Search()  # of what it passes over, only the folders could have held a match
            below.subfolders = self.subfolders
            entries = (
                [(folder, True), *(entry for entry in below.tree(folder) if entry[1])] if rest else [(folder, True)]
            )
            self.left_out += [path for path in below.left_out if path.is_dir()]
        elif not _MAGIC.search(first) or (rest and (folder / first).exists()):
            entries = [(folder / first, (folder / first).is_dir())] if (folder / first).exists() else []
        else:
            entries = list(self.entries(folder, first))
        for path, is_folder in entries:
            if not rest:
                yield path, is_folder
            elif is_folder:
                yield from self.matches(path, rest)

    def contents(self, path: Location, is_folder: bool) -> list[Location]:
        if not is_folder:
            return [path]
        if self.is_zarr(path):
            self.stores.add(path)
            return [path]
        self.folders.add(self.real(path))
        below = list(self.tree(path))
        self.stores |= {each for each, is_folder in below if is_folder and self.is_zarr(each)}
        return _in_order(each for each, is_folder in below if not is_folder or each in self.stores)

    def expand(self, path: Location) -> list[Location]:
        on_web = isinstance(path, Remote) and path.is_http
        if (is_folder := path.is_dir()) or path.exists():
            self.asked.add(path)
            return self.contents(path, is_folder)
        base, parts = path, list[str]()
        while any(map(_MAGIC.search, base.parts)) and base.parent != base:
            base, parts = base.parent, [base.name, *parts]
        matched = dict(self.matches(base, parts)) if parts and (on_web or base.is_dir()) else {}
        if not matched:
            where = f" The working directory is {str(Path.cwd())!r}." if isinstance(path, Path) else ""
            shown = path.relative_to(Path.cwd()) if isinstance(path, Path) and path.is_relative_to(Path.cwd()) else path
            raise InputError(f"There is no file {str(shown)!r}.{where}")
        if re.search(r"\.\w+$", path.name):
            self.asked |= set(matched)
        return [file for each in _in_order(matched) for file in self.contents(each, matched[each])]

    def gather(self, given: Sequence[Location]) -> list[Location]:
        """Return the files that some paths lead to. A list may come from a glob, so it is sifted as a folder is."""
        strays = _strays(given)
        self.left_out += [path for path in strays if kind_by_ending(path.name)]
        kept = [path for path in given if path not in strays]
        files = []
        for path in kept:
            try:
                files += self.expand(path)
            except OSError as error:
                raise unreadable(Path(error.filename) if error.filename else path, error) from None
        return files


def _once_each(files: list[Location], search: _Search) -> list[Location]:
    """Keep one name for each file, its own if possible. Links from different partitions are different rows."""
    names: dict[Location, list[Location]] = {}
    for path in dict.fromkeys(files):
        names.setdefault(search.real(path), []).append(path)
    kept = set()
    for real, paths in names.items():
        paths.sort(key=lambda path: path != real)
        partitions = {tuple(values.items()): path for path in paths[::-1] if (values := folder_values(path))}
        kept |= set(partitions.values()) or {paths[0]}
    return [path for path in dict.fromkeys(files) if path in kept]


def _choose(files: list[Location], search: _Search) -> dict[Location, str]:
    """Return the data with their formats. Files with odd endings join those with plain ones if they are alike."""
    sure: dict[Location, str] = {}
    doubtful: dict[Location, str | Foreign] = {}
    candidates = [path for path in files if not _NOT_DATA.fullmatch(path.name)]
    for path in candidates or [path for path in files if path in search.asked]:
        plain = path in search.asked or kind_by_ending(path.name) in (PARQUET, TEXT)
        if path in search.stores:
            (sure if plain else doubtful)[path] = ZARR
        elif not plain:
            if isinstance(path, Remote) or path.is_file():  # and not a broken link or a pipe
                doubtful[path] = recognize(path)
        elif isinstance(kind := recognize(path), Foreign):
            raise refusal(path, kind)
        else:
            sure[path] = kind
    wanted = next((kind for kind in (PARQUET, ARROW, TEXT, ZARR) if kind in (sure or doubtful).values()), "")
    alike = [path for path, kind in doubtful.items() if kind == wanted]
    if wanted == TEXT and alike:
        headers = {first_line(path) for path in sure}
        alike = [path for path in alike if (first_line(path) in headers if sure else not looks_binary(path))]
    if not sure and not alike:
        for path, kind in doubtful.items():
            if isinstance(kind, Foreign):
                raise refusal(path, kind)
    chosen = sure | dict.fromkeys(alike, wanted)
    search.left_out += [path for path in files if path not in chosen]
    return {path: chosen[path] for path in files if path in chosen}


def _as_logged(path: Location) -> Location:
    """Return a path as a Delta log would give it: with no links, and no signature after a URL."""
    return (path.parent / path.name).resolve()


def _current(paths: list[Location], search: _Search, lakes: Lakes) -> Found:
    """Drop the Parquet files that a Delta log has retired, and add any that it has but the search did not find."""
    files = Found(PARQUET, [])
    for path in paths:
        table = lakes.around(search.real(path.parent))
        entry = None if table is None else table.get(_as_logged(path))
        if entry is not None:
            files.delta[path] = entry
        if table is None or entry is not None:
            files.paths.append(path)
    seen = set(map(_as_logged, files.delta))
    for folder, table in lakes.tables.items():
        if table is not None and search.folders & {folder, *folder.parents}:
            whole = not folder.parents or lakes.tables.get(folder.parents[0]) is not table
            for path in _in_order(path for path in table.keys() - seen if whole or folder in path.parents):
                files.paths.append(path)
                files.delta[path] = table[path]
                seen.add(path)
    search.left_out = [path for path in search.left_out if path.resolve() not in seen]
    if not files.paths:
        raise InputError(
            f"{listing(map(str, paths), 3)} is no longer part of its Delta table. Give the table's folder."
        )
    return files


def _warn_of_copies(paths: list[Location]) -> None:
    plain: dict[str, Location] = {}
    for path in paths:
        first = plain.setdefault(re.sub(f"{COMPRESSION}$", "", str(path)), path)
        if first is not path:
            warn(f"Both {str(first)!r} and {str(path)!r} are read. If one is a copy, remove it.", DataWarning)
            return


def find(given: Sequence[str], storage_options: Mapping[str, Any] | None) -> Found:
    """Return the data that some paths, URLs or globs lead to, and warn of any file that is left out."""
    search = _Search()
    places = [locate(each, storage_options) for each in given]
    files = _once_each(search.gather(places), search)
    lakes = Lakes(search.subfolders)
    in_delta = [folder for folder in search.folders if lakes.around(folder) is not None]
    kinds = _choose(files, search)
    if not kinds and not in_delta:
        others = f" It has only {listing(map(str, search.left_out), 3)}." if search.left_out else ""
        raise InputError(
            f"The folder {str(places[0])!r} has no CSV or Parquet files, nor Arrow files, and is not a Zarr store."
            + others
        )
    examples = {kind: path for path, kind in kinds.items()}
    if len(examples) > 1 or (ZARR in examples and len(kinds) > 1):
        shown = examples.values() if len(examples) > 1 else list(kinds)[:2]
        raise InputError(f"{listing(map(str, shown))} cannot be read together. Give files of one format, or one store.")
    kind = next(iter(examples), PARQUET)
    result = _current(list(kinds), search, lakes) if kind == PARQUET else Found(kind, list(kinds))
    if left_out := _in_order(set(search.left_out) - set(result.paths)):
        warn(
            f"Left out, as not part of the data: {listing(map(str, left_out), 20)}. To read other files, or to "
            "silence this, give a glob or a list of just the files that you want.",
            DataWarning,
        )
    _warn_of_copies(result.paths)
    return result


def local_files(given: Sequence[str]) -> list[Path]:
    """Return every file or store that some local paths lead to, whether or not it is data."""
    files = _Search().gather([locate(each, None) for each in given]) if given else []
    return [path for path in files if isinstance(path, Path)]
