"""Every source behind a URL: in memory, and on S3 and web servers that listen on loopback."""

import io
import pickle
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import deltalake
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr
from reading import read

import vbill_dask as vb
from vbill_dask.data.sources.opening import open_table

COLUMNS = {"x": [0.5, 1.5, 2.5, 4.0], "y": [1.0, 3.0, 2.0, 5.0], "k": ["a", "a", "b", "b"]}
SOURCES = ["a.csv.gz", "a.parquet", "a.feather", "parts", "parts/*/*.parquet", "texts", "delta", "a.zarr"]
SECRET = "dummy-secret"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path, frame = tmp_path_factory.mktemp("sources"), pd.DataFrame(COLUMNS)
    frame.to_csv(path / "a.csv.gz", index=False)
    frame.to_parquet(path / "a.parquet")
    frame.to_feather(path / "a.feather")
    frame.to_parquet(path / "parts", partition_cols=["k"])
    for key, part in frame.groupby("k"):
        (path / f"texts/k={key}").mkdir(parents=True)
        part[["x", "y"]].to_csv(path / f"texts/k={key}/0.part", index=False)
    deltalake.write_deltalake(path / "delta", pa.table(frame.assign(x=9.0)))
    deltalake.write_deltalake(path / "delta", pa.table(frame), mode="overwrite")
    deltalake.DeltaTable(path / "delta").create_checkpoint()
    vb.convert(frame, path / "a.zarr")
    return path


def upload(folder, system, root):
    for path in folder.rglob("*"):
        if path.is_file():
            system.pipe_file(f"{root}/{path.relative_to(folder)}", path.read_bytes())


@pytest.fixture(scope="module")
def s3(folder):
    from moto.server import ThreadedMotoServer

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        options = {"key": "dummy-key", "secret": SECRET}
        options["endpoint_url"] = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        system = fsspec.filesystem("s3", **options)
        system.mkdir("bucket")
        upload(folder, system, "bucket")
        yield options
        server.stop()


@pytest.fixture(scope="module")
def memory(folder):
    system = fsspec.filesystem("memory")
    upload(folder, system, "/sources")
    yield "memory://sources"
    system.rm("/sources", recursive=True)


