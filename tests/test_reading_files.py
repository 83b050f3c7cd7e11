"""Formats, encodings, layouts and numbers."""

import gzip
import io
import logging
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from datamodules.errors import UserError
from datamodules.loading import load, option_keys
from datamodules.reading import limits, read, write_csv
from datamodules.table import Table

DATES = pd.date_range("2024-01-30", periods=4)
VALUES = [1234.5, -2.25, 30.0, 4.125]
ROWS = "2024-01-30,1234.5\n2024-01-31,-2.25\n2024-02-01,30\n2024-02-02,4.125\n"
CLEAN = "date,débit\n" + ROWS


@pytest.fixture
def saved(tmp_path, caplog):
    caplog.set_level(logging.INFO)

    def save(content):
        path = tmp_path / "my data, é=1.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def assert_clean(dataset):
    assert dataset.table.values[:, 0].tolist() == VALUES
    assert dataset.table.time.tolist() == DATES.tolist()
    assert dataset.table.observed.all()


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", text)
    return buffer.getvalue()


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "cr": CLEAN.replace("\n", "\r"),
    "crlf twice": CLEAN.replace("\n", "\r\r\n"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "    "),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "padded": CLEAN.replace(",", " , "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": "date,débit\n" + ROWS.replace("\n", ",\n"),
    "hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "german": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "french": CLEAN.replace(",", "\t").replace(".", ",").replace("1234", "1\u202f234"),
    "accounts": CLEAN.replace("1234.5", '"$1,234.50"').replace("-2.25", "($2.25)"),
    "typographic minus": CLEAN.replace("-2.25", "−2.25"),
    "title": "River flow, 2024\n\n" + CLEAN,
    "metadata": "Exported,2024-05-01\nLatitude,52.1\n\n" + CLEAN,
    "metadata table": "lat,lon\n52.1,4.3\n\n" + CLEAN,
    "comments": "# a, b, c\n# 2024\n" + CLEAN.replace("30\n", "30\n# gauge moved, 2 m\n"),
    "commented header": "# flow\n# " + CLEAN.replace(",", " "),
    "units": "date,débit\n,m3/s\n" + ROWS,
    "groups": "when,river\n" + CLEAN,
    "notes": CLEAN + "\nTotal,1266.375\nSource: the agency, 2024\n1) provisional\n,\n",
    "empty rows": CLEAN.replace("30\n", "30\n\n,\n  \n"),
    "header twice": CLEAN.replace("30\n", "30\ndate,débit\n"),
    "no header": ROWS,
    "unnamed time": ",débit\n" + ROWS,
    "other case": " Date , DÉBIT \n" + ROWS,
    "row numbers": pd.DataFrame({"date": DATES, "débit": VALUES}).to_csv(),
    "series without a name": pd.Series(VALUES, DATES).to_csv(),
    "r table": '"date" "débit"\n' + "".join(f'"{i}" {r.replace(",", " ")}\n' for i, r in enumerate(ROWS.split())),
    "text over two lines": pd.DataFrame({"date": DATES, "débit": VALUES, "note": "a,\nb"}).to_csv(index=False),
}


@pytest.mark.parametrize("target", [None, ["débit"]])
@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_reads_as_the_clean_one(saved, name, target):
    assert_clean(read(saved(SAME[name]), target))


@given(
    values=st.lists(st.integers(-(10**9), 10**9), min_size=3, max_size=30),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    above=st.sampled_from(["", "Météo 2024\n\n", "# note\n"]),
    below=st.sampled_from(["", "\n\n", "Source: a survey\n"]),
    reverse=st.booleans(),
)
def test_any_dialect_gives_the_same_table(
    tmp_path_factory, values, delimiter, marks, encoding, newline, above, below, reverse
):
    dates = pd.date_range("2023-12-20", periods=len(values))
    cells = [f"{value / 100:,.2f}".translate({ord("."): marks[0], ord(","): marks[1]}) for value in values]
    frame = pd.DataFrame({"day": dates, "y": cells, "remark": "café"})[:: -1 if reverse else 1]
    path = tmp_path_factory.getbasetemp() / "dialect.txt"
    text = above + frame.to_csv(sep=delimiter, index=False, lineterminator="\n") + below
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    table = read(path).table
    assert table.values[:, 0].tolist() == [value / 100 for value in values]
    assert table.time.tolist() == dates.tolist()


