import pytest

import sbb
from instances.readers.json_format import to_document
from instances.shipped import shipped_paths


def cut_by_hand(value, count, kept):
    if isinstance(value, dict):
        return {
            key: cut_by_hand(entry, count, kept)
            for key, entry in value.items()
            if key not in ("notes", "assumptions", "periods")
        }
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [cut_by_hand(entry, count, kept) for entry in value]
    return value[kept] if isinstance(value, list) and len(value) == count else value


@pytest.mark.parametrize("name", [name for name in shipped_paths() if name.endswith("-24")])
def test_every_series_is_cut(name):
    whole, part = to_document(sbb.read(name)), to_document(sbb.read(name, periods="3-7"))
    assert part["periods"] == 5
    assert cut_by_hand(part, 24, slice(None)) == cut_by_hand(whole, 24, slice(2, 7))
    assert "Only periods 3 to 7 are kept, of 24" in part["notes"][-1]


def test_a_list_that_is_no_series_stays_whole_whatever_its_length():
    document = to_document(sbb.read("D-curt-4", periods="1-2"))
    document["objective"]["loss_price"] = [50, 60]
    instance = sbb.read(document | {"period_labels": ["night", "day"]}, periods=2)
    assert len(instance.generators[1].pq) == 2
    assert (instance.objective.loss_price, instance.period_labels) == ([60], ["day"])


def test_the_costs_of_unlinked_periods_add_up(command):
    document = to_document(sbb.read("D-curt-4"))
    for load in document["loads"]:
        load.pop("flexibility", None)
    costs = [sbb.solve(sbb.read(document, periods=part), sbb.Options(workers=1)).objective for part in (1, "2-4", None)]
    assert costs[0] + costs[1] == pytest.approx(costs[2], rel=1e-4)
    assert command("solve", "D-curt-4", "--periods", 3, "-o", "result.json", "--workers", 1).code == 0
    assert command("check", "D-curt-4", "--periods", 3, "result.json").code == 0


@pytest.mark.parametrize("periods", ["0", "5", "3-2", "1-9", "1,3", "", "two"])
def test_other_periods_are_refused(command, periods):
    done = command("solve", "D-curt-4", "--periods", periods)
    assert done.code == 2
    assert "--periods is" in done.err
