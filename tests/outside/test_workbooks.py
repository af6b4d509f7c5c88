"""Excel workbooks give the numbers and times that their cells hold."""

import datetime
import functools
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import reading
from openpyxl.chart import BarChart
from openpyxl.utils.datetime import CALENDAR_MAC_1904

pytestmark = pytest.mark.filterwarnings("error")

A, B, C = DAYS = [datetime.datetime(2024, 3, day) for day in (14, 15, 16)]
TABLE = [("date", "y"), (A, 1), (B, 2), (C, 3)]
ROWS = [("y", A, 1), ("y", B, 2), ("y", C, 3)]
OTHER = [("date", "y"), (A, 7), (B, 8)]
COVER = [
    ("Sales by day",),
    ("Figures are provisional, and may change.",),
    ("Author", "Accounts"),
    ("Date", C),
    ("Contact", "the front desk"),
]


@pytest.fixture
def read(tmp_path):
    return functools.partial(reading.rows, tmp_path)


def book(*sheets, merged=(), states=()):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for number, rows in enumerate(sheets):
        sheet = made.create_sheet(f"s{number}")
        sheet.sheet_state = states[number] if states else "visible"
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    made.active = list(states).index("visible") if states else 0
    return made


def column(*cells):
    return book([("t", "y"), *enumerate(cells, 1)])


def values(rows):
    return [value for *_, value in rows]


def edited(made, *changes):
    """With XML that other programs write, and openpyxl does not."""
    before, after = io.BytesIO(), io.BytesIO()
    made.save(before)
    with zipfile.ZipFile(before) as old, zipfile.ZipFile(after, "w") as new:
        for name in old.namelist():
            content = old.read(name).decode()
            for pattern, replacement in changes if name.endswith("sheet1.xml") else ():
                content, count = re.subn(pattern, replacement, content)
                assert count
            new.writestr(name, content)
    return after.getvalue()


def from_pandas(frame):
    frame.to_excel(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("text", "options", "value"),
    [
        ("2,5", {}, 2.5),
        ("1.234", {"decimal": ","}, 1234),
        ("1,234", {"decimal": "."}, 1234),
        ("1.234,5 €", {}, 1234.5),
    ],
)
def test_the_decimal_mark_concerns_only_text(read, text, options, value):
    assert values(read(column(1.125, 0.5, text, 12.375), **options)) == [1.125, 0.5, value, 12.375]


def test_every_digit_is_kept(read):
    numbers = [0.1 + 0.2, 1.7976931348623157e308, 5e-324, -1.2345678901234567e-7, 2.0**62, 1e17]
    changes = [(f"<v>{900 + i}</v>", f"<v>{x!r}</v>") for i, x in enumerate(numbers)]
    assert values(read(edited(column(*range(900, 906)), *changes), decimal=",")) == numbers


def test_number_cells_in_regressors_and_a_future(tmp_path):
    past = book([("date", "y", "price", "open"), (A, 1, 1.125, True), (B, "2,5", "1,5", False)])
    future = book(COVER, [("date", "price", "open"), (C, 2.375, True)])
    found = reading.panel(tmp_path, past, future, regressors="price,open", decimal=",")
    assert found.regressors.values.tolist() == [[1.125, 1], [1.5, 0], [2.375, 1]]


@pytest.mark.parametrize("times", [(A, B), (2023, 2024)])
def test_wide_sheets_whose_headings_are_not_text(read, times):
    expected = [("7", times[0], 1.125), ("7", times[1], 2.5), ("8", times[1], 4.625)]
    by_rows = book([("id", *times), (7, 1.125, "2,5"), (8, None, 4.625)])
    by_columns = book([("period", 7, 8), (times[0], 1.125), (times[1], "2,5", 4.625)])
    assert read(by_rows) == read(by_columns) == expected


def test_an_id_is_the_same_however_its_number_is_stored(read):
    made = book([("id", "date", "y"), (70, A, 1), (71, B, 2), ("70", C, 3), (1.5, A, 4)])
    found = read(edited(made, ("<v>71</v>", "<v>70.0</v>")), decimal=",")
    assert [row[0] for row in found] == ["1.5", "70", "70", "70"]


def test_codes_and_errors(read):
    cells = column(1, -999.9, "-999,9", "#N/A", -1, 2.5)
    assert values(read(cells, missing=["-999,9", "-1.0"])) == [1, 2.5]
    assert values(read(column(1, "#DIV/0!", 2), missing="#DIV/0!")) == [1, 2]


