"""Fits across three hosts, which are network namespaces with no route out. `make test-hosts` runs these."""

import os
import socket
from functools import cache
from itertools import count
from urllib.parse import urlsplit

import dask
import pandas as pd
import pytest

import vbill_dask as vb
from benchmarks import network
from benchmarks.hosts import KINDS, work, write_rows
from benchmarks.traffic import traffic

pytestmark = pytest.mark.skipif(network.HOME is None, reason="run by `make test-hosts`")
ROWS, FILES = 420_000, 6  # with fewer rows, the client would pass a crossed model's messages by itself
NAMES = {address: name for name, address in network.ADDRESSES.items()}


@pytest.fixture(scope="module")
def hosts():
    with network.hosts() as hosts:
        yield hosts


@pytest.fixture(scope="module")
def path(hosts):
    return write_rows(hosts.shared / "rows", ROWS, FILES)


@pytest.fixture(scope="module")
def assert_as_here(hosts, path):
    @cache
    def prepared(kind):
        run = work(kind, path)
        return run, run(None)

    def check(kind):
        run, expected = prepared(kind)
        pd.testing.assert_frame_equal(run(hosts.client), expected, check_exact=True)

    return check


@pytest.fixture
def cut_off(hosts):
    """A function that takes down the link of the worker that holds most, and returns its address."""
    cut = []

    def cut_off():
        client = hosts.client
        sizes, held = client.nbytes(summary=False), client.has_what()
        address = max(held, key=lambda each: sum(sizes.get(key, 0) for key in held[each]))
        cut.append(NAMES[urlsplit(address).hostname])
        hosts.link(cut[0], "down")
        return address

    yield cut_off
    (name,) = cut
    hosts.mend(name)


def test_each_host_has_a_worker_a_disk_of_its_own_and_no_route_out(hosts):
    assert sorted(hosts.client.run(socket.gethostname).values()) == list(network.HOSTS)
    for name in network.ADDRESSES:
        hosts.run(name, "touch", hosts.scratch / f"of-{name}")
    for name in network.ADDRESSES:
        assert hosts.run(name, "find", hosts.scratch, "-name", "of-*").split() == [str(hosts.scratch / f"of-{name}")]
        assert [line.split()[0] for line in hosts.run(name, "ip", "route").splitlines()] == ["192.0.2.0/24"]
    for directory in hosts.client.run(lambda dask_worker: dask_worker.local_directory).values():
        assert directory.startswith(str(hosts.scratch))
        assert not os.path.exists(directory)


@pytest.mark.parametrize("kind", KINDS)
def test_the_answer_is_that_of_one_machine(assert_as_here, kind):
    assert_as_here(kind)


@pytest.mark.parametrize("kind", KINDS)
def test_a_delay_changes_nothing(hosts, assert_as_here, kind):
    with hosts.delayed():
        assert_as_here(kind)


def test_rows_are_regrouped_though_the_chosen_scratch_folder_is_each_hosts_own(hosts, assert_as_here):
    with dask.config.set({"vbill.scratch": str(hosts.scratch)}), pytest.warns(vb.DataWarning, match="Not every worker"):
        assert_as_here("regrouped panel")


def test_an_average_sends_no_rows(hosts, path, assert_as_here):
    seen = traffic(hosts, lambda: assert_as_here("average"))
    assert 0 < sum(seen.kinds.values()) < seen.sent < ROWS  # less than a byte for each
    assert 0 < seen.trips < seen.tasks


# By then a GLM has its pool on the workers, a panel its regrouped rows, and a crossed model some sweeps' state.
@pytest.mark.parametrize(("kind", "gathers"), [("GLM", 5), ("regrouped panel", 4), ("crossed", 20)])
def test_a_host_that_is_cut_off_changes_nothing(hosts, assert_as_here, cut_off, kind, gathers, monkeypatch):
    gather, calls = hosts.client.gather, count(1)

    def cutting(*arguments, **keywords):
        if next(calls) == gathers:
            cut_off()
        return gather(*arguments, **keywords)

    monkeypatch.setattr(hosts.client, "gather", cutting)
    assert_as_here(kind)


def test_a_host_that_is_cut_off_as_it_is_sent_data_changes_nothing(hosts, assert_as_here, cut_off, monkeypatch):
    scatter, calls = hosts.client.scatter, count()

    def cutting(*arguments, **keywords):
        return scatter(*arguments, **keywords | ({} if next(calls) else {"workers": [cut_off()]}))

    monkeypatch.setattr(hosts.client, "scatter", cutting)
    assert_as_here("average")
