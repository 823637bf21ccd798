"""Making sure that a cluster has workers, and that they can run our tasks."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import distributed

from .. import __version__
from ..errors import InputError


def wrong_version(found: str | None, wanted: str, where: str = "A worker") -> InputError:
    has = "cannot import vbill_dask" if found is None else f"has vbill_dask {found}"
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
