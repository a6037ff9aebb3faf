"""What is written, in any of the ways that a format allows, is what is read."""

import csv
import datetime as dt
import gzip
import io
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import sbb
from instances.readers.json_format import dumps, to_document
from instances.readers.tables.numerals import parse_numeral
from instances.readers.tables.timestamps import parse_timestamp
from sbb.experiments.regression.history import Effort, History, Key, Night
from sbb.experiments.regression.random_instances import random_instance
from tests.readers.study_cases import item, study

TEXTS = st.text(st.characters(codec="utf-8"), max_size=8)
NAMES = st.text(
    st.characters(categories=("L", "N", "P", "S")) | st.sampled_from("'\"%;,{}[]#\\ ."), min_size=1, max_size=8
)
NUMBERS = st.floats(-1e9, 1e9)
POSITIVE = st.floats(1e-6, 1e6)
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r"])


def read(name, content):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, name)).write_bytes(content)
        return sbb.read(path)


@st.composite
def instances(draw):
    """A random trial's instance, which has every kind of device, with any names and any numbers for its loads."""
    document = to_document(random_instance(draw(st.integers(0, 10**6))).instance)
    document["name"] = draw(TEXTS)
    document["period_labels"] = draw(st.none() | st.lists(TEXTS, min_size=(n := document["periods"]), max_size=n))
    for row in (*document["buses"], *document["branches"], *document["generators"], *document["loads"]):
        row["name"] = draw(st.none() | TEXTS)
    ids = draw(st.lists(st.integers(-(2**62), 2**62) | NAMES.filter(str.strip), min_size=2, max_size=2, unique_by=str))
    for key in ids:
        series = NUMBERS | st.lists(NUMBERS, min_size=n, max_size=n)
        load = {"id": key, "bus": document["buses"][0]["id"], "p_mw": draw(series), "q_mvar": draw(series)}
        if all(str(row["id"]) != str(key) for row in document["loads"]):
            document["loads"].append(load)
    return sbb.read(document)


@given(instances(), ENCODINGS, LINE_ENDS, st.booleans())
def test_an_instance_file(instance, encoding, line_end, packed):
    content = dumps(instance).replace("\n", line_end).encode(encoding)
    again = read("case.json", gzip.compress(content) if packed else content)
    assert again.model_dump() == instance.model_dump()
    assert dumps(again) == dumps(instance)


@st.composite
def cases(draw):
    """The matrices of a MATPOWER case, whose buses form a chain."""
    ids = draw(st.lists(st.integers(1, 10**6), min_size=2, max_size=4, unique=True))
    bus = [[key, 1, draw(POSITIVE), *draw(st.tuples(*[NUMBERS] * 3)), 1, 1, 0, 110, 1, 1.1, 0.9] for key in ids]
    bus[0][1] = 3
    gen = [[ids[0], 0, 0, draw(POSITIVE), -draw(POSITIVE), 1, 100, 1, draw(POSITIVE), 0]]
    branch = [
        [fr, to, draw(NUMBERS), draw(POSITIVE), draw(NUMBERS), draw(POSITIVE), 0, 0, 0, 0, 1, -360, 360]
        for fr, to in pairwise(ids)
    ]
    gencost = [[2, 0, 0, 3, draw(POSITIVE), draw(NUMBERS), draw(NUMBERS)]]
    names = [draw(NAMES.filter(lambda name: name == name.strip())) for _ in ids]
    return {"bus": bus, "gen": gen, "branch": branch, "gencost": gencost}, names


def assert_states(instance, matrices, names):
    buses = zip(instance.buses, instance.loads, strict=True)
    assert [[bus.id, load.p_mw, load.q_mvar, bus.gs_mw, bus.bs_mvar] for bus, load in buses] == [
        [row[0], *row[2:6]] for row in matrices["bus"]
    ]
    assert [bus.name for bus in instance.buses] == names
    assert [[own.from_bus, own.to_bus, own.r, own.x, own.b, own.rate_mva] for own in instance.branches] == [
        row[:6] for row in matrices["branch"]
    ]
    [unit], [row], [costs] = instance.generators, matrices["gen"], matrices["gencost"]
    assert [unit.qmax_mvar, unit.qmin_mvar, unit.pmax_mw] == [row[3], row[4], row[8]]
    assert [unit.cost.quadratic, unit.cost.linear, unit.cost.constant] == costs[4:]