TIMES = {
    "s": ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%d %H:%M:%S,%f", "%Y%m%d%H%M%S"],
    "min": ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y/%m/%d %H:%M:%S", "%Y%m%dT%H%M"],
    "h": ["%Y-%m-%d %H", "%Y%m%d%H", "%d-%b-%Y %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+00:00"],
    "D": ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%Y%m%d", "%d%b%Y", "%B %d, %Y", "%a, %d %b %Y"],
    "W-MON": ["%G-W%V"],
    "MS": ["%Y-%m", "%Y%m", "%YM%m", "%m/%Y", "%b-%y", "%B %Y"],
}
NUMBERS = {
    "whole": lambda n: (n, str(n)),
    "three digits": lambda n: (100 + n % 900, str(100 + n % 900)),
    "point": lambda n: (n / 100, f"{n / 100:.2f}"),
    "comma": lambda n: (n / 100, f"{n / 100:.2f}".replace(".", ",")),
    "grouped": lambda n: (n / 100, f"{n / 100:,.2f}"),
    "german": lambda n: (n / 100, f"{n / 100:,.2f}".translate({44: ".", 46: ","})),
    "french": lambda n: (n / 100, f"{n / 100:,.2f}".translate({44: "\xa0", 46: ","})),
    "exponent": lambda n: (n, f"{n:.8E}"),
}


FORMS = [(step, form) for step, forms in TIMES.items() for form in forms]


@pytest.mark.parametrize(("step", "form"), FORMS)
def test_any_time_delimiter_and_number_read_back_equal(tmp_path, step, form):
    """Each form of time meets each delimiter, and each delimiter each form of number."""
    turn = FORMS.index((step, form))
    rng, times = np.random.default_rng(turn), pd.date_range("2021-03-15", periods=14, freq=step)
    for delimiter, number in zip(",;\t| ", np.roll(list(NUMBERS), turn), strict=False):
        wholes = rng.integers(rng.choice([0, -(10**6)]), 10 ** rng.integers(1, 7), len(times)).tolist()
        values, cells = zip(*map(NUMBERS[number], wholes), strict=True)
        frame = pd.DataFrame({"timestamp": times.strftime(form), "value": cells})
        frame.to_csv(tmp_path / "dialect.txt", sep=delimiter, index=False)
        table = read(tmp_path / "dialect.txt", missing=[]).table
        assert table.values[:, 0].tolist() == list(values), (delimiter, number)
        assert table.time.tz_localize(None).tolist() == times.tolist(), (delimiter, number)


def test_a_time_before_a_count_has_no_fraction_of_a_second(saved):
    rows = "".join(f"2021-03-01 0{hour}:30:00,{900 + 37 * hour}\n" for hour in range(6))
    for header in ("timestamp,value\n", ""):
        assert read(saved(header + rows)).table.values[:, 0].tolist() == [900, 937, 974, 1011, 1048, 1085]


def test_every_column_is_no_key_of_the_data():
    frame = pd.DataFrame({"a": [1, 3, 2], "b": [2, 1, 5]})
    assert "every_column" not in option_keys(frame)
    assert load(frame, every_column=True).target == ("a", "b")


