"""Tables as people save them."""

import datetime as dt
import random
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from instances.errors import InputError
from tests.readers.study_cases import NETWORK, item, noted, study, with_tables

PLAIN = "time,load 2 [kW],price\n2025-06-01 00:00,1250.5,40\n2025-06-01 00:30,900,-3.25\n"
GERMAN = "Zeit;LOAD 2 [kW];Price\r\n01.06.2025 00:00;1.250,5;40 €\r\n01.06.2025 00:30;900;\u22123,25 €\r\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", " , ").replace("\n", ",,\r"),
        PLAIN.replace("1250.5", '"1,250.50"').replace("-3.25", "(3.25)"),
        "Feeder 7, June\nDate:,1 June\n\n" + PLAIN.replace("\n", "\n,,\n") + "Total,2150.5,\n",
        GERMAN,
        "sep=;\n" + GERMAN,
        GERMAN.replace("\u2212", "-").encode("cp1252"),
        ",time,load 2 [kW],price,note\n0,00:00,1250.5,40,night\n1,00:30,900,-3.25,\n",
        "time,load 2 [kW],price\n-,kW,-\n00:00,1250.5,40\n00:30,900,-3.25\n",
        "time,load 2 [kW],price [EUR/MWh]\n,kW,€\n00:00,1250.5,40\n00:30,900,-3.25\n",
        "time,load 2,price\n,kW,EUR/MWh\n00:00,1250.5,40\n00:30,900,-3.25\n",
        "time,load 2 [kW],price\n2025-06-01 00:30,900,-3.25\n2025-06-01 00:00,1250.5,40\n",
    ],
)
def test_every_form_gives_the_same_study(tmp_path, content):
    result = study(tmp_path, profiles=content)
    assert (result.periods, result.period_hours) == (2, 0.5)
    assert item(result, "load2").p_mw == [1.2505, 0.9]
    assert item(result, "gen1").cost.linear == [40, -3.25]


def test_what_is_skipped_is_noted(tmp_path):
    result = study(tmp_path, profiles="My feeder\nhour,load [%],# source\n0,10,x\n# night\n1,20,y\nSum,30\n")
    for text in ("row 1 is above the headings", "'# source' holds remarks", "row 4 is a comment", "row 6 is a total"):
        assert noted(result, text)


def test_an_ambiguous_number_needs_the_option(tmp_path):
    content = "hour;load 2 [MW]\n0;1,250\n1;2\n"
    with pytest.raises(InputError, match=r"row 2.*'1,250' is ambiguous: it is 1250 .* 1.25 .* --decimal"):
        study(tmp_path, profiles=content)
    assert item(study(tmp_path, profiles=content, decimal=","), "load2").p_mw == [1.25, 2]
    assert item(study(tmp_path, profiles=content, decimal="."), "load2").p_mw == [1250, 2]


def test_a_row_of_units_may_not_contradict_the_headings(tmp_path):
    with pytest.raises(InputError, match=r"row 2, column 'load 2 \[MW\]': the unit 'kW' contradicts"):
        study(tmp_path, profiles="hour,load 2 [MW]\n,kW\n0,1\n1,2\n")


def test_decimal_commas_between_commas_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"row 2, column 3.* decimal commas"):
        study(tmp_path, profiles="hour,load [pu]\n0,0,5\n1,0,7\n")


def timed(times, heading="time"):
    return f"{heading};a [MW]\n" + "".join(f"{time};{n + 1}\n" for n, time in enumerate(times))


def day(date, hours):
    return [f"{date} {hour:02}:00" for hour in hours]


SPRING, AUTUMN = [0, 1, *range(3, 24)], [0, 1, 2, *range(2, 24)]


