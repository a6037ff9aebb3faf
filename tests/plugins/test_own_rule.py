"""A branching rule that exists only in this file: it bisects the largest error, and notes what it hears."""

import pytest

import sbb
from sbb import plugins
from tests.plugins.end_to_end import CASE, require_whole_result

splits = []
heard = []


@plugins.branching_rule
class Bisection:
    def __call__(self, node, candidates):
        best = max(candidates, key=lambda candidate: candidate.error)
        assert node.all[best.index].value == best.value
        splits.append(best.index)
        return best, (best.lower + best.upper) / 2

    def hear(self, index, upward, gain):
        heard.append((index, upward, gain))


def test_it_works_end_to_end_and_hears_what_each_split_gained(tmp_path):
    options = sbb.Options(plugins=[Bisection], branching="bisection", tighten="none", workers=1)
    result = require_whole_result(options, tmp_path)
    assert result.options["branching"] == "bisection"
    assert result.rests_on == []
    assert {index for index, _, _ in heard} <= set(splits)
    assert {upward for _, upward, _ in heard} == {False, True}
    assert min(gain for _, _, gain in heard) >= 0 < max(gain for _, _, gain in heard)


@pytest.mark.parametrize(
    ("choose", "message"),
    [
        (lambda node, candidates: 3, "must return one of the candidates"),
        (lambda node, candidates: (candidates[0], 1e9), "which is not inside"),
        (lambda node, candidates: 1 / 0, r"test_own_rule.py, line \d+: ZeroDivisionError"),
    ],
)
def test_a_faulty_rule_is_named(choose, message):
    rule = plugins.branching_rule(choose, name="faulty")
    with pytest.raises(sbb.InputError, match=f"^The plugin faulty failed.*{message}"):
        sbb.solve(CASE, sbb.Options(plugins=[rule], branching="faulty", tighten="none", workers=1))
