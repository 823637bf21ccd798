import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from oracles import table

import vbill_dask as vb
from vbill_dask.cli import main

FIT = ["fit", "y ~ x + town", "--family", "gaussian", "--seed", "0"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table().to_csv("a.csv", index=False)


def test_convert_fit_summary_and_predict(capsys):
    expected = vb.fit("y ~ x + town", table(), family="gaussian", seed=0)
    assert main(["convert", "a.csv", "s.zarr"]) == 0
    capsys.readouterr()
    assert main([*FIT, "s.zarr", "--out", "f.vbill", "--json"]) == 0
    printed = capsys.readouterr()
    assert printed.err == ""
    assert json.loads(printed.out)["parameters"]["x"]["mean"] == pytest.approx(expected.mean["x"], abs=1e-4)
    assert main(["summary", "f.vbill"]) == 0
    assert capsys.readouterr().out == repr(vb.load("f.vbill")) + "\n"
    for name, read in (("p.csv", pd.read_csv), ("p.tsv.gz", pd.read_table), ("p.parquet", pd.read_parquet)):
        assert main(["predict", "f.vbill", "a.csv", "--out", name]) == 0
        np.testing.assert_allclose(read(name), expected.predict(table()), atol=1e-3)


def test_a_scheduler_can_be_named(processes, capsys):
    assert main([*FIT, "a.csv", "--scheduler", processes.scheduler.address]) == 0
    assert "600 used" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*FIT, "b.csv"], "no file 'b.csv'"),
        ([*FIT, "a.csv", "--delimiter", ";"], "--delimiter"),
        ([*FIT, "a.csv", "--out", "a.csv"], "also an input"),
        ([*FIT, "a.csv", "--out", "no/f"], "cannot be written"),
        (["summary", "a.csv"], "not a saved fit"),
        (["convert", "a.csv", "."], "--overwrite"),
    ],
)
def test_bad_input_exits_2_with_one_message(arguments, message, capsys):
    assert main(arguments) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err
    assert len(pd.read_csv("a.csv")) == 600


def test_help_has_examples_and_imports_nothing_slow():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "vbill_dask", "--help"], capture_output=True, text=True, check=True
    )
    assert "vbill fit" in result.stdout
    assert "numpy" not in result.stderr


def test_flags_for_rows_and_text(capsys):
    table().to_csv("b.csv", index=False, header=False)
    flags = ["--names", "x,n,flag,town,y", "--where", "n > 2", "--precision", "n", "--skip-footer", "10", "--json"]
    assert main([*FIT, "b.csv", *flags]) == 0
    expected = vb.fit("y ~ x + town", table()[:-10].query("n > 2"), family="gaussian", precision="n", seed=0)
    assert json.loads(capsys.readouterr().out)["parameters"]["x"]["mean"] == pytest.approx(expected.mean["x"], abs=1e-4)


def test_a_level_that_looks_like_a_formula_stays_text(tmp_path):
    levels = ["-1", "=1+1", "@home", "none"]
    frame = pd.DataFrame({"y": levels * 300, "x": range(1200)})
    frame.to_parquet(data := tmp_path / "rows.parquet")
    vb.fit("y ~ x", frame, family="categorical", seed=0).save(saved := tmp_path / "fit")
    for name in ("out.csv", "out.parquet"):
        assert main(["predict", str(saved), str(data), "--out", str(tmp_path / name)]) == 0
    assert list(pd.read_csv(tmp_path / "out.csv")) == ["-1", "'=1+1", "'@home", "none"]
    assert list(pd.read_parquet(tmp_path / "out.parquet")) == levels