@pytest.mark.parametrize(
    ("content", "hours"),
    [
        (timed(["2025-06-01T23:45:00Z", "2025-06-02T00:00:00Z"]), 0.25),
        (timed(["01/02/2025 23:00", "02/02/2025 00:00", "02/02/2025 01:00"]), 1),
        (timed(["2/1/25 11:00 PM", "2/2/25 12:00 AM", "2/2/25 1:00 AM"]), 1),
        (timed(["1 Jun 2025 06:00", "1 Jun 2025 12:00"]), 6),
        (timed(["22:00", "23:00", "24:00", "01:00"]), 1),
        (timed(["08.00", "08.30", "09.00"]), 0.5),
        (timed(["00:00-00:15", "00:15-00:30"]), 0.25),
        (timed(["01.06.2025 00:00 - 01.06.2025 01:00", "01.06.2025 01:00 - 01.06.2025 02:00"], "MTU (CET)"), 1),
        (timed(["45809", "45809.25", "45809.5"]), 6),
        (timed(["1748736000", "1748739600"]), 1),
        (timed(["202506010000", "202506010030"]), 0.5),
        (timed(["2025-06-01", "2025-06-02"], "date"), 24),
        (timed(["2025-06-01;23:00", "2025-06-02;00:00", ";01:00"], "Date;Time"), 1),
        (timed([0, 6, 12, 18, 0], "hour"), 6),
        (timed(range(1, 26), "Hour"), 1),
        (timed(day("2025-03-30", SPRING)), 1),
        (timed(day("26.10.2025", AUTUMN)), 1),
        (timed(day("11/02/2025", [0, 1, *range(1, 24)])), 1),
        (timed(["2025-10-26 02:00+02:00", "2025-10-26 02:00+01:00", "2025-10-26 03:00+01:00"]), 1),
        (timed([f"2025-10-26 {time}" for time in ("02:00", "02:30", "02:00", "02:30", "03:00")]), 0.5),
        (timed([f"2025-10-26;{hour}" for hour in range(1, 26)] + ["2025-10-27;1"], "date;hour"), 1),
        (timed([f"2025-03-30;{hour}" for hour in SPRING], "date;hour"), 1),
    ],
)
def test_period_length(tmp_path, content, hours):
    result = study(tmp_path, profiles=content)
    periods = content.count("\n") - 1
    assert (result.periods, len(result.period_labels), result.period_hours) == (periods, periods, hours)
    assert item(result, "a").p_mw == list(range(1, periods + 1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (timed(day("2025-06-01", SPRING)), "row 4: .* leaves a gap"),
        (timed(day("2025-03-30", [*range(3, 15), *range(16, 24)])), "leaves a gap"),
        (timed(day("2025-06-01", AUTUMN)), "row 5: .* comes too early"),
        (timed(day("", SPRING)), "if the clocks change there"),
        (timed([1, 2, 4, 5], "hour"), "row 4: .* leaves a gap"),
        (timed(["07/01/2025", "08/01/2025"]), "ambiguous"),
        (timed(["00:00", "noon"]), "row 3: 'noon' is not a time"),
        (timed([1, 2], "period"), "give --period-hours"),
        ("a [MW]\n1\n2\n", "give --period-hours"),
    ],
)
def test_doubtful_times_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        study(tmp_path, profiles=content)


def test_period_hours_fills_in_but_never_contradicts(tmp_path):
    assert study(tmp_path, profiles="a [MW]\n1\n2\n", period_hours=0.25).period_hours == 0.25
    assert study(tmp_path, profiles=timed(day("", SPRING)), period_hours=1).periods == 23
    with pytest.raises(InputError, match=r"last 0\.5 h, but --period-hours is 1"):
        study(tmp_path, profiles=PLAIN, period_hours=1)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


LOADS = [["time", "load [%]"], [dt.time(0), 50], [dt.time(0, 59, 59, 999_000), 0.25]]