@pytest.fixture(scope="module")
def web(folder):
    """This server ignores requests for a range of bytes."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("source", SOURCES)
def test_every_source_in_memory(memory, source):
    assert read(f"{memory}/{source}") == COLUMNS


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCES)
def test_every_source_on_s3(s3, source):
    assert read(f"s3://bucket/{source}", storage_options=s3) == COLUMNS


@pytest.mark.parametrize("source", SOURCES[:3])
def test_files_on_the_web(web, source):
    assert read(f"http://{web}/{source}?signature={SECRET}") == COLUMNS


def test_messages_hold_no_credentials(web):
    with pytest.raises(vb.InputError, match=r"absent\.csv") as error:
        open_table(f"http://me:{SECRET}@{web}/absent.csv?signature={SECRET}")
    assert SECRET not in str(error.value)


@pytest.mark.slow
def test_s3_is_listed_afresh_and_a_change_is_named(s3):
    system = fsspec.filesystem("s3", skip_instance_cache=True, **s3)
    for count in (1, 2):
        system.pipe_file(f"bucket/growing/{count}.parquet", pd.DataFrame({"x": [count]}).to_parquet())
        table = open_table("s3://bucket/growing", s3)
        assert read(table) == {"x": [1, 2][:count]}
    system.pipe_file("bucket/growing/1.parquet", pd.DataFrame({"x": [7]}).to_parquet())
    with pytest.raises(vb.InputError, match=r"s3://bucket/growing/1\.parquet' changed") as error:
        read(table)
    assert SECRET not in str(error.value)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["parts", "texts"])
def test_worker_processes_read_from_s3(s3, processes, source, tmp_path):
    store = vb.convert(f"s3://bucket/{source}", tmp_path / "a.zarr", storage_options=s3, client=processes)
    assert read(store) == COLUMNS


@pytest.mark.parametrize("source", ["parts/", "parts", "parts/*/*.parquet", "texts/", "delta/", "delta/*.parquet"])
def test_folders_on_the_web(web, source):
    assert read(f"http://{web}/{source}") == COLUMNS


@contextmanager
def serving(folder, refusal=None):
    """Serve a folder, answering with the status `refusal` whenever a Delta log is asked for."""

    class Handler(SimpleHTTPRequestHandler):
        def send_head(self):
            return self.send_error(refusal) if refusal and "_delta_log" in self.path else super().send_head()

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.fixture(scope="module")
def escaped(tmp_path_factory):
    """A partitioned Delta table with replaced rows, whose folders have escapes in their names."""
    path, frame = tmp_path_factory.mktemp("escaped"), pd.DataFrame({"x": [1, 2], "k": ["a/b c", "50%"]})
    deltalake.write_deltalake(path / "run/t", frame.assign(x=9), partition_by="k")
    deltalake.write_deltalake(path / "run/t", frame, partition_by="k", mode="overwrite")
    frame.to_parquet(path / "run/plain", partition_cols=["k"])
    (path / "run").rename(path / "10%3A30")
    return path


def test_escaped_names_mean_the_same_on_disk_and_on_the_web(escaped):
    with serving(escaped) as url:
        for top, half in ((f"{escaped}/10%3A30", "k=50%25"), (f"{url}/10%253A30", "k=50%2525")):
            assert read(f"{top}/t/") == read(f"{top}/plain/") == {"x": [2, 1], "k": ["50%", "a/b c"]}
            assert read(f"{top}/t/{half}/") == {"x": [2], "k": ["50%"]}


@pytest.mark.parametrize("status", [403, 503])
def test_a_listed_log_that_cannot_be_read_is_an_error(escaped, status):
    with serving(escaped, status) as url, pytest.raises(vb.InputError, match="log of the Delta table"):
        open_table(f"{url}/10%253A30/t/")


def test_a_listing_whose_links_begin_with_a_dot(folder, monkeypatch):
    def listing(handler, path):
        links = (f'<a href="./{each.name}{"/" * each.is_dir()}">link</a>' for each in Path(path).iterdir())
        page = "".join(['<a href="./">here</a>', *links]).encode()
        handler.send_response(200)
        handler.send_header("Content-Type", "text/html")
        handler.end_headers()
        return io.BytesIO(page)

    monkeypatch.setattr(SimpleHTTPRequestHandler, "list_directory", listing)
    with serving(folder) as url:
        assert read(f"{url}/parts/") == read(f"{url}/delta/") == COLUMNS


def test_a_log_above_the_data_that_does_not_answer_is_warned_of(escaped):
    with serving(escaped, 503) as url, pytest.warns(vb.DataWarning, match="503.*Delta format"):
        open_table(f"{url}/10%253A30/t/k=50%2525/")


def test_urls_that_differ_only_in_their_query_are_different_files(web):
    with pytest.warns(vb.DataWarning, match="Both"):
        assert read([f"http://{web}/a.parquet?page={page}" for page in (1, 2)])["x"] == 2 * COLUMNS["x"]


@pytest.mark.parametrize("form", ["parquet", "zarr"])
def test_threads_can_share_a_tar_archive(form, tmp_path):
    values = np.random.default_rng(0).normal(size=(24, 3000))
    (tmp_path / "all").mkdir()
    if form == "zarr":
        zarr.create_group(tmp_path / "all/a.zarr").create_array("x", data=values.ravel(), chunks=(3000,))
    for i, row in enumerate(values if form == "parquet" else ()):
        pd.DataFrame({"x": row}).to_parquet(tmp_path / f"all/{i}.parquet")
    archive = shutil.make_archive(tmp_path / "all", "gztar", tmp_path, "all")
    pieces = open_table(f"tar://all/{'a.zarr' if form == 'zarr' else '*.parquet'}::{archive}").pieces(["x"]).pieces
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda piece: np.asarray(piece(["x"])["x"]), pieces))
    np.testing.assert_array_equal(np.concatenate(found), values.ravel())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(pieces[0]))(["x"])["x"], found[0])
