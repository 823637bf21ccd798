"""Every source behind a URL: in memory, and on S3 and web servers that listen on loopback."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import deltalake
import fsspec
import pandas as pd
import pyarrow as pa
import pytest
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
