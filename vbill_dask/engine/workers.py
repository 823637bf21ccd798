"""Making sure that a cluster has workers, and that they can run our tasks."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import distributed

from .. import __version__
from ..core.errors import InputError

_SECONDS_BETWEEN_LOOKS = 1.0
_STALLED_LOOKS = 60  # in a row; spilling to a disk that has room ends a pause within seconds


def wrong_version(actual: str | None, wanted: str, where: str = "A worker") -> InputError:
    has = "cannot import vbill_dask" if actual is None else f"has vbill_dask {actual}"
    return InputError(
        f"{where} {has}, and this process has {wanted}. Install the same version for the scheduler and every "
        "worker, and restart them."
    )


def _version_probe() -> Callable[[], str | None]:
    def installed() -> str | None:  # nested, so that it travels by value to workers that lack this module
        try:
            return __import__("vbill_dask").__version__
        except ImportError:
            return None

    return installed


@contextmanager
def thread_given_up() -> Iterator[None]:
    """Inside a Dask task, free the worker's thread for the tasks that this one is about to wait for."""
    with ExitStack() as stack:
        # These mean that we are not on a worker, not in one of its task threads, or have left its pool already.
        with suppress(ValueError, AttributeError, KeyError):
            distributed.secede()
            stack.callback(distributed.rejoin)
        yield


def _stalled_worker(dask_scheduler: Any) -> str | None:
    """The address of a worker that has paused for lack of memory, if no other has anything to do."""
    try:
        workers = list(dask_scheduler.workers.values())
        paused = [each for each in workers if each.status.name == "paused"]
        busy = any(each.processing for each in workers if each not in paused)
        return paused[0].address if paused and not busy else None
    except AttributeError:  # these names are private, and without them we only wait
        return None


def wait_unless_stalled(client: distributed.Client, futures: Sequence[distributed.Future]) -> None:
    """Wait until the futures end or one fails. A worker that cannot spill pauses, and Dask would wait for ever."""
    looks = 0
    while not all(each.done() for each in futures) and not any(each.status == "error" for each in futures):
        try:
            with client.as_current():
                distributed.wait(futures, timeout=_SECONDS_BETWEEN_LOOKS)
        except TimeoutError:
            address = client.run_on_scheduler(_stalled_worker)
            looks = 0 if address is None else looks + 1
            if looks >= _STALLED_LOOKS:
                raise InputError(
                    f"The worker {address} has run out of memory and cannot free any, as when its local directory is "
                    "full. Make room there, or set DASK_VBILL__SCRATCH to a folder that every worker can write to."
                ) from None


def require_workers(client: distributed.Client, key: str) -> None:
    """Wait for the first worker. A task does the waiting, which also wakes an adaptive cluster."""
    versions = client.run(_version_probe(), on_error="ignore")
    if not versions:
        print("vbill_dask: waiting for the cluster's first worker...", file=sys.stderr, flush=True)
        versions = {"that joined": client.submit(_version_probe(), key=key).result()}
    places = {f"The worker {address}": version for address, version in versions.items()}
    for where, version in (places | {"The scheduler": client.run_on_scheduler(_version_probe())}).items():
        if version != __version__:
            raise wrong_version(version, __version__, where)
