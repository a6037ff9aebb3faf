"""The user's own constraints, and the windows and prices of flexible loads."""

import json

import numpy as np
import pytest

import sbb
from instances.check.feasibility import check_solution
from instances.formulated.binaries import Binaries
from instances.formulated.box import Box
from instances.formulation import Formulation
from instances.readers.json_format import from_document, to_document
from sbb.verify.reading import Refusal
from tests.analysis.cases import feeder, generator, windy_feeder, with_flexibility
from tests.devices import test_controls, test_fleets, test_offers, test_storage
from tests.devices.test_offers import HERE, assert_all_agree
from tests.reference import check_result
from tests.verify.proofs import checked, packed, steps_of


def under(instance, rule):
    return instance.changed(constraints={"rule": rule(instance.variables())})


def plants():
    """Coal at 20 and gas at 50 serve 10, 6 and 8 MW for two hours each."""
    units = [generator("coal", 1, price=20), generator("gas", 1, price=50)]
    fields = {"name": "plants", "base_mva": 10, "periods": 3, "period_hours": 2, "branches": [], "generators": units}
    town = sbb.Load(id="town", bus=1, p_mw=[10, 6, 8], q_mvar=1)
    return sbb.Instance(buses=[sbb.Bus(id=1, vmin=0.9, vmax=1.1)], loads=[town], **fields)


def shifters(prices=(10, 30, 50, 90), count=1, fee=1, **terms):
    """Loads of 2 MW that may take 1 to 3 MW, at the grid's prices. Each costs 360 at its baseline."""
    band = sbb.Flexibility(fee=fee, pmin_mw=1, pmax_mw=3, **terms)
    loads = [sbb.Load(id=k, bus=1, p_mw=2, q_mvar=1, flexibility=band) for k in range(count)]
    return test_offers.market(prices).changed(loads=loads)


def coal(x):
    return x.generators["coal"].p_mw


def unlimited():
    """Without a constraint, no optimum needs either unit's Q to be large."""
    free = {"qmin_mvar": None, "qmax_mvar": None}
    return plants().changed(generators={"coal": free, "gas": free})


def overwhelming():
    """The load's baseline feeds in more than the bus can pass on, so it must spread that over all periods."""
    band = sbb.Flexibility(fee=0, pmin_mw=None, pmax_mw=1, price=1)
    roof = sbb.Load(id="roof", bus=1, p_mw=[-12, 0, 0], q_mvar=0, flexibility=band)
    return plants().changed(generators=[generator("grid", 1, price=3, pmin=-5, pmax=5)], loads=[roof])


CANCELLING = [sbb.Term(table="generators", id="coal", field="p_mw", weight=sign) for sign in (1, -1)]
BLOCK = {"p_mw": [2, 2], "required": True}
CASES = {
    "total": (under(plants(), lambda x: (2 * coal(x)).sum() <= 30), 960 + 30 * 18),
    "each period": (under(plants(), lambda x: coal(x) <= [7, None, 7]), 960 + 60 * 4),
    "equation": (under(plants(), lambda x: coal(x) == 3 * x.generators["gas"].p_mw), 960 + 60 * 6),
    "share of a fixed load": (under(plants(), lambda x: coal(x) <= x.loads["town"].p_mw / 2), 960 + 60 * 12),
    "between periods": (under(plants(), lambda x: coal(x)[0] - coal(x)[1] <= 1), 960 + 60 * 3),
    "terms that cancel": (plants().changed(constraints=[{"id": 0, "terms": CANCELLING, "max": 1}]), 960),
    "on": (under(test_offers.market((60, 70, 90), {}), lambda x: x.generators["plant"].on.sum() <= 1), -160),
    "start": (under(test_offers.market((5, 10, 50, 20), block=BLOCK), lambda x: x.loads["kiln"].start >= 1), 120),
    "block": (under(test_offers.market((5, 10, 50, 20), block=BLOCK), lambda x: x.loads["kiln"].p_mw[0] <= 1), 120),
    "two contracts of three": (
        under(shifters(count=3, fee=0), lambda x: sum(load.activated for load in x.loads.values()) <= 2),
        3 * 360 - 2 * 100,
    ),
    "Q of a flexible load": (under(shifters(), lambda x: x.loads[0].q_mvar <= 1.25), 360 - 70 + 1),
    "DC line": (under(test_offers.two_islands(), lambda x: x.dc_lines["link"].p_from_mw <= 4), 20 * 6 + 90 * 2.9),
    "windows": (shifters(window_hours=2), 360 - 60 + 1),
    "a short last window": (shifters(window_hours=3), 360 - 40 + 1),
    "price": (shifters(price=30), 360 - 50 + 1),
    "price with a baseline out of reach": (overwhelming(), 2 * (-3 * 12 + 7)),
    "price by period": (shifters(price=[0, 0, 0, 100], window_hours=4), 360 - 40 + 1),
}