@pytest.mark.parametrize("cell", ["#DIV/0!", "#REF!", True, A, datetime.time(6)], ids=str)
def test_a_cell_that_is_not_a_number_is_refused(read, cell):
    with pytest.raises(ValueError, match=r"row 3, column 'y': .* is not a number"):
        read(column(1, cell, 3))


@pytest.mark.parametrize(("first", "step"), [(0, 1), (0, 4), (0, 125), (0, 1001), (4, 1000)])
def test_times_keep_their_milliseconds(read, first, step):
    times = [A + datetime.timedelta(milliseconds=first + i * step) for i in range(5)]
    assert [x[1] for x in read(book([("time", "y"), *((t, 1) for t in times)]))] == times


@pytest.mark.parametrize(("seconds", "drift"), [(3600, (0, -1, -2, -3)), (1, (0, 0, 1, 1))])
def test_times_that_drift_are_put_right(read, seconds, drift):
    times = [A + datetime.timedelta(seconds=i * seconds) for i in range(4)]
    rows = [(t + datetime.timedelta(milliseconds=x), 1) for t, x in zip(times, drift, strict=True)]
    assert [x[1] for x in read(book([("time", "y"), *rows]))] == times


def test_a_time_of_day_joins_its_date(read):
    clocks = [datetime.time(0), datetime.time(6, 0, 0, 125_000), datetime.timedelta(hours=24)]
    found = read(book([("date", "time", "y"), *((A, x, 1) for x in clocks)]))
    assert [x[1] for x in found] == [A, A.replace(hour=6, microsecond=125_000), B]


def test_the_1904_calendar(read):
    formatted, bare = book(TABLE), book([("date", "y"), (43903, 1), (43904, 2), (43905, 3)])
    formatted.epoch = bare.epoch = CALENDAR_MAC_1904
    assert read(formatted) == ROWS
    with pytest.warns(UserWarning, match="spreadsheet's date, 2024-03-14"):
        assert read(bare) == ROWS


@pytest.mark.parametrize(
    ("rows", "options", "cell"),
    [
        ([*TABLE[:3], (C, "=B3+1")], {}, "B4"),
        ([TABLE[0], (A, "=1"), (B, "=2")], {}, "B2"),
        ([*TABLE[:2], ("=A2+1", 2)], {}, "A3"),
        ([("shop", "when", "y"), ("a", "=TODAY()", 1), ("a", "=B2+1", 2)], {}, "B2"),
        ([("id", "date", "y"), ("a", A, 1), ("=A2", B, 2)], {}, "A3"),
        ([("id", A, B, "=C1+1"), ("a", 1, 2, 3)], {}, "D1"),
        ([("date", "y", "x"), (A, 1, 2), (B, 2, "=C2")], {"regressors": "x"}, "C3"),
        ([("date", "a", "b"), (A, 1, "=B2"), (B, 2, "=B3")], {}, "C2"),
    ],
)
def test_a_formula_with_no_saved_value_is_named(read, rows, options, cell):
    with pytest.raises(ValueError, match=f"'s1': the formula in cell {cell} has no saved.*save it"):
        read(book(COVER, rows), **options)


def test_a_formula_that_is_not_used_does_no_harm(read):
    rows = [("=TODAY()",), ("date", "y", "twice"), *((*x, "=1", "=2") for x in TABLE[1:])]
    assert read(book([*rows, (None, None, "=SUM(C3:C5)")]), value_col="y") == ROWS


def test_a_formula_gives_its_saved_value(read):
    def saved(formula, value):
        return rf"<f>{formula}</f><v ?/>", f"<f>{formula}</f><v>{value}</v>"

    empty_text = ('<c r="B4">', '<c r="B4" t="str">')
    made = edited(column("=1", "=2", "=3", 4), saved(1, 1.125), saved(2, 0), empty_text)
    assert read(made, decimal=",") == [("y", 1, 1.125), ("y", 2, 0), ("y", 4, 4)]
    with pytest.warns(UserWarning, match="Every formula .* has the saved value 0"):
        assert values(read(edited(column("=1", "=2"), saved(1, 0), saved(2, 0)))) == [0, 0]


