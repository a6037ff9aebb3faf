"""Scenarios are solved with a proof, also where their networks differ."""

import pickle
from itertools import product

import numpy as np
import pytest

import sbb
from instances.formulation import Formulation
from instances.model.instance import Shunt, Switch, TapChanger
from instances.model.scenarios import scenarios_of
from instances.readers.json_format import to_document
from sbb.registry import SHIPPED
from sbb.search.toolkit import Job, Toolkit
from sbb.verify.reading import Refusal
from tests.scenarios.cases import WINDY, WINDY_COST, line, proved, stormy, triangle, unit, weather
from tests.verify.proofs import checked

OPTIONS = sbb.Options(workers=1, savings_time=0)
CLOSE = 2e-4


def enumerated(instance, decisions):
    """The least cost over some (fee, edit) pairs, each of which takes the shared decisions out of a scenario."""

    def cost(fee, edit):
        results = [sbb.solve(edit(case), OPTIONS) for case in scenarios_of(instance)]
        costs = [np.inf if own.objective is None else own.objective for own in results]
        return fee + np.dot([own.weight for own in instance.scenarios], costs)

    return min(cost(*own) for own in decisions)


def with_town(flexibility):
    return lambda case: case.changed(
        loads=[case.loads[0].model_copy(update={"flexibility": flexibility}), *case.loads[1:]]
    )


@pytest.fixture(scope="module")
def stormy_cost():
    free = sbb.Flexibility(fee=0, pmin_mw=1, pmax_mw=5)
    return enumerated(stormy(), [(0, with_town(None)), (20, with_town(free))])


def test_the_windy_day_closes_at_its_known_cost(tmp_path):
    result = proved(sbb.read(WINDY), tmp_path, gap=1e-3)
    assert result.status == "optimal" and result.objective == pytest.approx(WINDY_COST, rel=1e-6)
    assert result.objective == pytest.approx(
        result.shared_cost + sum(own.weight * own.cost for own in result.scenarios)
    )
    assert result.solution == result.scenarios[0].solution
    assert all(f"{own.cost:.2f}" in str(result) for own in result.scenarios)


@pytest.mark.parametrize(("relaxation", "split"), list(product(SHIPPED.relaxations, ("periods", "none"))))
def test_states_with_different_networks_are_proved(relaxation, split, stormy_cost, tmp_path):
    result = proved(stormy(), tmp_path, relaxation=relaxation, split=split, gap=1e-2)
    assert result.status == "optimal"
    assert result.bound <= stormy_cost * (1 + 1e-9) and result.objective == pytest.approx(stormy_cost, rel=CLOSE)
    assert [len(own.solution.buses) for own in result.scenarios] == [4, 4, 3]
    assert [(part.buses, part.p_mw) for part in result.unserved] == [([4], 1)]


def test_only_states_of_one_shape_share_their_rows():
    kit = Toolkit(Job(Formulation(stormy()), OPTIONS))
    assert len({kit.tree(state).problem.size for state in range(6)}) == 1
    first, second, open_ring = (kit.tree(state).lifted.terminals for state in range(3))
    assert first is second and (len(first.bus), len(open_ring.bus)) == (8, 6)


def test_a_fee_is_paid_once_whatever_the_weights():
    """The load would shift the other way in each scenario, and one activation serves both."""
    for weight, activated in ((0.05, False), (3, True)):
        result = sbb.solve(triangle([weather(1, weight, [7, 0]), weather(2, weight, [0, 7])]), OPTIONS)
        assert result.solution.loads[0].activated is activated and result.shared_cost == 20 * activated
    early, late = (own.solution.loads[0].p_mw for own in result.scenarios)
    assert early == pytest.approx(late[::-1], abs=1e-4) and early[0] > 4