@given(
    cases(),
    st.sampled_from(["{!r}", "{:.17g}", "{:+.17E}"]),
    st.sampled_from([" ", "\t", ",", ", ", " ...\n "]),
    st.sampled_from([";", "\n", ";\n", "; % it's [1 2];\n"]),
    st.sampled_from("'\""),
    ENCODINGS,
    LINE_ENDS,
)
def test_a_matpower_script(case, number, between_cells, between_rows, quote, encoding, line_end):
    matrices, names = case
    lines = ["function mpc = drawn", "mpc.version = '2';", "mpc.baseMVA = 100;"]
    for field, rows in matrices.items():
        cells = between_rows.join(between_cells.join(map(number.format, row)) for row in rows)
        lines.append(f"mpc.{field} = [{cells}];")
    quoted = between_rows.join(quote + name.replace(quote, 2 * quote) + quote for name in names)
    text = "\n".join([*lines, f"mpc.bus_name = {{{quoted}}};"])
    assert_states(read("drawn.m", text.replace("\n", line_end).encode(encoding)), matrices, names)


@given(cases(), st.booleans())
def test_a_mat_file(case, packed):
    matrices, names = case
    fields = {field: np.array(rows, dtype=float) for field, rows in matrices.items()}
    fields |= {"version": "2", "baseMVA": 100.0, "bus_name": np.array(names, dtype=object)[:, None]}
    savemat(file := io.BytesIO(), {"mpc": fields}, do_compression=packed)
    assert_states(read("drawn.mat", file.getvalue()), matrices, names)


@given(NUMBERS, st.integers(0, 6), st.sampled_from(".,"), st.sampled_from(["", "other", " ", "'", "\u202f"]))
def test_a_numeral_is_read_right_or_called_ambiguous(value, digits, mark, group):
    group = ".,".replace(mark, "") if group == "other" else group
    text = f"{value:,.{digits}f}".translate({ord(","): group, ord("."): mark})
    assert parse_numeral(text, mark) == (round(value, digits), None)
    try:
        assert parse_numeral(text, None) == (round(value, digits), None)
    except ValueError as error:
        assert "ambiguous" in str(error) and sum(map(text.count, ".,")) == 1 and text[-4] in ".,"


STAMPS = st.datetimes(dt.datetime(1990, 1, 1), dt.datetime(2060, 1, 1)).map(
    lambda own: own.replace(second=0, microsecond=0)
)
DAY_FIRST = ["%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M", "%d.%m.%Y %H.%M", "%d-%m-%Y %H:%M:%S"]
EITHER = ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%Y/%m/%d %H:%M", "%Y%m%d %H%M", "%d %b %Y %H:%M"]


@given(STAMPS, st.sampled_from([*DAY_FIRST, *EITHER, "%m/%d/%Y %I:%M %p"]), st.booleans())
def test_a_timestamp(stamp, form, day_first):
    assert parse_timestamp(stamp.strftime(form), day_first if form in EITHER else form in DAY_FIRST) == stamp


@given(
    st.lists(st.tuples(st.integers(1, 10**7), st.integers(-(10**5), 10**5)), min_size=2, max_size=5),
    STAMPS,
    st.sampled_from([15, 30, 60, 180]),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (",", ",")]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ENCODINGS,
    LINE_ENDS,
)
def test_a_table_of_profiles(hundredths, start, minutes, marks, quoting, encoding, line_end):
    stamps = [start + period * dt.timedelta(minutes=minutes) for period in range(len(hundredths))]
    numbers = [[f"{value / 100:.2f}".replace(".", marks[1]) for value in row] for row in hundredths]
    rows = [[f"{stamp:%Y-%m-%d %H:%M}", *row] for stamp, row in zip(stamps, numbers, strict=True)]
    writer = csv.writer(text := io.StringIO(), delimiter=marks[0], quoting=quoting, lineterminator=line_end)
    writer.writerows([["time", "Dairy [kW]", "b [MW]"], *rows])
    with tempfile.TemporaryDirectory() as folder:
        instance = study(Path(folder), profiles=text.getvalue().encode(encoding))
    assert (instance.period_labels, instance.period_hours) == ([row[0] for row in rows], minutes / 60)
    for key, values, divisor in zip("ab", zip(*hundredths, strict=True), (1e5, 1e2), strict=True):
        assert np.broadcast_to(item(instance, key).p_mw, len(rows)) == pytest.approx(np.divide(values, divisor))


COUNTS = st.integers(0, 10**9)
EFFORTS = st.builds(Effort, COUNTS, COUNTS, COUNTS.map(lambda count: count / 100), st.booleans())
KEYS = st.builds(Key.plain, NAMES, st.sampled_from(["", "gap=0.001 tighten=none"])).filter(lambda key: key.input)


@given(
    st.dictionaries(
        st.dates(dt.date(2000, 1, 1), dt.date(2100, 1, 1)),
        st.dictionaries(KEYS, EFFORTS, min_size=1, max_size=2),
        max_size=2,
    )
)
def test_a_history(nights):
    with tempfile.TemporaryDirectory() as folder:
        for day, efforts in nights.items():
            history = History(Path(folder, "history.csv"))
            for key, effort in efforts.items():
                history.add(day, key, effort)
        assert History(Path(folder, "history.csv")).nights == [Night(day, nights[day]) for day in sorted(nights)]
