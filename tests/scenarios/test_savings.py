"""What planning with scenarios saves, against every plan tried in every scenario."""

import time

import pytest

import sbb
from instances.model.mean_scenario import mean_scenario
from instances.model.scenarios import in_scenario
from sbb.runtime.budget import Budget
from sbb.savings.intervals import with_savings
from sbb.solving import run
from tests.scenarios.cases import line, triangle, unit, weather

OPTIONS = sbb.Options(workers=1)


def gusty(total=1.0, fee=20.0, **fields):
    """Shifting the town's load pays in each scenario, but not in their mean, whose wind is steady."""
    instance = triangle([weather("early", 0.5 * total, [7, 0]), weather("late", 0.5 * total, [0, 7])], **fields)
    return instance.changed(loads={"town": {"flexibility": {"fee": fee}}})


def holds(interval, value, width):
    return value - width <= interval.at_least <= value + 1e-3 and value - 1e-3 <= interval.at_most <= value + width


@pytest.mark.parametrize("total", [1, 365])
def test_the_intervals_hold_what_enumeration_gives(total, tmp_path):
    winds, shares, fee = ([7, 0], [0, 7], [2, 2]), (0.4, 0.4, 0.2), 20 * total
    scenarios = [weather(k, total * share, wind) for k, (share, wind) in enumerate(zip(shares, winds, strict=True))]
    instance = gusty(fee=fee).changed(scenarios=scenarios)

    def cost(wind, terms):
        day = triangle([]).changed(generators={"wind": {"pmax_mw": wind}}, loads={"town": {"flexibility": terms}})
        return total * sbb.solve(day, sbb.Options(workers=1, gap=1e-6)).objective

    rigid, flexible = ([cost(wind, terms) for wind in winds] for terms in (None, {"fee": 0}))
    best = fee + sum(share * own for share, own in zip(shares, flexible, strict=True))
    without = sum(share * own for share, own in zip(shares, rigid, strict=True))
    foreseen = sum(share * min(one, fee + other) for share, one, other in zip(shares, rigid, flexible, strict=True))
    result = sbb.solve(instance, OPTIONS)
    assert foreseen + total < best < without - total
    assert holds(result.savings.against_mean, without - best, 4e-4 * without)
    assert holds(result.savings.perfect_forecast, best - foreseen, 4e-4 * without)
    assert "The mean's plan would not activate town." in " ".join(str(result).split())
    result.save(tmp_path / "result.json")
    assert sbb.Result.load(tmp_path / "result.json").savings == result.savings
    assert result.in_scenario(0).savings is None


def test_the_same_plan_saves_no_more_than_the_gap():
    result = sbb.solve(gusty(fee=1e4), OPTIONS)
    assert (result.savings.against_mean.at_least, result.savings.mean_plan) == (0, [])
    assert result.savings.against_mean.at_most == pytest.approx(result.objective - result.bound)


def test_a_tie_in_the_mean_proves_no_saving():
    savings = sbb.solve(gusty(fee=0), sbb.Options(workers=1, gap=1e-3)).savings
    assert savings.against_mean.at_least == 0
    assert savings.is_tied == bool(savings.mean_plan)


def test_a_plan_that_fails_is_named_with_its_scenario():
    spare = line("spare", 3, 4, switch=sbb.Switch(closed=False, cost=9, candidate=True))
    scenarios = [
        sbb.Scenario(id=name, weight=0.5, loads={"farm": {"p_mw": mw}}) for name, mw in (("low", 0), ("peak", 2))
    ]
    instance = triangle(scenarios).changed(branches={"spur": {"rate_mva": 1.5}, "spare": spare})
    result = sbb.solve(instance, OPTIONS)
    assert (result.built, result.savings.fails_in, result.savings.against_mean) == (["spare"], "peak", None)
    assert holds(result.savings.perfect_forecast, 4.5, 0.2)  # half the time, the line is not needed
    assert "would not build spare" in " ".join(str(result).split())


def test_starts_and_commitment_are_held_and_their_fees_paid_once():
    """With lossless lines, the costs can be worked out by hand."""
    plant = unit("plant", 2, 30, most=2, pmin_mw=2, commitment=sbb.Commitment(startup_cost=5, initially_on=False))
    oven = sbb.Load(id="oven", bus=2, p_mw=2, q_mvar=0, block=sbb.Block(p_mw=[1], fee=3, required=True))
    instance = triangle(
        [weather("a", 0.5, [4, 0]), weather("b", 0.5, [0, 0])],
        branches=[line("a", 1, 2, r=0), line("b", 2, 3, r=0), line("spur", 3, 4, r=0)],
        generators=[unit("grid", 1, 50), unit("wind", 2, 0), plant],
        loads=[oven],
    )
    result = sbb.solve(instance, OPTIONS)
    # Best, and for the mean: the oven at first and the plant later. In b alone, the plant runs throughout.
    assert result.objective == pytest.approx(3 + 5 + 60 + 0.5 * 150, abs=0.05)
    assert holds(result.savings.perfect_forecast, 0.5 * (150 - 110), 0.1)
    dearer = instance.changed(scenarios=[weather("a", 0.2, [15, 0]), weather("b", 0.8, [0, 0])])
    result = sbb.solve(dearer, OPTIONS)  # the mean has wind enough at first, and so starts the plant too late
    assert holds(result.savings.against_mean, (0.8 * 150 + 60) - (120 + 0.8 * 50), 0.1)