@given(st.lists(st.text('0123456789,;.-/ "\n\tax#', max_size=12), max_size=8).map("\n".join) | st.binary())
def test_any_content_is_read_or_refused_in_words(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    try:
        assert np.isfinite(read(path, every_column=True).table.values).all()
    except UserError as error:
        assert str(error).endswith((".", "?"))


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        ("y\n1,5\n2,25\n3\n", {}, [1.5, 2.25, 3]),
        ("1,5\n2,25\n3,5\n", {"decimal": "comma"}, [1.5, 2.25, 3.5]),
        ("Total cases\n1\n2\n3\n", {"target": ["total cases"]}, [1, 2, 3]),
        ("0\n1.5\n2.5\n", {}, [1.5, 2.5]),
        ("0\n1\n0\n", {}, [0, 1, 0]),
        ("y\n" + "NA\n" * 500 + "1\n2\n", {}, [1, 2]),
        ("Made 2024-01-05\n\nmonth,y\n2020-01,5\n2020-02,6\n\n2020-02 is provisional\n", {}, [5, 6]),
        ("date,y\n2020/01/01 10,5\n2020/01/01 11,6\n", {}, [5, 6]),
        ("Three more words\n\nt y y\n0 1 2\n1 3 4\n", {"target": ["y#2"]}, [2, 4]),
        ("y\n1\n2\n3,5\n4\n5\n", {}, [1, 2, 3.5, 4, 5]),
        ("note,t,y\n# a,0,5\nok,1,4\n!,2,3\nok,3,2\n% up,4,1\n", {}, [5, 4, 3, 2, 1]),
        ("% change,t\n1.5,0\n2.5,1\n", {"target": ["% change"]}, [1.5, 2.5]),
        ("#YY MM v\n#yr mo m/s\n2020 02 1.5\n2020 01 2.5\n", {"target": ["v"]}, [2.5, 1.5]),
        ("t,y\n0,１２\n1,3\n", {}, [12, 3]),
        ('t,y\n0,"1,234"\n1,987\n', {}, [1234, 987]),
        ("t,y\n0,1.234\n1,987\n", {}, [1.234, 987]),
        ("t;y;z\n0;1.234;0,5\n1;987;1,5\n", {"target": ["y"]}, [1234, 987]),
        ("t;y\n0;1.234\n1;987\n", {"decimal": "comma"}, [1234, 987]),
        ("t,y\n0,5%\n1,7.5%\n", {}, [5, 7.5]),
        ("t y z\n0 23.4-0.4\n1 23.5 0.2\n2 23.5-0.1\n", {"target": ["z"]}, [-0.4, 0.2, -0.1]),
        ("t,y\n0,1\n1,n/a\n2,#DIV/0!\n3,-999\n4,2\n", {}, [1, 1, 1, 1, 2]),
        ("t,y\n0,1\n1,-999\n2,2\n", {"missing": []}, [1, -999, 2]),
        ("t,y\n0,-900\n1,-999\n2,2\n", {}, [-900, -999, 2]),
        ("t,y\n0,1\n1,off\n2,0\n3,2\n", {"missing": ["off", 0]}, [1, 1, 1, 2]),
        ("t,2023,2024\n0,1,2\n1,3,4\n", {"target": [2024]}, [2, 4]),
        ("2023,2024\n1,2\n3,5\n", {"target": [2024], "header": 1}, [2, 5]),
        ("t,y,y\n0,1,2\n1,3,4\n", {"target": ["y#2"]}, [2, 4]),
        ("t,расход\n0,1\n1,3\n".encode("cp1251"), {"target": ["Расход"]}, [1, 3]),
        ("Price,Close,Open\nTicker,A,A\nDate,,\n2024-01-02,1,2\n2024-01-03,3,4\n", {"target": ["Open"]}, [2, 4]),
    ],
)
def test_values(saved, content, keys, expected):
    assert read(saved(content), **keys).table.values[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "is empty"),
        ("date,y\n", {}, "no rows of numbers"),
        (bytes(range(256)), {}, "is not text"),
        ('[{"y": 1}]', {}, "JSON"),
        (b"\xd0\xcf\x11\xe0", {}, "Excel"),
        (zipped(CLEAN)[:-30], {}, "damaged"),
        ("Title\n\n" + CLEAN.replace(",30", ",ca. 30"), {}, "line 6: 'ca. 30' in column 'débit' is not a number"),
        (CLEAN.replace("1234.5", "high"), {}, "line 2: 'high'"),
        (CLEAN.replace("4.125", "high"), {}, "line 5: 'high'"),
        ("y\n1\nhigh\n3\n4\n", {}, "line 3: 'high'"),
        ("y\n1\n2\nhigh\n", {}, "line 4: 'high'"),
        ("y\nabout 1.25\n2\n3\n", {}, "line 2: 'about 1.25'"),
        ("x,y\nhigh,1\n2,4\n7,3\n1,3\n", {"target": ["x"]}, "line 2: 'high'"),
        ("date,y\n2024-01-01,1\n", {}, "needs two"),
        ('t,y,z\n0,1,"a\nb"\n\n1,x,c\n2,1,c\n', {}, "line 5: 'x'"),
        (CLEAN.replace(",30", ",-inf"), {}, "line 4: '-inf' .* infinite"),
        (CLEAN.replace(",30", ",1e999"), {}, "line 4: .* infinite"),
        (CLEAN.replace(",30", ",30,5"), {}, "line 4: 3 cells"),
        (CLEAN.replace(".", ","), {}, "line 2: 3 cells"),
        (CLEAN.replace(",30", ',"30'), {}, "line 4: a quote"),
        (CLEAN.replace(",30", ',"3,5"'), {}, "line 4: .* decimal mark"),
        (CLEAN.replace("2024-02-01", ""), {}, "line 4: an empty cell .* no time"),
        ("t y z\n0 1 2\n1 2\n2 3 4\n", {}, "line 3: 2 cells"),
        ("t;y\n0;1.234\n1;987\n", {}, "line 2: .*data.decimal"),
        ("t\ty\n0\t1,234\n1\t2,345\n", {}, "data.decimal"),
        ("t,y,z\n0,1,\n1,2,\n", {"target": ["z"]}, "without any number"),
        ("t,y,z\n0,1,2\n1,2,3\n", {}, "data.target among y, z"),
        ("t,y,y\n0,1,2\n1,3,4\n", {"target": ["y"]}, "y#1, y#2"),
        ("1,2,3,4,5,6,7\n", {}, "down the rows"),
        (CLEAN, {"target": ["debit"]}, "Did you mean débit"),
        (CLEAN, {"time": "dat"}, "Did you mean date"),
        (CLEAN, {"encoding": "ascii"}, "line 1: this is not ascii"),
        (CLEAN, {"encoding": "martian"}, "no encoding"),
        (CLEAN, {"max_gap": -1}, "data.max_gap"),
        (CLEAN, {"aggregate": "sum"}, "data.resample"),
    ],
)
def test_bad_input_gets_its_cause(saved, content, keys, message):
    with pytest.raises(UserError, match=message):
        read(saved(content), **keys)