def proved(instance, folder, **settings):
    """The result, once the checks, Pyomo and the checker of its proof agree with it."""
    result = sbb.solve(instance, sbb.Options(workers=1, abs_gap=1e-4, proof=folder / "proof", **settings))
    assert result.status == "optimal"
    assert from_document(to_document(instance)) == instance
    assert_all_agree(instance, result, folder)
    bound = checked(to_document(instance), (folder / "proof").read_bytes()).bound
    assert bound == pytest.approx(result.objective, rel=2e-4, abs=1e-3)
    return result


@pytest.mark.parametrize("split", ["periods", "none"])
@pytest.mark.parametrize("name", CASES)
def test_costs_worked_out_directly(name, split, tmp_path):
    instance, cost = CASES[name]
    assert proved(instance, tmp_path, split=split).objective == pytest.approx(cost, rel=1e-4)


ONLY_JUST_MISSED = {
    "binaries": (shifters(count=3, fee=0), lambda x: 0.33333333 * sum(own.activated for own in x.loads.values()) == 1),
    "constants": (plants(), lambda x: x.loads["town"].p_mw.sum() == 24.000001),
    "in each period": (plants(), lambda x: x.loads["town"].p_mw == [10, 5.999999, 8]),
}


@pytest.mark.parametrize("split", ["periods", "none"])
@pytest.mark.parametrize("name", ONLY_JUST_MISSED)
def test_an_equation_that_rounded_data_only_just_miss_is_not_infeasible(name, split, tmp_path):
    free, rule = ONLY_JUST_MISSED[name]
    instance, cost = under(free, rule), sbb.solve(free, sbb.Options(workers=1)).objective
    result = sbb.solve(instance, sbb.Options(workers=1, split=split, proof=tmp_path / "proof"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost, rel=1e-4))
    result.save(tmp_path / "result.json")
    assert check_result.faults(to_document(instance), json.loads((tmp_path / "result.json").read_text())) == []
    assert checked(to_document(instance), (tmp_path / "proof").read_bytes()).bound == pytest.approx(cost, rel=2e-4)


@pytest.mark.parametrize(("name", "cost"), [("A-capped-8", 64599.34), ("D-fair-8", 1339.554)])
def test_the_examples_close_at_their_known_costs(name, cost, tmp_path):
    assert proved(sbb.read(HERE / f"{name}.json"), tmp_path).objective == pytest.approx(cost, rel=1e-5)


def test_controls_and_stored_energy_can_be_named(tmp_path):
    tapped = under(test_controls.substation(band=(0.9, 1.1)), lambda x: x.branches["trafo"].position <= [0, 1, 0])
    assert proved(tapped, tmp_path).solution.branches[0].position == [0, 1, 0]
    ring = under(test_controls.ring(), lambda x: x.branches["tie"].closed == 0)
    assert test_controls.opened(proved(ring, tmp_path)) == ["tie"]
    bank = test_controls.with_bank([(0, 0), (0, 0.5)]).changed(
        shunts={"bank": {"positions": None, "steps": 1, "bs_mvar": 0.5}}
    )
    bank = under(bank, lambda x: x.shunts["bank"].position.sum() <= 1)
    assert proved(bank, tmp_path).solution.shunts[0].position == [0, 1]
    store = under(test_storage.market(), lambda x: x.storage["s"].energy_mwh <= 0.5)
    assert proved(store, tmp_path).solution.storage[0].energy_mwh[0] == pytest.approx(0.5, abs=1e-4)


def test_a_load_in_two_variables_keeps_its_constraint_and_its_price(tmp_path):
    priced = with_flexibility(fee=5.0).changed(loads={"town": {"flexibility": {"price": 3}}})
    instance = under(priced, lambda x: x.loads["town"].p_mw >= [None, 2.5])
    assert Formulation(instance).disaggregated().disaggregation
    split, whole = (proved(instance, tmp_path, split=split) for split in ("periods", "none"))
    assert split.solution.loads[0].p_mw == pytest.approx([2.5, 2.5], abs=1e-4)
    assert split.objective == pytest.approx(whole.objective, rel=1e-5)
    [one], [other] = split.sensitivities.shadow_prices, whole.sensitivities.shadow_prices
    assert one.per_unit_raised == pytest.approx(other.per_unit_raised, rel=1e-3)


