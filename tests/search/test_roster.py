"""Where tasks go. Worker 0 is a process, and the caller takes tasks too unless a test says otherwise."""

from concurrent.futures import Future

import pytest

from sbb.search.dispatcher import _batches
from sbb.search.roster import HERE, MOST_TASKS, Roster
from sbb.search.tree import Search


def places_until_full(places, waiting):
    """Where that many tasks go while none ends, up to the first that the caller takes or that has to wait."""
    roster, taken = Roster(), []
    while waiting and (place := roster.free_place(places, waiting)) is not None:
        taken.append(place)
        if place == HERE:
            break
        roster.add(Future(), place, None)
        waiting -= 1
    return taken


def test_a_worker_gets_tasks_in_advance_before_the_caller_takes_one():
    assert places_until_full([0, HERE], 100) == [0] * MOST_TASKS + [HERE]


def test_the_last_two_tasks_run_side_by_side():
    assert places_until_full([0, HERE], 2) == [0, HERE]


def test_at_the_end_of_a_round_the_caller_goes_on_only_while_a_worker_has_a_queue():
    roster = Roster()
    roster.add(Future(), 0, None)
    assert roster.last_place([0, HERE], 9) is None
    roster.add(Future(), 0, None)
    assert roster.last_place([0, HERE], 9) == HERE


def test_a_caller_without_a_core_only_waits():
    assert places_until_full([0, 1], 100) == [0, 1, 0, 1]


@pytest.mark.parametrize(("count", "places"), [(25, 2), (17, 2), (1, 2), (50, 3), (3, 5), (0, 2)])
def test_batches_hold_each_search_once_and_share_them_evenly(count, places):
    batches = _batches([Search(state, None, None) for state in range(count)], places)
    assert sorted(search.scope for batch in batches for search in batch) == list(range(count))
    assert max(sum(map(len, batches[place::places])) for place in range(places)) == -(-count // places)
