"""One fit's use of a client: its tasks, its shared data, and their removal."""

import itertools
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import dask
import distributed
import numpy as np
import pandas as pd
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from dask.tokenize import normalize_token

from .. import __version__
from ..core.errors import DataWarning, InputError, breakdown, warn
from .blocks import Blocks, call, dependencies, needed, same
from .changes import Checksums, noted, require_unchanged, take_readings
from .embedded import embedded_client, one_blas_thread
from .loans import end_loans, is_loan, lend
from .progress import Progress
from .scratch import can_write, chosen_folder, is_local, new_folder, remove_folder, restore, save
from .trees import tree
from .workers import require_workers, thread_given_up, wait_unless_stalled, wrong_version

T = TypeVar("T")
_CONFIG_LOCK = threading.RLock()  # Dask's settings are global, and two threads could restore them out of order
_Summarize = Callable[[Any], Mapping[str, Checksums]]
_MIN_THREADS = 16  # that a user's cluster is given work for, since it may be about to grow
_FEW_TASKS = 8  # the steps that one chunk goes through
_ATTEMPTS = 4
READING = "Reading the data"
_STAGES = {
    "pool": READING,
    "parse": "Parsing text",
    "survey": "Finding levels",
    "ids": "Checking groups",
    "regroup": "Regrouping rows",
    "describe": "Describing columns",
    "write": "Writing the store",
}
_LARGE_BYTES = 1 << 16


def holds_only_data(graph: dict[Any, Any]) -> bool:
    """Whether an adopted graph computes nothing, as when its chunks are persisted or in this process's memory."""
    return all(node.func is same if isinstance(node, Task) else type(node) is not tuple for node in graph.values())


def _fraction_done(dask_scheduler: Any, token: str) -> float | None:
    """How far a session's tasks have come, or None if the scheduler no longer keeps these private counts."""
    try:
        groups = [group for name, group in dask_scheduler.task_groups.items() if token in name and not group.done]
        left = sum(
            group.states[state] for group in groups for state in ("waiting", "queued", "processing", "no-worker")
        )
        return 1 - left / max(sum(sum(group.states.values()) for group in groups), 1)
    except (AttributeError, KeyError, TypeError):
        return None


