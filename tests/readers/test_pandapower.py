"""The pandapower reader against pandapower's own power flow and OPF."""

import copy
import json
import random
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

pp = pytest.importorskip("pandapower")

import pandapower.networks as bundled  # noqa: E402

from instances.check.feasibility import check_solution, voltages  # noqa: E402
from instances.errors import InputError  # noqa: E402
from instances.physics.network import Network  # noqa: E402
from instances.readers.dispatch import read  # noqa: E402
from instances.readers.pandapower_net import from_pandapower  # noqa: E402
from tests.readers import pandapower_nets as nets  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:tap_dependency_table is missing")  # in a bundled network

BUILDERS = {
    "feeder": nets.feeder,
    "every element": nets.every_element,
    "CIGRE MV": lambda: bundled.create_cigre_network_mv(with_der="pv_wind"),
    "case33bw": bundled.case33bw,
    "case14": bundled.case14,
}


@cache
def built(name):
    return BUILDERS[name]()


def fresh(name="feeder"):
    return copy.deepcopy(built(name))


def by_id(items):
    return {item.id: item for item in items}


def has_note(instance, *words):
    return any(all(word in note for word in words) for note in instance.notes)


@pytest.mark.parametrize("name", BUILDERS)
def test_pandapowers_power_flow_balances_our_network(name):
    net = fresh(name)
    instance = from_pandapower(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    verdict = check_solution(instance, nets.solution_of(net, instance))
    assert [fault for fault in verdict.violations if "balance" in fault.what or "load" in fault.what] == []
    supplied = {key for bus in instance.buses for key in (bus.id, *bus.merged) if isinstance(key, int)}
    assert supplied == set(net.res_bus.dropna().index)


def test_current_limits_mean_loading_percent():
    net = fresh("every element")
    instance = from_pandapower(net)
    pp.runpp(net, numba=False)
    network = Network.of(instance)
    currents = network.currents(voltages(instance, nets.solution_of(net, instance)))
    shares = np.maximum(abs(currents[0][0]) / network.current_rate_fr, abs(currents[1][0]) / network.current_rate_to)
    for table, index in (("line", 8), ("line", 2), ("trafo", 5), ("trafo3w", 0)):
        ours = max(
            share for share, b in zip(shares, instance.branches, strict=True) if nets.element(b.id) == (table, index)
        )
        assert ours == pytest.approx(net[f"res_{table}"].loading_percent[index] / net[table].max_loading_percent[index])


def test_fixed_devices_and_what_is_left_out():
    instance = from_pandapower(built("every element"))
    buses, units = by_id(instance.buses), by_id(instance.generators)
    assert buses[21].merged == [50]
    assert (buses[21].vmin, buses[21].vmax) == (0.95, 1.05)
    assert (buses[40].vmin, buses[40].vmax, buses[40].reference) == (1.01, 1.01, True)
    assert (buses[54].vmin, buses[54].vmax) == (1.04, 1.04)
    assert (buses[51].vmin, buses[51].vmax) == (0.9, 1.1)
    assert (units["sgen 4"].pmin_mw, units["sgen 4"].pmax_mw, units["sgen 4"].qmax_mvar) == (0.3, 0.3, -0.05)
    assert (units["gen 0"].pmin_mw, units["gen 0"].pmax_mw, units["gen 0"].qmax_mvar) == (0.4, 0.4, None)
    assert has_note(instance, "Cut off", "bus 53")
    assert has_note(instance, "Open at one end", "line 9", "trafo 6")
    assert has_note(instance, "Not supplied", "load 7") and has_note(instance, "Out of service", "load 11")


def test_stated_limits_add_no_rating_and_the_network_is_untouched():
    net = fresh("CIGRE MV")
    instance = from_pandapower(net, limits="stated")
    assert {(b.rate_mva, b.current_rate_mva, b.current_rate_to_mva) for b in instance.branches} == {(None,) * 3}
    assert has_note(instance, "current is unlimited")
    assert pp.to_json(net) == pp.to_json(built("CIGRE MV"))


def test_runopps_optimum_is_feasible_and_costs_the_same():
    net = fresh()
    limits = {"min_p_mw": 0.2, "max_p_mw": 1.5, "min_q_mvar": 0, "max_q_mvar": 0.1, "controllable": True}
    pp.create_poly_cost(net, pp.create_load(net, 7, 1, **limits), "load", -70)
    pp.create_poly_cost(net, pp.create_storage(net, 7, 0, 1, **limits | {"min_p_mw": -0.4}), "storage", 5)
    net.trafo["shift_degree"] = 0.0  # runopp does not converge across 150 degrees
    instance = from_pandapower(net)
    pp.runopp(net, numba=False)
    verdict = check_solution(instance, nets.solution_of(net, instance))
    assert net.res_line.loading_percent[8] == pytest.approx(50, abs=0.01)
    assert verdict.worst.size < 1e-5
    assert verdict.cost == pytest.approx(net.res_cost)


def test_costs_of_consumers_count_as_written():
    net = fresh()
    limits = {"min_p_mw": 0, "max_p_mw": 3, "min_q_mvar": -0.1, "max_q_mvar": 0.5, "controllable": True}
    pp.create_poly_cost(net, pp.create_load(net, 7, 1, **limits), "load", -70, cp0_eur=3, cp2_eur_per_mw2=2)
    pp.create_pwl_cost(net, pp.create_load(net, 7, 1, **limits), "load", [[1, 2, -60], [2, 3, -20]])
    pp.create_poly_cost(net, 4, "load", 1)
    instance = from_pandapower(net)
    first, second = (by_id(instance.generators)[key] for key in ("load 5", "load 6"))
    assert (first.pmin_mw, first.pmax_mw, first.qmin_mvar, first.qmax_mvar) == (-3, 0, -0.5, 0.1)
    assert (first.cost.quadratic, first.cost.linear, first.cost.constant) == (2, 70, 3)
    assert second.cost.points == [(-3, -140), (-2, -120), (-1, -60)]
    assert has_note(instance, "costs do not count", "load 4")


def test_storage_and_ramps_link_periods():
    net = fresh()
    pp.create_storage(net, 3, 0, 4, soc_percent=50, min_e_mwh=0.5, min_p_mw=-1, max_p_mw=2, controllable=True)
    net.storage["charge_efficiency"], net.sgen["ramp_mw_per_hour"] = 0.9, 1.5
    instance = from_pandapower(net, multi_period=True)
    [store] = instance.storage
    assert (store.charge_mw, store.discharge_mw, store.capacity_mwh, store.initial_mwh) == (2, 1, 3.5, 1.5)
    assert (store.charge_efficiency, store.discharge_efficiency) == (0.9, 1)
    assert by_id(instance.generators)["sgen 3"].ramp_mw_per_hour == 1.5
    net.storage["soc_percent"] = np.nan
    with pytest.raises(InputError, match="storage 0: soc_percent is missing"):
        from_pandapower(net, multi_period=True)


def setting(table, column, value):
    def change(net):
        net[table][column] = value

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_svc(net, 7, 1, -10, 1, 90), "svc 0: svc elements are not modelled"),
        (lambda net: pp.create_svc(net, 3, 1, -10, 1, 140), "svc 0: svc elements are not modelled"),
        (lambda net: pp.create_impedance(net, 7, 3, 0.1, 0.1, 1, rtf_pu=0.2), "impedance 0: .* direction"),
        (lambda net: pp.create_ext_grid(net, 40, vm_pu=1.0), "ext_grid 0, ext_grid 1 hold bus 40"),
        (setting("ext_grid", "in_service", False), "no slack"),
        (setting("load", "p_mw", np.nan), "load 4: p_mw is missing"),
        (setting("load", "bus", 99), "load 4: bus 99 is not in the bus table"),
        (setting("line", "length_km", 0.0), "line 8: its impedance"),
        (setting("sgen", "reactive_capability_curve", True), "sgen 3: .* names no rows"),
        (setting("poly_cost", "cp2_eur_per_mw2", -1.0), "poly_cost 0: .* not convex"),
    ],
)
def test_refusals_name_the_element(change, message):
    net = fresh()
    change(net)
    with pytest.raises(InputError, match=message):
        from_pandapower(net)


