"""Text files as other programs write them, and the faults that must not pass silently."""

import io
import shutil
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import vbill_dask as vb
from vbill_dask.data.columns import Labels, normalize
from vbill_dask.data.sources import csv_rows, csv_table
from vbill_dask.data.sources.csv_table import TextTable

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.normal(5, 1, 300).round(3), "y": RNG.integers(1, 90, 300)})
TEXT = FRAME.to_csv(index=False)
PAIRS = list(FRAME.itertuples(index=False))


@dataclass(frozen=True)
class Held:
    """A file that is not a path."""

    name: str
    content: bytes

    def open(self, mode):
        return io.BytesIO(self.content)

    def __str__(self):
        return self.name


@pytest.fixture(autouse=True)
def small_blocks_and_no_stray_warning(monkeypatch):
    monkeypatch.setattr(csv_rows, "BLOCK_BYTES", 1000)
    with warnings.catch_warnings():
        warnings.simplefilter("error", vb.DataWarning)
        yield


def table(*contents, **options):
    files = [Held(f"{i}.csv", each.encode() if isinstance(each, str) else each) for i, each in enumerate(contents)]
    return TextTable(files, vb.CSV(files, **options))


def read(*contents, columns=None, codes=(), **options):
    source = table(*contents, **options)
    found = {name: [] for name in columns or source.names}
    for piece in source.pieces(list(found), codes=codes).pieces:
        for name, values in piece(list(found)).items():
            column, missing = normalize(name, values)
            values = (
                [column.levels[i] if i >= 0 else None for i in column.codes] if isinstance(column, Labels) else column
            )
            found[name] += [None if missing is not None and missing[i] else each for i, each in enumerate(values)]
    return found


def column(values):
    return "code,other\n" + "".join(f"{value},1\n" for value in values)


CLEAN = FRAME.to_dict("list")


def test_rows_are_counted_and_traced_to_files_with_no_columns():
    found = table(TEXT, "", "x,y\n1,2\n").pieces([])
    assert np.bincount(found.files, found.rows).tolist() == [300, 0, 1]


@pytest.mark.parametrize("pair", [("1.1", "1.10"), ("007", "7"), ("1e3", "1000"), ("1E5", "10E4"), ("+1", "1")])
def test_codes_that_numbers_would_merge_stay_text_or_are_named(pair):
    files = [column([each, "2"] * 200) for each in pair]
    assert read(*files, codes=["code"])["code"] == [pair[0], "2"] * 200 + [pair[1], "2"] * 200
    with pytest.warns(vb.DataWarning, match=r"one number.*text=\['code'\]"):
        read(*files)


@pytest.mark.parametrize("codes", [[], ["code"]])
@pytest.mark.parametrize("values", [["1", "2"], ["01", "12"], ["1.10", "1.25", "1.30"], ["7", "7.0", "8.0"]])
def test_codes_that_stay_distinct_are_numbers(values, codes):
    assert read(column(values * 200), codes=codes)["code"] == list(map(float, values)) * 200


def test_many_ids_are_judged_by_their_style(monkeypatch):
    monkeypatch.setattr(csv_rows, "BLOCK_BYTES", 20_000)
    ids = range(6000)
    plain, padded, floats = (column(form.format(i) for i in ids) for form in ("{}", "{:05}", "{}.0"))
    assert read(plain, floats, codes=["code"])["code"] == [*ids, *ids]
    assert read(padded, codes=["code"])["code"] == list(ids)
    assert len(set(read(plain, padded, floats, codes=["code"])["code"])) == 12_000
    assert len(set(read(plain, column(["1.1", "1.10"]), codes=["code"])["code"])) == 6002
    with pytest.warns(vb.DataWarning, match="'00000'"):
        read(plain, padded)


def test_long_ids_are_not_rounded_by_a_file_of_floats():
    ids = [str(2**53), str(2**53 + 1)]
    assert read(column(ids), column(["7.0"]), codes=["code"])["code"] == [*ids, "7"]


def test_a_prediction_finds_the_levels_of_the_fit(tmp_path):
    codes = np.array(["1.1", "1.10", "1.2"] * 100)
    FRAME.assign(y=FRAME.x + 10 * (codes == "1.10"), code=codes).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "b.csv").write_text("code\n1.10\n\n1.2\n")
    model = vb.fit("y ~ C(code)", tmp_path / "a.csv", family="gaussian", seed=0)
    right = [FRAME.x[1::3].mean() + 10, np.nan, FRAME.x[2::3].mean()]
    np.testing.assert_allclose(model.predict(tmp_path / "b.csv").compute()["mean"], right, atol=0.05)


