"""Shares in % and pu: what they are taken of, and the refusal of a mix-up."""

import pytest

import sbb
from instances.errors import InputError
from tests.readers.study_cases import item, study

DAY = "hour,load [%]\n1,100\n2,50\n"
WIND = "id,type,bus,pmax [MW]\nw,wind,2,10"


def profile(heading, first, second):
    return {"profiles": f"hour,{heading}\n1,{first}\n2,{second}\n", "units": WIND}


def storage(heading, value):
    return {"units": f"id,type,bus,pmax [MW],capacity [MWh],{heading}\nB,storage,3,1,2,{value}"}


def band(heading, value, other):
    return {"profiles": DAY, "flexibility": f"bus,fee,{heading},{other} [%]\n2,1,{value},50"}


@pytest.mark.parametrize(
    "tables",
    [
        profile("load [%]", 0.5, 0.7),
        profile("load [%]", 0.8, 2.5),
        profile("load [%]", "45%", 0.7),
        profile("load [pu]", 50, 70),
        profile("bus 2 [factor]", 0, 95),
        profile("wind [%]", 0, 1),
        profile("wind [pu]", 0, 8),
        profile("gen1 [pu]", 5, 3),
        profile("gen1 min [%]", 0.2, 0.3),
        profile("load 2 max [%]", 1.2, 1.5),
        profile("load 2 min [pu]", 50, 60),
        storage("round trip efficiency [%]", 0.9),
        storage("charge efficiency [%]", 1),
        storage("charge efficiency", "0.9%"),
        storage("discharge efficiency [pu]", 95),
        storage("initial [%]", 0.5),
        storage("final [pu]", 50),
        band("down [%]", 0.3, "up"),
        band("down [pu]", 30, "up"),
        band("up [pu]", 20, "down"),
        band("max [%]", 1.5, "down"),
        {"units": "id,power factor [%]\ngen1,0.95"},
        {"units": "type,bus,vmax [%]\nvoltage,all,1.05"},
        {"units": "type,bus,vmin [%]\nvoltage,all,5"},
        {"units": "type,bus,vmin [pu]\nvoltage,all,95"},
        {"units": "type,branch,steps,step [%]\ntap changer,1,2,0.0125"},
        {"units": "type,bus,to bus,pmax [MW],loss [%]\ndc line,1,3,5,0.02"},
        {"units": "type,bus,to bus,pmax [MW],loss [pu]\ndc line,1,3,5,0.7"},
    ],
    ids=lambda tables: tables.get("flexibility") or tables.get("profiles") or tables["units"],
)
def test_a_mix_up_is_refused(tables, tmp_path):
    with pytest.raises(InputError, match=r"row \d, column .*% and pu seem to be mixed up; "):
        study(tmp_path, **tables)


@pytest.mark.parametrize(
    ("heading", "cells", "pmax"),
    [("wind [%]", ("0", "1.5%"), [0, 0.15]), ("wind [pu]", (0, 0.015), [0, 0.15]), ("wind [%]", (0.5, 50), [0.05, 5])],
)
def test_a_small_share_that_is_meant_can_be_written(heading, cells, pmax, tmp_path):
    assert item(study(tmp_path, **profile(heading, *cells)), "w").pmax_mw == pytest.approx(pmax)


def test_a_large_share_that_is_meant_can_be_written(tmp_path):
    assert item(study(tmp_path, **profile("load [pu]", "1500%", 1)), "a").p_mw == [15, 1]


@pytest.fixture
def net():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_switch(net, 1, 2, "b")
    pp.create_loads(net, [1, 2], [1, 3])
    pp.create_sgen(net, 1, 2, 0.5, type="PV")
    return net


def read_with(net, folder, **tables):
    for role, text in tables.items():
        (folder / role).write_text(text)
    return sbb.read(net, objective="losses", **{role: folder / role for role in tables})


@pytest.mark.parametrize("scaling", [0, 0.5, 1])
@pytest.mark.parametrize("column", ["solar [%]\n1,100\n2,25", "sgen 0 [pu]\n1,1\n2,0.25", "sgen 0 [MW]\n1,2\n2,0.5"])
def test_a_units_profile_replaces_its_scaling(net, scaling, column, tmp_path):
    net.sgen["scaling"] = float(scaling)
    unit = item(read_with(net, tmp_path, profiles=f"hour,{column}"), "sgen 0")
    assert (unit.pmax_mw, unit.qmax_mvar) == ([2, 0.5], [0.5, 0.125])


def test_a_unit_with_a_scaling_of_0_can_be_made_curtailable(net, tmp_path):
    net.sgen["scaling"] = 0.0
    instance = read_with(net, tmp_path, profiles="hour,solar [%]\n1,100\n2,25", units="id,pmin [MW]\nsgen 0,0")
    assert (item(instance, "sgen 0").pmin_mw, item(instance, "sgen 0").pmax_mw) == (0, [2, 0.5])


def test_a_unit_at_0_mw_has_its_sn_mva_as_rated_power(net, tmp_path):
    net.sgen[["p_mw", "q_mvar", "sn_mva"]] = 0.0, 0.0, 4.0
    assert item(read_with(net, tmp_path, profiles="hour,solar [%]\n1,100\n2,25"), "sgen 0").pmax_mw == [4, 1]


def test_a_share_of_no_power_is_refused(net, tmp_path):
    net.sgen["p_mw"] = 0.0
    with pytest.raises(InputError, match="sgen 0 no power to take a share of"):
        read_with(net, tmp_path, profiles="hour,solar [%]\n1,100\n2,25")


def test_a_column_for_a_bus_leaves_the_loads_behind_a_closed_switch(net, tmp_path):
    instance = read_with(net, tmp_path, profiles="hour,bus 2 [MW]\n1,4\n2,2")
    assert [load.p_mw for load in instance.loads] == [1, [4, 2]]


def test_a_mix_up_in_a_sites_profile_is_refused(tmp_path):
    (site := tmp_path / "site.csv").write_text("hour,solar [%]\n1,0.4\n2,0.9\n")
    with pytest.raises(InputError, match="% and pu seem to be mixed up"):
        sbb.hosting(study(tmp_path, profiles=DAY), 3, profile=site)