@pytest.mark.parametrize(
    ("first", "state"),
    [(OTHER, "hidden"), (OTHER, "veryHidden"), ([], "visible"), (COVER, "visible")],
)
def test_the_first_visible_table_is_read(read, first, state):
    made = book(first, TABLE, states=[state, "visible"])
    made.create_chartsheet("blank", 0)
    made.create_chartsheet("chart", 0).add_chart(BarChart())
    assert read(made) == ROWS


def test_other_sheets_are_named_and_can_be_chosen(read):
    with pytest.warns(UserWarning, match="'s1' was read. For the next, pass sheet=\"s2\""):
        assert read(book([*COVER, ("Rows", 3), ("From", A, "to", C)], TABLE, OTHER)) == ROWS
    hidden = book(COVER, TABLE, states=["visible", "hidden"])
    assert read(hidden, sheet="s1") == ROWS
    with pytest.raises(ValueError, match=r'only in a hidden sheet.*sheet="s1"'):
        read(hidden)
    for name in ("s0", "absent"):
        with pytest.raises(ValueError, match=rf"no data in a sheet '{name}'.*\['s0', 's1'\]"):
            read(book([], TABLE), sheet=name)
    with pytest.raises(ValueError, match="has no data"):
        read(book([], COVER[:2]))


LONG = pd.DataFrame({"shop": list("aaabbb"), "date": DAYS * 2, "y": range(6)})


@pytest.mark.parametrize("levels", [["shop", "date"], ["date", "shop"]])
def test_merged_ids_and_times(read, levels):
    content = from_pandas(LONG.set_index(levels).sort_index())
    assert read(content) == list(LONG.itertuples(index=False, name=None))


def test_merged_ids_of_several_columns_and_many_rows(read):
    index = pd.MultiIndex.from_product([["n", "s"], [1, 2], range(150)], names=["a", "b", "t"])
    found = read(from_pandas(pd.DataFrame({"y": range(600)}, index)), id_col="a,b")
    assert found == [((a, str(b)), t, y) for y, (a, b, t) in enumerate(index)]


def test_a_merged_regressor_repeats_and_a_merged_value_does_not(tmp_path):
    rows = [("date", "y", "price"), (A, 1, 2.5), (B,), (C, 3)]
    with pytest.warns(UserWarning, match="row 2, column 'y': a merged value counts once"):
        found = reading.panel(tmp_path, book(rows, merged=["B2:B3", "C2:C4"]), regressors="price")
    assert found.values.tolist() == [1, 3] and found.positions.tolist() == [0, 2]
    assert found.regressors.values.tolist() == [[2.5]] * 3


@pytest.mark.parametrize(
    ("top", "merged"),
    [
        ([("Sales",), (), TABLE[0]], ["A1:B2"]),
        ([TABLE[0], ()], ["A1:A2", "B1:B2"]),
        ([("date", "Sales"), (None, "y", "note")], ["A1:A2", "B1:C1"]),
    ],
)
def test_merged_titles_and_headings(read, top, merged):
    rows = [(*row, 0)[: len(top[-1]) or 2] for row in TABLE[1:]]
    assert read(book([*top, *rows], merged=merged), value_col="y") == ROWS


def test_headings_under_merged_groups(read):
    names = pd.MultiIndex.from_product([["Cost", "Sales"], ["n", "s"]])
    expected = [(" ".join(x), t, i) for i, x in enumerate(names) for t in (A, B)]
    rows = [("date", "Cost", None, "Sales"), (None, *"nsns"), (A, *range(4)), (B, *range(4))]
    assert read(book(rows, merged=["A1:A2", "B1:C1", "D1:E1"])) == expected
    frame = pd.DataFrame(np.tile(range(4), (2, 1)), pd.Index([A, B], name="date"), names)
    assert read(from_pandas(frame)) == expected


def test_what_other_programs_write(read):
    extension = '<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    assert read(edited(book(TABLE), ("</worksheet>", extension))) == ROWS
    assert read(edited(book(TABLE), ('ref="A1:B4"', 'ref="A1:A2"'))) == ROWS
    assert read(book([(), *((None, None, *row) for row in TABLE)])) == ROWS
    with pytest.raises(ValueError, match="formula in cell B3"):
        read(edited(column(1, "=B2"), (r' r="\w+"', "")))
    with pytest.raises(ValueError, match=r"row 5 has 3 cells.*Give the column a heading"):
        read(book([*TABLE, (C, 4, "checked")]))
