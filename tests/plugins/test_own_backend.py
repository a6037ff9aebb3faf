"""A back end that exists only in this file: it hands Clarabel a rescaled cost, and scales the answer back."""

from dataclasses import replace

import sbb
from relaxations.catalog import EVERY_CONE, open_backend
from relaxations.conic.backend import Backend
from relaxations.parts import BackendPart
from tests.plugins.end_to_end import CASE, require_whole_result


class Halving(Backend):
    calls = 0

    def __init__(self, deadline):
        super().__init__(deadline)
        self._inner = open_backend("clarabel", deadline)

    def solve(self, program, accuracy):
        self.solves += 1
        Halving.calls += 1
        halved = replace(program, linear=program.linear / 2, quadratic=program.quadratic / 2)
        answer = self._inner.solve(halved, accuracy / 2)
        return answer if answer.dual is None else replace(answer, dual=2 * answer.dual)


halving = BackendPart(name="halving", summary="Clarabel on half the cost.", build=Halving, cones=EVERY_CONE)


def test_it_works_end_to_end_and_is_not_trusted(tmp_path):
    result = require_whole_result(sbb.Options(plugins=[halving], backend="halving", workers=1), tmp_path)
    assert result.options["backend"] == "halving"
    assert result.rests_on == []


def test_it_serves_the_tightening_of_another_relaxation(tmp_path):
    Halving.calls = 0
    options = sbb.Options(plugins=[halving], backend="halving", gap=1e-2, workers=1)
    [row] = sbb.compare(CASE, ["nfr"], options, plot=tmp_path / "gaps.png").itertuples()
    assert Halving.calls >= row.tightening_solves > 0
    assert sbb.solve(CASE, replace(options, relaxation="nfr")).statistics["native_solves"] == 0