def lines(head, form, notes=("a",)):
    return (
        head
        + "\n"
        + "".join(form.format(i=i, x=x, y=y, note=notes[i % len(notes)]) + "\n" for i, (x, y) in enumerate(PAIRS))
    )


SPACED = {
    "R": lines('"x" "y" "g"', '"{i}" {x} {y} "a, b c"'),
    "R without quotes": lines("x y", "{i} {x} {y}"),
    "R with decimal commas": lines('"x" "y"', '"{i}" {x} {y}').replace(".", ","),
    "single spaces": FRAME.to_csv(sep=" "),
    "empty fields": FRAME.assign(a=None, b=1).to_csv(sep=" ", index=False),
    "aligned": FRAME.to_string(index=False),
    "aligned with an index": FRAME.to_string(),
    "aligned with quotes": lines("x    y   g", '  {x:<8} {y:>4}   "a  b"  '),
    "runs of tabs": lines("x\t\ty", "{x}{note}{y}", ["\t", "\t\t", " \t"]),
    "NumPy": lines("# x y", "{x:.18e} {y}"),
    "ruled": lines("  x  |  y\n-----+-----", " {x} | {y}"),
}


@pytest.mark.parametrize("form", SPACED)
def test_white_space_separates_fields(form):
    assert read(SPACED[form], columns=["x", "y"]) == CLEAN


@pytest.mark.parametrize(
    ("name", "value"), [("full name", "Ann Lee"), ("start time", "2021-01-01 10:00"), ("at", "3 Elm")]
)
def test_one_column_is_not_split_at_spaces(name, value):
    assert read(f"{name}\n" + f"{value}\n" * 5) == {name: [value] * 5}


@pytest.mark.parametrize("before", [0, 290])
@pytest.mark.parametrize(
    ("delimiter", "written", "meant"),
    [
        (" ", r'"the \"c\" one"', 'the "c" one'),
        (",", r'"a \"b\", c"', 'a "b", c'),
        (",", r'"5\""', '5"'),
        (",", r"a\,b", "a,b"),
        ("\t", "a\\\tb", "a\tb"),
        ("\t", "a\\\nb", "a\nb"),
        (",", '"C:\\new\\"', "C:\\new\\"),
        (",", "\\\\host\\temp\\", "\\\\host\\temp\\"),
        (",", r'"say \""a\"" now"', r"say \"a\" now"),
    ],
)
def test_backslashes_escape_only_where_they_must(delimiter, written, meant, before):
    text = lines(
        "x g y".replace(" ", delimiter), delimiter.join(["{x}", "{note}", "{y}"]), ["a"] * before + [written] * 10
    )
    assert read(text) == CLEAN | {"g": ["a"] * before + [meant] * (300 - before)}


def test_every_escape_is_undone_on_request():
    assert read("g\tx\na\\\\b\\tc\t\\N\nd\t1\n", escape=True) == {"g": ["a\\b\tc", "d"], "x": [None, 1]}


@pytest.mark.parametrize("codec", ["zstd", "lz4"])
def test_compressed_frames_are_read_whole_or_refused(codec):
    whole = b"".join(pa.compress(part.encode(), codec, asbytes=True) for part in (TEXT[:900], TEXT[900:]))
    assert read(whole) == CLEAN
    for lost in (1, 8, 200):
        with pytest.raises(vb.InputError, match=r"0\.csv' is damaged"):
            read(whole[:-lost])


@pytest.mark.parametrize("decimal", [None, ",", "."])
def test_dates_with_dots_are_text(decimal):
    assert read("day;n\n01.02.2021;1\n1.2.21;2\n", decimal=decimal)["day"] == ["01.02.2021", "1.2.21"]


def test_typeset_numbers_are_numbers():
    assert read("a;b;c\n−1,5;12\u00a0345;1'234.5\n2;7;8\n") == {"a": [-1.5, 2], "b": [12345, 7], "c": [1234.5, 8]}


LABELLED = FRAME.to_csv(index_label="id")
SUMS, MEANS = f"{FRAME.x.sum():.2f},{FRAME.y.sum()}\n", f"{FRAME.x.mean():.2f},{FRAME.y.mean():.1f}\n"


@pytest.mark.parametrize(
    "closing",
    [f"Total,{SUMS}", f"GRAND TOTAL:,{SUMS}\n\n", f"Итого,{SUMS}", f"All,{SUMS},,\n", f"Summe,{SUMS}mean,{MEANS}"],
)
def test_a_labelled_total_is_left_out_of_any_file(closing):
    with pytest.warns(vb.DataWarning, match=r"0\.csv'.* left out"):
        assert read(LABELLED + closing, LABELLED, columns=["x"]) == {"x": CLEAN["x"] * 2}