@pytest.mark.parametrize("split", ["periods", "none"])
def test_commitment_and_starts_are_shared(split, tmp_path):
    rules = sbb.Commitment(startup_cost=15, shutdown_cost=4, initially_on=False)
    gas = unit("gas", 3, 20, most=4, pmin_mw=2, commitment=rules)
    oven = sbb.Load(id="oven", bus=2, p_mw=1, q_mvar=0, block=sbb.Block(p_mw=[3], fee=2, required=True))
    scenarios = [weather("early", 0.4, [7, 0]), weather("late", 0.7, [0, 5], loads={"oven": {"block": {"p_mw": [2]}}})]
    fields = {"generators": [unit("grid", 1, 50), unit("wind", 2, 0), gas], "loads": [oven, triangle([]).loads[1]]}
    instance = triangle(scenarios, **fields)

    def decided(on, start):
        def edit(case):
            held = unit("gas", 3, 20, np.multiply(on, 4), pmin_mw=np.multiply(on, 2))
            held = held.model_copy(update={"qmin_mvar": [-9.0 * u for u in on], "qmax_mvar": [9.0 * u for u in on]})
            load = sbb.Load(id="oven", bus=2, p_mw=1 + case.loads[0].block.p_mw[0] * np.eye(2)[start], q_mvar=0)
            return case.changed(generators=[*case.generators[:2], held], loads=[load, case.loads[1]])

        return 2 + 15 * any(on) + 4 * (on == (1, 0)), edit

    best = enumerated(instance, [decided(on, start) for on in product((0, 1), repeat=2) for start in (0, 1)])
    assert proved(instance, tmp_path, split=split).objective == pytest.approx(best, rel=CLOSE)


def test_a_unit_that_a_scenario_lacks_still_pays_for_its_whole_start(tmp_path):
    gas = unit("gas", 3, 5, commitment=sbb.Commitment(startup_cost=15, initially_on=False))
    scenarios = [weather("tripped", 0.1, 0, outage=sbb.Outage(generators=["gas"])), weather("calm", 0.9, 0)]
    fields = {"generators": [unit("grid", 1, 50), unit("wind", 2, 0), gas]}
    assert proved(triangle(scenarios[::-1], **fields), tmp_path).shared_cost == 15
    with pytest.raises(sbb.InputError, match="list scenario 'calm' first"):
        triangle(scenarios, **fields)


@pytest.mark.parametrize("split", ["periods", "none"])
def test_switches_are_shared_and_taps_adapt(split, tmp_path):
    """The tie is open and dear to close, but the scenario without line c needs it. Only the spur has a shunt."""
    changer = TapChanger(positions=[{"tap": 1.0}, {"tap": 0.97}], initial=0, move_cost=0.01)
    tie = line("b", 2, 3, switch=Switch(closed=False, cost=30))
    branches = [line("a", 1, 2), tie, line("c", 1, 3, tap_changer=changer), line("spur", 3, 4)]
    shunts = [Shunt(id="bank", bus=4, bs_mvar=0.3, steps=1)]
    result = proved(stormy(branches=branches, shunts=shunts), tmp_path, split=split, gap=1e-3)
    assert result.status == "optimal" and result.shared_cost == 50
    assert all(own.solution.branches[1].closed for own in result.scenarios)


@pytest.mark.parametrize("split", ["periods", "none"])
def test_a_scenario_may_lose_its_only_control(split, tmp_path):
    changer = TapChanger(positions=[{"tap": 1.0}, {"tap": 0.97}])
    branches = [line("a", 1, 2), line("b", 2, 3), line("c", 1, 3, tap_changer=changer), line("spur", 3, 4)]
    assert proved(stormy(branches=branches), tmp_path, split=split, gap=1e-3).status == "optimal"


def test_a_constraint_holds_in_each_scenario(tmp_path):
    x = stormy().variables()
    town = sbb.Constraint(id="town", terms=[{"table": "loads", "id": "town", "field": "activated", "weight": 1}], min=1)
    capped = stormy(constraints=[town]).changed(constraints={"cap": x.generators["wind"].p_mw <= 5})
    result = proved(capped, tmp_path)
    assert [max(own.solution.generators[1].p_mw) for own in result.scenarios] == pytest.approx([5] * 3, abs=1e-4)
    assert "cap in 3 scenarios" in " ".join(str(result).split())
    assert result.in_scenario("early").sensitivities.shadow_prices[-1].per_unit_raised[0] == pytest.approx(50, rel=0.05)


