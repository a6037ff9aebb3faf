"""Proofs of instances with taps, shunts and switches."""

import copy
import tracemalloc
from io import BytesIO

import numpy as np
import pytest

import sbb
from instances.formulated.box import Space as SolverSpace
from instances.formulated.controls.topology import Graph
from instances.formulation import Formulation
from instances.readers.json_format import to_document
from instances.translation import to_point
from sbb.experiments.regression.random_controls import CONTROLS, with_controls
from sbb.experiments.regression.random_instances import random_instance
from sbb.experiments.regression.random_networks import Dice
from sbb.runtime.proof.coverage import header
from sbb.verify.controls import _bridges
from sbb.verify.devices import state_problem
from sbb.verify.forms import Box
from sbb.verify.network import components
from sbb.verify.propagation import Propagator
from sbb.verify.reading import Refusal
from sbb.verify.records import MAGIC, scan
from sbb.verify.space import Space
from tests.analysis.cases import edited
from tests.devices.test_controls import ring, substation, with_bank
from tests.devices.test_offers import market
from tests.verify.proofs import checked

BANK = {"id": "bank", "bus": 2, "bs_mvar": 0.2, "steps": 2, "move_cost": 0.01}
INSTANCES = {
    "radial": ring(),
    "meshed": ring(radial=False),
    "steps": sbb.Instance(**dict(substation(initial=1, max_moves=2, move_cost=1)) | {"shunts": [BANK]}),
    "table": with_bank([(0.1, 0.3), (0, -0.4), (-0.05, 0.9), (0.02, 0.3)]),
    "constant part": with_bank([(0.1, 0.3), (0.1, 0.8)]),
    "no power": with_bank([(0, 0), (0, 0)]),
    "too few moves": substation(initial=1, max_moves=1),
}


def proof_of(instance, folder):
    result = sbb.solve(instance, sbb.Options(workers=1, proof=folder / "proof"))
    return result, (folder / "proof").read_bytes()


@pytest.mark.parametrize("name", INSTANCES)
def test_the_checker_confirms_the_bound(name, tmp_path):
    result, data = proof_of(INSTANCES[name], tmp_path)
    verdict = checked(to_document(INSTANCES[name]), data)
    assert result.status == ("infeasible" if name == "too few moves" else "optimal")
    assert verdict.doubt is None
    assert verdict.bound >= (np.inf if result.bound is None else result.bound)


@pytest.mark.parametrize(
    ("name", "loosen"),
    [
        ("radial", lambda document: document.update(radial=False)),
        ("radial", lambda document: document["branches"][3].update(r=0.01)),
        ("too few moves", lambda document: document["branches"][0]["tap_changer"].update(max_moves=2)),
        ("too few moves", lambda document: document["branches"][0]["tap_changer"]["positions"][1].update(r=0.01)),
    ],
)
def test_a_proof_fails_where_the_controls_allow_better(name, loosen, tmp_path):
    document = copy.deepcopy(to_document(INSTANCES[name]))
    loosen(document)
    with pytest.raises(Refusal):
        checked(document, proof_of(INSTANCES[name], tmp_path)[1])


def test_a_control_at_a_bus_without_a_vmax_is_refused_before_the_search(tmp_path):
    with pytest.raises(sbb.InputError, match="a bus at a control has no vmax"):
        proof_of(edited(substation(), "buses", 1, vmax=None), tmp_path)


def test_the_checker_s_rules_keep_feasible_points():
    for seed in range(19):
        case = with_controls(random_instance(seed), Dice(seed, 8), (CONTROLS, CONTROLS[:3], ("radial",))[seed % 3])
        formulation = Formulation(case.instance)
        values = SolverSpace(formulation.problem).coordinates(to_point(formulation, case.solution))
        with np.errstate(all="ignore"):
            problem = state_problem(to_document(case.instance), next(scan(BytesIO(MAGIC + header(formulation)))))
            space = Space(problem, "horizon")
            near = space.root().intersection(Box(values - 1e-7, values + 1e-7))
            assert Propagator(space).narrow(near, None, voltages=True) is not None, seed


def test_solver_and_checker_find_the_edges_without_which_a_graph_falls_apart():
    dice = np.random.default_rng(0)
    for size in [*range(2, 12)] * 10:
        tree = [(int(dice.integers(node)), node) for node in range(1, size)]
        more = [dice.choice(size, 2, replace=False) for _ in range(dice.integers(4))]
        ends = dice.permutation(size)[np.array([*tree, *more]).T]
        expected = [components(size, *np.delete(ends, k, axis=1)).any() for k in range(ends.shape[1])]
        assert _bridges(size, *ends).tolist() == Graph(size, ends).bridges().tolist() == expected


def test_a_block_takes_memory_in_proportion_to_the_periods():
    def peak(periods):
        instance = market([1.0] * periods, block={"p_mw": [0.5, 0.4, 0.5]})
        first = next(scan(BytesIO(MAGIC + header(Formulation(instance)))))
        tracemalloc.start()
        try:
            state_problem(to_document(instance), first)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(2000) < 5 * peak(500)
