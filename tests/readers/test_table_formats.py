"""Workbooks of every format, packed files, encodings, and the time columns that exports have."""

import datetime as dt
import gzip

import odfdo
import pytest
import xlsxwriter
import xlwt

import sbb
from instances.errors import InputError
from tests.readers.cases import INPUTS
from tests.readers.study_cases import NETWORK, item, noted, study

HEADINGS = ["time", "load [%]", "a [kW]"]
TIMES = [dt.datetime(2025, 6, 21, 23, 45), dt.datetime(2025, 6, 22), dt.datetime(2025, 6, 22, 0, 15)]


def write_xls(path, last):
    book = xlwt.Workbook()
    sheet = book.add_sheet("profiles")
    for column, heading in enumerate(HEADINGS):
        sheet.write(0, column, heading)
    for row, time in enumerate(TIMES, 1):
        sheet.write(row, 0, time, xlwt.easyxf(num_format_str="DD.MM.YYYY hh:mm"))
        sheet.write(row, 1, row / 10, xlwt.easyxf(num_format_str="0%"))
        sheet.write(row, 2, xlwt.Formula(last[1:]) if isinstance(last, str) else last)
    book.save(path)


def write_ods(path, last):
    sheet = odfdo.Table("profiles")
    sheet.set_row_values(0, HEADINGS)
    for row, time in enumerate(TIMES, 1):
        sheet.set_cell((0, row), odfdo.Cell(time))
        sheet.set_cell((1, row), odfdo.Cell(row / 10, cell_type="percentage"))
        sheet.set_cell((2, row), odfdo.Cell(0, formula=f"of:{last}") if isinstance(last, str) else odfdo.Cell(last))
    sheet.append_row(odfdo.Row(width=2, repeated=1_000_000))
    document = odfdo.Document("spreadsheet")
    document.body.clear()
    document.body.append(sheet)
    document.save(path)


def write_xlsx(path, last, mode="auto", stored=0, headings=HEADINGS):
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet("profiles")
        sheet.write_row(0, 0, headings)
        for row, time in enumerate(TIMES, 1):
            sheet.write(row, 0, time, book.add_format({"num_format": "yyyy-mm-dd hh:mm"}))
            sheet.write(row, 1, row / 10, book.add_format({"num_format": "0%"}))
            if isinstance(last, str):
                sheet.write_formula(row, 2, last, None, stored)
            else:
                sheet.write(row, 2, last)


WRITERS = {"xls": write_xls, "ods": write_ods, "xlsx": write_xlsx}


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("suffix", WRITERS)
def test_workbooks_keep_dates_and_percentages(suffix, packed, tmp_path):
    WRITERS[suffix](path := tmp_path / f"day.{suffix}", 250)
    if packed:
        content = gzip.compress(path.read_bytes())
        (path := tmp_path / f"day.{suffix}.gz").write_bytes(content)
    instance = sbb.read(NETWORK, profiles=path)
    assert (instance.period_hours, instance.period_labels[1]) == (0.25, "2025-06-22 00:00")
    assert item(instance, "load2").p_mw == pytest.approx([0.2, 0.4, 0.6])
    assert item(instance, "a").p_mw == [0.25] * 3


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_placeholder_is_no_value(suffix, tmp_path):
    WRITERS[suffix](path := tmp_path / f"day.{suffix}", "=125*2")
    with pytest.raises(InputError, match="cell C2: the formula"):
        sbb.read(NETWORK, profiles=path)


def test_formulas_of_a_workbook_that_awaits_calculation(tmp_path):
    write_xlsx(path := tmp_path / "day.xlsx", "=125*2", mode="manual")
    with pytest.raises(InputError, match="cell C2: the formula"):
        sbb.read(NETWORK, profiles=path)
    write_xlsx(path, "=125*2", stored=250)
    instance = sbb.read(NETWORK, profiles=path)
    assert item(instance, "a").p_mw == [0.25] * 3
    assert noted(instance, "may be out of date")
    write_xlsx(path, "=125*2", headings=["time", "load [%]", "# scratch"])
    assert sbb.read(NETWORK, profiles=path).periods == 3


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_workbook_cut_short_is_refused(suffix, tmp_path):
    WRITERS[suffix](path := tmp_path / f"day.{suffix}", 250)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(InputError, match="not a readable workbook"):
        sbb.read(NETWORK, profiles=path)


@pytest.mark.parametrize(
    "source", [INPUTS / "base.m", INPUTS / "base_struct.mat", INPUTS.parent / "user-files" / "burn.json"]
)
def test_a_gzipped_network_reads_like_the_plain_one(source, tmp_path):
    (packed := tmp_path / f"{source.name}.gz").write_bytes(gzip.compress(source.read_bytes()))
    assert sbb.read(packed) == sbb.read(source)
    packed.write_bytes(packed.read_bytes()[:-20])
    with pytest.raises(InputError, match="gzip file is damaged"):
        sbb.read(packed)


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Ветер"), ("gbk", "风电场"), ("shift_jis", "風力")])
def test_the_chosen_encoding_serves_files_that_are_not_unicode(encoding, name, tmp_path):
    (units := tmp_path / "units.csv").write_bytes(f"id,type,bus,pmax [MW]\n{name},wind,3,2\n".encode(encoding))
    (profiles := tmp_path / "profiles.csv").write_bytes(f"hour,{name} [%]\n1,50\n2,25\n".encode())
    instance = sbb.read(NETWORK, units=units, profiles=profiles, encoding=encoding)
    assert item(instance, name).pmax_mw == [1, 0.5]
    assert not noted(instance, "1252")


