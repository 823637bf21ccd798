"""The private in-process cluster that a fit uses when there is no client."""

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

import distributed
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

_LOOPBACK = "127.0.0.1"


class Shared:
    """A context that is entered by the first of its concurrent users and left by the last."""

    def __init__(self, make: Callable[[], AbstractContextManager]) -> None:
        self._make = make
        self._lock = threading.Lock()
        self._stack = ExitStack()
        self._users = 0
        self._value: Any = None

    def __enter__(self) -> Any:
        with self._lock:
            if not self._users:
                self._value = self._stack.enter_context(self._make())
            self._users += 1
            return self._value

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._value = None
                self._stack.close()


def _transport() -> dict[str, str]:
    """How the scheduler and the worker talk: within the process if that stays on loopback, or else by local TCP."""
    # Unless its private address is preset, the in-process transport finds one by routing to a public host.
    try:
        manager = distributed.comm.inproc.global_manager
        if manager._ip is None:
            manager._ip = _LOOPBACK
    except AttributeError:
        return {"protocol": "tcp://", "host": _LOOPBACK}
    return {}


def _stop_batching(cluster: Any, client: Any) -> None:
    """Send messages at once. Batching saves nothing within a process, and triples the time of a round trip."""
    with suppress(AttributeError, TypeError):  # the streams are private, and only speed depends on this
        scheduler = cluster.scheduler
        streams = [client.scheduler_comm, *scheduler.stream_comms.values(), *scheduler.client_comms.values()]
        for stream in [*streams, *(worker.batched_stream for worker in cluster.workers.values())]:
            if isinstance(stream.interval, float):
                stream.interval = 0


@contextmanager
def _cluster() -> Iterator[distributed.Client]:
    with (
        _offload_thread_ended(),
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=CPU_COUNT,
            processes=False,
            # The worker's process is the user's too, so its size is no reason to pause.
            memory_limit=0,
            # With no address given, both would serve HTTP on every interface.
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            **_transport(),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        _stop_batching(cluster, client)
        yield client


@contextmanager
def _offload_thread_ended() -> Iterator[None]:
    """End the helper thread that distributed keeps for good once started, if we started it."""
    executor = getattr(distributed.utils, "_offload_executor", None)
    ours = not getattr(executor, "_threads", True)  # if either private name has gone, the thread stays
    try:
        yield
    finally:
        if ours and executor is not None:
            distributed.utils._offload_executor = ThreadPoolExecutor(1, thread_name_prefix="Dask-Offload")
            executor.shutdown()


_controllers: dict[bool, ThreadpoolController] = {}


def _limit_blas() -> AbstractContextManager:
    # Finding the libraries is slow, so it is repeated only once SciPy has brought its own BLAS.
    stage = "scipy.linalg" in sys.modules
    if stage not in _controllers:
        _controllers[stage] = ThreadpoolController()
    return _controllers[stage].limit(limits=1, user_api="blas")


embedded_client = Shared(_cluster)
one_blas_thread = Shared(_limit_blas)  # Dask's threads already fill the cores
