"""What each column of a study's tables means."""

import pytest
from pytest import approx

from instances.errors import InputError
from instances.model.instance import Objective
from tests.readers.study_cases import NETWORK, item, noted, study

DAY = "hour,load [pu]\n0,1\n1,0.5\n"


def two_hours(headings, first, second):
    return f"hour,{headings}\n0,{first}\n1,{second}\n"


@pytest.mark.parametrize(
    ("profiles", "key", "p_mw", "q_mvar"),
    [
        (two_hours("load [%]", 50, 150), "load2", [1, 3], [0.5, 1.5]),
        (two_hours("Load_Factor", 0.5, 1.5), "a", [0.5, 1.5], [0.25, 0.75]),
        (two_hours("Load multiplier", 0.5, 1.5), "a", [0.5, 1.5], [0.25, 0.75]),
        (two_hours("load", "50%", "150 %"), "b", [1.5, 4.5], [0, 0]),
        (two_hours("total load (MW)", 3, 12), "b", [1.5, 6], [0, 0]),
        (two_hours("bus 3 kW", 2000, 8000), "a", [0.5, 2], [0.25, 1]),
        (two_hours("bus 20 [MW]", 1, -1), "load2", [1, -1], [0.5, -0.5]),
        (two_hours("Load 2 [MW],load 2 [kvar]", "1,100", "4,200"), "load2", [1, 4], [0.1, 0.2]),
        (two_hours("dairy [MW],load [%],bus 3 [%]", "7,10,20", "8,10,20"), "a", [7, 8], [3.5, 4]),
        (two_hours("dairy [MW],load [%],bus 3 [%]", "7,10,20", "8,10,20"), "b", [0.6, 0.6], [0, 0]),
        (two_hours("bus 1 [MW]", 1, 2), "load at bus 1", [1, 2], [0, 0]),
    ],
)
def test_loads(tmp_path, profiles, key, p_mw, q_mvar):
    load = item(study(tmp_path, profiles=profiles), key)
    assert (load.p_mw, load.q_mvar) == (approx(p_mw), approx(q_mvar))


def test_generation_and_prices(tmp_path):
    headings = "wind at bus 3 [kW],sgen 0 [%],price [ct/kWh],gen 1 min [MW],curtailment price,loss price [€/MWh]"
    result = study(tmp_path, profiles=two_hours(headings, "500,50,4,1,90,60", "0,25,-1,2,80,50"))
    wind, fixed, grid = (item(result, key) for key in ("wind at bus 3", "sgen 0", "gen1"))
    assert (wind.bus, wind.pmin_mw, wind.pmax_mw, wind.qmax_mvar) == (3, 0, [0.5, 0], 0)
    assert (fixed.pmin_mw, fixed.pmax_mw, fixed.qmax_mvar) == ([1, 0.5], [1, 0.5], [0.5, 0.25])
    assert (grid.cost.linear, grid.pmin_mw) == ([40, -10], [1, 2])
    assert result.objective == Objective(kind="curtailment", curtailment_price=[90, 80], loss_price=[60, 50])
    assert noted(result, "3 of 3 loads have no profile")
    assert noted(result, "fixes the output of generator sgen 0")


def test_units(tmp_path):
    units = """\
id,type,bus,pmax [kW],pmin_mw,power factor,ramp [MW/min],capacity [MWh],initial,round trip efficiency,vmax
Hill,wind,2,4000,,0.8,,,,,
Roofs,PV,3,1000,,,,,,,
sgen 0,solar,,,,,,,,,
Cell,battery,20,500,,,,2,25%,81%,
,grid,,,-3,,0.1,,,,
,voltage,all,,,,,,,,1.04
"""
    result = study(tmp_path, units=units, profiles=two_hours("wind [pu],solar [%]", "0.5,10", "1,20"))
    hill, cell = item(result, "Hill"), item(result, "Cell")
    assert (hill.pmax_mw, hill.qmin_mvar, hill.qmax_mvar) == ([2, 4], approx(-3), approx(3))
    assert hill.pq == [approx((-0.75, 1, 0)), approx((-0.75, -1, 0))]
    assert item(result, "Roofs").pmax_mw == [0.1, 0.2]
    assert (item(result, "sgen 0").pmin_mw, item(result, "sgen 0").pmax_mw) == (0, [0.2, 0.4])
    assert (cell.bus, cell.charge_mw, cell.discharge_mw, cell.capacity_mwh, cell.initial_mwh) == (2, 0.5, 0.5, 2, 0.5)
    assert (cell.charge_efficiency, cell.discharge_efficiency) == approx((0.9, 0.9))
    assert (item(result, "gen1").pmin_mw, item(result, "gen1").ramp_mw_per_hour) == (-3, approx(6))
    assert [bus.vmax for bus in result.buses] == [1, 1.04, 1.04]