def test_a_fleet_holds_only_units_that_the_constraints_weigh_alike(tmp_path):
    station = test_fleets.station((3, 3), count=2)
    apart = under(station, lambda x: x.generators["plant 0"].on <= 0)
    assert not Formulation(apart).ranked().fleets
    assert proved(apart, tmp_path).objective == pytest.approx(300, rel=1e-4)
    alike = under(station, lambda x: (x.generators["plant 0"].p_mw + x.generators["plant 1"].p_mw).sum() <= 5)
    assert Formulation(alike).ranked().fleets
    assert proved(alike, tmp_path).objective == pytest.approx(750, rel=1e-4)
    document = to_document(alike)
    document["constraints"][0]["terms"][0]["weight"] = 0.5
    with pytest.raises(Refusal, match="tells the units of a fleet apart"):
        checked(document, (tmp_path / "proof").read_bytes())


def test_no_limit_is_implied_for_a_power_that_a_constraint_drives(tmp_path):
    proved(unlimited(), tmp_path)
    driven = under(unlimited(), lambda x: x.generators["gas"].q_mvar >= 5000)
    with pytest.raises(sbb.InputError, match="unlimited reactive power: give one of them a finite limit"):
        sbb.solve(driven)
    with pytest.raises(Refusal, match="exchange unlimited power"):
        checked(to_document(driven), (tmp_path / "proof").read_bytes())
    assert proved(under(unlimited(), lambda x: coal(x) <= 9), tmp_path).objective == pytest.approx(1020, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "loosen"),
    [
        ("total", lambda document: document["constraints"][0].update(max=40)),
        ("each period", lambda document: document["constraints"][0]["terms"][0].update(weight=0.5)),
        ("price", lambda document: document["loads"][0]["flexibility"].update(price=1)),
        ("windows", lambda document: document["loads"][0]["flexibility"].update(window_hours=3)),
    ],
)
def test_a_proof_does_not_hold_for_a_looser_instance(name, loosen, tmp_path):
    instance, _ = CASES[name]
    proved(instance, tmp_path)
    loosen(document := to_document(instance))
    with pytest.raises(Refusal):
        checked(document, packed(steps_of((tmp_path / "proof").read_bytes())))


def test_the_checks_name_a_broken_constraint_and_window():
    free = sbb.solve(plants(), sbb.Options(workers=1))
    assert [own.what for own in sbb.check(CASES["total"][0], free).violations] == ["constraint rule"]
    assert [own.period for own in sbb.check(CASES["each period"][0], free).violations] == [0]
    shifted = sbb.solve(shifters(), sbb.Options(workers=1))
    assert [own.what for own in sbb.check(CASES["windows"][0], shifted).violations] == ["energy of load 0"]
    saved = shifted.model_dump(exclude_none=True)
    assert "energy of 0" in check_result.faults(to_document(CASES["windows"][0]), saved)[0]


def test_shadow_prices_are_in_every_output(tmp_path):
    x = plants().variables()
    instance = plants().changed(constraints={"cap": (2 * coal(x)).sum() <= 30, "gas": x.generators["gas"].p_mw <= 9.5})
    sbb.solve(instance, sbb.Options(workers=1)).save(tmp_path / "result.json")
    result = sbb.Result.load(tmp_path / "result.json")
    table = result.tables()["constraints"]
    assert list(table.id) == ["cap", "gas", "gas", "gas"]
    assert [table.value[0], *table.shadow_price] == pytest.approx([30, 30, 0, 0, 0], abs=1e-3)
    [limit] = [own for own in result.sensitivities.binding_limits if own.element == "constraint"]
    assert (limit.id, limit.limit, limit.saving) == ("cap", "max", pytest.approx(30, rel=1e-4))
    assert "1 of 2 constraints: cap at 30" in " ".join(str(result).split())
    result.write_report(tmp_path / "report.html")
    assert "constraint cap" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_shadow_price_is_the_slope_of_the_cost():
    def solved(least):
        instance = under(windy_feeder(), lambda x: 1000 * x.generators["grid"].p_mw >= [least, None])
        return sbb.solve(instance, sbb.Options(workers=1, gap=1e-6))

    result = solved(-2000)
    slope = (solved(-2010).objective - result.objective) / 10
    assert result.sensitivities.shadow_prices[0].per_unit_raised == pytest.approx([slope, 0], rel=1e-3)
    assert not sbb.solve(CASES["two contracts of three"][0], sbb.Options(workers=1)).sensitivities.shadow_prices


