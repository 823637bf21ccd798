"""Which files are the data. Each file holds its own numbers, so the rows show which were read."""

import glob
import gzip
import json
import pickle
import re
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import deltalake
import pandas as pd
import pyarrow as pa
import pytest
from reading import read

import vbill_dask as vb
from vbill_dask.data.sources.opening import expand_paths, open_table

pytestmark = pytest.mark.filterwarnings("error::vbill_dask.DataWarning")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, number):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    frame = pd.DataFrame({"x": [number], "y": [0.5]})
    frame.to_parquet(path) if "parquet" in path else frame.to_csv(path, index=False)


def numbers(data):
    return sorted(read(data, ["x"])["x"])


@pytest.mark.parametrize("data", ["all", "all/**", "all/**/*.csv", "all/*/*.csv", ["all/a", "all/b", "all/latest"]])
def test_links_are_followed_and_no_file_is_read_twice(data):
    write("all/a/1.csv", 1), write("elsewhere/2.csv", 2), write("beside/3.csv", 3)
    for link, target in {"b": "../elsewhere", "latest": "a", "a/loop": "..", "a/up": "../.."}.items():
        Path("all", link).symlink_to(target)
    assert numbers(data) == [1, 2]
    assert open_table(data).file_count == 2


def test_equal_files_that_are_linked_from_two_partitions_both_count():
    write("blob.csv", 1)
    for key in "12":
        Path(f"all/k={key}").mkdir(parents=True)
        Path(f"all/k={key}/a.csv").symlink_to("../../blob.csv")
    Path("all/latest").symlink_to("k=2")
    assert read("all") == {"x": [1, 1], "y": [0.5, 0.5], "k": [1, 2]}


@pytest.mark.parametrize("data", ["all", "all/*", "all/**/*.csv", "all/**/*"])
def test_litter_is_skipped_quietly(data):
    write("all/a.csv", 1)
    for name in [
        "_temporary/0/a.csv",
        ".ipynb_checkpoints/a-checkpoint.csv",
        "a-checkpoint.csv",
        ".a.csv.crc",
        "_SUCCESS",
    ]:
        write(f"all/{name}", 9)
    assert numbers(data) == [1]


def test_a_list_from_a_glob_loses_its_litter_but_a_named_file_is_read():
    write("all/a.csv", 1), write("all/_temporary/a.csv", 9), write(".cache/_b.csv", 2)
    with pytest.warns(vb.DataWarning, match="_temporary"):
        assert numbers(glob.glob("all/**/*.csv", recursive=True)) == [1]
    write("all/.trash/a.csv", 9), write("all/a-checkpoint.csv", 9)
    with pytest.warns(vb.DataWarning, match="trash"):
        assert numbers(list(Path("all").rglob("*.csv"))) == [1]
    assert numbers("all/_temporary/a.csv") == [9]
    assert numbers(["all/a.csv", ".cache/_b.csv"]) == [1, 2]


@pytest.mark.parametrize("name", ["a.csv.bak", "a.csv~", "_b.csv", "README.md", "b.json", "codebook.txt"])
def test_any_other_file_that_is_left_out_is_named(name):
    write("all/a.csv", 1), write(f"all/{name}", 9)
    if name in ("b.json", "codebook.txt"):
        Path("all", name).write_text('{"x": 9}')
    with pytest.warns(vb.DataWarning, match=re.escape(name)):
        assert numbers("all") == [1]


@pytest.mark.parametrize(
    "names", ["a.parquet b.parquet.gzip", "0.part 1.part", "a.csv b.txt", "a.txt b.dat.gz", "part-0 part-1"]
)
def test_odd_endings_are_recognised_by_content(names):
    for number, name in enumerate(names.split()):
        write(f"all/{name}", number)
    assert numbers("all") == [0, 1]


def test_a_compressed_copy_and_a_broken_link_are_named():
    write("all/a.csv", 1), write("all/a.csv.gz", 1)
    with pytest.warns(vb.DataWarning, match="If one is a copy"):
        open_table("all")
    Path("all/b.csv").symlink_to("gone.csv")
    with pytest.raises(vb.InputError, match=r"b\.csv"):
        open_table("all")


def test_the_inputs_to_guard_are_the_local_files():
    write("all/a.csv", 1)
    assert expand_paths(["all", "memory://none/*.csv"]) == [Path("all/a.csv").absolute()]


