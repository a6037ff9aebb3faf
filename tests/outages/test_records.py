"""Outages in an instance, and in the feasibility check."""

import pytest

import sbb
from instances.check.feasibility import check_solution
from instances.errors import InputError
from tests.outages.cases import lose, ring
from tests.scenarios.cases import line, unit


@pytest.mark.parametrize(
    ("outages", "message"),
    [
        ([{"branches": ["a"]}], "row 1 has no id"),
        ([{"id": 1, "branches": ["a"]}, {"id": "1", "branches": ["b"]}], "duplicate id"),
        ([{"id": "x"}], "outage 'x': names nothing"),
        ([{"id": "x", "branches": ["spurs"]}], "unknown branch 'spurs'; did you mean 'spur'"),
        ([{"id": "x", "generators": ["wind", "wind"]}], "listed twice"),
    ],
)
def test_a_faulty_outage_is_named(outages, message):
    with pytest.raises(InputError, match=message):
        ring(outages)


def test_a_negative_corrective_range_is_refused():
    with pytest.raises(InputError, match="corrective_mw"):
        ring([], wind={"corrective_mw": -1})


def test_an_outage_that_strands_a_dc_line_is_refused():
    link = sbb.DcLine(id="link", from_bus=1, to_bus=4, pmin_mw=0, pmax_mw=1)
    with pytest.raises(InputError, match="outage 'no spur': cuts off an end of DC line 'link'"):
        ring(lose("spur"), dc_lines=[link])


def test_an_id_that_is_also_the_position_of_another_branch_is_refused():
    with pytest.raises(InputError, match="row 2 has no id"):
        ring(lose(2), branches=[line(2, 1, 2), line(None, 2, 3), line(3, 1, 3), line(4, 3, 4)])


def test_outages_survive_saving(tmp_path):
    instance = ring(lose("b"), wind={"corrective_mw": None})
    instance.save(tmp_path / "ring.json")
    assert sbb.read(tmp_path / "ring.json") == instance


def test_a_plant_stays_preventive_under_the_objective_of_losses():
    units = [unit("grid", 1, 50), unit("wind", 2, 0, most=6, renewable=True), unit("gas", 3, 60)]
    instance = sbb.read(ring(lose("b"), generators=units), objective="losses")
    assert instance.find("generators", "gas").grid
    assert [own.corrective_range(instance) for own in instance.generators] == [float("inf"), 0, 0]


def test_the_check_judges_the_state_after_each_outage():
    loose = ring(lose("b"), wind={"corrective_mw": 1}, rated={"emergency_factor": 1.1})
    solution = sbb.solve(loose, sbb.Options(workers=1)).solution
    for stricter, fault in (
        (ring(lose("b"), wind={"corrective_mw": 1}), "rating of branch 1-2 after outage no b"),
        (ring(lose("b"), rated={"emergency_factor": 1.1}), "corrective range of generator wind after outage no b"),
    ):
        assert [own.what for own in check_solution(stricter, solution).violations] == [fault]
    with pytest.raises(InputError, match="no 'no c' under `outages`"):
        check_solution(ring(lose("b", "c")), solution)