@pytest.mark.parametrize(
    ("instance", "field", "after"),
    [
        (under(plants(), lambda x: (1000 * (coal(x) + x.generators["gas"].p_mw)).sum() <= 20_000), "max", 24_000),
        (under(plants(), lambda x: x.loads["town"].p_mw >= 7), "min", 6),
        (under(shifters(), lambda x: x.loads[0].activated >= 2), "min", 1),
    ],
)
def test_a_constraint_explains_an_infeasibility(instance, field, after, tmp_path):
    result = sbb.solve(instance, sbb.Options(workers=1, proof=tmp_path / "proof"))
    assert result.status == "infeasible"
    assert checked(to_document(instance), (tmp_path / "proof").read_bytes()).bound == np.inf
    assert "limit of constraint rule" in result.infeasibility.summary
    [change] = result.infeasibility.reliefs[0].changes
    assert (change.element, change.field, change.after) == ("constraint", field, pytest.approx(after, rel=0.02))
    assert sbb.solve(result.relieved(), sbb.Options(workers=1)).status == "optimal"


def test_a_limit_on_the_hours_that_units_run_explains_an_infeasibility():
    """Only the network needs the local unit, and a fraction of its state would do."""
    local = generator("local", "end", pmin=1, price=90, commitment={})
    network = feeder((9.0, 2.0, 9.0)).changed(generators={"local": local})
    result = sbb.solve(under(network, lambda x: x.generators["local"].on.sum() <= 1), sbb.Options(workers=1))
    assert result.status == "infeasible"
    [change] = result.infeasibility.reliefs[0].changes
    assert (change.element, change.field, change.before) == ("constraint", "max", 1)
    assert 2 <= change.after <= 3
    assert sbb.solve(result.relieved(), sbb.Options(workers=1)).status == "optimal"


def test_binaries_that_fit_only_one_at_a_time_are_fractional():
    formulation = Formulation(CASES["two contracts of three"][0])
    problem, x = formulation.problem, formulation.problem.lower.copy()
    for load in formulation.tables["loads"]:
        x[load.p.index], x[load.activated.index] = [0.25, 0.25, 0.15, 0.15], 0.5
    assert Binaries(problem).fractionality(x, Box(problem.lower, problem.upper)).tolist() == [0.5] * 3


def test_kept_periods_cut_the_series_and_keep_a_total():
    [rule] = sbb.read(CASES["each period"][0], periods="2-3").constraints
    assert rule.max == [None, 7]
    assert sbb.solve(sbb.read(CASES["each period"][0], periods=2)).objective == pytest.approx(240, rel=1e-4)
    cut = sbb.read(CASES["total"][0], periods="1-2")
    assert cut.constraints[0].max == 30
    assert "hold for the kept periods alone: rule" in cut.assumptions[0]
    with pytest.raises(sbb.InputError, match="renumber the starts"):
        sbb.read(CASES["start"][0], periods="2-4")


def test_held_decisions_move_into_the_limits():
    market = test_offers.market((60, 70), {})
    instance = under(market, lambda x: (x.generators["plant"].p_mw + x.generators["plant"].on).sum() <= 8)
    [rule] = sbb.read(instance, controls="none").constraints
    assert ([term.field for term in rule.terms], rule.max) == (["p_mw"], 6)
    with pytest.raises(sbb.InputError, match="constraint 'rule' cannot hold while on of plant is 1"):
        sbb.read(CASES["on"][0], controls="none")


def test_hosting_and_range_keep_the_constraints():
    options = sbb.Options(workers=1, gap=1e-3)
    network = feeder((2.0, 3.0)).changed(loads={"town": {"flexibility": {"fee": 1, "pmin_mw": 1, "pmax_mw": 4}}})
    x = network.variables()
    exports = {"exports": x.generators["grid"].p_mw.sum() >= 0, "contract": x.loads["town"].activated <= 1}
    assert sbb.hosting(network.changed(constraints=exports), "end", options).hosting_mw == pytest.approx(2.5, abs=0.02)
    with pytest.raises(sbb.InputError, match="give --existing flexible"):
        sbb.hosting(under(network, lambda x: x.loads["town"].activated >= 1), "end", options)
    market = test_offers.market((1, 1)).changed(buses={1: {"reference": True}})
    market = market.changed(buses=[*market.buses, sbb.Bus(id=2, vmin=0.9, vmax=1.1)])
    market = market.changed(
        branches=[sbb.Branch(from_bus=1, to_bus=2, r=0, x=0.01)], generators={"own": generator("own", 2, pmax=5)}
    )
    table = sbb.exchange_range(under(market, lambda x: x.generators["own"].p_mw[1] >= 2), 4, options).table()
    assert list(table[table.direction_deg == 0].p_mw) == pytest.approx([0, -2], abs=0.02)


