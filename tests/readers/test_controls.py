"""Reading controls from MATPOWER cases, pandapower networks and tables, and handing decisions back."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest

import sbb
from sbb import cli

OPTIONS = sbb.Options(workers=1)
USER_FILES = Path(__file__).resolve().parents[1] / "data" / "user-files"

RING = """function mpc = ring
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
  1 3 0 0 0 0 1 1 0 20 1 1.0 1.0;
  2 1 1 0.3 0 0 1 1 0 20 1 1.1 0.9;
  3 1 3 1 0 0 1 1 0 20 1 1.1 0.9;
];
mpc.gen = [
  1 4 1 9 -9 1 10 1 9 0 0 0 0 0 0 0 0 0 0 0 0;
  3 0 0 1 -1 1 10 0 2 1 0 0 0 0 0 0 0 0 0 0 0;
];
mpc.branch = [
  1 2 0.02 0.04 0 0 0 0 0 0 1 -360 360;
  2 3 0.05 0.04 0 0 0 0 0 0 1 -360 360;
  1 3 0.01 0.02 0 0 0 0 0 0 0 -360 360;
];
mpc.gencost = [
  2 0 0 2 50 0;
  2 15 0 2 20 5;
];
"""
DC_LINE = "mpc.dcline = [1 2 0 0 0 0 0 1 1 0 1 0 0 0 0 0 0; 1 3 1 2 1.9 0 0.5 1 1 0 2 -1 1 -Inf 0.5 0.01 0.02];\n"


@pytest.fixture
def write(tmp_path):
    def written(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return written


def test_a_case_keeps_its_meaning_and_names_the_flag(write):
    instance = sbb.read(write("ring.m", RING))
    assert (len(instance.branches), len(instance.generators)) == (2, 1)
    assert not any(branch.switch for branch in instance.branches) and not instance.generators[0].commitment
    assert "--controls switches" in " ".join(instance.notes)


def test_a_case_with_switches_and_commitment(write, tmp_path):
    case = write("ring.m", RING)
    arguments = [str(case), "--controls", "Switches,commitment", "--radial", "--workers", "1"]
    assert cli.run(["solve", *arguments, "--start", str(case), "-o", str(tmp_path / "out.json")]) == 0
    assert cli.run(["check", *arguments[:4], str(tmp_path / "out.json")]) == 0
    result = json.loads((tmp_path / "out.json").read_text())
    assert [row["closed"] for row in result["solution"]["branches"]] == [True, False, True]
    assert result["instance_data"]["generators"][1]["commitment"] == {"startup_cost": 15, "initially_on": False}
    assert result["objective"] == pytest.approx(15 + 5 + 2 * 20 + 2 * 50, abs=0.3)


def test_a_dc_line_of_a_case(write):
    case = write(
        "ring.m", RING + DC_LINE + "mpc.dclinecost = [2 0 0 2 9 0; 2 0 0 2 3 0];\nmpc = toggle_dcline(mpc, 'on');"
    )
    limits = {"qmin_from_mvar": -1, "qmax_from_mvar": 1, "qmin_to_mvar": None, "qmax_to_mvar": 0.5}
    terms = {"pmin_mw": 0, "pmax_mw": 2, "loss_mw": 0.01, "loss_share": 0.02, "linear_cost": 3}
    assert sbb.read(case).dc_lines == [sbb.DcLine(id="dcline2", from_bus=1, to_bus=3, **terms, **limits)]
    result = sbb.solve(case, OPTIONS, start=case)
    [grid], [line] = result.solution.generators, result.solution.dc_lines
    assert result.objective == pytest.approx(50 * grid.p_mw[0] + 3 * line.p_from_mw[0])


@pytest.mark.parametrize(
    ("addition", "arguments", "message"),
    [
        ("", {"controls": "tap"}, "--controls has no 'tap'; did you mean 'taps'"),
        ("", {"controls": ""}, "--controls is empty"),
        ("mpc.branch(3, 11) = 1;", {"radial": True}, "--radial is given, .* form a loop .* --controls switches"),
        ("mpc.dcline = [1 3 1 0 0];", {}, "mpc.dcline has 5 columns, but needs at least 17"),
        (DC_LINE + "mpc.dclinecost = [2 0 0 3 0 0 0; 2 0 0 3 1 0 0];", {}, "mpc.dclinecost row 2: .* in proportion"),
    ],
)
def test_faults_in_a_case_are_named(write, addition, arguments, message):
    with pytest.raises(sbb.InputError, match=message):
        sbb.read(write("ring.m", RING + addition), **arguments)


def test_a_control_that_the_network_lacks_gets_a_note(write):
    notes = sbb.read(write("ring.m", RING), controls="taps,shunts").notes
    assert [note.split(" has no effect")[0] for note in notes[:2]] == ["--controls taps", "--controls shunts"]
    assert all(branch.switch for branch in sbb.read("D-curt-4", controls="switches").branches)


UNITS = """id;type;bus;to bus;branch;pmax [MW];steps;step [%];step [kvar];max moves;move cost;switch cost;loss [%];\
startup cost;min up [h];initially on
;tap changer;;;1;;2;1,25;;3;0,5;;;;;
bank;shunt;3;;;;4;;250;;;;;;;
;switch;2;3;;;;;;;;7;;;;
link;DC line;1;3;;1,5;;;;;;;0,5;;;
gen1;;;;;;;;;;;;;40;2;no
"""
PROFILES = "time,load [%]\n06:00,50\n07:00,100\n08:00,80\n09:00,60\n"
BLOCKS = "bus,block [kW],duration [h],fee,earliest,latest,required\n2,300,2 h,,07:00,,yes\n3,100; -100,,4,,2,\n"


def test_tables_give_every_control(write):
    tables = {
        "units": write("u.csv", UNITS),
        "profiles": write("p.csv", PROFILES),
        "flexibility": write("f.csv", BLOCKS),
    }
    instance = sbb.read(write("ring.m", RING), **tables)
    changer = instance.branches[0].tap_changer
    assert [position.tap for position in changer.positions] == pytest.approx([0.975, 0.9875, 1, 1.0125, 1.025])
    assert (changer.initial, changer.max_moves, changer.move_cost) == (2, 3, 0.5)
    assert (instance.branches[1].switch.closed, instance.branches[1].switch.cost) == (True, 7)
    assert [(own.id, own.bus, own.bs_mvar, own.steps, own.initial) for own in instance.shunts] == [
        ("bank", 3, 0.25, 4, 0)
    ]
    assert instance.dc_lines == [sbb.DcLine(id="link", from_bus=1, to_bus=3, pmin_mw=0, pmax_mw=1.5, loss_share=0.005)]
    assert instance.generators[0].commitment == sbb.Commitment(startup_cost=40, min_up_hours=2, initially_on=False)
    assert [load.block for load in instance.loads] == [
        sbb.Block(p_mw=[0.3, 0.3], starts=[1, 2], required=True),
        sbb.Block(p_mw=[0.1, -0.1], fee=4, starts=[0, 1]),
    ]


@pytest.mark.parametrize(
    ("role", "text", "message"),
    [
        ("units", "type,branch\ntap changer,1", "row 2: a new tap changer needs 'steps'"),
        ("units", "type,branch,steps,step [Mvar]\ntap changer,1,2,1", "wrong unit"),
        ("units", "type,branch,steps,step [%],position\ntap changer,1,2,1,9", "initial is 9"),
        ("units", "type,branch\nswitch,9", "the network has no branch '9'"),
        ("units", "type,bus,steps,step [Mvar]\nshunt,3,1.5,1", "no whole number"),
        ("units", "type,bus,step [Mvar],ramp [MW/h]\nshunt,3,1,1", "does not apply to a shunt"),
        ("units", "id,initially on\ngen1,maybe", "neither yes nor no"),
        ("flexibility", "bus,block [MW],duration [h]\n2,1,9", "the block lasts 9 periods, but there are only 4"),
        ("flexibility", "bus,block [MW],duration [h]\n2,1,1.5", "no whole number of periods"),
        ("flexibility", "bus,block [MW],earliest\n2,1 1,4", "fits nowhere"),
        ("flexibility", "bus,block [MW],latest\n2,1,07:30", "'07:30' is no period"),
        ("flexibility", "bus,block [MW],band [%]\n2,1,10", "does not apply to a block"),
    ],
)
def test_faults_in_tables_are_named(write, role, text, message):
    with pytest.raises(sbb.InputError, match=message):
        sbb.read(write("ring.m", RING), profiles=write("p.csv", PROFILES), **{role: write("t.csv", text)})


@pytest.fixture(scope="module")
def pp():
    return pytest.importorskip("pandapower")


@pytest.fixture(scope="module")
def town(pp):
    """A substation with a tap on its low side, a ring that is open, a bank, a diesel unit and a DC line."""
    net = pp.create_empty_network(sn_mva=10)
    high = pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    a, b, c = pp.create_buses(net, 3, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_poly_cost(net, pp.create_ext_grid(net, high), "ext_grid", 50)
    pp.create_transformer(net, high, a, "25 MVA 110/20 kV")
    net.trafo.loc[0, ["tap_side", "tap_min", "tap_max"]] = "lv", -1, 2
    for ends, km in (((a, b), 3), ((b, c), 5), ((a, c), 2)):
        pp.create_line(net, *ends, km, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_switch(net, b, 1, "l")
    pp.create_switch(net, c, 2, "l", closed=False)
    pp.create_load(net, c, 4, 2)
    pp.create_shunt(net, c, q_mvar=-0.5, step=0, max_step=2, vn_kv=21)
    limits = {"min_p_mw": 1, "max_p_mw": 2, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_poly_cost(net, pp.create_sgen(net, b, 1, controllable=True, **limits), "sgen", 90)
    limits = {f"{side}_q_{end}_mvar": sign * 0.1 for side, sign in (("min", -1), ("max", 1)) for end in ("from", "to")}
    pp.create_dcline(net, b, high, -0.5, 0.1, 0.001, 1, 1, max_p_mw=0.3, **limits)
    return net


def assert_reproduced(pp, net, result):
    solved = result.to_pandapower(net)
    pp.runpp(solved, tolerance_mva=1e-10)
    rows = [row for row in result.solution.buses if isinstance(row.id, int)]
    assert list(solved.res_bus.vm_pu[[row.id for row in rows]]) == pytest.approx([row.vm[0] for row in rows], abs=1e-7)
    assert solved.res_ext_grid.p_mw.sum() == pytest.approx(result.solution.generators[0].p_mw[0], abs=1e-5)
    return solved


def test_decisions_go_back_to_pandapower_and_into_the_workbook(pp, town, tmp_path):
    before = copy.deepcopy(town)
    instance = sbb.read(town, controls=["taps", "shunts", "switches", "commitment"], radial=True)
    result = sbb.solve(instance, sbb.Options(workers=1, gap=1e-5))
    assert result.status == "optimal"
    solved = assert_reproduced(pp, town, result)
    assert all(before[table].equals(town[table]) for table in ("trafo", "line", "switch", "shunt", "sgen", "dcline"))
    assert (list(solved.switch.closed), solved.shunt.step[0], solved.sgen.in_service[0]) == ([False, True], 2, False)
    assert solved.trafo.tap_pos[0] == result.tables()["branches"].position.max() - 1
    assert f"tap changer trafo 0 at {solved.trafo.tap_pos[0]:.0f} (of -1 to " in " ".join(str(result).split())

    from pandas import read_excel

    result.write_xlsx(tmp_path / "book.xlsx")
    sheets = read_excel(tmp_path / "book.xlsx", sheet_name=None)
    assert list(sheets["shunts"].position) == [2]
    assert list(sheets["branches"].closed.dropna()) == [False, True]
    assert "opens line 1" in " ".join(map(str, sheets["summary"].value))
    result.write_report(tmp_path / "report.html")
    assert 'class="level-o' in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_each_position_is_pandapowers_own_transformer(pp, town):
    net = copy.deepcopy(town)
    middle, low = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_transformer3w(net, 0, middle, low, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w.loc[0, ["tap_min", "tap_max", "tap_pos"]] = -2, 1, 1
    movable = sbb.read(net, controls="taps")
    assert {own.id: own.tap_changer.initial for own in movable.branches if own.tap_changer} == {
        "trafo 0": 1,
        "trafo3w 0 hv": 3,
    }
    for position in (0, 2):
        net.trafo.tap_pos = position - 1
        net.trafo3w.tap_pos = position - 2
        for ours, fixed in zip(movable.branches, sbb.read(net).branches, strict=True):
            assert ours.at_position(position).model_copy(update={"tap_changer": None}) == fixed


def test_marks_and_extra_columns_choose_what_moves(pp, town):
    net = copy.deepcopy(town)
    for _ in range(2):
        pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", oltc=True)
    net.trafo["tap_group"] = [None, "pair", "pair"]
    net.trafo["max_moves"] = [np.nan, 4, 4]
    net.shunt["controllable"] = False
    instance = sbb.read(net, controls="taps,shunts")
    changers = [branch.tap_changer for branch in instance.branches if str(branch.id).startswith("trafo")]
    assert [changer and (changer.group, changer.max_moves) for changer in changers] == [None, *[("group pair", 4)] * 2]
    assert instance.shunts == []
    assert sbb.read(net).branches == instance.branches


def test_controls_from_a_table_go_back_or_are_refused(pp, town, write):
    added = write("u.csv", "type,bus,to bus,step [Mvar],pmin [MW],pmax [MW]\nshunt,2,,0.2,,\ndc line,3,1,,-1,-0.5\n")
    assert_reproduced(pp, town, sbb.solve(sbb.read(town, units=added), OPTIONS))
    foreign = write("t.csv", "type,branch,steps,step [%]\ntap changer,trafo 0,1,0.7\n")
    with pytest.raises(sbb.InputError, match="not those of the network's tap changer"):
        sbb.solve(sbb.read(town, units=foreign), OPTIONS).to_pandapower(town)


def test_the_best_of_all_taps_and_shunts(pp):
    """The losses are the least that runpp gives over every setting."""
    instance = sbb.read(USER_FILES / "tap_changer.json", objective="losses", controls="taps,shunts")
    result = sbb.solve(instance, OPTIONS)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.0982686, rel=1e-4))
