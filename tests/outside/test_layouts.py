"""The layouts of real exports are read rightly, or refused with flags that then read them."""

import re

import numpy as np
import pytest
import reading

from kfjax._calendar.dates import shown

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        """The step; and by id, the first time and the value at each step, with None for a gap."""
        panel, series = reading.panel(tmp_path, "\n".join(lines), **options), {}
        for i, name in enumerate(panel.names):
            steps = np.arange(panel.lengths[i])
            values = panel.values_at(np.full_like(steps, i), steps)
            first = shown(panel.origins[i], panel.frequency.unit != "step")
            series[name] = (first, *(None if np.isnan(x) else x for x in values))
        return str(panel.frequency), series

    return read


def suggested(error):
    return dict(re.findall(r'(\w+)="([^"]*)"', str(error.value)))


def test_a_date_and_a_time_of_day(read):
    found = read("Day,Time,kWh", "2025-06-30,08:00,4", "2025-06-30,16:00,5", "2025-07-01,00:00,6")
    assert found == ("8h", {"kWh": ("2025-06-30T08:00", 4, 5, 6)})


def test_the_hour_that_ends_at_24(read):
    found = read(
        "Hour Ending,Load", "07/31/2025 23:00,7", "07/31/2025 24:00,8", "08/01/2025 1:00,9"
    )
    assert found == ("1h", {"Load": ("2025-07-31T23:00", 7, 8, 9)})


@pytest.mark.parametrize("order", [1, -1])
def test_the_hour_that_comes_twice(read, order):
    rows = [f"2025-11-02 0{hour}:30,{y}" for y, hour in enumerate([0, 1, 1, 2, 3])][::order]
    with pytest.raises(ValueError, match="clocks go back") as error:
        read("Timestamp,Load", *rows)
    found = read("Timestamp,Load", *rows, **suggested(error))
    assert found == ("1h", {"Load": ("2025-11-02T04:30", 0, 1, 2, 3, 4)})


@pytest.mark.parametrize(
    ("days", "step"),
    [
        (["2025-02-01", "2025-03-01", "2025-04-01"], "1mo"),
        (["2025-02-28", "2025-03-01", "2025-03-02"], "1d"),
        (["2025-04-30", "2025-05-30", "2025-06-30"], "1mo"),  # each month's last weekday
        (["2025-07-31", "2025-08-29", "2025-09-30"], "1mo"),
    ],
)
def test_one_series(read, days, step):
    found = read("ds,y", *(f"{day},{y}" for day, y in zip(days, (2.5, -1, 3), strict=True)))
    assert found == (step, {"y": (days[0], 2.5, -1, 3)})


def test_a_year_and_a_month(read):
    found = read("Year,Month,Visits", "2019,11,40", "2019,12,45", "2020,2,30")
    assert found == ("1mo", {"Visits": ("2019-11-01", 40, 45, None, 30)})


def test_a_row_for_each_year(read):
    header = "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
    found = read(header, "1998," + ",".join(map(str, range(12))), "1999,12,13" + "," * 10)
    assert found == ("1mo", {"y": ("1998-01-01", *range(14))})


def test_no_times(read):
    with pytest.warns(UserWarning, match="rows are numbered from 1"):
        found = read("calls,faults", "30,2", "37,1", "39,4", "52,1")
    assert found == ("1", {"calls": ("1", 30, 37, 39, 52), "faults": ("1", 2, 1, 4, 1)})


def test_an_id_that_only_counts_the_rows(read):
    with pytest.warns(UserWarning, match="'id' only counts the rows"):
        found = read("id,date,calls", "41,2025-05-01,8", "42,2025-05-02,6", "43,2025-05-03,7")
    assert found == ("1d", {"calls": ("2025-05-01", 8, 6, 7)})


@pytest.mark.parametrize(("name", "cell", "values"), [("closed", "no", 0), ("offer", "1", 1)])
def test_a_column_that_may_explain_the_values(read, tmp_path, name, cell, values):
    lines = [f"ds,y,{name}", f"2025-05-01,8,{cell}", f"2025-05-02,6,{cell.replace('no', 'yes')}"]
    with pytest.warns(UserWarning, match=f'regressors="{name}"'):
        assert read(*lines)[1]["y"] == ("2025-05-01", 8, 6)
    panel = reading.panel(tmp_path, "\n".join(lines), regressors=name)
    assert panel.names == ["y"] and panel.regressors.values.tolist() == [[values], [1]]