@pytest.mark.parametrize(
    ("term", "fields", "message"),
    [
        ({"id": "cole"}, {}, "constraint 'c': term 1: unknown id 'cole' among the generators; did you mean 'coal'"),
        ({"field": "p"}, {}, "unknown field 'p'; did you mean 'p_mw'"),
        ({"table": "generator"}, {}, "unknown table 'generator'; did you mean 'generators'"),
        ({"field": "on"}, {}, "generator 'coal' has no 'on', which needs a commitment"),
        ({"table": "buses", "id": 1, "field": "vm"}, {}, "voltages and flows cannot be in a constraint"),
        ({"weight": [1, 2]}, {}, "weight has 2 values, but periods is 3"),
        ({"wieght": 1}, {}, "unknown field 'wieght'; did you mean 'weight'"),
        ({}, {"max": None}, "min and max are both missing"),
        ({}, {"max": [1, 2, 3]}, "set each_period to true"),
        ({}, {"min": 2}, r"min \(2\) exceeds max \(1\)"),
        ({}, {"terms": []}, "terms is empty"),
    ],
)
def test_a_faulty_constraint_is_named(term, fields, message, tmp_path):
    term = {"table": "generators", "id": "coal", "field": "p_mw", "weight": 1} | term
    document = to_document(plants()) | {"constraints": [{"id": "c", "terms": [term], "max": 1} | fields]}
    (tmp_path / "plants.json").write_text(json.dumps(document))
    with pytest.raises(sbb.InputError, match=message):
        sbb.read(tmp_path / "plants.json")


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda x: x.loads[7].p_mw <= 1, "unknown id 7 among the loads"),
        (lambda x: x.loads[0].pmw <= 1, "did you mean 'p_mw'"),
        (lambda x: x.load[0].p_mw <= 1, "did you mean 'loads'"),
        (lambda x: 1 <= x.loads[0].p_mw <= 2, "between"),
        (lambda x: x.loads[0].p_mw * x.loads[0].p_mw <= 2, "not linear"),
        (lambda x: x.loads[0].p_mw.sum() <= x.loads[0].p_mw, "cannot be combined"),
        (lambda x: np.arange(4) * x.loads[0].activated <= 1, "must be one number"),
        (lambda x: x.loads[0].p_mw <= [1, 2], "2 values, but there are 4 periods"),
        (lambda x: x.loads[0].p_mw[4] <= 1, "from 0 to 3"),
        (lambda x: x.loads[0].p_mw <= np.nan, "NaN"),
    ],
)
def test_a_faulty_expression_is_named(rule, message):
    with pytest.raises(sbb.InputError, match=message):
        under(shifters(), rule)


def test_an_expression_moves_its_constants_into_the_limits():
    load = shifters().variables().loads["0"]
    rule = (np.arange(4) * load.p_mw + 1 - 2 * load.activated).sum().between(np.int64(5), None).named("c")
    assert [(term.id, term.field, term.weight) for term in rule.terms] == [
        (0, "p_mw", [0, 1, 2, 3]),
        (0, "activated", -8),
    ]
    assert (rule.min, rule.max, rule.each_period) == (1, None, False)
    assert (sum(load.p_mw) <= 1).named("c") == (load.p_mw.sum() <= 1).named("c")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"window_hours": 1.5}, "whole number of periods"),
        ({"window_hours": 0}, "whole number"),
        ({"price": -1}, "0 or"),
    ],
)
def test_a_faulty_window_or_price_is_named(terms, message):
    with pytest.raises(sbb.InputError, match=f"load 0: flexibility: .*{message}"):
        shifters(**terms)


def test_the_idle_first_weight_of_a_previous_term_widens_no_tolerance():
    term = sbb.Term(table="generators", id="coal", field="p_mw", weight=[1e9, 1, 1], previous=True)
    capped = plants().changed(constraints=[sbb.Constraint(id="cap", terms=[term], max=5, each_period=True)])
    assert not check_solution(capped, sbb.solve(plants(), sbb.Options(workers=1)).solution).feasible
    assert sbb.solve(capped, sbb.Options(workers=1)).solution.generators[0].p_mw == pytest.approx([5, 5, 8], abs=1e-3)
