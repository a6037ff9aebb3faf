"""Candidate branches, decided together with the contracts."""

import io
import math

import pandas as pd
import pytest

import sbb
from instances.readers.origins import Origins
from instances.readers.study import Study, apply_study
from tests.scenarios.cases import line, proved, unit

FEEDER = sbb.Instance(
    name="feeder",
    base_mva=10,
    buses=[sbb.Bus(id=k, vmin=0.9, vmax=1.05, reference=k == 1) for k in (1, 2, 3)],
    branches=[line("trunk", 1, 2, rate_mva=4.5), line("spur", 2, 3)],
    generators=[unit("grid", 1, 50)],
    loads=[sbb.Load(id="town", bus=3, p_mw=4, q_mvar=0)],
)
DAYS = "scenario,weight,hour,town [MW]\nwinter,100,0,2\nwinter,100,12,5\nsummer,265,0,2\nsummer,265,12,3"


def table(text):
    return pd.read_csv(io.StringIO(text), dtype=str)


def study(units, fee=50_000, profiles=DAYS, **more):
    flexibility = table(f"load,fee [EUR/a],band [MW]\ntown,{fee},1")
    return sbb.read(FEEDER, profiles=table(profiles), units=table(units), flexibility=flexibility, **more)


def at_20_kv(units):
    return apply_study(FEEDER, Study.open(units=table(units)), Origins(kv={1: 20, 2: 20, 3: 20}), weight=8760)


@pytest.mark.parametrize(
    ("cost", "radial", "built"), [(30_000, False, True), (30_000, True, True), (90_000, False, False)]
)
def test_the_cheaper_of_a_line_and_a_contract_is_chosen(tmp_path, cost, radial, built):
    instance = study(f"id,type,like,annual cost\nSecond trunk,new line,trunk,{cost}", radial=radial)
    result = proved(instance, tmp_path)
    assert result.shared_cost == (cost if built else 50_000)
    assert result.solution.loads[0].activated != built
    assert ("Builds 1 of 1 candidate: Second trunk (1–2) for 30000" if built else "Builds none of 1") in str(result)
    assert "switch" not in str(result)


def test_one_of_two_replacements_takes_the_old_line_s_place(tmp_path):
    units = "id,replaces,r [pu],x [pu],rating [MVA],annual cost\nthin,trunk,0.02,0.06,4,10\nthick,trunk,0.02,0.06,8,20"
    result = proved(study(units, radial=True), tmp_path)
    assert {row.id for row in result.solution.branches if row.closed} == {"thick"} == set(result.built)


def test_a_new_bus_gets_the_better_connection(tmp_path):
    units = (
        "id,type,bus,to bus,like,pmax [MW],annual cost\nHill,new bus\nMill,generator,Hill,,,1\n"
        "far,new line,1,Hill,spur,,100\nnear,new line,Hill,3,spur,,20000"
    )
    result = proved(study(units, radial=True), tmp_path)
    assert [row.id for row in result.solution.branches if row.closed] == ["near"]  # it spares the contract
    assert any("at least one of far, near is built" in text for text in result.assumptions)


def test_annual_amounts_are_shared_out_over_the_days_that_are_studied():
    def amounts(instance):
        return instance.branches[-1].switch.cost, instance.loads[0].flexibility.fee

    units = "like,cost [EUR/year]\ntrunk,730"
    one_day = DAYS.replace("100", "0.4").replace("265", "0.6")
    assert amounts(study(units, fee=365)) == (730, 365)
    assert amounts(study(units, fee=365, profiles=one_day)) == pytest.approx((2, 1))
    assert amounts(study(units, fee=365, periods=2)) == pytest.approx((365, 182.5))
    assert any("bears 1/365" in text for text in study(units, profiles=one_day).assumptions)
    from_file = sbb.read(study("id,price\ngrid,50"), units=table(units))
    assert from_file.branches[-1].switch.cost == 730


