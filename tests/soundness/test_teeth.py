"""Faults planted in the solver are caught, and the report names the step."""

import json
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from instances.formulated.box import Box
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.forms.lagrangian.relaxation import LagrangianRelaxation
from relaxations.tightening.fbbt import NetworkPropagator
from relaxations.tightening.obbt import Obbt
from sbb.decomposition.cuts import CutMaster
from sbb.experiments.regression.ration import Ration
from sbb.search.branching import LargestError
from sbb.search.trace import TraceError
from tests.soundness.cases import search, solved
from tests.soundness.test_regress import NIGHTLY


def test_the_suite_catches_an_invalid_cut(command, deep_loss_caps):
    Path("random.json").write_text('{"format": "sbb-baseline", "version": 1, "random": 6, "runs": []}')
    done = command("regress", "--baseline", "random.json", "--jobs", 1)
    assert done.code == 3
    assert "the traced point" in done.out
    assert "To repeat it: sbb regress --trial" in done.out


def test_the_suite_catches_a_weakened_branching_rule(command, monkeypatch):
    runs = [{"input": "D-harsh-4", "options": {"tighten": "none", "split": "none"}}]
    Path("tree.json").write_text(json.dumps({"format": "sbb-baseline", "version": 1, "runs": runs}))
    assert command("regress", "--baseline", "tree.json", "--refresh").code == 0
    assert command("regress", "--baseline", "tree.json").code == 0
    sound = LargestError.split

    def widest_first(self, box, relaxed, goal):
        return sound(self, box, relaxed if relaxed.scores is None else replace(relaxed, scores=box.width), goal)

    monkeypatch.setattr(LargestError, "split", widest_first)
    done = command("regress", "--baseline", "tree.json")
    assert done.code == 3
    assert "nodes: " in done.out
    assert "the ceiling is" in done.out


def test_the_quick_slice_catches_a_bound_that_is_a_thousandth_too_high(command, monkeypatch):
    """The results stay plausible: their bounds are clipped to the incumbent, and their counts only fall."""
    for relaxation in (ConicRelaxation, LagrangianRelaxation):

        def too_high(*arguments, sound=relaxation.bound):
            relaxed = sound(*arguments)
            return replace(relaxed, bound=relaxed.bound * (1.001 if relaxed.bound > 0 else 0.999))

        monkeypatch.setattr(relaxation, "bound", too_high)
    done = command("regress", "--baseline", NIGHTLY, "--quick", "--random", 0, "--jobs", 1, "--junit", "suite.xml")
    assert done.code == 3
    cases = ElementTree.parse("suite.xml").iter("testcase")
    caught = {case.get("name") for case in cases if "above the traced point" in case.findtext("failure", "")}
    alone = [f"cases/ring_mild.m --relaxation {name} --tighten none" for name in ("nfr", "lr")]
    assert caught >= {"C-gen-4", "D-harsh-4 --split none", *alone}


def shaved(box):
    return box and Box(box.lower + 0.01 * box.width, box.upper - 0.01 * box.width)


def raised(cut):
    return replace(cut, value=cut.value + np.abs(cut.value))


FAULTS = {
    # The first box is propagated with a number of passes, and a node's without.
    "Propagation": (
        NetworkPropagator,
        "__call__",
        lambda sound: lambda *a, **k: sound(*a, **k) if k else shaved(sound(*a)),
    ),
    "Tightening": (Obbt, "sweep", lambda sound: lambda *a: shaved(sound(*a))),
    "Branching": (LargestError, "split", lambda sound: lambda *a: sound(*a)[:1]),
    "bound": (CutMaster, "add", lambda sound: lambda self, period, cut: sound(self, period, raised(cut))),
}


@pytest.mark.parametrize("step", FAULTS)
def test_the_trace_names_the_faulty_step(step, monkeypatch):
    case, (owner, name, spoil) = solved("D-harsh-4"), FAULTS[step]
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    with pytest.raises(TraceError, match=step):
        search(case.formulation, traced=case.point, heuristics=False, deadline=Ration(1000))