@pytest.mark.parametrize("name", ["every element", "case33bw"])
def test_a_file_reads_like_its_object(name, tmp_path):
    pp.to_json(built(name), str(tmp_path / "net.json"))
    assert read(tmp_path / "net.json") == from_pandapower(built(name), name="net")


def test_a_file_in_an_older_format():
    path = Path(bundled.__file__).parent / "power_system_test_case_jsons" / "case14.json"
    ours, theirs = read(path), from_pandapower(built("case14"))
    for table in ("buses", "branches", "generators", "loads"):
        assert by_id(getattr(ours, table)) == by_id(getattr(theirs, table))


def test_a_file_imports_nothing_that_it_names(tmp_path, monkeypatch):
    (tmp_path / "planted_module.py").write_text("class Controller: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    planted = {"_module": "planted_module", "_class": "Controller", "_object": "{}"}
    document = json.loads(pp.to_json(built("feeder")))
    document["_object"]["extra"] = planted
    table = {"columns": ["object", "in_service"], "index": [0], "data": [[planted, True]]}
    document["_object"]["controller"]["_object"] = json.dumps(table)
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert has_note(read(tmp_path / "net.json"), "controller 0", "not run")
    assert "planted_module" not in sys.modules


def test_a_missing_package_gets_one_line(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("net.json").write_text('{"_class": "pandapowerNet"}')
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(InputError, match=r"^net.json: [^\n]*pip install 'sbb-opf\[pandapower\]'$"):
        read("net.json")


def damaged(text, rng):
    document = json.loads(text)
    entries = document["_object"]
    junk = rng.choice([None, "x", -1, 0, 1e308, 10**30, 0.5, True, [], {"a": 1}, [[1, 2]]])
    tables = {key: json.loads(entry["_object"]) for key, entry in entries.items() if "orient" in str(entry)[-9999:]}
    key = rng.choice([key for key, table in tables.items() if table["data"]])
    table, choice = tables[key], rng.random()
    row, column = rng.randrange(len(table["data"])), rng.randrange(len(table["columns"]))
    if choice < 0.75:
        table["data"][row][column] = junk
    elif choice < 0.85:
        table["columns"][column] = "renamed"
    elif choice < 0.9:
        table["index"][row] = junk
    entries[key]["_object"] = json.dumps(table)
    if choice >= 0.9:
        entries[rng.choice([key, "sn_mva", "f_hz", "version", "format_version", "name"])] = junk
    return json.dumps(document)


def test_damaged_files_are_read_or_refused_cleanly(tmp_path):
    text, rng, refused = pp.to_json(built("every element")), random.Random(4), 0
    for _ in range(12):
        (tmp_path / "net.json").write_text(damaged(text, rng))
        try:
            read(tmp_path / "net.json")
        except InputError as error:
            assert "net.json" in str(error)
            refused += 1
    assert refused