def test_a_wrong_path_gets_the_nearest(saved, tmp_path):
    with pytest.raises(UserError, match=r"Did you mean .*my data"):
        read(saved(CLEAN).with_name("my dat, é=1.csv"))
    with pytest.raises(UserError, match="Cannot read"):
        read(tmp_path)


def test_choices_and_skipped_lines_are_reported(saved, caplog):
    read(saved("Title\n" + CLEAN + "Total,5\n"))
    for phrase in ("Target: débit", "time: date", "steps of 1 day", "line 1: 'Title'", "line 7: 'Total 5'"):
        assert phrase in caplog.text


def test_only_the_columns_asked_for_are_read():
    frame = pd.DataFrame({"A": [1, 2], "b": [3, 4], "c": [5, np.inf], "note": ["x", "y"]})
    dataset = read(frame, ["a"], ["B", "a"])
    assert (dataset.target, dataset.inputs, dataset.table.columns) == (("A",), ("b", "A"), ("A", "b"))
    assert read(frame, None, ["b"]).target == ("b",)
    assert read(frame.drop(columns="c"), every_column=True).target == ("A", "b")


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes of 2024"])
    sheet = book.create_sheet("Flow")
    for row in [[], ["A title"], ["date", "débit"], *zip(DATES, VALUES, strict=True), ["Total", 1.0]]:
        sheet.append([None, *row])
    book.save(path := tmp_path / "book.xlsx")
    assert_clean(read(path))
    book.copy_worksheet(sheet)["C5"] = "high"
    book.save(path)
    assert_clean(read(path, sheet="flow"))
    for keys, message in [({}, "data.sheet among Flow, Flow Copy"), ({"sheet": 3}, "row 5: 'high'")]:
        with pytest.raises(UserError, match=message):
            read(path, **keys)


def test_frames_series_and_parquet(tmp_path):
    series = pd.Series(VALUES, DATES)
    series.to_frame("y").to_parquet(tmp_path / "y.parquet")
    frame = pd.DataFrame({"when": DATES.date, "y": pd.array(VALUES, "Float64")})
    for source in (series, series.to_period(), series.set_axis(days := DATES.astype(str)), frame):
        assert_clean(read(source, ["y"]))
    assert_clean(read(tmp_path / "y.parquet"))
    assert_clean(read(pd.DataFrame({"y": VALUES, "time": days}, DATES)))


