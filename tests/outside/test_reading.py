"""Files as people save them give the clean file's rows."""

import contextlib
import datetime
import functools
import io
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import reading
import sales

from kfjax._files.reading import delimited, parquet
from kfjax._files.running import spill

TABLE = sales.long()
EXPECTED = sorted(zip(TABLE.unique_id, TABLE.ds, TABLE.y, strict=True))


@pytest.fixture
def read(tmp_path):
    return functools.partial(reading.rows, tmp_path)


def text(header="unique_id,ds,y", row="{},{:%Y-%m-%d},{}", number=str, end="\n"):
    rows = (row.format(i, t, number(y)) for i, t, y in TABLE.itertuples(index=False))
    return end.join([header, *rows]) + end


def european(y):
    return f"{y:,}".translate(str.maketrans(",.", ".,"))


SEMICOLONS = {"header": "unique_id;ds;y", "row": "{};{:%d.%m.%Y};{}"}
WIDE = sales.wide()
SAVED = {
    "clean": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    **{name: text().encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows lines": text(end="\r\n") + "\x1a",
    "old mac lines": text(end="\r"),
    "decomposed accent": text().replace("é", "e\u0301", 3),
    "tabs": text().replace(",", "\t"),
    "bars": text().replace(",", "|"),
    "decimal commas": text(**SEMICOLONS, number=lambda y: str(y).replace(".", ",")),
    "thousands points": text(**SEMICOLONS, number=european),
    "thousands spaces": text(**SEMICOLONS, number=lambda y: european(y).replace(".", "\u202f")),
    "thousands commas": text(number=lambda y: f'"{y:,}"'),
    "thousands apostrophes": text(number=lambda y: f"{y:,}".replace(",", "'")),
    "currency": text(number=lambda y: f'"${y:,}"'),
    "exponents": text(number=lambda y: f"{y:+.6E}"),
    "excel's hint": "sep=;\n" + text(**SEMICOLONS),
    "title": "Sales, by shop\nDate,2024-01-31,\n\n" + text(),
    "padded title": "Sales;;\n;;\n" + text(**SEMICOLONS, number=european),
    "empty rows": text(end="\n\n,,\n \n"),
    "comments": "# from the till\n" + text() + "# the end\n",
    "header twice": text() + "unique_id,ds,y\n",
    "trailing delimiter": text(row="{},{:%Y-%m-%d},{},"),
    "case and spaces": text(" Unique ID , DS ,Y ", ' "{}", {:%Y-%m-%d} , {} '),
    "other names": text("Shop,Month,Sold"),
    "other order": text("value,note,date,id", "{2},x,{1:%Y-%m-%d},{0}"),
    "pandas index": TABLE.to_csv(),
    "missing values": text() + "".join(
        f"b,2030-{i + 1:02}-01,{na}\n" for i, na in enumerate(["", "NA", "#N/A", "null", "-", "."])
    ),
    **{
        form: text(row='{},"{:' + form + '}",{}')
        for form in (
            *("%Y/%m/%d", "%Y%m%d", "%Y-%m", "%Y%m", "%YM%m", "%m/%Y", "%b-%y", "%B %Y"),
            *("%d-%b-%y", "%b %d, %Y", "%A, %d %B %Y", "%Y-%m-%d 00:00:00", "%Y-%m-%dT00:00Z"),
        )
    },
    "wide": WIDE.to_csv(),
    "wide with short rows": "\n".join(x.rstrip(",") for x in WIDE.to_csv().splitlines()),
    "a row for each series": WIDE.T.to_csv(),
    "parquet": pa.Table.from_pandas(TABLE),
    "parquet categories": pa.Table.from_pandas(TABLE.astype({"unique_id": "category"})),
    "parquet text": pa.Table.from_pandas(TABLE.astype(str)),
    "parquet dates": pa.Table.from_pandas(TABLE.assign(ds=TABLE.ds.dt.date)),
    "parquet zoned": pa.Table.from_pandas(TABLE.assign(ds=TABLE.ds.dt.tz_localize("Europe/Rome"))),
    "parquet periods": pa.Table.from_pandas(TABLE.assign(ds=TABLE.ds.dt.to_period("M"))),
    "rows with remarks": WIDE.T.assign(unit="each").to_csv().replace("\n", ",\n"),
    "parquet wide": pa.Table.from_pandas(WIDE),
}  # fmt: skip


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_gives_the_same_rows(read, way):
    assert read(SAVED[way]) == EXPECTED


@pytest.mark.parametrize("way", ["thousands points", "wide", "parquet", "parquet wide"])
def test_batches_do_not_change_the_rows(read, way, monkeypatch):
    for module in (delimited, parquet):
        monkeypatch.setattr(module, "BATCH_CELLS", 50)
    monkeypatch.setattr(spill, "_BLOCK_ROWS", 11)
    assert read(SAVED[way], rows=1) == EXPECTED


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Café Müller", "cp1252"),
        ("Größe", "cp1252"),
        ("Магазин Москва", "cp1251"),
        ("東京の店舗", "cp932"),
    ],
)
def test_a_code_page_is_read_and_reported(read, name, encoding):
    content = f"id,t,y\n{name},1,2\n".encode(encoding)
    with pytest.warns(UserWarning, match=f"gives '{name}'.*encoding="):
        assert read(content) == [(name, 1, 2.0)]
    assert read("id,t,y\nŁódź,1,2".encode("cp1250"), encoding="cp1250") == [("Łódź", 1, 2.0)]


