"""What other programs add to a MATPOWER case, and what the user's tables complete."""

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import sbb
from instances.errors import InputError
from tests.readers.cases import INPUTS, read_edited
from tests.readers.study_cases import item, study

FILES = INPUTS.parent / "user-files"
BREAKERS, REVERSE = ((FILES / name).read_text() for name in ("breakers.m", "dcline_reverse.m"))
NAMES = [["North", "ST", "Coal"], ["Hill", "WT", "Wind"], ["Lake", "HY", "Hydro"]]


def solved(folder, statements, source, **options):
    return sbb.solve(read_edited(folder, statements, source, **options), sbb.Options(workers=1, gap=1e-6))


def table(folder, text):
    (path := folder / "table.csv").write_text(text)
    return path


def assumed(instance, words):
    return any(words in text for text in instance.assumptions)


@pytest.mark.parametrize(
    ("statements", "cost"),
    [
        ("mpc.dcline(17) = 0.1;", 10 * 30 + 50 * (40 - 28 / 0.9)),
        ("mpc.dcline(11) = -10; mpc.gencost(2, 5) = 60;", 60 * 10 + 50 * 32),
        ("mpc.dclinecost = [2 0 0 2 3 0];", 900 - 3 * 28),
        ("mpc.dcline(1:2) = [2 1];", 900),
    ],
    ids=["loss share", "negative pmax", "cost", "forwards"],
)
def test_negative_limits_of_a_dc_line_hold_at_its_to_end(tmp_path, statements, cost):
    assert solved(tmp_path, statements, REVERSE).objective == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("column", ["loss [%]", "price"])
def test_a_tables_dc_line_gains_nothing_by_running_backwards(tmp_path, column):
    with pytest.raises(InputError, match="give each direction a row"):
        study(tmp_path, units=f"type,bus,to bus,pmin [MW],pmax [MW],{column}\ndc line,1,3,-5,5,2")


@pytest.mark.parametrize("statements", ["mpc.switch(5) = 0;", "mpc.switch(7) = 0;"], ids=["open", "out of service"])
def test_a_switch_that_carries_nothing(tmp_path, statements):
    without = read_edited(tmp_path, "mpc.switch = [];", BREAKERS)
    assert read_edited(tmp_path, statements, BREAKERS).branches == without.branches


def test_a_switch_keeps_its_rating(tmp_path):
    assert solved(tmp_path, "mpc.switch(6) = 30;", BREAKERS).status == "infeasible"


def test_an_open_switch_is_closed_where_that_pays(tmp_path):
    result = solved(tmp_path, "mpc.switch(5) = 0;", BREAKERS, controls="switches")
    assert result.objective <= 3475.37289 * (1 + 1e-5) < solved(tmp_path, "mpc.switch(5) = 0;", BREAKERS).objective


@pytest.mark.parametrize(
    "cells",
    [
        "{'North'; 'Hill'; 'Lake'}; mpc.genfuel = {'coal', 'wind', 'hydro'}",
        "{'North' 'ST'; 'Hill' 'WT'; 'Lake' 'HY'}",
        "{'North' 'Hill' 'Lake'; 'ST' 'WT' 'HY'}'",
        None,
    ],
)
def test_units_go_by_their_names_and_fuels(tmp_path, cells):
    profiles = table(tmp_path, "hour,Lake [MW],wind [%]\n1,55,100\n2,56,50\n")
    if cells:
        instance = read_edited(tmp_path, f"mpc.gen_name = {cells};", profiles=profiles)
    else:
        mpc = loadmat(INPUTS / "base_struct.mat", simplify_cells=True)["mpc"]
        savemat(path := tmp_path / "named.mat", {"mpc": mpc | {"gen_name": np.array(NAMES, dtype=object)}})
        instance = sbb.read(path, profiles=profiles)
    assert [unit.name for unit in instance.generators] == [row[0] for row in NAMES]
    full, half = item(instance, "gen2").pmax_mw
    assert (item(instance, "gen3").pmax_mw, half / full, item(instance, "gen2").renewable) == ([55, 56], 0.5, True)


def test_names_that_do_not_match_the_rows_are_not_used(tmp_path):
    instance = read_edited(tmp_path, "mpc.gen_name = {'a'; 'b'; 'c'; 'd'; 'e'; 'f'};")
    assert [unit.name for unit in instance.generators] == [None] * 3


def test_a_table_supplies_the_voltage_limits_that_are_0(tmp_path):
    blank, heading = "mpc.bus(:, 12:13) = 0;", "type,bus,vmin,vmax\n"
    instance = read_edited(tmp_path, blank, units=table(tmp_path, f"{heading}voltage,all,0.95,1.05"))
    assert {(bus.vmin, bus.vmax) for bus in instance.buses} == {(0.95, 1.05)}
    with pytest.raises(InputError, match=r"row 2: VMAX.*units table"):
        read_edited(tmp_path, blank, units=table(tmp_path, f"{heading}voltage,1,0.95,1.05"))


def test_the_load_of_an_isolated_bus_is_unserved(tmp_path):
    [unserved] = read_edited(tmp_path, "mpc.bus(3, 2) = 4;", BREAKERS).unserved
    assert (unserved.buses, unserved.p_mw) == ([3], 90)


def test_ramp_rates_that_a_day_ignores_stand_in_the_verdict(tmp_path):
    ramps, day = "mpc.gen(2, 19) = 5;", table(tmp_path, "hour,load [%]\n1,100\n2,90\n")
    assert assumed(read_edited(tmp_path, ramps, profiles=day), "ramp rates of mpc.gen row 2")
    assert not read_edited(tmp_path, ramps).assumptions


def test_what_the_tables_leave_open_stands_in_the_verdict(tmp_path):
    units = "id,type,bus,pmax [MW],capacity [MWh]\nB,storage,3,1,2\nS,solar,3,1,"
    instance = study(tmp_path, units=units, profiles="hour,gen1 [MW]\n1,12\n2,8")
    assert all(assumed(instance, words) for words in ("half full", "S has no profile", "exceeds the pmax"))
    assert len(instance.assumptions) == 3
