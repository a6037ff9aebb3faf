"""--outages, and what the units table says of outages."""

import pandas as pd
import pytest

import sbb
from instances.errors import InputError
from tests.outages.cases import lose, ring
from tests.scenarios.cases import line


def read(tmp_path, text, instance=None):
    (tmp_path / "outages.csv").write_text(text)
    outages = sbb.read(instance or ring([]), outages=tmp_path / "outages.csv").outages
    return {own.id: (*own.branches, *own.generators) for own in outages}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("branch\nb\nSpur\nb\n", {"b": ("b",), "spur": ("spur",)}),
        ("outage,branch,generator\nstorm,b,\nstorm,c,wind\n,,wind\n", {"storm": ("b", "c", "wind"), "wind": ("wind",)}),
        ("id,branches,generators\ntower,a; b,\n", {"tower": ("a", "b")}),
        ("type,id\nline,b\ngenerator,all\n", {"b": ("b",), "grid": ("grid",), "wind": ("wind",)}),
        ("outage,branch\nstorm.,b\nStorm,c\n", {"storm": ("b", "c")}),
        ("from bus,to bus\n3,2\n", {"b": ("b",)}),
        ("outage\ns*\n", {"spur": ("spur",)}),
    ],
)
def test_the_table_lists_outages(text, expected, tmp_path):
    assert read(tmp_path, text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("branch\nspurr\n", "row 2, column 'branch': the network has no branch 'spurr'"),
        ("outage,branch\nstorm,\nb,b\n", "no branch or generator 'storm'"),
        ("branch,probability\na,0.1\n", "unknown column"),
        ("branch,from,to\na,2,3\n", "does not join"),
        ("type,id\nload,town\n", "unknown type"),
    ],
)
def test_a_faulty_table_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_branches_without_ids_get_their_positions(tmp_path):
    bare = ring([], branches=[line(None, *ends) for ends in ((1, 2), (2, 3), (1, 3), (3, 4))])
    assert read(tmp_path, "branch\n2\n", bare) == {"branch 2": (2,)}
    assert [own.branches for own in sbb.read(bare, outages="all").outages] == [[1], [2], [3], [4]]


def test_all_keeps_the_stated_outages_and_names_those_that_it_cannot_study():
    link = sbb.DcLine(id="link", from_bus=1, to_bus=4, pmin_mw=0, pmax_mw=1)
    instance = sbb.read(ring(lose("b"), dc_lines=[link]), outages="all")
    assert [own.id for own in instance.outages] == ["no b", "a", "c"]
    assert instance.assumptions == ["These outages are not studied, since they cut off an end of a DC line: spur."]


def test_records_may_be_given():
    assert sbb.read(ring([]), outages=lose("b")).outages == lose("b")


def test_the_units_table_gives_corrective_ranges_and_emergency_ratings():
    rows = [
        {"id": "wind", "corrective_mw": 2},
        {"id": "grid", "corrective [%]": 10},
        {"branch": "a", "emergency [%]": 120},
    ]
    instance = sbb.read(ring([]), units=pd.DataFrame(rows))
    assert [own.corrective_range(instance) for own in instance.generators] == [2, 2]
    assert instance.find("branches", "a").emergency_factor == pytest.approx(1.2)


def test_the_halves_of_one_link_are_lost_together(tmp_path):
    split = ring([], branches=[line("a", 1, 2), line("a side 2", 2, 3), line("c", 1, 3), line("spur", 3, 4)])
    expected = {"a": ("a", "a side 2"), "c": ("c",), "spur": ("spur",)}
    assert {own.id: tuple(own.branches) for own in sbb.read(split, outages="all").outages} == expected
    assert read(tmp_path, "branch\nall\n", split) == expected