def day(*parts):
    return pd.Timestamp(datetime.datetime(*parts))


@pytest.mark.parametrize(
    ("times", "options", "first"),
    [
        (["01/02/2024", "13/02/2024"], {}, day(2024, 2, 1)),
        (["01/02/2024", "1/13/2024"], {}, day(2024, 1, 2)),
        (["01/02/24", "01/03/24"], {"date_order": "dmy"}, day(2024, 2, 1)),
        (["01/02/24", "01/03/24"], {"date_order": "mdy"}, day(2024, 1, 2)),
        (["24-02-01", "24-02-02"], {"date_order": "ymd"}, day(2024, 2, 1)),
        (["12/31/68", "12/31/69"], {}, day(1968, 12, 31)),
        (["1/13/2024 1:30 PM", "1/13/2024 2:30 PM"], {}, day(2024, 1, 13, 13, 30)),
        (
            ["2024-10-27T02:00+02:00", "2024-10-27T02:00+01:00", "2024-10-27T03:00+01:00"],
            {},
            day(2024, 10, 27),
        ),
        (["2024Q2", "Q3 2024"], {}, day(2024, 4, 1)),
        (["2024-W52", "2025-W01"], {}, day(2024, 12, 23)),
        (["20234", "20241"], {}, day(2023, 10, 1)),
        (["2001-02", "2002-03"], {}, 2001),
        (["1871.0", "1872.0"], {}, 1871),
    ],
)
def test_dates(read, times, options, first):
    assert read("ds,y\n" + "".join(f"{time},1\n" for time in times), **options)[0][1] == first


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1.234", "5.678", "1,5"], {}, [1234, 5678, 1.5]),
        (["1.234", "0.125"], {}, [1.234, 0.125]),
        (["1,234", "1,234,567", "12,34,567"], {}, [1234, 1234567, 1234567]),
        (["1.234", "12"], {"decimal": ","}, [1234, 12]),
        (["1.234", "12"], {"decimal": "."}, [1.234, 12]),
        (["(12,5)", "\u22123", "4,5-", "1 000 000 €", "-inf"], {}, [-12.5, -3, -4.5, 1e6, -np.inf]),
    ],
)
def test_numbers_are_settled_by_the_whole_file(read, cells, options, values, monkeypatch):
    monkeypatch.setattr(delimited, "BATCH_CELLS", 1)
    content = "t;y\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells))
    assert [row[2] for row in read(content, **options)] == values


