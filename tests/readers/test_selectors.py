"""Rows that select many devices, and rows that set ratings."""

import itertools
import json
import math
import warnings

import pandas as pd
import pytest

import sbb
from instances.readers.json_format import dumps
from tests.readers.study_cases import NETWORK, item, noted, study


def unit(key, bus, name=None):
    return sbb.Generator(id=key, name=name, bus=bus, pmin_mw=2, pmax_mw=2, qmin_mvar=0, qmax_mvar=0)


UNITS = [unit("sgen 1", 2, "PV North 1"), unit("sgen 2", 3, "PV_North_2"), unit("sgen 10", 3, "Mill")]
FEEDER = NETWORK.model_copy(update={"generators": [NETWORK.generators[0], *UNITS]})
DAY = "hour,load [%]\n0,100\n1,50"


def minima(instance):
    return [own.pmin_mw for own in instance.generators]


@pytest.fixture(scope="module")
def net():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    high, near, far = (pp.create_bus(net, kv, geodata=(7.5 + k, 48)) for k, kv in enumerate((110, 20, 20)))
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, near, "25 MVA 110/20 kV")
    pp.create_line(net, near, far, 1, "NA2XS2Y 1x240 RM/25 12/20 kV")
    for kind in ("PV", "PV", "WP"):
        pp.create_sgen(net, far, 2, type=kind, scaling=0.5)
    return net


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("all,,", [0, 1, 1, 1]),
        ("*,generator,", [0, 1, 1, 1]),
        ("Generators,,", [0, 1, 1, 1]),
        (",generator,all", [0, 1, 1, 1]),
        ("all,,3", [0, 2, 1, 1]),
        ("all,,2?", [0, 1, 2, 2]),  # bus 20 is merged into bus 2
        ("sgen 1*,,", [0, 1, 2, 1]),
        ("SGEN ?,,", [0, 1, 1, 2]),
        ("pv-north*,,", [0, 1, 1, 2]),
        ("*gen*,,", [0, 1, 1, 1]),
        ("all,grid,", [1, 2, 2, 2]),
    ],
)
def test_what_a_row_selects(tmp_path, cells, expected):
    instance = study(tmp_path, FEEDER, units=f"id,type,bus,pmin [MW]\n{cells},1")
    assert minima(instance) == expected
    assert noted(instance, f"row 2: selects {expected.count(1)} (")


@pytest.mark.parametrize("rows", [*itertools.permutations(["all,0.5,7", "PV*,1,", "sgen 2,1.5,"])])
def test_the_narrowest_row_counts_cell_by_cell_in_any_order(tmp_path, rows):
    instance = study(tmp_path, FEEDER, units="\n".join(["id,pmin [MW],price", *rows]))
    assert minima(instance) == [0, 1, 1.5, 0.5]
    assert [own.cost.linear for own in instance.generators] == [20, 7, 7, 7]
    assert noted(instance, "a narrower row outranks it for 2")


def test_rows_that_cross_must_agree_or_be_settled(tmp_path):
    crossing = "id,pmin [MW]\nPV*,1\nsgen 1*,"
    with pytest.raises(sbb.InputError, match="row 2 gives generator sgen 1 another value"):
        study(tmp_path, FEEDER, units=crossing + "0.5")
    assert minima(study(tmp_path, FEEDER, units=crossing + "1")) == [0, 1, 1, 1]
    assert minima(study(tmp_path, FEEDER, units=crossing + "0.5\nsgen 1,0")) == [0, 0, 1, 0.5]


def test_a_narrower_row_may_loosen_a_power_factor_and_replace_a_round_trip(tmp_path):
    instance = study(tmp_path, FEEDER, units="id,power factor\nall,0.99\nMill,0.8")
    assert [row[0] for row in item(instance, "sgen 10").pq] == pytest.approx([-0.75, -0.75])
    stores = "id,type,bus,pmax [MW],capacity [MWh],round trip efficiency,charge efficiency\n"
    instance = study(tmp_path, units=stores + "all,storage,,1,4,0.81,\nA,storage,2,,,,\nB,storage,3,,2,,0.7")
    found = [(own.initial_mwh, own.charge_efficiency, own.discharge_efficiency) for own in instance.storage]
    assert found == [(2, 0.9, 0.9), (1, 0.7, 0.9)]
    assert not noted(instance, "lossless")


@pytest.mark.parametrize("key", ["all", "solar", "PV*"])
def test_a_real_id_is_no_selector(tmp_path, key):
    network = FEEDER.model_copy(update={"generators": [*FEEDER.generators, unit(key, 2)]})
    instance = study(tmp_path, network, units=f"id,pmin [MW]\n{key},1")
    assert minima(instance) == [0, 2, 2, 2, 1]
    assert any("selects no others" in text for text in instance.assumptions)


