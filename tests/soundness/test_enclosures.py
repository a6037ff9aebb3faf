"""Enclosing buses, and pricing the squares in the cost, cuts off no feasible point and does cut off false ones."""

from dataclasses import replace
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

import sbb
from instances.formulation import Formulation
from relaxations.branch_flow.cliques import chordal_extension
from relaxations.branch_flow.squares import CostSquares
from relaxations.conic.certificate import certify
from relaxations.contracts import Goal
from sbb.search.toolkit import Job, Toolkit
from tests.soundness.test_boxes import SEEDS, boxes


def meshed(seed, buses=40):
    graph = nx.connected_watts_strogatz_graph(buses, 4, 0.3, seed=seed)
    instance = sbb.Instance(
        base_mva=100,
        name="meshed",
        loads=[],
        buses=[{"id": bus, "vmin": 0.9, "vmax": 1.1} for bus in graph],
        branches=[{"from": a, "to": b, "r": 0.01, "x": 0.01 * (1 + (a * b) % 7)} for a, b in graph.edges],
        generators=[{"id": "g", "bus": 0, "pmin_mw": 0, "pmax_mw": 100, "qmin_mvar": 0, "qmax_mvar": 0}],
    )
    return graph, Formulation(instance).problem.states[0].network


@pytest.mark.parametrize("seed", range(4))
def test_an_extension_is_chordal_and_encloses_what_it_says(seed):
    graph, network = meshed(seed)
    wanted = frozenset(range(0, 40, 5)) if seed else frozenset()
    extension = chordal_extension(network, wanted)
    extended = nx.Graph(pair for clique in extension.cliques for pair in combinations(clique, 2))
    assert nx.is_chordal(extended)
    assert set(map(frozenset, extension.cliques)) == set(map(frozenset, nx.find_cliques(extended)))
    assert set(map(frozenset, extended.edges)) == set(map(frozenset, [*graph.edges, *extension.paths]))
    assert wanted <= set(extension.enclosed)
    for bus in extension.enclosed:
        assert any({bus, *graph[bus]} <= set(clique) for clique in extension.cliques)
    for pair, path in extension.paths.items():
        met = np.bincount([*network.edges.fr[path], *network.edges.to[path]])
        assert tuple(np.flatnonzero(met % 2)) == pair


def pinned_excesses():
    """With the cuts of a wide box but the coordinates held at the point, a cut that excludes it leaves nothing."""
    for seed in SEEDS:
        for parts, box, inside, cost, linear in boxes(seed, 3):
            relaxation = parts.sdp.in_state(frozenset(range(parts.problem.states[0].network.size)))
            program = relaxation.program(box, Goal(linear, np.inf))
            lower, upper = program.lower.copy(), program.upper.copy()
            lower[: len(inside)], upper[: len(inside)] = inside - 1e-8, inside + 1e-8
            pinned = replace(program, lower=lower, upper=upper)
            bound = certify(pinned, relaxation.backend.solve(pinned, 0.0)).bound
            yield (bound - cost) / (1 + abs(cost)), bool(relaxation.model.assembly.squares)


def test_no_row_of_an_enclosed_model_excludes_a_feasible_point():
    excesses, with_squares = zip(*pinned_excesses(), strict=True)
    assert any(with_squares)
    assert max(excesses) < 1e-6


def test_that_test_sees_a_secant_that_is_too_low(monkeypatch):
    sound = CostSquares._secants

    def lowered(self, box):
        coefficients, offset = sound(self, box)
        return coefficients, offset - box.width[self.variables] ** 2 / 8

    monkeypatch.setattr(CostSquares, "_secants", lowered)
    assert any(excess > 1e-6 for excess, _ in pinned_excesses())


def test_enclosing_every_bus_raises_the_bound():
    instance = sbb.read("C-curt-4")
    parts = Toolkit(Job(Formulation(instance), sbb.Options())).tree(None)
    goal = Goal(parts.problem.linear, np.inf)
    everything = frozenset(range(parts.problem.states[0].network.size))
    plain, enclosed = (parts.sdp.bound(parts.first_box(), goal, state).bound for state in (None, everything))
    assert plain + 1e-3 * abs(plain) < enclosed <= sbb.solve(instance, sbb.Options(workers=1)).objective