def test_what_is_assumed_or_left_out_is_reported(read):
    with pytest.warns(UserWarning, match="202501 was read as a year and a week"):
        assert read("t,y\n202452,1\n202501,1\n")[0][1] == day(2024, 12, 23)
    with pytest.warns(UserWarning, match="1,234 was read as thousands"):
        assert read('t,y\n1,"1,234"\n') == [("y", 1, 1234)]
    with pytest.warns(UserWarning, match="line 69: left out the closing note 'Source: the till'"):
        assert read(text() + "\nSource: the till\n") == EXPECTED


def test_spreadsheet_dates_and_columns_of_remarks(read):
    with pytest.warns(UserWarning, match="45322.25 was read as a spreadsheet's date"):
        assert read("date,y\n45322.25,1\n") == [("y", day(2024, 1, 31, 6), 1)]
    assert read("step,y\n45322,1\n") == [("y", 45322, 1)]
    with pytest.warns(UserWarning, match=r"left out: \['note'\]"):
        assert read(WIDE.assign(note="checked").to_csv()) == EXPECTED
    assert read(text("id,ds,sold,note", "{},{:%Y-%m-%d},{},checked")) == EXPECTED


def test_times_that_only_the_heading_or_the_metadata_explain(read):
    assert read("Week,y\n202401,1\n202402,1\n")[1][1] == day(2024, 1, 8)
    years = pd.DataFrame({"a": [5, 6]}, pd.RangeIndex(1871, 1873, name="year"))
    assert read(pa.Table.from_pandas(years)) == [("a", 1871, 5), ("a", 1872, 6)]


def test_ids_stay_as_they_are_written(read):
    ids = ["007", "1e3", "7", "7.0", "NA", "a,b", "null"]
    with pytest.warns(UserWarning, match=r"kept apart: \['007', '7'\]\. "):
        assert [row[0] for row in read("id,t,y\n" + "".join(f'"{x}",1,2\n' for x in ids))] == ids


@pytest.mark.parametrize(
    "ids",
    [
        ("NORTH", "North"),
        ("STRASSE", "Straße"),
        ("A1", "\uff21\uff11"),
        ("\u30ab", "\uff76"),
        ("Acme Inc", "Acme Inc."),
        ("shop 01", "shop 1"),
    ],
)
def test_ids_that_look_alike_stay_apart_with_a_note(read, ids):
    for content in ("id,t,y\n{},1,2\n{},1,3\n", "t,{},{}\n1,2,3\n"):
        with pytest.warns(UserWarning, match=re.escape(str(list(ids)))):
            assert read(content.format(*ids), rows=1) == [(ids[0], 1, 2), (ids[1], 1, 3)]
    with pytest.warns(UserWarning, match=f"{ids[0]}.*{ids[1]}"):
        assert len(read("a,b,t,y\nx,{},1,2\nx,{},1,3\n".format(*ids), id_col="a,b")) == 2


@pytest.mark.filterwarnings("error")
def test_ids_that_are_plainly_different_get_no_note(read):
    ids = ["0", "1", "1.05", "1.5", "10", "100", "101", "11", "15"]
    assert [row[0] for row in read("id,t,y\n" + "".join(f"{x},1,2\n" for x in ids))] == ids