BRANCHES = ("1w", {"Old Town": ("2025-05-05", 8, 6), "Port": ("2025-05-05", 3, -1.5)})


@pytest.mark.parametrize(
    ("space", "heading", "remark"), [("\N{NO-BREAK SPACE}", "", ""), (" ", ",Comment", ",audited")]
)
def test_ids_of_text(read, space, heading, remark):
    rows = [
        *(f"Old{space}Town,2025-05-05,8", "Old Town,2025-05-12,6"),
        *("Port,2025-05-05,3", "Port,2025-05-12,-1.5"),
    ]
    assert read(f"branch,week,takings{heading}", *(row + remark for row in rows)) == BRANCHES


def test_ids_that_are_numbers(read):
    lines = [
        "Branch,Date,Takings",
        *(f"{i},2025-05-0{t},{i + t}" for i in (10, 20) for t in (1, 2)),
    ]
    with pytest.raises(ValueError, match="duplicate rows") as error:
        read(*lines)
    assert suggested(error) == {"id_col": "Branch"}
    found = read(*lines, **suggested(error))
    assert found == ("1d", {"10": ("2025-05-01", 11, 12), "20": ("2025-05-01", 21, 22)})


def two_ids(branches, goods, end=""):
    pairs = [(branch, good) for branch in branches for good in goods]
    rows = [
        f"2025-05-0{t},{a},{b},{10 * i + t}{end}" for i, (a, b) in enumerate(pairs) for t in (1, 2)
    ]
    return rows, ("1d", {x: ("2025-05-01", 10 * i + 1, 10 * i + 2) for i, x in enumerate(pairs)})


def test_two_ids_of_text(read):
    rows, expected = two_ids(["East", "West"], ["figs", "rice"])
    assert read("date,branch,good,units", *rows) == expected


def test_two_ids_that_are_numbers(read):
    rows, expected = two_ids("34", "78", ",0")
    with pytest.raises(ValueError, match="duplicate rows") as error:
        read("date,branch,good,units,offer", *rows)
    assert suggested(error) == {"id_col": "branch,good", "value_col": "units"}
    assert read("date,branch,good,units,offer", *rows, **suggested(error)) == expected


def test_countries_of_which_some_have_no_code(read):
    found = read(
        "Entity,Code,Year,Yield",
        *("Europe,,1990,3.1", "Europe,,1991,3.3", "Norway,NOR,1990,4.2", "Norway,NOR,1991,4"),
    )
    assert found == ("1", {"Europe": ("1990", 3.1, 3.3), "Norway": ("1990", 4.2, 4)})


def test_a_data_bank_with_a_row_for_each_country(read):
    with pytest.warns(UserWarning, match="line 5: left out the closing note"):
        found = read(
            "Country Name,Country Code,Series Name,2001 [YR2001],2002 [YR2002],2003 [YR2003]",
            *("Chile,CHL,Rainfall,7.5,..,8", "Peru,PER,Rainfall,..,3,4.25"),
            *(",,,,,", "Source: a data bank,,,,,", "Last Updated: 03/21/2025,,,,,"),
        )
    assert found == ("1", {"Chile": ("2001", 7.5, None, 8), "Peru": ("2002", 3, 4.25)})


def test_prices_under_a_header_of_three_rows(read):
    days = np.busday_offset("2025-05-02", range(7))
    rows = (f"{day},{i}.5,{100 * i}" for i, day in enumerate(days))
    step, found = read("Price,Close,Volume", "Ticker,XYZ,XYZ", "Date,,", *rows)
    assert step == "1b" and list(found) == ["Close", "Volume"]
    assert found["Close"] == ("2025-05-02", *np.arange(0.5, 7))
    assert found["Volume"] == ("2025-05-02", *range(0, 700, 100))


@pytest.mark.parametrize(
    ("top", "stray"),
    [
        (["Week,figs"], "?1.5"),  # a minus sign that a code page lost
        (["Category: Food", "", "Week,figs"], "<1"),
    ],
)
def test_a_cell_that_is_almost_a_number(read, top, stray):
    lines = [*top, "2025-05-04,3", f"2025-05-11,{stray}", "2025-05-18,6"]
    with pytest.raises(ValueError, match=f"line {len(top) + 2}, column 'figs'") as error:
        read(*lines)
    assert suggested(error) == {"missing": stray}
    assert read(*lines, missing=stray) == ("1w", {"figs": ("2025-05-04", 3, None, 6)})