class Session:
    """Submits tasks under readable, unique keys, and remembers what to clean up.

    With no client `given`, it starts a private cluster once there are two things to do at the same time. Until then,
    and for single tasks afterwards, Dask works in the caller's thread.
    """

    def __init__(
        self, given: distributed.Client | None, resources: ExitStack, cleanup: ExitStack, progress: Progress
    ) -> None:
        self.progress = progress
        self._given, self._resources = given, resources
        self.cleanup = cleanup  # unwound after the tasks are cancelled
        self._scattered = False
        self._watching = False
        self.reads = 0  # full reads of the data so far
        self.in_process = given is None or given.scheduler.address.startswith("inproc://")
        self._token = uuid.uuid4().hex
        self._count = itertools.count()
        self._futures: weakref.WeakValueDictionary[Any, distributed.Future] = weakref.WeakValueDictionary()

    @cached_property
    def client(self) -> distributed.Client:
        return self._given or self._resources.enter_context(embedded_client)

    @cached_property
    def _threads(self) -> int:
        return CPU_COUNT if self._given is None else max(sum(self.client.nthreads().values()), _MIN_THREADS)

    def key(self, name: str) -> str:
        return f"vbill-{name}-{self._token[:24]}{next(self._count):08x}"

    def share(self, values: Sequence[Any]) -> list[Any]:
        """Nodes that stand for data in this process's memory."""
        if self.in_process:
            return [lend(self._token, value) for value in values]
        self._scattered = True
        for remaining in reversed(range(_ATTEMPTS)):
            keys = [self.key("data") for _ in values]
            try:
                futures = self.client.scatter(dict(zip(keys, values, strict=True)), hash=False)
                break
            except OSError:  # a worker was lost on the way, and the scheduler will choose among the others
                if not remaining or self.client.status != "running":
                    raise
        return self._own([futures[key] for key in keys])

    def adopt(self, graph: dict[Any, Any]) -> dict[Any, Any]:
        """A user's graph, with large arrays in it lent instead of serialised where that is possible."""
        if not self.in_process:
            return graph
        graph = dict(graph)
        for key, node in graph.items():
            value = node.value if isinstance(node, DataNode) else node
            if isinstance(value, np.ndarray | pd.DataFrame) and 8 * value.size >= _LARGE_BYTES:
                graph[key] = Task(key, same, *self.share([value]))
        return graph

    def watch(self, nodes: Sequence[Any], keys: Sequence[Any], summarize: _Summarize) -> list[Any]:
        """Return nodes for the same chunks of a user's data, whose every read is noted for `require_unchanged`."""
        self._watching = True
        return [call(noted, node, self._token, str(key), summarize) for node, key in zip(nodes, keys, strict=True)]

    def require_unchanged(self) -> None:
        """Raise an error if two reads of a watched chunk differed."""
        readings = take_readings(self._token)
        if self._watching and not self.in_process and self.client.status == "running":
            kept = self.client.run(take_readings, self._token, on_error="ignore")
            readings += [reading for each in kept.values() for reading in each]
        require_unchanged(readings)

    def name(self, name: str, blocks: Blocks) -> Blocks:
        """Return the same chunks, each as a task of its own, so that several other tasks can share it."""
        key = self.key(name)
        tasks = {(key, i): Task((key, i), same, node) for i, node in enumerate(blocks.nodes)}
        return Blocks([TaskRef(each) for each in tasks], blocks.graph | tasks, blocks.rows)

    def merge(self, name: str, blocks: Blocks, function: Callable[..., Any], parts: int = 1) -> Blocks:
        """Reduce runs of chunks by `function(*values)` in a fixed tree, until `parts` are left."""
        keys = self.key(name), self.key("merge"), self.key("steps")
        return tree(blocks, function, parts, self._threads, keys)

    def submit(self, name: str, blocks: Blocks) -> list[Any]:
        """Start computing the chunks, and return nodes for them. They stay in memory while those live."""
        named = self.name(name, blocks)
        keys = [node.key for node in named.nodes]
        graph = needed(named.graph, keys)
        if self._given is None and _one_at_a_time(graph):
            if name in _STAGES:
                self.progress.show(_STAGES[name])
            return self.share(dask.get(graph, keys, callbacks=()))
        # A model's keys and effects belong in the graph, and may be millions, so Dask is kept from warning of its size.
        with _CONFIG_LOCK, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            return self._own(self.client.get(_Graph(graph), keys, sync=False))

    def gather(self, futures: Sequence[Any], stage: str | None = None) -> list[Any]:
        """Wait for what `submit` started. With a `stage`, show how far its tasks have come."""
        running = [each for each in futures if not is_loan(each)]
        results = iter(self._results(running, stage) if running else ())
        return [each() if is_loan(each) else next(results) for each in futures]

    def _results(self, futures: Sequence[distributed.Future], stage: str | None) -> list[Any]:
        if stage and self.progress.visible:
            self.progress.show(stage, 0.0)
            while not all(each.done() for each in futures) and not any(each.status == "error" for each in futures):
                try:
                    with self.client.as_current():
                        distributed.wait(futures, timeout=0.2)
                except TimeoutError:
                    self.progress.show(stage, self.client.run_on_scheduler(_fraction_done, token=self._token[:24]))
        try:
            return self.client.gather(list(futures))
        except ModuleNotFoundError as error:  # from a worker that joined late
            if (error.name or "").startswith("vbill_dask"):
                raise wrong_version(None, __version__) from None
            raise

    def compute(self, name: str, blocks: Blocks) -> list[Any]:
        return self.gather(self.submit(name, blocks), _STAGES.get(name))

    def read(self, name: str, blocks: Blocks) -> Any:
        """Return the one result of a full read of the data, showing its progress."""
        self.progress.show(READING)
        return self.gather(self.submit(name, blocks), READING)[0]

    def within_reach(self, futures: Sequence[Any]) -> list[Any] | None:
        """Return the results themselves if the cluster is private. Light work on them is quicker without a task."""
        return self.gather(futures) if self._given is None else None

    def scratch(self, parent: Path | None = None) -> Path:
        """A new folder that the workers can reach, removed when the session ends."""
        folder = new_folder(self._given, parent)
        self.cleanup.callback(remove_folder, folder)
        return folder

    def shared_scratch(self) -> Path | None:
        """A scratch folder that every worker is seen to share, or None, for work that can do without one."""
        if chosen_folder() is None and not is_local(self._given):
            return None  # the nodes' own disks are faster than a working directory on the network
        folder = self.scratch()
        if self.in_process or all(self.client.run(can_write, folder, on_error="ignore").values()):
            return folder
        if chosen_folder() is not None:
            warn(
                f"Not every worker can write to the scratch folder {str(folder.parent)!r}, so they use their own "
                "memory and disks. Set DASK_VBILL__SCRATCH to a folder that they share.",
                DataWarning,
            )
        return None

    def hold(self, name: str, blocks: Blocks, parent: Path | None = None) -> Blocks:
        """Compute chunks now, and keep them for many reads without filling memory: under `parent`, if given."""
        if parent is None and not self.in_process:  # such workers spill to disk, and can recompute what they lose
            futures = self.submit(name, blocks)
            sizes = self.submit("measure", Blocks(futures).map(len))
            wait_unless_stalled(self.client, sizes)
            return Blocks(futures, rows=self.gather(sizes))
        folder = self.scratch(parent)
        paths = [folder / str(i) for i in range(len(blocks))]
        saves = [call(save, node, path) for node, path in zip(blocks.nodes, paths, strict=True)]
        rows = self.compute(name, Blocks(saves, blocks.graph))
        return Blocks([call(restore, path) for path in paths], rows=rows)

    def _own(self, futures: list[distributed.Future]) -> list[distributed.Future]:
        self._futures.update({future.key: future for future in futures})
        return futures

    def lost_data(self, error: Exception) -> bool:
        return self._scattered and self.client.status == "running" and "user" not in str(getattr(error, "reason", ""))

    def close(self) -> None:
        # A traceback that the user keeps would otherwise keep the futures, and their data, alive.
        for future in list(self._futures.values()):
            future.release()
        end_loans(self._token)
        take_readings(self._token)


