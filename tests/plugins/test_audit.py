"""What plugins see of a node, and that a false cut or bound cannot pass a feasible point by."""

import math
import os
from dataclasses import replace

import numpy as np
import pytest

import sbb
from instances.formulated.tags import Label
from instances.formulation import Formulation
from instances.schema.setting import branch_ids
from sbb import plugins
from sbb.plugins.node import Node
from sbb.runtime.driver import run_search
from sbb.search import audit
from sbb.search.toolkit import Job, Toolkit
from sbb.search.tree import Node as TreeNode
from sbb.search.tree import Search
from tests.plugins.end_to_end import CASE
from tests.scenarios.cases import stormy
from tests.soundness.cases import solved


@plugins.cuts
def lossless(node):
    yield node.current <= 0


@plugins.relaxation(cone="linear")
def no_wind(node):
    yield node.find(element="generator", id="g4", quantity="p") <= 0.01


BOLD = plugins.bound(lambda node: 1e6, name="bold")
EMPTY = plugins.bound(lambda node: math.inf, name="empty")


def using(part, **settings):
    relaxation = part.name if hasattr(part, "cone") else "soc"
    return sbb.Options(plugins=[part], relaxation=relaxation, **{"tighten": "none", "workers": 1} | settings)


@pytest.mark.parametrize("split", ["periods", "none"])
@pytest.mark.parametrize("part", [lossless, no_wind, BOLD, EMPTY], ids=lambda part: part.name)
def test_a_claim_against_a_known_point_stops_the_run(part, split):
    with pytest.raises(sbb.InputError, match=f"^The plugin {part.name} excludes a feasible point in the tree of"):
        sbb.solve(CASE, using(part, split=split, node_limit=50))


@pytest.mark.parametrize("scope", [None, 2])
@pytest.mark.parametrize("part", [lossless, BOLD], ids=lambda part: part.name)
def test_a_point_that_comes_after_the_claim_stops_the_run(part, scope):
    known = solved(CASE)
    toolkit = Toolkit(Job(known.formulation, using(part), heuristics=False))
    toolkit.audit.judges = True
    parts = toolkit.tree(scope)
    box = parts.first_box()
    parts.engine.step(Search(scope, parts.problem.linear, box.part(parts.space.x)), TreeNode(box))
    where = "the horizon" if scope is None else "period 3"
    with pytest.raises(
        sbb.InputError, match=f"^The plugin {part.name} excludes a feasible point in the tree of {where}"
    ):
        toolkit.verify(known.point)


def test_a_cut_that_only_workers_make_stops_the_run():
    home = os.getpid()

    @plugins.cuts
    def abroad(node):
        if os.getpid() != home:
            yield node.current <= 0

    with pytest.raises(sbb.InputError, match=r"^The plugin abroad excludes a feasible point"):
        sbb.solve("A-curt-4", using(abroad, workers=2, time_limit=60))


def test_a_later_run_refutes_the_bound_of_a_checkpoint(tmp_path):
    options = using(BOLD, split="none", node_limit=1, checkpoint=tmp_path / "state.json")
    assert run_search(solved(CASE).formulation, options, heuristics=False).final.bound == 1e6
    with pytest.raises(sbb.InputError, match=r"^The plugin bold excludes a feasible point"):
        sbb.solve(CASE, replace(options, plugins=[], relaxation="sdp"))


def test_true_cuts_that_are_tight_at_the_optimum_pass_even_if_claims_are_forgotten(monkeypatch):
    @plugins.cuts
    def limits(node):
        yield node.all <= node.all.upper
        yield node.all >= node.all.lower
        narrow = np.flatnonzero(node.angle.upper - node.angle.lower <= np.pi)
        yield np.sin(node.angle.upper[narrow]) * node.wr[narrow] >= np.cos(node.angle.upper[narrow]) * node.wi[narrow]

    monkeypatch.setattr(audit, "MOST_NUMBERS", 5000)
    result = sbb.solve("A-curt-4", sbb.Options(plugins=[limits], workers=1, gap=1e-3))
    assert result.status == "optimal" and result.bound <= solved("A-curt-4").cost


def test_the_angles_are_those_of_the_voltages():
    instance = sbb.read("A-gen-4")
    shifted = instance.branches[0].model_copy(update={"tap": 1.02, "shift_deg": 5.0, "angmax_deg": 30.0})
    formulation = Formulation(sbb.Instance(**dict(instance) | {"branches": [shifted, *instance.branches[1:]]}))
    space, point = Toolkit(Job(formulation, sbb.Options())).tree(None).space, solved("A-gen-4").point
    values = space.coordinates(point)
    values[space.angle] = 0.0
    node = Node(space, space.whole(), values=values)
    products = point.voltage[node.fr] * point.voltage[node.to].conj()
    assert node.wr.value + 1j * node.wi.value == pytest.approx(products)
    assert node.angle.value == pytest.approx(np.angle(products))
    assert node.angle.upper[:2] == pytest.approx([np.pi / 6, np.pi])


@pytest.mark.parametrize("scope", [None, 2])
def test_each_variable_has_its_device_and_period(scope):
    formulation = Formulation(sbb.read(CASE))
    space = Toolkit(Job(formulation, sbb.Options())).tree(scope).space
    node = Node(space, space.whole())
    assert len(set(node.labels)) == len(node.all)
    assert node.find(element="generator", id="g6", quantity="p", period=2).upper * formulation.base == pytest.approx(
        8.2
    )
    assert node.find(element="bus", id=1, quantity="w", period=2).lower == pytest.approx(1.01**2)
    assert node.labels[space.q_to[-1]] == Label("q_to", "branch", 5, scope or 3)
    assert (Label("activated", "load", "l4", None) in node.labels) == (scope is None)


def test_scenarios_with_other_networks_keep_the_users_ids():
    formulation = Formulation(stormy())
    space = Toolkit(Job(formulation, sbb.Options())).tree(None).space
    labels = Node(space, space.whole()).labels
    for scenario in formulation.scenarios:
        own = [label for label in labels if label.scenario == scenario.id]
        assert {label.id for label in own if label.quantity == "w"} == {bus.id for bus in scenario.instance.buses}
        assert {label.id for label in own if label.quantity == "angle"} == set(branch_ids(scenario.instance))
    assert all(label.scenario is None for label in labels if label.quantity == "activated")


@pytest.mark.parametrize("name", ["D-taps-24", "D-switch-4"])
def test_the_parts_of_a_circuit_go_by_the_users_ids(name, pytestconfig):
    instance = sbb.read(pytestconfig.rootpath / f"tests/devices/{name}.json")
    space = Toolkit(Job(Formulation(instance), sbb.Options())).tree(1).space
    labels = Node(space, space.whole()).labels
    assert {labels[k].id for k in space.w} == {bus.id for bus in instance.buses}
    assert len({labels[k].id for k in space.current} - {None}) == len(instance.branches)
    assert {label.period for label in labels} == {1}