def test_a_guessed_encoding_is_named_in_notes_and_errors(tmp_path):
    assert noted(study(tmp_path, units="id,type,bus,pmax [MW]\nSüd,wind,3,2".encode("cp1252")), "--encoding")
    with pytest.raises(InputError, match=r"names nothing.*--encoding"):
        study(tmp_path, profiles="hour,Ветер [%]\n1,50\n2,25".encode("cp1251"))
    with pytest.raises(InputError, match="--encoding 'hex' is unknown"):
        sbb.read(NETWORK, encoding="hex")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_reads_alike_however_it_is_saved(encoding, tmp_path):
    units = "id\ttype\tbus\tpmax [MW]\tprice [€/MWh]\r\nSüd\twind\t3\t2\t7\r\n"
    assert item(study(tmp_path, units=units.encode(encoding)), "Süd").cost.linear == 7


@pytest.mark.parametrize("encoding", ["utf-16-le", "shift_jis", "iso2022_jp"])
def test_text_that_cannot_be_read_is_refused(encoding, tmp_path):
    with pytest.raises(InputError, match=r"units\.csv: .*--encoding"):
        study(tmp_path, units="id,type,bus,pmax [MW]\n風力、一,wind,3,2\n".encode(encoding))


def test_a_table_copied_with_its_code_fence(tmp_path):
    assert item(study(tmp_path, profiles=f"```csv\n{profiles('hour', '1|2')}```\n"), "a").p_mw == [1, 2]


def test_periods_are_labelled_in_local_time(tmp_path):
    table = profiles("time,local_time", "2022-05-09 07:00,2022-05-09 09:00|2022-05-09 08:00,2022-05-09 10:00")
    assert study(tmp_path, profiles=table).period_labels == ["2022-05-09 09:00", "2022-05-09 10:00"]


def profiles(heading, times):
    return f"{heading},a [MW]\n" + "".join(f"{time},{number}\n" for number, time in enumerate(times.split("|"), 1))


@pytest.mark.parametrize(
    ("heading", "times", "hours"),
    [
        ("Year,Month,Day,Period", "2020,12,31,23|2020,12,31,24|2021,1,1,1", 1),
        ("Year,Month,Day,Period", "2020,2,29,288|2020,3,1,1", 1 / 12),
        ("Year,Month,Day,Hour", "2021,1,31,23|2021,2,1,0", 1),
        ("Year,Month,Day,Hour,Minute", "2021,1,31,23,30|2021,2,1,0,0|2021,2,1,0,30", 0.5),
        ("Month,Day,Hour", "Dec,31,22|Dec,31,24|Jan,1,2", 2),
        ("Year,Month,Day", "2021,1,31|2021,2,1|2021,2,2", 24),
        ("Jahr,Monat,Tag,Uhrzeit", "2021,1,2,23:00|2021,1,3,00:00", 1),
        ("Year,Month,Day,time", "2021,1,2,2345|2021,1,2,2400|2021,1,3,0015", 0.25),
        ("time", "23:29:59|23:45:00|23:59:59|00:15:01", 0.25),
        ("time", "2024-05-06 09:00:00|2024-05-06 09:59:59.997|2024-05-06 10:59:59", 1),
        ("time", "09:00:59|09:01:00|09:01:01", 1 / 3600),
        ("hour", "0|0.3333|0.6667|1", 1 / 3),
        ("time", "0000|0015|0030", 0.25),
        ("time", "930|945|1000", 0.25),
        ("time", "0|100|200", 1),
        ("time", "2200|2300|0000", 1),
        ("time", "233000|000000|003000", 0.5),
        ("time", "2025-06-21 2300|2025-06-22 0000", 1),
        ("date,hour", "20250621,2300|20250621,2400|20250622,100", 1),
        ("hour", "1000|1015|1030", 0.25),
        ("hour", "100|101|102", 1),
        ("hour", "0001|0002|0003", 1),
        ("hour", "96|120|144", 24),
        ("Year,Month,Day,Hour", "2.021E+03,1E+00,3.1E+01,24|2021,2,1,1", 1),
        ("time,local_time", "2022-05-09 22:00,2022-05-10 00:00|2022-05-09 23:00,2022-05-10 01:00", 1),
        (
            "utc_timestamp,cet_cest_timestamp",
            "2019-03-31T00:00:00Z,2019-03-31T01:00:00+0100|2019-03-31T01:00:00Z,2019-03-31T03:00:00+0200",
            1,
        ),
        (
            "datetime_beginning_utc,datetime_beginning_ept",
            "11/3/2024 4:00 AM,11/3/2024 12:00 AM|11/3/2024 5:00 AM,11/3/2024 1:00 AM|"
            "11/3/2024 6:00 AM,11/3/2024 1:00 AM",
            1,
        ),
        ("date,timestamp", "2022-05-09,2022-05-09 07:00|2022-05-09,2022-05-09 07:30", 0.5),
        ("date,time (UTC),time (CET)", "2022-01-09,07:00,08:00|2022-01-09,07:30,08:30", 0.5),
        ("Datum von,Datum bis", "13.02.2024 00:00,13.02.2024 00:15|13.02.2024 00:15,13.02.2024 00:30", 0.25),
        ("Delivery End (CET),Delivery Start (CET)", "01:00,00:00|02:00,01:00", 1),
        ("Date,Start,End", "2024-03-31,00:00,01:00|2024-03-31,01:00,03:00|2024-03-31,03:00,04:00", 1),
        (
            "start date,start time,end date,end time",
            "2024-02-13,23:00,2024-02-13,23:59|2024-02-14,00:00,2024-02-14,00:59",
            1,
        ),
        ("date,end time", "2024-02-13,00:30|2024-02-13,01:00", 0.5),
        ("start,end", "2024-02-13,2024-02-14|2024-02-14,2024-02-15", 24),
        ("start,end", "2024-02-13 00:00,2024-02-13 00:15", 0.25),
        ("from,to", "2300,2330|2330,2400", 0.5),
    ],
)
def test_period_length(heading, times, hours, tmp_path):
    instance = study(tmp_path, profiles=profiles(heading, times))
    assert instance.period_hours == pytest.approx(hours, rel=1e-12)
    assert item(instance, "a").p_mw == list(range(1, times.count("|") + 2))