def _one_at_a_time(graph: dict[Any, Any]) -> bool:
    """Whether a graph needs nothing from a cluster, and starts from one task, so that a cluster would not help."""
    inputs = [dependencies(graph, key) for key in graph]
    return len(graph) <= _FEW_TASKS and sum(not own for own in inputs) <= 1 and set().union(*inputs) <= graph.keys()


class _Graph(dict[Any, Any]):
    """A task graph that is quick to name.

    Dask names a graph by hashing all that is in it, which can take longer than running it. Our keys are unique.
    """


normalize_token.register(_Graph, lambda graph: uuid.uuid4().hex)


def current_client() -> distributed.Client | None:
    try:
        return distributed.Client.current()
    except ValueError:
        return None


@contextmanager
def open_session(client: distributed.Client | None, progress: bool | None = None) -> Iterator[Session]:
    """A session on the given client, or else the current one, or else an embedded one."""
    if client is not None and not isinstance(client, distributed.Client):
        raise InputError(f"`client` must be a distributed.Client, not {type(client).__name__}.")
    with ExitStack() as cleanup, ExitStack() as stack:
        client = client or current_client()
        if client is not None:
            stack.enter_context(thread_given_up())
            if client.status != "running" or client.asynchronous:
                raise InputError("The Dask client is closed or asynchronous. Pass a running, synchronous one.")
        stack.enter_context(one_blas_thread)
        stack.enter_context(np.errstate(all="ignore"))
        session = Session(client, stack, cleanup, stack.enter_context(closing(Progress(progress))))
        if not session.in_process:
            require_workers(session.client, session.key("version"))
        try:
            yield session
        except Exception:  # a change explains a failure better than the work can
            session.require_unchanged()
            raise
        else:
            session.require_unchanged()
        finally:
            session.close()


def run(work: Callable[[Session], T], client: distributed.Client | None, progress: bool | None) -> T:
    """Do the work in a session. Dask recomputes what a dead worker held, except data that we sent: then start again."""
    for attempt in itertools.count(1):
        with open_session(client, progress) as session:
            try:
                return work(session)
            except np.linalg.LinAlgError as error:
                raise breakdown(error) from error
            except CancelledError as error:
                if attempt == _ATTEMPTS or not session.lost_data(error):
                    raise
    raise AssertionError("unreachable")
