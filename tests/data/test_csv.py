import bz2
import codecs
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from oracles import assert_same, table

import vbill_dask as vb
from vbill_dask.data.sources import csv_rows

FRAME, FORMULA = table(300), "y ~ x + n + flag + town"
TEXT = FRAME.to_csv(index=False)
HEAD, *LINES = TEXT.splitlines()


def fit(data, formula=FORMULA, **keywords):
    return vb.fit(formula, data, **{"family": "gaussian", "seed": 0} | keywords)


@pytest.fixture(scope="module")
def clean():
    return fit(FRAME)


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Blocks are small, so that every file has several."""
    monkeypatch.setattr(csv_rows, "BLOCK_BYTES", 3000)

    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def csv(frame=FRAME, **keywords):
    return frame.to_csv(index=False, **keywords)


FORMS = {
    "plain": TEXT,
    "gzip": gzip.compress(TEXT.encode()),
    "bz2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "byte-order mark": codecs.BOM_UTF8 + csv(quoting=1).encode(),
    "UTF-16": csv(sep="\t").encode("utf-16"),
    "UTF-16 unmarked": TEXT.encode("utf-16-be"),
    "UTF-32": TEXT.encode("utf-32"),
    "Windows-1252": TEXT.encode("cp1252"),
    "CRLF": csv(lineterminator="\r\n"),
    "CR": csv(lineterminator="\r"),
    "tabs": csv(sep="\t"),
    "bars": csv(sep="|"),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "spaces": TEXT.replace(",", " , "),
    "spaces before quotes": csv(quoting=1).replace(",", ", "),
    "title": "Survey of towns\n\n" + TEXT,
    "padded title": "Survey of towns,,,,\n,,,,\n" + TEXT,
    "title with a comma": "Towns, 2024\n" + TEXT,
    "comments": "# made today\n# by a, b\n" + TEXT,
    "Excel's hint": "sep=;\n" + csv(sep=";"),
    "blank rows": "\n\n".join([HEAD, *LINES[:100], "  ", *LINES[100:]]) + "\n\n\n",
    "no last line break": TEXT.rstrip(),
    "trailing delimiters": "\n".join([HEAD, *(line + "," for line in LINES)]),
    "row names": "\n".join([HEAD, *(f'"{i}",{line}' for i, line in enumerate(LINES))]),
    "index": FRAME.to_csv(),
    "quoted line breaks": csv(FRAME.assign(note='one,\n"two"\r\n1,2,3,4,5,6\n')),
    "a stray quote": "\n".join([HEAD + ",note", *(line + ',5" nail' for line in LINES)]),
    "bad bytes elsewhere": csv(FRAME.assign(note="@")).encode().replace(b"@", b"\xff\xfe\x81\x8d\x90"),
    "TRUE": TEXT.replace("True", "TRUE").replace("False", "F"),
    "exponents and signs": csv(float_format="%+.3E"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_answer(clean, written, form):
    assert_same(fit(written(FORMS[form])), clean, 0.02, 0.005)


def test_several_files_in_a_zip_a_glob_a_list_or_a_folder(clean, written, tmp_path):
    parts = [csv(FRAME[:100]), csv(FRAME[100:][FRAME.columns[::-1]], sep=";", decimal=","), HEAD, ""]
    paths = [written(part, f"{i}.csv") for i, part in enumerate(parts)]
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in paths:
            archive.write(path, path.name)
        archive.writestr("README.txt", "Towns")
    for data in (paths, str(tmp_path / "*.csv"), tmp_path / "all.zip"):
        assert_same(fit(data), clean)
    with pytest.warns(vb.DataWarning, match=r"Left out.*all\.zip"):
        assert_same(fit(tmp_path), clean)


def test_each_spelling_of_missing_drops_one_row(clean, written):
    marks = ["", "NA", " NA ", "N/A", "NaN", "null", "NULL", "#N/A", ".", '""']
    gaps = [f"{mark},1,True,Bern,0" for mark in marks] + ["1,1,NA,Bern,0", "1,1,True,,0"]
    found = fit(written("\n".join([HEAD, *LINES, *gaps])))
    assert found.diagnostics.rows_dropped == 12
    assert_same(found, clean)


def test_types_are_settled_over_the_whole_input(written, monkeypatch):
    frame = table(900).assign(code=np.r_[np.arange(600) % 2, ["A1"] * 300].astype(str))
    frame.loc[:300, "x"], frame.loc[:600, "y"] = np.nan, frame.y.round()
    parses, read = [], csv_rows.read_fields
    monkeypatch.setattr(csv_rows, "read_fields", lambda *arguments: parses.append(1) or read(*arguments))
    formula = "y ~ scale(x) + bs(n, df=4) + code"
    assert_same(fit(written(csv(frame, float_format="%g")), formula), fit(frame, formula))
    assert len(parses) == 2


SETTLED = {
    "thousands": (csv(FRAME.assign(n=[f"{n},500" for n in FRAME.n])), {"decimal": "."}, "decimal mark"),
    "points for thousands": (
        csv(FRAME.assign(n=[f"{n}.500" for n in FRAME.n]), sep=";", decimal=","),
        {"decimal": ","},
        "decimal mark",
    ),
    "Cyrillic": (TEXT.replace("Zürich", "Москва").encode("cp1251"), {"encoding": "cp1251"}, "encoding"),
    "stray words": (TEXT + "n.d.,1,True,Bern,0\n", {"missing": ["n.d."]}, "'x' holds numbers, but also 'n.d.'"),
}


@pytest.mark.parametrize("case", SETTLED)
def test_an_ambiguous_file_says_why_and_can_be_settled(clean, written, case):
    content, options, message = SETTLED[case]
    with pytest.raises(vb.InputError, match=message):
        fit(written(content))
    found = fit(vb.CSV(written(content), **options))
    scale = 1000 if "decimal" in options else 1
    assert found.mean["n"] * scale == pytest.approx(clean.mean["n"], abs=0.02 * clean.sd["n"])


def test_codes_can_be_kept_as_text(written):
    path = written(csv(FRAME.assign(code=["01", "1", "2"] * 100)))
    assert list(fit(vb.CSV(path, text=["code"]), "y ~ code").mean.index[1:3]) == ["code[T.1]", "code[T.2]"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT + "1,2\n", "Line 302 of .*data.csv.* 2 fields"),
        (TEXT + "1,2,True,Bern,3,4\n", "Line 302 .* 6 fields"),
        ("\n".join([HEAD, *LINES[:250], '1,2,True,"Bern,3', *LINES[250:]]), "quote opens on line 252"),
        (gzip.compress(TEXT.encode())[:-200], "damaged"),
        (TEXT + TEXT, "also"),
        (TEXT + "inf,1,True,Bern,0\n", "'x' has infinite"),
        (TEXT.replace("flag", "x", 1).replace("town", "flag", 1), "no column 'town'"),
        (csv(pd.concat([FRAME, FRAME.x], axis=1)), "More than one column"),
        ("\n".join(LINES), "no column 'x'.*header on line 1"),
        (TEXT.encode().replace(b"rich", b"ri\xe9h", 1), "'town' .* bytes that are not text"),
        (HEAD, "no rows"),
        ("", "empty"),
        (bytes(500), "neither text|no column"),
    ],
    ids=range(13),
)
def test_a_broken_file_is_named(written, content, message):
    with pytest.raises(vb.InputError, match=message):
        fit(written(content))


def test_a_later_file_without_the_column_is_named(written):
    with pytest.raises(vb.InputError, match=r"b\.csv' has no column 'x'"):
        fit([written(TEXT, "a.csv"), written(csv(FRAME.drop(columns="x")), "b.csv")])