@pytest.mark.parametrize(
    ("heading", "times", "message"),
    [
        ("time", "0|900|1800", "give --period-hours"),
        ("time", "0000|0100|0300", "leaves a gap"),
        ("time", "09:00:00|09:14:30|09:30:00", "equally long"),
        ("Year,Month,Day,Hour", "2021,2,28,24|2021,2,29,1", "make no date"),
        ("start,end", "05:00,05:15|06:00,06:15", "start 1 h apart, but this one lasts 0.25 h"),
        ("start,end", "05:00,06:00|06:00,09:00", "row 3.*lasts 3 h"),
        ("time,local time", "05:00,07:00|06:00,07:15", "does not keep step"),
        ("time (UTC)", "2024-03-31 00:00|2024-03-31 01:00|2024-03-31 03:00", "leaves a gap"),
    ],
)
def test_doubtful_times_are_refused(heading, times, message, tmp_path):
    with pytest.raises(InputError, match=message):
        study(tmp_path, profiles=profiles(heading, times))


def test_numbers_from_other_keyboards_and_ledgers(tmp_path):
    instance = study(tmp_path, profiles="hour,load a,price\nh,MW,EUR/MWh\n0,１．５,3.1-\n2,2,4\n")
    assert (instance.period_hours, item(instance, "a").p_mw, item(instance, "gen1").cost.linear) == (
        2,
        [1.5, 2],
        [-3.1, 4],
    )


def test_a_price_export_with_a_blank_row_for_the_skipped_hour(tmp_path):
    rows = [(0, "40.5"), (1, "38"), (2, ""), (3, "-2")]
    text = '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"\n' + "".join(
        f'"26.03.2023 0{hour}:00 - 26.03.2023 0{hour + 1}:00","{price}","{"EUR" * bool(price)}"\n'
        for hour, price in rows
    )
    instance = study(tmp_path, profiles=text)
    assert (instance.period_hours, item(instance, "gen1").cost.linear) == (1, [40.5, 38, -2])
    assert noted(instance, "'Currency' only repeats 'EUR'")
    with pytest.raises(InputError, match="the cell is empty"):
        study(tmp_path, profiles=text.replace("26.03", "25.03"))


@pytest.mark.parametrize("column", ["load [%]\n1,1,\n2,1,", "lod [%]\n1,1,50\n2,1,50"])
def test_a_column_that_should_count_is_never_skipped(column, tmp_path):
    with pytest.raises(InputError, match=r"column 'loa?d \[%\]'"):
        study(tmp_path, profiles=f"hour,a [MW],{column}")


@pytest.mark.parametrize(
    ("cells", "idle"), [("0,1,0,", True), ("1,0,2,", True), ("0,1,2,1", False), ("1,0,1,", False), ("1,1,0,", False)]
)
def test_storage_that_can_never_act_is_noted(cells, idle, tmp_path):
    units = f"id,type,bus,capacity [MWh],charge [MW],discharge [MW],initial [MWh],final [MWh]\nB,storage,3,2,{cells}"
    assert noted(study(tmp_path, units=units), "can never charge or discharge") == idle