def delta_table():
    deltalake.write_deltalake("t", pa.table({"x": [9, 9], "k": ["007", "a b"]}), partition_by=["k"])
    current = pa.table({"x": [1, 2, 3], "k": ["007", "a b/%41", None]})
    deltalake.write_deltalake("t", current, partition_by=["k"], mode="overwrite")


def test_a_delta_table_is_read_through_its_log():
    delta_table()
    found = read("t")
    assert dict(zip(found["x"], found["k"], strict=True)) == {1: "007", 2: "a b/%41", 3: None}
    assert numbers("t/**/*.parquet") == [1, 2, 3]
    assert read("t/k=007") == {"x": [1], "k": ["007"]}
    deltalake.write_deltalake("t", pa.table({"x": [4], "k": ["b"], "z": [0.5]}), mode="append", schema_mode="merge")
    found = read("t")
    assert dict(zip(found["x"], found["z"], strict=True)) == {1: None, 2: None, 3: None, 4: 0.5}


def test_a_delta_table_that_lost_a_file_or_its_log_is_an_error():
    delta_table()
    for path in Path("t/k=007").iterdir():
        path.unlink()
    for data in ("t", "t/k=007"):
        with pytest.raises(vb.InputError, match="k=007"):
            open_table(data)
    Path(f"t/_delta_log/{1:020}.json").write_text("{")
    with pytest.raises(vb.InputError, match="Delta"):
        open_table("t")


def test_a_delta_table_with_deletion_vectors_is_read_only_while_it_has_none():
    deltalake.write_deltalake("t", pa.table({"x": [1, 2]}), configuration={"delta.enableDeletionVectors": "true"})
    assert numbers("t") == [1, 2]
    actions = map(json.loads, Path(f"t/_delta_log/{0:020}.json").read_text().splitlines())
    added = next(action["add"] for action in actions if "add" in action)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": 34, "cardinality": 1}
    actions = [{"remove": {"path": added["path"], "dataChange": True}}, {"add": added | {"deletionVector": vector}}]
    Path(f"t/_delta_log/{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(vb.InputError, match="deletion vectors"):
        open_table("t")


@pytest.mark.parametrize(("name", "marker"), [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/a.commit")])
@pytest.mark.parametrize("data", ["t", "t/data", "t/data/*.parquet"])
def test_other_table_formats_are_refused_by_name(name, marker, data):
    write("t/data/a.parquet", 1), write(f"t/{marker}", 0)
    with pytest.raises(vb.InputError, match=name):
        open_table(data)


def write_sqlite(frame, path):
    with closing(sqlite3.connect(path)) as connection:
        frame.to_sql("my_table", connection, index=False)


@pytest.mark.parametrize(
    ("name", "writer"),
    [
        ("Stata", lambda frame, path: frame.to_stata(path, write_index=False)),
        ("Stata", lambda frame, path: frame.to_stata(path, write_index=False, version=118)),
        ("JSON", lambda frame, path: frame.to_json(path, orient="records")),
        ("pickle", lambda frame, path: Path(path).write_bytes(pickle.dumps(frame))),
        ("SQLite", write_sqlite),
    ],
)
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_the_line_in_the_message_loads_the_file(name, writer):
    writer(pd.DataFrame({"x": [1.5, 2.5]}), "data.txt")
    with pytest.raises(vb.InputError, match=name) as error:
        open_table("data.txt")
    line = re.search("Load it with (.*), and pass", str(error.value))[1]
    assert eval(line, {"pandas": pd, "sqlite3": sqlite3}).x.tolist() == [1.5, 2.5]


def test_other_formats_are_named_in_folders_and_when_compressed():
    Path("all").mkdir()
    Path("all/a.gz").write_bytes(gzip.compress(b'{"x": 1}\n{"x": 2}\n'))
    with zipfile.ZipFile("a.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    Path("a.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    Path("a.sav").write_bytes(b"$FL2@(#)")
    Path("a.sas7bdat").write_bytes(bytes(12) + b"\xc2\xea\x81\x60")
    lines = {"all": "lines=True", "a.xlsx": "read_excel", "a.h5": "read_hdf", "a.sav": "spss", "a.sas7bdat": "read_sas"}
    for data, line in lines.items():
        with pytest.raises(vb.InputError, match=line):
            open_table(data)