def test_arrays(tmp_path):
    cube = np.random.default_rng(0).normal(size=(2, 5, 3))
    np.save(tmp_path / "cube.npy", cube.astype(">f8"))
    table = read(tmp_path / "cube.npy").table
    assert (table.ids, table.bounds.tolist(), table.clock.step) == (("0", "1"), [0, 5, 10], None)
    np.testing.assert_array_equal(table.values, cube.reshape(10, 3))
    assert read(cube[0], ["2"]).table.values[:, 0].tolist() == cube[0, :, 2].tolist()
    assert read(cube[0]).target == ("0", "1", "2")
    with pytest.raises(UserError, match="among 0, 1, 2"):
        read(cube[0], ["cases"])
    assert read(cube[0, :, 0], ["cases"]).table.columns == ("cases",)
    assert read(np.ma.masked_equal([1, 2, 3], 2)).table.observed.ravel().tolist() == [True, False, True]
    scipy.io.savemat(tmp_path / "run.mat", {"t": np.arange(5) / 4, "X": cube[0].T, "gain": 2.0, "name": "x"})
    table = read(tmp_path / "run.mat", every_column=True).table
    assert (table.columns, table.clock.step) == (("X_0", "X_1", "X_2"), 0.25)
    np.testing.assert_array_equal(table.values, cube[0])
    np.save(tmp_path / "objects.npy", np.array([{}]))
    for source, message in [(tmp_path / "objects.npy", "objects"), (cube[None], "shape"), (cube[0, 0] * 1j, "real")]:
        with pytest.raises(UserError, match=message):
            read(source, ["value"])


@pytest.mark.parametrize("step", [None, 0.01, 1 / 3, 1.0])
@pytest.mark.parametrize("shape", [(40, 2), (1, 40, 2), (50, 40, 2)])
def test_a_written_table_reads_back(tmp_path, shape, step):
    values = np.random.default_rng(1).normal(size=shape)
    table = Table.from_array(values, ["x", "y"], step)
    write_csv(table.to_frame(), tmp_path / "run.csv")
    arrays = {"x": values[..., 0], "y": values[..., 1]}
    np.savez(tmp_path / "one.npz", time=table.time[:40], **arrays)
    np.savez(tmp_path / "each.npz", time=table.time.to_numpy().reshape(shape[:-1]), **arrays)
    for name in ("run.csv", "one.npz", "each.npz"):
        back = read(tmp_path / name, every_column=True).table
        np.testing.assert_array_equal(back.values, table.values)
        assert (back.columns, back.ids, back.time.tolist()) == (table.columns, table.ids, table.time.tolist())
        assert back.clock.step == pytest.approx(step or 1)  # written row numbers are a time column


def test_limits_are_checked_first_and_give_the_memory(saved, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(UserError, match=r"limit is 2 GB.* GB of memory"):
        read(tmp_path / "huge.csv")
    with pytest.raises(UserError, match=r"10,000 columns.* MB of memory"):
        read(saved(("1," * 20_000 + "1\n") * 3))
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with pytest.raises(UserError, match="holds over"):
        read(saved(gzip.compress(b"1\n" * 1000)))


def test_written_text_is_no_formula(tmp_path):
    texts = ["=1+1", "+a", "-a", "@a", " =a", "a;=b", "a\r=b", "-5", "a-b"]
    write_csv(pd.DataFrame({"=x": texts, "y": -1 / 3, "id": pd.Categorical(texts)}), tmp_path / "out.csv")
    back = pd.read_csv(tmp_path / "out.csv")
    safe = ["'=1+1", "'+a", "'-a", "'@a", "' =a", "a;'=b", "a\n'=b", "-5", "a-b"]
    assert back.to_dict("list") == {"'=x": safe, "y": [-1 / 3] * 9, "id": safe}
    write_csv(pd.DataFrame({"=x": VALUES}), tmp_path / "out.csv")
    assert read(tmp_path / "out.csv").target == ("=x",)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (DATES[:1], "2024-01-30"),
        (DATES[:1] + pd.Timedelta("90min"), "2024-01-30T01:30:00"),
        (DATES[:1] + pd.Timedelta("5ms"), "2024-01-30T00:00:00.005"),
        (DATES[:1].tz_localize("America/Lima"), "2024-01-30T00:00:00-05:00"),
        (pd.DatetimeIndex([None]), ""),
    ],
)
def test_written_times_are_iso(times, expected):
    write_csv(pd.DataFrame({"time": times, "y": 1}), stream := io.StringIO())
    assert stream.getvalue() == f"time,y\n{expected},1\n"
