"""Whichever node comes next, what is proved stays true."""

from dataclasses import replace

import numpy as np
import pytest

import sbb
from instances.formulated.box import Box, Space
from sbb import plugins
from sbb.cli import run
from sbb.runtime.driver import run_search
from sbb.search.tree import Node, Search
from tests.soundness.cases import solved

WORST = plugins.node_selection(lambda node: -node.bound, name="worst-bound")
OTHERS = ["depth-first", "best-estimate", "worst-bound"]
RING = "regression/cases/ring_mild.m"


def options(selection, **settings):
    return sbb.Options(node_selection=selection, plugins=[WORST], **{"workers": 1} | settings)


@pytest.mark.parametrize(
    ("name", "order"),
    [("best-bound", "abc"), ("depth-first", "cba"), ("best-estimate", "bca"), ("worst-bound", "cba")],
)
def test_the_order_of_nodes_and_that_none_past_the_target_is_taken(name, order):
    problem = solved("D-curt-4").formulation.problem
    selection = options(name).registry.node_selections[name].build(Space(problem))
    search = Search(None, problem.linear, Box(problem.lower, problem.upper), cap=10.0)
    for state, bound, depth, estimate in [("a", 1, 1, 9), ("b", 2, 2, 3), ("c", 3, 3, 4), ("dear", 11, 9, 0)]:
        search.push(Node(Box(np.zeros(1), np.ones(1)), bound, depth, state=state, estimate=estimate))
    taken = ""
    while not search.finished:
        assert search.bound == min(node.bound for node in search.open)
        taken += selection.take(search).state
    assert taken == order


@pytest.mark.parametrize("selection", OTHERS)
def test_a_stopped_search_has_a_true_bound_and_resumes_to_a_proof(selection, tmp_path, pytestconfig):
    ring, proof = pytestconfig.rootpath / RING, tmp_path / "ring.proof"
    settings = options(selection, tighten="none", gap=1e-3, checkpoint=tmp_path / "state.json", proof=proof)
    stopped = sbb.solve(ring, replace(settings, node_limit=6))
    assert (stopped.stopped_by, stopped.nodes) == ("node_limit", 6)
    assert run(["verify", str(ring), str(proof)]) == 0
    finished = sbb.solve(ring, settings)
    assert finished.status == "optimal" and stopped.bound <= finished.bound
    assert run(["verify", str(ring), str(proof)]) == 0


@pytest.mark.parametrize("selection", OTHERS)
def test_the_outer_tree_climbs_its_ladder_without_losing_the_optimum(selection):
    known = solved("A-curt-4")
    outcome = run_search(known.formulation, options(selection), traced=known.point)
    assert outcome.status == "optimal" and outcome.statistics.outer_nodes > 1
    assert outcome.final.bound <= known.cost == pytest.approx(outcome.final.objective, rel=1e-4)


def test_depth_first_goes_deeper_and_proves_less_early_on():
    settings = {"tighten": "none", "split": "none", "branching": "largest-error", "node_limit": 25}
    wide, deep = (sbb.solve("A-curt-4", options(name, **settings)) for name in ("best-bound", "depth-first"))
    assert max(node["depth"] for node in deep.tree_nodes()) > max(node["depth"] for node in wide.tree_nodes())
    assert deep.bound < wide.bound


def test_compare_takes_selections_as_methods(capsys):
    flags = ["--relaxations", "sdp", "--node-selection", "best-bound,depth-first", "--workers", "1", "-q"]
    assert run(["compare", "A-gen-4", "B-gen-4", *flags]) == 0
    assert "sdp + cutoff, depth-first / sdp + cutoff" in capsys.readouterr().out
    table = sbb.compare("A-gen-4", "sdp", options("depth-first"), node_selection=["worst-bound", "best-estimate"])
    assert list(table["node_selection"]) == ["worst-bound", "best-estimate"]


def test_a_faulty_selection_is_named():
    part = plugins.node_selection(lambda node: "next", name="own")
    with pytest.raises(sbb.InputError, match=r"The plugin own failed.*must return a number"):
        sbb.solve("D-curt-4", sbb.Options(plugins=[part], node_selection="own"))