def test_a_workbook_holds_a_whole_study(tmp_path):
    path = tmp_path / "day.xlsx"
    book = workbook(
        path,
        Loads=LOADS,
        Prices=[["time", "price"], ["00:00", "4,5"], ["01:00", 6]],
        Offers=[[], [None, "bus", "fee", "band [%]"], [None, 2, 9, 50]],
        Units=[["type", "bus", "pmax [MW]"], ["wind", 3, 1.234]],
        Notes=[["From the June forecast"]],
    )
    book["Loads"]["B3"].number_format = "0%"
    book.save(path)
    result = with_tables(NETWORK, profiles=path)
    assert (result.period_labels, item(result, "load2").p_mw) == (["00:00", "01:00"], [1, 0.5])
    assert item(result, "load2").flexibility.pmax_mw == [1.5, 0.75]
    assert (item(result, "gen1").cost.linear, item(result, "wind at bus 3").pmax_mw) == ([4.5, 6], 1.234)
    assert noted(result, "sheet 'Notes': holds remarks")
    assert with_tables(NETWORK, profiles=path, flexibility=path) == result


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        ({"Scratch": [[1, 2]]}, "sheet 'Scratch': cannot tell"),
        ({"units": [["type", "bus", "pmax [MW]", "price"], ["wind", 3, 1, "=2*3"]]}, "cell D2: the formula"),
        ({"Prices": [["time", "price"], ["00:00", 1], ["02:00", 1]]}, "the periods differ"),
    ],
)
def test_workbook_refusals(tmp_path, sheet, message):
    workbook(tmp_path / "day.xlsx", Loads=LOADS, **sheet)
    with pytest.raises(InputError, match=message):
        with_tables(NETWORK, profiles=tmp_path / "day.xlsx")


def test_a_data_frame():
    index = pd.date_range("2025-10-26", periods=25, freq="h", tz="Europe/Brussels")
    result = with_tables(NETWORK, profiles=pd.DataFrame({"load [pu]": 0.5}, index=index))
    assert (result.period_hours, item(result, "b").p_mw) == (1, [1.5] * 25)


SAMPLES = {
    "profiles": "date,hour,load [%],wind [pu],bus 1 [kW],price\n30/03/2025,1,80,0.5,1,40\n30/03/2025,2,90,1,2,5\n",
    "flexibility": "load,bus,fee,down [%],up [MW]\na,3,5,20,1\n,2,0,10,2\n",
    "units": "id,type,bus,pmax [MW],energy [MWh],vmax\nw,wind,2,1,,\nc,storage,3,1,2,\n,voltage,all,,,1.05\n",
}
SPLINTERS = [
    *',;\t\n"\0%-.:/[( ',
    "",
    "0",
    "1e999",
    "1e14",
    "9" * 30,
    "nan",
    "24:00",
    "+99:00",
    "min",
    "q",
    "\xb2",
    "€",
]


def damaged(text, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(text))
        text = (
            text[:at] + rng.choice([*SPLINTERS, text[rng.randrange(len(text)) :][:8]]) + text[at + rng.randrange(5) :]
        )
    return text


def test_damaged_tables_are_read_or_refused_cleanly(tmp_path):
    rng, outcomes = random.Random(4), set()
    for _ in range(400):
        role = rng.choice([*SAMPLES, "profiles"])
        tables = SAMPLES | {role: damaged(PLAIN if role == "profiles" and rng.random() < 0.5 else SAMPLES[role], rng)}
        try:
            outcomes.add(type(study(tmp_path, **tables)))
        except InputError as error:
            assert ".csv" in str(error)
            outcomes.add(InputError)
    assert len(outcomes) == 2


def test_damaged_workbooks_are_refused_cleanly(tmp_path):
    whole, rng = (Path(__file__).parents[2] / "examples" / "day.xlsx").read_bytes(), random.Random(4)
    for _ in range(30):
        at = rng.randrange(len(whole))
        (tmp_path / "day.xlsx").write_bytes(whole[:at] + rng.randbytes(4) + whole[at + rng.choice([4, 4, 10**6]) :])
        with pytest.raises(InputError, match=r"day\.xlsx"):  # an intact one names buses that this network lacks
            with_tables(NETWORK, profiles=tmp_path / "day.xlsx")