def test_a_data_sheet_s_figures_are_converted():
    cable = (
        "type,bus,to bus,length [km],r [Ω/km],x [ohm/km],c [nF/km],rating [A],annual cost\nline,1,3,4,0.2,0.1,250,300,9"
    )
    own = at_20_kv(cable).branches[-1]
    expected = (0.02, 0.01, 100 * math.pi * 1e-6 * 40, math.sqrt(3) * 6)
    assert (own.r, own.x, own.b, own.current_rate_mva) == pytest.approx(expected)
    two_rows = "type,bus,to bus,length,r,x,c,rating,annual cost\n,,,km,Ω/km,ohm/km,nF/km,A,EUR\n" + cable.split("\n")[1]
    assert at_20_kv(two_rows).branches[-1] == own
    own = at_20_kv("type,bus,to bus,uk [%],ur [%],rating [MVA],annual cost\nnew trafo,1,3,5,3,20,9").branches[-1]
    assert (own.r, own.x, own.rate_mva) == pytest.approx((0.015, 0.02, 20))


def test_a_parallel_transformer_takes_the_other_s_ratio_shift_and_taps():
    changer = {"positions": [{"tap": 0.98}, {"tap": 1.02}]}
    network = FEEDER.changed(branches={"trunk": {"tap": 1.02, "shift_deg": 150, "tap_changer": changer}})
    units = table("type,bus,to bus,uk [%],rating [MVA],annual cost\nnew transformer,2,1,12,10,9")
    old, _, new = sbb.read(network, units=units).branches
    assert (new.from_bus, new.tap, new.shift_deg, new.tap_changer) == (1, 1.02, 150, old.tap_changer)
    assert new.tap_changer.group == "trunk"


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ("type,like\nnew line,trunk", "its cost for one year"),
        ("like,annual cost\ntrunk,-1", "must be at least 0"),
        ("like,annual cost\ntrunc,1", "has no branch 'trunc'"),
        ("bus,to bus,like,annual cost\n1,9,spur,1", "has no bus '9'.*'new bus' adds one"),
        ("bus,to bus,annual cost\n1,2,1", "the impedance is missing"),
        ("bus,to bus,r [ohm],x [ohm],annual cost\n1,2,1,1,1", "no common nominal voltage"),
        ("id,like,annual cost\nspur,trunk,1", "a branch 'spur' already"),
        ("id,type\nHill,new bus", "no candidate leads to the new bus Hill"),
        ("like,length [km],annual cost\ntrunk,3,1", "'length \\[km\\]': this does not apply"),
        ("bus,to bus,like,annual cost\n1,3,spur,1", "would close a loop that no switch can open"),
    ],
)
def test_faulty_candidates_are_refused(units, message):
    with pytest.raises(sbb.InputError, match=message):
        study(units, radial=True)


def test_pandapower_gets_what_is_built():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    high, low, far = (pp.create_bus(net, kv) for kv in (110, 20, 20))
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV")
    pp.create_line(net, low, far, 1, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, low, 30)
    units = (
        "id,type,bus,to bus,like,pmax [MW],annual cost\nT2,new transformer,,,trafo 0,,10\nHill,new bus\n"
        "Mill,generator,Hill,,,1\nlink,new line,2,Hill,line 0,,10\nspare,new line,,,line 0,,1e9"
    )
    result = sbb.solve(sbb.read(net, units=table(units), objective="losses"), sbb.Options(workers=1, gap=0.01))
    assert result.built == ["T2", "link"]
    rebuilt = result.to_pandapower(net)  # it raises unless pandapower's power flow agrees
    assert (rebuilt.trafo.name.iloc[-1], rebuilt.line.name.iloc[-1], rebuilt.bus.name.iloc[-1]) == (
        "T2",
        "link",
        "Hill",
    )
    assert rebuilt.trafo.vk_percent.iloc[-1] == pytest.approx(net.trafo.vk_percent.iloc[0], rel=1e-3)