def test_flags_settle_the_layout(read):
    assert read("ds,sold,weekday\n1,2,Mon\n2,2,Tue\n", value_col="sold")[1] == ("sold", 2, 2)
    assert read("ds,a,b,c\n1,2,3,4\n", remembered=("a", "gone", "c")) == [("2", 1, 4)]
    content = "two:words\nshop:a:b:c\n1:2:3:4\n"
    options = {"id_col": "Shop", "time_col": "b", "value_col": "c", "header_line": 2}
    assert read(content, delimiter=":", **options) == [("1", 3, 4)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(row="{},{:%d/%m/%Y},{}"), "line 2: the date .* is ambiguous.*date_order="),
        ("ds,y\n13/01/2024,1\n01/13/2024,1\n", "line 3.*same order"),
        ("ds,y\n2024-01-01,1\n2024-02-30,1\n", "line 3: cannot read the time '2024-02-30'"),
        ("ds,y\n1,1\n2,1\nTotal,2\n", "line 4: cannot read the time 'Total'"),
        ("ds,y\n5 March,1\n", "cannot read the time '5 March'"),
        ("ds,y\n2024-01-01T01:00Z,1\n2024-01-01T02:00,1\n", "line 3.*no time zone"),
        ("t;y\n1;1.234\n2;12\n", "line 2, column 'y': the number '1.234' is ambiguous.*decimal="),
        ("t;y\n1;1,5\n2;2,5\n3;3.5\n", "line 4, column 'y'.*decimal mark is ','"),
        ("t,a,b\n1,2,3\n2,3,12%\n", "line 3, column 'b': '12%' is not a number"),
        ("t,y\n1,1 2\n", "'1 2' is not a number"),
        ("t,y\n1,2\n2,3\n3,1,234.5\n", "line 4 has 3 cells, but the header has 2"),
        (text() + ",2030-01-01,5\n", "line 68 has no id"),
        (text() + "Total,,5\n", "line 68 has no time"),
        (text() + "b\nb,2030-01-01,5\n", "line 68 holds only 'b'"),
        (text().split("\n", 1)[1], "line 1 looks like data"),
        ("1,5.5\n2,6.5\n3,7\n", "line 1 looks like data"),
        ("id,ds,price,sold\na,1,2,3\n", "which column holds the values.*value_col="),
        ("ds,y\n24/01/13,1\n24/01/14,1\n", "24 January 2013 or 13 January 2024"),
        ("ds,y\nJan 10,1\nJan 11,1\n", "could be a day or a year"),
        (text().encode() + b"Caf\xe9,2030-01-01,5\n", "line 68: .* is not UTF-8, though other"),
        ("a,b\nx,y\n", "No column of times"),
        ("ds,a,a\n1,2,3\n", "Two columns are named 'a'"),
        ("ds,a,,b\n1,2,3,4\n", "Column 3 has values but no heading"),
        ("", "no data"),
        ("ds,y\n", "no data"),
        ("y\n1\n2\n", "single column"),
        (b"PK\x03\x04....", "Excel workbook"),
        (b"\0" * 100, "neither text nor Parquet"),
        (b"PAR1 cut short", "cannot be read as Parquet"),
        (text().encode("utf-8-sig") + b"\xe9,2030-01-01,5\n", "not all utf-8"),
        (pa.table({"id": ["a", None], "ds": [1, 2], "y": [1, 2]}), "row 2 has no id"),
    ],
    ids=lambda x: x[-20:] if isinstance(x, str) else "",
)
def test_a_bad_file_is_explained(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.filterwarnings("ignore")
def test_damage_anywhere_gives_rows_or_a_message(read):
    rng, outcomes = np.random.default_rng(0), []
    for way in ("title", "wide", "thousands points", "a row for each series", "%b %d, %Y"):
        for _ in range(40):
            content = bytearray(SAVED[way].encode()[: rng.integers(20, 400)])
            for place in rng.integers(len(content), size=2):
                content[place] = rng.choice(list(b'",;\n\0 9-\xe9'))
            with contextlib.suppress(ValueError):
                outcomes.append(read(bytes(content)))
    assert 0 < len(outcomes) < 200


def coded(kind, code):
    if pa.types.is_decimal(kind):
        return pa.array(["1", code, None, "4"]).cast(kind)
    return pa.array([1, float(code), None, 4]).cast(kind)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("kind", "code", "missing"),
    [
        (pa.float32(), "-999.9", "-999.9"),
        (pa.float32(), "-999.9", -999.9),
        (pa.float32(), "-999.9", "-999,9"),
        (pa.float32(), "9.96921e36", ["none", "-1", "9.96921e+36"]),
        (pa.float16(), "-99.9", ["1e20", "-99.9"]),
        (pa.decimal128(20, 7), "-999.9", "-999.9"),
        (pa.int16(), "-999", ["1.5", "-999.0", "99999"]),
        (pa.uint8(), "255", ["-1", "255"]),
    ],
    ids=str,
)
def test_a_missing_code_matches_at_its_columns_precision(read, kind, code, missing):
    table = pa.table({"t": [1, 2, 3, 4], "a": coded(kind, code), "b": ["5", None, None, "6"]})
    assert read(table, missing=missing) == [("a", 1, 1), ("a", 4, 4), ("b", 1, 5), ("b", 4, 6)]


