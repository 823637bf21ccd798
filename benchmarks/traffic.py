"""What a cluster's machines send each other, by kind of message. This watches Dask's private `TCP.write`."""

from collections import Counter
from typing import NamedTuple

from dask.utils import key_split
from distributed.comm.addressing import get_address_host
from distributed.comm.tcp import TCP

# What the client asks of the workers, through the scheduler. It then waits, so each is one round trip.
_WAITS = {"gather", "scatter", "broadcast"}
_bytes, _counts = Counter(), Counter()  # of this process
_write = TCP.write


class Traffic(NamedTuple):
    sent: int  # bytes on the wire, with headers, acknowledgements and the daemons' own
    trips: int
    tasks: int
    kinds: Counter  # bytes of Dask's messages


def _kinds(message, to_scheduler):
    """The kinds in a message, among which its bytes are shared equally."""
    if isinstance(message, list | tuple):
        return ["reports on tasks" if to_scheduler else "tasks"]
    if not isinstance(message, dict):
        return ["other"]
    if isinstance(message.get("data"), dict) and message["data"]:
        way = "scattered" if "op" in message else "gathered" if to_scheduler else "between workers"
        return [f"{way}: {key_split(key).removeprefix('vbill-')}" for key in message["data"]]
    return ["heartbeats" if "heartbeat" in message.get("op", "") or "heartbeat-interval" in message else "other"]


def _watch(scheduler):
    async def write(self, message, *arguments, **keywords):
        here, there = map(get_address_host, (self.local_address, self.peer_address))
        kinds = _kinds(message, there == scheduler)
        for each in message if isinstance(message, list | tuple) else [message]:
            if isinstance(each, dict):
                _counts["trips"] += each.get("op") in _WAITS
                _counts["tasks"] += each.get("op") == "compute-task"
        size = await _write(self, message, *arguments, **keywords)
        if here != there:
            for kind in kinds:
                _bytes[kind] += size / len(kinds)
        return size

    _bytes.clear()
    _counts.clear()
    TCP.write = write


def _stop():
    TCP.write = _write
    return Counter(_bytes)


def traffic(hosts, work):
    """Do the work, and return its traffic. The scheduler must be in this process."""
    scheduler = get_address_host(hosts.client.scheduler.address)
    hosts.client.run(_watch, scheduler)
    _watch(scheduler)
    before = hosts.sent()
    try:
        work()
    finally:
        sent, kinds, theirs = hosts.sent() - before, _stop(), hosts.client.run(_stop)
    return Traffic(sent, _counts["trips"], _counts["tasks"], sum(theirs.values(), kinds))