def test_the_mean_has_each_number_s_mean_and_only_the_common_outage():
    first = weather("a", 1, [4, 0], outage=sbb.Outage(branches=["a", "spur"]), loads={"farm": {"p_mw": 5}})
    instance = triangle([first, weather("b", 3, 8, outage=sbb.Outage(branches=["a"]))])
    mean = in_scenario(instance, scenario := mean_scenario(instance))
    assert (mean.find("generators", "wind").pmax_mw, mean.find("loads", "farm").p_mw) == ([7, 6], 2)
    assert (scenario.weight, scenario.outage.branches) == (4, ["a"])


def test_storage_still_ends_as_full_as_it_starts_in_the_mean_and_in_a_difference():
    store = sbb.Storage(id="s", bus=2, charge_mw=1, discharge_mw=1, capacity_mwh=8, initial_mwh=2)
    scenarios = [sbb.Scenario(id=mwh, weight=1, storage={"s": {"initial_mwh": mwh}}) for mwh in (2, 6)]
    instance = triangle(scenarios, storage=[store])
    assert in_scenario(instance, mean_scenario(instance)).storage[0].final_mwh == 4
    stated = instance.changed(storage={"s": {"final_mwh": 1}})
    assert in_scenario(stated, scenarios[0].differing(stated, instance)).storage[0].final_mwh == 2


@pytest.fixture(scope="module")
def solved():
    return sbb.solve(gusty(), sbb.Options(workers=1, savings_time=0))


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), MemoryError(), RuntimeError("broken")])
def test_no_fault_loses_the_result(solved, fault):
    def failing(*_, **__):
        raise fault

    assert solved.savings is None
    result = with_savings(solved, OPTIONS, Budget(time.monotonic(), None), failing)
    assert (result.status, result.objective, result.scenarios) == ("optimal", solved.objective, solved.scenarios)
    assert result.savings.note in " ".join(str(result).split())
    assert result.savings.interrupted == isinstance(fault, KeyboardInterrupt)


def test_without_time_no_figure_is_claimed(solved):
    savings = with_savings(solved, OPTIONS, Budget(time.monotonic() - 10, 5), run).savings
    assert savings.against_mean is None
    assert (savings.perfect_forecast.at_least, savings.perfect_forecast.at_most) == (0, None)


def sized(profiles=([1, 1], [1, 1])):
    """A park costs 30 for each MWh. It replaces imports at 50, but exports earn nothing. The lines have no losses."""
    scenarios = [
        sbb.Scenario(id=name, weight=weight, loads={"town": {"p_mw": mw}}, generators={"park": {"profile": profile}})
        for name, weight, mw, profile in zip(("low", "high"), (0.5, 0.5), (2, 6), profiles, strict=True)
    ]
    sink = unit("sink", 1, 0, most=0, pmin_mw=-20)
    return triangle(
        scenarios,
        branches=[line("a", 1, 2, r=0), line("b", 2, 3, r=0), line("spur", 3, 4, r=0)],
        generators=[unit("grid", 1, 50), sink, unit("park", 2, 30, profile=[1, 1])],
        loads=[sbb.Load(id="town", bus=3, p_mw=4, q_mvar=0)],
    )


def test_a_shared_size_is_part_of_the_plan():
    result = sbb.solve(sized(), OPTIONS)
    # For each hour, 2 MW cost 60 + 100, the mean's 4 MW cost 120 + 50, and a size for each scenario costs 120.
    assert result.objective == pytest.approx(2 * 160, abs=0.05)
    assert holds(result.savings.against_mean, 2 * 10, 0.2)
    assert holds(result.savings.perfect_forecast, 2 * 40, 0.2)
    assert "The mean's plan would give park a size of 4" in " ".join(str(result).split())


def test_a_mean_that_leaves_a_size_open_has_no_plan_to_compare():
    savings = sbb.solve(sized([None, [1, 1]]), OPTIONS).savings
    assert savings.against_mean is None and "no size for park" in savings.note
