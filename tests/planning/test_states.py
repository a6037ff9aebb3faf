"""Hosting and the range of exchange, in every scenario and after every outage."""

import pytest

import sbb
from instances.check.feasibility import check_solution
from instances.model.scenarios import scenarios_of
from instances.model.solution import joined_solutions
from instances.readers.json_format import to_document
from sbb.verify.replay import verify
from tests.outages.cases import lose
from tests.scenarios.cases import line, triangle, unit

OPTIONS = sbb.Options(workers=1, quiet=True, gap=1e-3)


def network(scenarios=(), periods=1, **fields):
    """The triangle, with rated lines and a grid that takes exports."""
    lines = [line("a", 1, 2, rate_mva=4), line("b", 2, 3, rate_mva=4), line("c", 1, 3, rate_mva=5)]
    usual = {
        "periods": periods,
        "branches": [*lines, line("spur", 3, 4, rate_mva=3)],
        "generators": [unit("grid", 1, 50, pmin_mw=-20), unit("wind", 2, 0, most=1, qmin_mvar=0, qmax_mvar=0)],
        "loads": [sbb.Load(id="town", bus=3, p_mw=2, q_mvar=0.2), sbb.Load(id="farm", bus=4, p_mw=1, q_mvar=0)],
    }
    return triangle(list(scenarios), **usual | fields)


def scenario(name, weight, wind, farm=1, **more):
    changes = {"generators": {"wind": {"pmax_mw": wind}}, "loads": {"farm": {"p_mw": farm}}}
    return sbb.Scenario(id=name, weight=weight, **changes, **more)


def test_the_size_is_that_of_the_worst_scenario_whatever_its_weight():
    instance = network([scenario("calm", 90, [0, 1]), scenario("gale", 0.1, [3, 2]), scenario("mild", 2, [1, 2])], 2)
    answer = sbb.hosting(instance, 2, OPTIONS)
    alone = sbb.hosting(scenarios_of(instance)[1], 2, OPTIONS)
    assert answer.status == "optimal"
    assert answer.sites[0].size_mw == pytest.approx(answer.hosting_mw) == pytest.approx(alone.hosting_mw, rel=1e-3)
    assert alone.hosting_mw <= answer.bound_mw + 1e-6
    assert "rate_mva of branch a in scenario gale" in " ".join(str(answer).split())
    assert "up to 3 MW" in " ".join(answer.assumptions)


def test_two_sites_cannot_trade_their_sizes_between_scenarios(tmp_path):
    """Each scenario alone has room for both, but at another bus."""
    lines = [line("a", 1, 2, rate_mva=4), line("c", 1, 3, rate_mva=20), line("spur", 3, 4, rate_mva=3)]
    instance = network([scenario("gale", 1, 3, farm=3), scenario("holiday", 3, 0, farm=0)], branches=lines)
    options = sbb.Options(workers=1, quiet=True, gap=1e-3, proof=tmp_path / "proof")
    for answer in (sbb.hosting(instance, [2, 4], OPTIONS), proved := sbb.hosting(instance, [2, 4], options)):
        assert answer.status == "optimal"
        assert [site.size_mw for site in answer.sites] == pytest.approx([1, 3], abs=0.01)
    with (tmp_path / "proof").open("rb") as file:
        assert -verify(to_document(proved.to_instance()), file).bound == pytest.approx(4, abs=0.02)

    asked = proved.to_instance()
    apart = [sbb.solve(case, OPTIONS).solution for case in scenarios_of(asked)]
    verdict = check_solution(asked, joined_solutions(["gale", "holiday"], apart))
    assert {own.what for own in verdict.violations} == {f"shared size of generator new at {bus}" for bus in (2, 4)}


def test_a_site_follows_the_weather_of_each_scenario_and_may_be_cut_off_in_one(tmp_path):
    cut_off = scenario("no spur", 1, 4, outage=sbb.Outage(branches=["spur"]))
    instance = network([cut_off, scenario("calm", 1, 0), scenario("half", 1, 2)])
    options = sbb.Options(workers=1, quiet=True, gap=1e-3, proof=tmp_path / "proof")
    for answer in (sbb.hosting(instance, 4, own, profile="wind") for own in (OPTIONS, options)):
        assert answer.status == "optimal"
        assert answer.hosting_mw == pytest.approx((3 + 1) / 0.5, abs=0.02)  # the spur's rating and the farm's load
    answer.write_plot(tmp_path / "hosting.svg")
    with pytest.raises(sbb.InputError, match="bus 4 is cut off in every scenario"):
        sbb.hosting(network([cut_off]), 4, OPTIONS)


def test_the_size_survives_every_outage_and_the_map_names_the_one_that_limits_it():
    instance = network([scenario("calm", 1, 0), scenario("gale", 1, 3)], outages=lose("b", "spur"))
    answer = sbb.hosting(instance, 2, OPTIONS)
    assert (answer.status, answer.hosting_mw) == ("optimal", pytest.approx(4 - 3, abs=0.01))
    assert check_solution(answer.to_instance(), answer.whole_solution()).feasible
    [row] = sbb.hosting_map(instance, [2], OPTIONS).buses
    assert row.hosting_mw == pytest.approx(answer.hosting_mw, rel=2e-3)
    assert row.limit.text == "rating of branch a in scenario gale after outage no b"


def test_a_map_skips_the_same_outages_at_every_bus():
    instance = network(outages=lose("b", "c")).changed(loads={"town": {"p_mw": 3.5}})
    options = sbb.Options(workers=1, quiet=True, gap=1e-3, skip_unsurvivable=True)
    found = sbb.hosting_map(instance, [2], options)
    assert found.buses[0].status == "optimal"
    assert any("skipped" in text and "no c" in text for text in found.assumptions)


def extremes(instance):
    """The most and the least P that can be drawn, with what limits them."""
    [supports] = sbb.exchange_range(instance, 4, OPTIONS).periods
    assert all(own.status == "optimal" for own in supports)
    return supports[0], supports[2]


def test_the_range_is_what_every_scenario_can_draw():
    """Nothing but the wind moves, so the windy scenario must make up for its larger load."""
    free_q = {"wind": {"qmin_mvar": -1, "qmax_mvar": 1}}
    instance = network([scenario("calm", 5, 2, farm=1), scenario("gale", 0.5, 3.5, farm=2)]).changed(generators=free_q)
    most, least = extremes(instance)
    assert most.power.real == pytest.approx(3, abs=0.05)  # the load of the calm one
    assert least.power.real == pytest.approx(3 - 2, abs=0.05)
    assert least.limit == "pmax_mw of generator wind in scenario calm"
    apart = instance.changed(scenarios=[scenario("calm", 1, 0, farm=1), scenario("gale", 1, 0, farm=2)])
    assert "No one exchange meets all limits in every scenario" in str(sbb.exchange_range(apart, 3, OPTIONS))


def test_the_range_leaves_room_for_an_outage():
    instance = network(outages=lose("b")).changed(generators={"wind": {"pmax_mw": 9}})
    _, least = extremes(instance)
    assert least.power.real == pytest.approx(3 - 4, abs=0.06)
    assert least.limit == "rating of branch a after outage no b"