def test_a_term_of_what_is_cut_off_counts_as_zero(tmp_path):
    x = stormy().variables()
    rules = {"sum": x.loads["farm"].p_mw + x.generators["wind"].p_mw <= 3, "farm": x.loads["farm"].p_mw <= 2}
    instance = stormy().changed(constraints=rules)
    result = sbb.solve(instance, sbb.Options(workers=1, proof=tmp_path / "proof"))
    assert [own.solution.generators[1].p_mw[0] for own in result.scenarios] == pytest.approx([2, 2, 3], abs=1e-4)
    assert checked(to_document(instance), (tmp_path / "proof").read_bytes()).bound == pytest.approx(
        result.bound, rel=CLOSE
    )
    with pytest.raises(sbb.InputError, match="'no spur': after its outage: constraint 'farm' cannot hold"):
        instance.changed(constraints={"farm": x.loads["farm"].p_mw >= 1})


def test_a_proof_does_not_hold_for_other_scenarios(tmp_path):
    proved(stormy(), tmp_path)
    data = (tmp_path / "proof").read_bytes()
    for edit in (
        {"weight": 0.1},
        {"generators": [{"id": "wind", "pmax_mw": 9}]},
        {"loads": [{"id": "town", "flexibility": {"fee": 0}}]},
        {"outage": None},
    ):
        document = to_document(stormy())
        document["scenarios"][1] |= edit
        with pytest.raises(Refusal):
            checked(document, data)


def test_each_scenario_has_the_prices_that_it_would_have_alone():
    instance = stormy(loads=[sbb.Load(id="town", bus=3, p_mw=3, q_mvar=0.5)])
    result = sbb.solve(instance, OPTIONS)
    for scenario, case in zip(instance.scenarios, scenarios_of(instance), strict=True):
        ours, alone = result.in_scenario(scenario.id), sbb.solve(case, OPTIONS)
        assert ours.objective == pytest.approx(alone.objective, rel=CLOSE)
        prices = [[bus.p_per_mwh[1] for bus in own.sensitivities.prices] for own in (ours, alone)]
        assert prices[0] == pytest.approx(prices[1], abs=0.01)
        [ours, alone] = (
            [limit.saving for limit in own.sensitivities.binding_limits if limit.limit == "pmax_mw"]
            for own in (ours, alone)
        )
        assert ours == pytest.approx(alone, rel=1e-3) and alone


def test_the_scenario_at_fault_is_named_and_every_relief_works():
    branches = [line("a", 1, 2, rate_mva=0.9), line("b", 2, 3), line("c", 1, 3), line("spur", 3, 4)]
    result = sbb.solve(stormy(branches=branches), OPTIONS)
    assert result.status == "infeasible" and result.infeasibility.scenarios == ["open ring"]
    assert "of scenario open ring" in result.infeasibility.summary
    assert {"network_limits", "load_shedding"} <= {relief.kind for relief in result.infeasibility.reliefs}
    for number in range(len(result.infeasibility.reliefs)):
        relieved = result.relieved(number)
        assert scenarios_of(relieved)[0].loads == stormy().loads
        assert sbb.solve(relieved, sbb.Options(workers=1, gap=0.1)).solution


def test_a_checkpoint_resumes_only_for_the_same_scenarios(stormy_cost, tmp_path):
    path = tmp_path / "checkpoint"
    sbb.solve(stormy(), sbb.Options(workers=1, checkpoint=path, proof=tmp_path / "proof", gap=0.05))
    assert proved(stormy(), tmp_path, checkpoint=path).objective == pytest.approx(stormy_cost, rel=CLOSE)
    first, *others = stormy().scenarios
    with pytest.raises(sbb.InputError, match="another instance"):
        sbb.solve(triangle([first.model_copy(update={"weight": 1}), *others]), sbb.Options(checkpoint=path))


def test_workers_search_states_with_different_networks(stormy_cost):
    job = pickle.loads(pickle.dumps(Job(Formulation(stormy()), OPTIONS)))
    assert list(job.formulation.problem.states.networks.values()) == [2, 2, 2]
    assert sbb.solve(stormy(), sbb.Options(workers=2)).objective == pytest.approx(stormy_cost, rel=CLOSE)


def test_a_start_needs_no_scenarios(stormy_cost):
    result = sbb.solve(stormy(), OPTIONS, start=sbb.solve(triangle([]), OPTIONS))
    assert not result.start.feasible and result.objective == pytest.approx(stormy_cost, rel=CLOSE)
    assert sbb.solve(stormy(), OPTIONS, start=result).start.feasible