def test_a_new_unit_may_be_named_after_its_type(tmp_path):
    assert item(study(tmp_path, units="id,type,bus,pmax [MW]\nSolar,solar,2,3"), "Solar").pmax_mw == 3


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"units": "id,pmin [MW]\nWind*,0"}, r"'Wind\*' selects no unit"),
        ({"units": "id,type\nall,solar"}, "no unit of the network is known as solar"),
        ({"units": "id,type,pmax [MW]\nall,storage,1"}, "selects no storage unit"),
        ({"units": "id,bus,pmin [MW]\nall,1,0"}, "at bus '1'"),
        ({"units": "type,pmax [MW]\nsolar,3"}, "could add a solar unit, or resize every one"),
        ({"units": "id,type\nPV*,solar\nsgen 1*,wind"}, "another row makes generator sgen 1 solar"),
        ({"units": "id,pmin [MW]\nall,3"}, "for generator sgen 1, pmin_mw"),
        ({"units": "id,capacity [MWh]\nall,3"}, "does not apply to a generator"),
        ({"units": "bus,vmax\n7*,1.05"}, "selects no bus"),
        ({"units": "type,branch\nswitch,transformers"}, "selects no branch"),
        ({"units": "id,type,max moves\nall,shunt,1"}, "selects no switched shunt"),
        ({"units": "branch,rating [%]\nall,80"}, "no rating to take a share of"),
        ({"units": "branch,rating [A]\n1,80"}, "no nominal voltage"),
        ({"units": "branch,rating [MVA]\n1,0"}, "must be above 0"),
        ({"units": "branch,rating [MW]\n1,5"}, "expected MVA"),
        ({"units": "branch,rating\n1,5"}, r"write 'rating \[MVA\]'"),
        ({"flexibility": "load,fee,band [%]\nx*,1,10"}, "selects no load"),
    ],
)
def test_a_row_that_cannot_be_applied_is_refused(tmp_path, table, message):
    with pytest.raises(sbb.InputError, match=message):
        study(tmp_path, FEEDER, **table)


def test_a_pattern_gives_units_the_type_that_a_profile_then_follows(tmp_path):
    instance = study(tmp_path, FEEDER, units="id,type\nall,solar\nPV*,solar", profiles="hour,solar [%]\n0,0\n1,50")
    assert [(own.pmin_mw, own.pmax_mw) for own in instance.generators[1:]] == [(0, [0, 1]), (0, [0, 1]), (2, 2)]


@pytest.mark.parametrize("key", ["all", "sgen *", None])
def test_one_row_makes_a_networks_solar_curtailable_as_a_row_for_each_does(net, key):
    def read(keys):
        units = pd.DataFrame({"id": keys, "type": "solar", "power factor": 0.8})
        profiles = pd.DataFrame({"hour": [0, 1], "solar [%]": [0, 100]})
        return sbb.read(net, units=units, profiles=profiles).generators

    _, solar, _, wind = units = read([key])
    assert (solar.pmin_mw, solar.pmax_mw, solar.qmax_mvar, wind.pmin_mw) == (0, [0, 2], pytest.approx(1.5), 1)
    assert units == read(["sgen 0", "sgen 1"])


def test_loads_share_a_band_unless_they_have_their_own(tmp_path):
    rows = "load,bus,fee,band [%],down [MW],block [MW]\nall,,5,50,,\nDairy,,,,0.1,\nb,,,,,1"
    instance = study(tmp_path, profiles="hour,load [%],load 2 max [MW]\n0,100,9\n1,50,9", flexibility=rows)
    assert item(instance, "load2").flexibility == sbb.Flexibility(fee=5, pmin_mw=[1, 0.5], pmax_mw=[9, 9])
    assert item(instance, "a").flexibility == sbb.Flexibility(fee=5, pmin_mw=[0.9, 0.4], pmax_mw=[1.5, 0.75])
    assert (item(instance, "b").flexibility, item(instance, "b").block.fee) == (None, 5)
    instance = study(tmp_path, profiles=DAY, flexibility="bus,fee,band [%]\nbus 3*,1,10")
    assert [bool(load.flexibility) for load in instance.loads] == [False, True, True]


def test_a_bus_keeps_its_own_voltage_limit_whatever_follows(tmp_path):
    instance = study(tmp_path, units="bus,vmin,vmax\n3,,1.02\nall,0.95,1.05")
    assert [(bus.vmin, bus.vmax) for bus in instance.buses] == [(1, 1), (0.95, 1.05), (0.95, 1.02)]


@pytest.mark.parametrize(
    "rows",
    [
        "branch,rating [MVA]\nall,5\n2,3",
        "type,id,rating [kVA]\nline,,5000\nrating,2,3000",
        "branch,bus,to bus,rating\nlines,,,5 MVA\n,3,2,3 MVA",
    ],
)
def test_a_row_rates_branches(tmp_path, rows):
    assert [(own.id, own.rate_mva) for own in study(tmp_path, units=rows).branches] == [(None, 5), (None, 3)]


def test_ratings_replace_or_scale_those_of_the_network(net):
    def read(**columns):
        return sbb.read(net, units=pd.DataFrame(columns))

    rated = read(branch=["lines", "trafo*"], **{"rating [A]": [300, None], "rating [MVA]": [None, 40]})
    limits = {own.id: (own.rate_mva, own.current_rate_mva) for own in rated.branches}
    assert limits == {"line 0": (None, pytest.approx(0.3 * 20 * math.sqrt(3))), "trafo 0": (40, None)}
    scaled = read(type=["transformer"], **{"rating [%]": [120]})
    assert [own.current_rate_mva for own in scaled.branches if own.id == "trafo 0"] == [pytest.approx(30)]
    assert [noted(own, "max_loading_percent is taken as 100") for own in (rated, scaled)] == [False, True]
    with pytest.raises(sbb.InputError, match="for branch trafo 0, the ends are at 110 and 20 kV"):
        read(branch=["all"], **{"rating [kA]": [0.3]})


def test_buses_keep_their_coordinates_through_files(net, tmp_path):
    import pandapower

    expected = [(7.5, 48), (8.5, 48), (9.5, 48)]
    assert [bus.coordinates for bus in sbb.read(json.loads(dumps(sbb.read(net)))).buses] == expected
    damaged = pandapower.pandapowerNet(net | {"bus": net.bus.assign(geo=[*net.bus.geo[:2], "{"])})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pandapower.to_json(damaged, str(tmp_path / "net.json"))
    instance = sbb.read(tmp_path / "net.json")
    assert [bus.coordinates for bus in instance.buses] == [*expected[:2], None]
    assert noted(instance, "The geodata is no point")
