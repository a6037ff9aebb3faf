"""The hosting map, on `star`, whose ends send 10.5 MW at most."""

import csv
import math
import signal

import numpy as np
import pytest

import sbb
from instances.readers.json_format import dumps
from sbb import cli
from sbb.output.report.layout import bus_places
from sbb.planning import hosting_map
from tests.analysis.cases import generator
from tests.planning.test_questions import OPTIONS, R, star


def rows(answer):
    return {own.bus: (own.hosting_mw and round(own.hosting_mw, 3), own.limit_text()) for own in answer.buses}


def test_each_bus_has_its_size_and_its_limit():
    rated = [star().branches[0], sbb.Branch(id="cable", from_bus=0, to_bus="west", r=R, x=0, rate_mva=4)]
    answer = sbb.hosting_map(star((3.0, 1.0), branches=rated), "all", OPTIONS, profile=[0.5, 1])
    assert rows(answer) == {
        0: (pytest.approx(91.005, abs=1e-3), "export limit of generator grid, in period 2"),
        "east": (11.5, "highest voltage of bus east, in period 2"),
        "west": (4, "rating of branch cable, in period 2"),
    }
    assert all(
        own.status == "optimal" and own.hosting_mw <= own.bound_mw < own.hosting_mw + 0.01 for own in answer.buses
    )
    assert rows(sbb.hosting_map(star(), "east", OPTIONS, max_mw=2)) == {"east": (2, "the most for one site")}


def two_islands(far_load_mw):
    """With devices of each kind that a map merges into loads."""
    near = star((1.0, 2.0))
    buses = [sbb.Bus(id=1, vmin=1, vmax=1, reference=True), sbb.Bus(id=2, vmin=0.9, vmax=1.05, merged=[3])]
    wind = sbb.Generator(id="wind", bus=2, pmin_mw=0, pmax_mw=[2, 4], qmin_mvar=0.5, qmax_mvar=0.5)
    store = sbb.Storage(
        id="s", bus=2, charge_mw=1, discharge_mw=1, capacity_mwh=9, initial_mwh=0, qmin_mvar=-0.3, qmax_mvar=-0.2
    )
    return star(
        (1.0, 2.0),
        buses=[*near.buses, *buses],
        branches=[*near.branches, sbb.Branch(from_bus=1, to_bus=2, r=R, x=0.03, rate_mva=9)],
        generators=[*near.generators, generator("other", 1, pmin=None, pmax=None, q=90), wind],
        loads=[*near.loads, sbb.Load(id="far", bus=2, p_mw=far_load_mw, q_mvar=0.1)],
        storage=[store],
    )


@pytest.mark.parametrize("existing", ["firm", "flexible"])
def test_the_map_says_what_the_whole_network_says_of_each_bus(existing):
    network = two_islands(1)
    answer = sbb.hosting_map(network, ["east", 1, 2, 3], OPTIONS, existing=existing)
    sizes = {own.bus: own.hosting_mw for own in answer.buses}
    alone = {
        bus: pytest.approx(sbb.hosting(network, bus, OPTIONS, existing=existing).hosting_mw) for bus in ("east", 2)
    }
    assert sizes == alone | {1: math.inf, 3: alone[2]}
    assert answer.buses[2].limit_text().startswith("rating of branch 3")


def test_an_overloaded_island_counts_for_every_bus():
    answer = sbb.hosting_map(two_islands(15), ["east", 1, 2], OPTIONS)
    assert [own.status for own in answer.buses] == ["infeasible", "unknown", "optimal"]
    assert hosting_map.NO_POINT_AS_IT_STANDS in answer.assumptions


def test_the_command_writes_a_table_and_a_picture_from_workers(tmp_path, capsys):
    (tmp_path / "star.json").write_text(dumps(star()))
    command = ["hosting", str(tmp_path / "star.json"), "--at", "all", "--each", "--workers", "2"]
    assert cli.run([*command, "-o", str(tmp_path / "map.csv"), "--plot", str(tmp_path / "map.svg")]) == 0
    with (tmp_path / "map.csv").open() as file:
        header, _, east, west = csv.reader(file)
    assert header[:4] == ["bus", "hosting_mw", "bound_mw", "limit"]
    assert [(row[0], float(row[1])) for row in (east, west)] == [
        ("east", pytest.approx(11.5)),
        ("west", pytest.approx(10.5)),
    ]
    assert "3 of 3 buses proved" in capsys.readouterr().out
    assert "what each bus can host" in (tmp_path / "map.svg").read_text(encoding="utf-8")
    assert cli.run([*command, "-o", str(tmp_path / "map.json")]) != 0
    assert "written as CSV" in capsys.readouterr().err


def test_what_is_known_is_kept_after_ctrl_c(monkeypatch, tmp_path):
    search = hosting_map._search_bus

    def search_and_interrupt(*arguments):
        found = search(*arguments)
        signal.raise_signal(signal.SIGINT)
        return found

    monkeypatch.setattr(hosting_map, "_search_bus", search_and_interrupt)
    answer = sbb.hosting_map(star(), "east,west", OPTIONS)
    assert answer.interrupted
    assert rows(answer) == {"east": (11.5, "highest voltage of bus east"), "west": (None, "not searched")}
    answer.write_plot(tmp_path / "map.png")


def test_a_map_without_time_has_empty_rows(tmp_path):
    answer = sbb.hosting_map(star(), options=sbb.Options(workers=1, time_limit=0))
    assert list(answer.table().status) == ["unknown"] * 3
    assert "No size is known at bus 0, east, west" in str(answer)
    answer.write_plot(tmp_path / "map.png")


def test_all_buses_together_leave_out_the_grid_connection():
    assert [site.bus for site in sbb.hosting(star(), "all", OPTIONS).sites] == ["east", "west"]


def test_a_drawing_follows_the_coordinates_and_fills_their_gaps():
    source, east, west = star().buses
    buses = [
        source,
        east.model_copy(update={"coordinates": (12, 61)}),
        west.model_copy(update={"coordinates": (8, 59)}),
    ]
    places, is_to_scale = bus_places(star(buses=buses))
    assert is_to_scale
    assert places == pytest.approx(np.array([[0, 0], [1, 1], [-1, -1]]))  # a degree of longitude is half as long at 60°
    assert not bus_places(star())[1]