@pytest.mark.parametrize("closing", [f",{SUMS}", "Total,1.5,2\n"])
def test_a_doubtful_total_is_named_and_can_be_settled(closing):
    with pytest.warns(vb.DataWarning, match="total.*skip_footer=1"):
        assert len(read(LABELLED + closing, columns=["x", "y"])["x"]) == 301
    assert read(LABELLED + closing, columns=["x", "y"], skip_footer=1) == CLEAN
    assert len(read(LABELLED + closing, columns=["x", "y"], skip_footer=0)["x"]) == 301


def test_a_total_above_a_skipped_footer_is_named():
    text = f"{LABELLED}Total,{SUMS}Source: the office\n"
    with pytest.warns(vb.DataWarning, match="total.*skip_footer=2"):
        read(text, columns=["x", "y"], skip_footer=1)
    assert read(text, columns=["x", "y"], skip_footer=2) == CLEAN


def test_an_unlabelled_total_of_a_short_table_is_named():
    with pytest.warns(vb.DataWarning, match="total.*skip_footer=1"):
        assert read("g,x,y\na,3,5\nb,4,6\nc,2,7\nd,3,4\n,12,22\n")["x"] == [3, 4, 2, 3, 12]


def test_rows_that_only_resemble_totals_are_kept():
    assert read(lines("x,y,g", "{x},{y},{note}", ["good", "average"]))["g"] == ["good", "average"] * 150
    assert read(LABELLED + "Total Recall,4.5,7\n")["y"] == [*CLEAN["y"], 7]


def test_a_footer_of_any_shape_can_be_skipped():
    assert read(TEXT + '\nSource: "the\n(300 rows)\n\n', skip_footer=2) == CLEAN


@pytest.mark.parametrize("form", ["{x}\t{y}\t{note}", "{note}\t{x}\t{y}"])
@pytest.mark.parametrize("gap", [0, 150])
def test_stray_quotes_that_swallow_rows_are_named(form, gap):
    notes = ["ok"] * 10 + ['"began late'] + ["ok"] * gap + ['pipe of 12"'] + ["ok"] * 300
    text = lines(form.format(x="x", y="y", note="note"), form, notes)
    with pytest.warns(vb.DataWarning, match="quote before 'began late.*quote=''"):
        read(text, columns=["x", "y"])
    assert read(text, columns=["x", "y"], quote="") == CLEAN


def test_an_address_of_several_lines_is_one_value():
    address = "Flat 2, Elm Road, Leeds\nWest Yorkshire, England, UK"
    assert read(lines("x,y,at", '{x},{y},"{note}"', [address]))["at"] == [address] * 300


def test_a_missing_header_is_named_and_can_be_supplied():
    bare = TEXT.partition("\n")[2]
    with pytest.warns(vb.DataWarning, match="no header.*names="):
        read(bare)
    with pytest.raises(vb.InputError, match=r"1\.csv' seems to have no header"):
        read(TEXT, bare, columns=["x"])
    assert read(TEXT, bare, names=["x", "y"]) == (FRAME.iloc[[*range(300)] * 2]).to_dict("list")


@pytest.mark.parametrize("head", ["0,1,2", "1990,2000,2010", "id,2020,2025"])
def test_numbers_can_be_names(head):
    assert read("town,2020,2025\nBern,6,7\n")["2025"] == [7]
    assert read(f"{head}\n5,6,7\n") == dict(zip(head.split(","), [[5], [6], [7]], strict=True))


@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_a_repeated_header_is_never_a_level(mark):
    with pytest.raises(vb.InputError, match=r"also among its rows.*names=\['x', 'y'\]"):
        read(TEXT + mark + TEXT, columns=["x"], codes=["x"])
    assert read(TEXT + mark + TEXT, names=["x", "y"])["y"] == CLEAN["y"] * 2


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_blank_lines_in_one_column_are_missing_values(end):
    assert read(("x\n" + "\n1\n\n2\n" * 400 + "\n").replace("\n", end)) == {"x": [None, 1, None, 2] * 400}


def test_a_lost_scratch_folder_is_named(tmp_path, monkeypatch):
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr(csv_table, "new_folder", lambda client: folder)
    piece = table(TEXT).pieces(["x"]).pieces[0]
    shutil.rmtree(folder)
    for job in (lambda: piece(["x"]), lambda: read(TEXT)):
        with pytest.raises(vb.InputError, match=r"scratch.*DASK_VBILL__SCRATCH"):
            job()
