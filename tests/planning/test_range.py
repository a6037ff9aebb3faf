"""The range over linked periods, and how many searches share their time."""

from dataclasses import replace

import pytest

import sbb
from instances.deadline import Deadline
from sbb.output.search_log import SearchLog
from sbb.planning import direction
from sbb.planning.questions import without_costs
from sbb.survey import Survey
from tests.analysis.cases import generator
from tests.planning.test_questions import R, star

OPTIONS = sbb.Options(workers=1, gap=1e-3)


def store(**changes):
    fields = {"charge_mw": 2, "discharge_mw": 3, "capacity_mwh": 9, "initial_mwh": 1}
    return {
        "storage": [
            sbb.Storage(id="s", bus="east", charge_efficiency=0.9, discharge_efficiency=0.8, **fields | changes)
        ]
    }


def flexible(**band):
    return {
        "loads": [sbb.Load(id="farm", bus="east", p_mw=[1, 3, 2], q_mvar=1, flexibility=sbb.Flexibility(fee=1, **band))]
    }


RAMPED = generator("plant", "west", pmin=0, pmax=[0, 9, 9], q=0).model_copy(update={"ramp_mw_per_hour": 1.0})
WEAK = [sbb.Branch(from_bus=0, to_bus="east", r=R, x=0.02, rate_mva=3.2), star().branches[1]]


@pytest.mark.parametrize(
    ("devices", "needs_the_horizon"),
    [
        pytest.param(store(), False, id="storage that must get ready"),
        pytest.param(store(final_mwh=8, charge_mw=[2, 1, 2]), False, id="storage that must charge"),
        pytest.param(store(initial_mwh=9, final_mwh=0), False, id="storage that must make room"),
        pytest.param(flexible(pmin_mw=0.5, pmax_mw=[9, 3, 2.5]), False, id="a load that keeps its energy"),
        pytest.param(store(initial_mwh=0) | {"branches": WEAK}, True, id="a line that hinders charging"),
        pytest.param({"generators": [*star().generators, RAMPED]}, True, id="a ramp"),
    ],
)
def test_a_period_alone_proves_what_the_whole_horizon_does(devices, needs_the_horizon, monkeypatch):
    network = star((3.0, 1.0, 2.0), x=0.02, **devices)
    free = without_costs(network)
    run, horizons = direction.run, []

    def counting(instance, *arguments, **settings):
        horizons.append(instance.periods > 1 and "heuristic" not in settings)
        return run(instance, *arguments, **settings)

    def reaches():
        return [direction.search_direction(free, 1, angle, 1.0, OPTIONS, None) for angle in (0, 180)]

    monkeypatch.setattr(direction, "run", counting)
    quick = reaches()
    assert any(horizons) == needs_the_horizon
    monkeypatch.setattr(direction, "can_stand_alone", lambda instance: False)
    for sign, own, whole in zip((1, -1), quick, reaches(), strict=True):
        assert sign * whole.power.real - 1e-6 <= own.bound <= sign * own.power.real + 0.01
        assert sign * own.power.real <= whole.bound + 1e-6


def test_no_answer_rests_on_costs():
    network = sbb.read(star(), objective="curtailment")
    assert any("cost" in text for text in network.assumptions)
    for answer in (sbb.exchange_range(network, 3, OPTIONS), sbb.hosting_map(network, "east", OPTIONS)):
        assert not any("cost" in text for text in answer.assumptions)


class Clock(Deadline):
    """Only the searches below move it."""

    remaining = 60.0

    def expired(self):
        return self.remaining <= 0


class Needs(list):
    """Searches that each need so many seconds."""

    def __init__(self, seconds):
        super().__init__(seconds)
        self.clock = Clock()
        self.ended = []

    def name(self, index):
        return str(index)

    def task(self, index):
        def search(options, callback):
            self.clock.remaining -= min(self[index], options.time_limit)
            return self[index] <= options.time_limit

        return search

    def take(self, index, has_ended):
        self.ended += [index] * has_ended
        return "ended" if has_ended else "cut short"


def test_hard_searches_wait_for_the_time_that_the_easy_ones_leave():
    searches = Needs([15, 1000, 1, 1, 1, 1])
    Survey(searches, replace(OPTIONS, time_limit=60), SearchLog(0, quiet=True), searches.clock).run()
    assert searches.ended == [2, 3, 4, 5, 0]