@pytest.mark.parametrize(
    ("flexibility", "low", "high"),
    [
        ("bus,fee,band [%]\n2,$40,25", [1.5, 0.75], [2.5, 1.25]),
        ("load,fee [EUR],down_kw,up_percent\nload2,40,1500,50", [0.5, 0], [3, 1.5]),
        ("Load,Bus,Fee,Min (MW),Max (MW)\n2.0,2,40,0.5,1.8", [0.5, 0.5], [1.8, 1.8]),
    ],
)
def test_bands_follow_the_profile(tmp_path, flexibility, low, high):
    terms = item(study(tmp_path, profiles=DAY, flexibility=flexibility), "load2").flexibility
    assert (terms.fee, terms.pmin_mw, terms.pmax_mw) == (40, low, high)


def test_a_band_may_vary_by_period(tmp_path):
    result = study(tmp_path, profiles=two_hours("b max [MW]", 3, 5), flexibility="load,fee,down [MW]\nb,0,1")
    assert item(result, "b").flexibility.model_dump(exclude_defaults=True) == {
        "fee": 0,
        "pmin_mw": [2, 2],
        "pmax_mw": [3, 5],
    }


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"profiles": two_hours("load", 1, 2)}, r"profiles.csv, row 2, column 'load': the unit .* 'load \[MW\]'"),
        ({"profiles": two_hours("load 9 [MW]", 1, 2)}, r"column 'load 9 \[MW\]': this names nothing .* 'load2'"),
        ({"profiles": two_hours("load [MWh]", 1, 2)}, "wrong unit"),
        ({"profiles": two_hours("load [MW]", 1, "50%")}, "row 3.* wrong unit"),
        ({"profiles": two_hours("load [%],a [%]", "1,1", ",1")}, "row 3.* empty"),
        ({"profiles": two_hours("load [%]", 1, "NaN")}, "row 3.*'NaN' is not a finite number"),
        ({"profiles": two_hours("a [%],Dairy [MW]", "50,1", "50,1")}, "already gives this"),
        ({"profiles": two_hours("load [MW],a [MW]", "1,1", "1,1")}, "ambiguous whether this total includes load a"),
        ({"profiles": two_hours("wind [%]", 1, 2)}, "there is no wind unit"),
        ({"profiles": two_hours("b max [MW]", 3, 5)}, "has no fee"),
        ({"profiles": two_hours("w [pu]", 0.5, 1.2), "units": "id,type,bus,pmax [MW]\nw,wind,2,1"}, "row 3.* rated"),
        ({"flexibility": "bus,fee,band [%]\n3,1,5"}, "several loads"),
        ({"flexibility": "bus,fee,band [%]\n7,1,5"}, "row 2, column 'bus': the network has no bus '7'"),
        ({"flexibility": "bus,fee,up [%]\n2,1,5"}, "min is missing"),
        ({"flexibility": "bus,fee,bnad [%]\n2,1,5"}, "did you mean 'band'"),
        ({"flexibility": "bus,fee,band [%]\n2,1,5\n2,1,6"}, "row 3: load2 has a row already"),
        ({"flexibility": "bus,fee,min [MW],max [MW]\n2,1,5,6"}, "could never be activated"),
        ({"units": "id,type,bus,pmax [MW],capacity [MWh]\nw,wind,2,1,4"}, "does not apply to a generator"),
        ({"units": "id,type,bus,pmax [MW]\ngen1,wind,2,1"}, "exists already, at bus 1"),
        ({"units": "id,ramp [MW/h]\ngen7,1"}, "no unit 'gen7'"),
        ({"units": "type,bus,pmax [MW],energy [MWh],charge efficiency\nstorage,2,1,4,1.05"}, "write 0.95 or 95%"),
    ],
)
def test_refusals(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        study(tmp_path, **tables)


def test_numbers_that_could_name_two_things(tmp_path):
    renamed = [bus.model_copy(update={"name": str(bus.id + 1)}) for bus in NETWORK.buses]
    loads = [NETWORK.loads[0].model_copy(update={"id": "load 3"})]
    network = NETWORK.model_copy(update={"buses": renamed, "loads": loads})
    with pytest.raises(InputError, match="could be load 3 or bus 3"):
        study(tmp_path, network, profiles=two_hours("3 [MW]", 1, 2))
    result = study(tmp_path, network, profiles=two_hours("bus 2 [MW]", 1, 2))
    assert noted(result, "it means bus 2, and not bus 1, whose name is '2'")


def test_series_of_another_length_are_refused(tmp_path):
    with pytest.raises(InputError, match="there are 3 periods, but three buses has series for 2"):
        study(tmp_path, study(tmp_path, profiles=DAY), profiles=DAY + "2,1\n")
