"""Each result passes both checks, and its proof is replayed."""

from itertools import product

import pytest

import sbb
from instances.model.instance import Switch, TapChanger, TapPosition
from instances.readers.json_format import to_document
from sbb.verify.reading import Refusal
from sbb.verify.replay import verify
from tests.outages.cases import lose, p_mw, ring
from tests.scenarios.cases import line, proved, stormy, unit


@pytest.mark.parametrize(
    ("wind", "rated", "expected"),
    [({}, {}, 4), ({"corrective_mw": 1}, {}, 5), ({}, {"emergency_factor": 1.25}, 5), ({"grid": True}, {}, 6)],
)
def test_the_wind_yields_to_the_rating_after_the_outage(wind, rated, expected, tmp_path):
    result = proved(ring(lose("b", "a", "spur"), wind, rated), tmp_path)
    assert result.status == "optimal"
    assert p_mw(result.solution, "wind") == pytest.approx([expected], abs=2e-3)
    assert [state.id for state in result.solution.outages] == ["no b", "no a", "no spur"]
    assert [(part.outage, part.p_mw) for part in result.unserved] == [("no spur", 1)]


@pytest.mark.parametrize("options", [{"split": "none"}, *({"relaxation": name} for name in ("soc", "qc", "nfr", "lr"))])
def test_every_relaxation_proves_it(options, tmp_path):
    result = proved(ring(lose("b")), tmp_path, gap=0.01, **options)
    assert (result.status, p_mw(result.solution, "wind")) == ("optimal", pytest.approx([4], abs=2e-3))


def test_a_proof_holds_for_more_outages_but_not_for_milder_ones(tmp_path):
    result = proved(ring(lose("b")), tmp_path)
    with (tmp_path / "proof").open("rb") as proof:
        assert verify(to_document(ring(lose("c", "b"))), proof).bound == pytest.approx(result.bound, rel=1e-4)
        for milder in (
            ring(lose("c")),
            ring(lose("b"), wind={"corrective_mw": 1}),
            ring(lose("b"), wind={"grid": True}),
            ring(lose("b"), rated={"emergency_factor": 1.2}),
        ):
            with pytest.raises(Refusal):
                verify(to_document(milder), proof)


def test_reserve_for_a_lost_generator_needs_a_unit_that_is_on(tmp_path):
    spare = unit("spare", 3, 90, pmin_mw=1, corrective_mw=9, commitment=sbb.Commitment())
    units = [unit("grid", 1, 50, most=5), unit("wind", 2, 0, most=4), spare]
    assert p_mw(proved(ring([], generators=units), tmp_path).solution, "spare") == [0]
    solution = proved(ring([sbb.Outage(id="calm", generators=["wind"])], generators=units), tmp_path).solution
    assert p_mw(solution, "spare") == pytest.approx([1], abs=1e-5)
    assert p_mw(solution.outages[0], "spare")[0] > 3


def test_controls_keep_their_setting_and_agree_with_enumeration(tmp_path):
    def instance(second, shifter, **more):
        branches = [line("a", 1, 2, rate_mva=4), line("b", 2, 3), line("c", 1, 3, **shifter), line("spur", 3, 4)]
        return ring(lose("b"), branches=branches + second, **more)

    taps, switch = [0.97, 1.03], Switch(closed=False, cost=30)
    settings = product(taps, [False, True])
    fixed = [(instance([line("d", 2, 3)] * built, {"tap": tap}), 30 * built) for tap, built in settings]
    best = min(sbb.solve(own, sbb.Options(workers=1)).objective + fee for own, fee in fixed)
    changer = TapChanger(positions=[TapPosition(tap=tap) for tap in taps])
    result = proved(instance([line("d", 2, 3, switch=switch)], {"tap_changer": changer}), tmp_path)
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-4))


def test_every_scenario_survives_with_its_storage_and_flexible_loads(tmp_path):
    store = sbb.Storage(id="cell", bus=2, charge_mw=1, discharge_mw=1, capacity_mwh=2, initial_mwh=1)
    branches = [line("a", 1, 2, rate_mva=5), line("b", 2, 3), line("c", 1, 3), line("spur", 3, 4)]
    result = proved(stormy(outages=lose("b"), storage=[store], branches=branches), tmp_path, gap=1e-3)
    assert result.status == "optimal"
    for scenario in result.scenarios[::2]:
        solution = scenario.solution
        assert p_mw(solution, "wind")[0] + solution.storage[0].p_mw[0] == pytest.approx(5, abs=1e-2)


def test_the_price_at_a_bus_counts_the_states_after_the_outages():
    options = sbb.Options(workers=1)
    result = sbb.solve(ring(lose("b")), options)
    more = sbb.solve(ring(lose("b")).changed(loads={"new": sbb.Load(id="new", bus=2, p_mw=0.01, q_mvar=0)}), options)
    assert result.sensitivities.prices[1].p_per_mwh == pytest.approx(
        [100 * (more.objective - result.objective)], abs=0.1
    )
    [binding] = result.sensitivities.binding_outages
    assert ("a", "rate_mva") in [(limit.id, limit.limit) for limit in binding.limits]