def test_a_missing_code_matches_no_other_number(read):
    table = pa.table({"t": [1, 2], "a": np.float16([-999.9, 1]), "b": [-1000, -999.9]})
    assert read(table, missing="-999.9") == [("a", 2, 1), ("b", 1, -1000)]
    assert read("t,y\n1,-999.0\n2,-999.5\n3,-9.99e2\n", missing="-999") == [("y", 2, -999.5)]
    assert read("t;y\n1;-99,90\n2;-999\n", missing="-99.9") == [("y", 2, -999)]
    assert read("t;y\n1;9999\n2;9,999\n", missing="9.999", decimal=",") == [("y", 2, 9.999)]


def test_a_missing_code_in_a_regressor(tmp_path):
    table = pa.table({"t": [1, 2], "y": [1, 2], "price": np.float32([2.5, -999.9])})
    found = reading.panel(tmp_path, table, regressors="price", missing="-999.9").regressors.values
    np.testing.assert_array_equal(found, [[2.5], [np.nan]])


def test_stored_numbers_do_not_take_the_mark_of_text_beside_them(read):
    table = pa.table({"t": [1], "a": [1.125], "b": ["1,5"]})
    assert read(table) == read(table, decimal=",") == [("a", 1, 1.125), ("b", 1, 1.5)]


def as_workbook(table):
    table.to_excel(file := io.BytesIO(), index=False)
    return file.getvalue()


WRITERS = {
    "csv": lambda table: table.to_csv(index=False),
    "csv with NA": lambda table: table.to_csv(index=False, na_rep="NA"),
    "parquet": pa.Table.from_pandas,
    "workbook": as_workbook,
}


@pytest.mark.parametrize("way", WRITERS)
@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (["ds", "sold"], {}),
        (["sold", "ds"], {}),
        (["unique_id", "ds", "sold"], {}),
        (["shop", "ds", "sold"], {}),
        (["ds", "sold", "y"], {"value_col": "sold"}),
        (["unique_id", "ds", "sold", "y"], {"regressors": "y"}),
    ],
    ids=str,
)
def test_an_empty_column_of_values_is_named(read, way, columns, options):
    table = TABLE.assign(shop=TABLE.unique_id, sold=None)[columns]
    with pytest.raises(ValueError, match=r"Column 'sold' has no values.*empty.*value_col="):
        read(WRITERS[way](table), **options)


@pytest.mark.parametrize("way", WRITERS)
def test_an_empty_series_among_others_is_named(read, way):
    with pytest.warns(UserWarning, match="Column 'new' has no values"):
        assert read(WRITERS[way](WIDE.assign(new=np.nan).reset_index())) == EXPECTED


def test_values_that_begin_late_are_not_empty(read, monkeypatch):
    monkeypatch.setattr(delimited, "BATCH_CELLS", 400)
    assert read("t,y\n" + "".join(f"{i},\n" for i in range(300)) + "300,5\n") == [("y", 300, 5)]
