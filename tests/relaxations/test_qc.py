"""The QC relaxation's rows hold for any voltages in any box, in the solver and in the checker, and they are PGLib's."""

from functools import partial
from io import BytesIO
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import sbb
from instances.formulated.box import Box, Space
from instances.formulated.problem import Point
from instances.formulation import Formulation
from instances.readers.json_format import to_document
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.loops import Loops
from relaxations.branch_flow.polar import PolarEnvelopes
from relaxations.conic.assembly import Assembly
from relaxations.contracts import Goal
from relaxations.tightening.settings import TighteningSettings
from sbb.runtime import driver
from sbb.runtime.proof.coverage import header
from sbb.search.recorder import layout
from sbb.search.settings import SearchSettings
from sbb.search.toolkit import Job, Toolkit
from sbb.verify import forms, lagrangian
from sbb.verify import space as checked_space
from sbb.verify.devices import state_problem
from sbb.verify.reading import Refusal
from sbb.verify.records import MAGIC, scan
from tests.verify.proofs import of_kind, proved, steps_of
from tests.verify.test_replay import assert_confirms

ALONE = {"relaxation": "qc", "tighten": "none", "workers": 1}
VORTEX = Path(__file__).parents[1] / "data" / "user-files" / "vortex.m"


def mesh():
    """Taps, large shifts, a reversed parallel branch, and no lower limit on a voltage or on an angle."""
    pairs = [*pairwise([0, 1, 2, 3, 4, 0]), (1, 3), (3, 1), (4, 2)]
    branches = [{"from": fr, "to": to, "r": 0.02 * k - 0.03, "x": 0.3 - 0.03 * k} for k, (fr, to) in enumerate(pairs)]
    branches[1] |= {"tap": 1.1, "shift_deg": 150.0}
    branches[3] |= {"tap": 0.9, "shift_deg": -180.0}
    document = {"format": "sbb-instance", "version": 2, "name": "mesh", "base_mva": 100.0, "branches": branches}
    document["buses"] = [{"id": k, "vmin": 0.0, "vmax": 1.5} for k in range(5)]
    document["generators"] = [{"id": "g", "bus": 0, "pmin_mw": 0, "pmax_mw": 100, "qmin_mvar": -50, "qmax_mvar": 50}]
    document["loads"] = [{"id": "l", "bus": 2, "p_mw": 50.0, "q_mvar": 0.0}]
    return Formulation(sbb.read(document | {"objective": {"kind": "generation"}}))


class Rows:
    """The polar rows of one network, as the solver and as the checker state them."""

    def __init__(self, formulation, change=lambda hints: hints):
        self.space = Space(formulation.problem)
        self.lifted = Lifted(self.space)
        self.polar = PolarEnvelopes(self.lifted, self.space.size)
        self.assembly = Assembly(self.polar.rows, np.ones(self.space.size + len(self.polar.enforced), dtype=bool))
        families = [(name, hints and change(hints)) for name, hints in self.assembly.families]
        first, record = scan(BytesIO(MAGIC + header(formulation) + layout("horizon", families)[1]))
        problem = state_problem(to_document(formulation.instance), first)
        self.checked = lagrangian.Rows(checked_space.Space(problem, "horizon"), record)

    def sample(self, dice):
        """A box, and every variable at some voltages in it. A few voltages are zero, and a few limits are met."""
        space, edges = self.space, self.lifted.edges
        vm = dice.uniform(0.5, 1.5, space.grid.size) * (dice.random(space.grid.size) > 0.03)
        voltage = vm * np.exp(1j * dice.uniform(-1, 1, len(vm)) * dice.choice([0.1, 1.0, np.pi]))
        inside = space.coordinates(Point(space.problem.lower, voltage))
        room = dice.random((2, space.size)) * (dice.random((2, space.size)) > 0.2) * dice.choice([1e-6, 0.01, 1, 30])
        room[:, space.angle] = dice.random((2, len(edges))) * dice.choice([0, 0.01, 1, 3, 100], (2, len(edges)))
        box = Box(inside - room[0] - 1e-13, inside + room[1] + 1e-13).intersection(space.whole())
        theta = inside[space.angle]
        turns = Loops(self.lifted).signs @ theta / (2 * np.pi)
        added = [vm, vm[edges.fr] * vm[edges.to], theta, np.cos(theta), np.sin(theta), turns]
        return box, np.concatenate([inside, *added])


def least_slack(shape, rows):
    cones = rows[shape.cone_starts[0] :].reshape(-1, 3)
    inequalities = rows[shape.zero : shape.cone_starts[0]]
    return min(-abs(rows[: shape.zero]).max(), inequalities.min(), (cones[:, 0] - np.hypot(*cones[:, 1:].T)).min())


def test_the_rows_hold_for_any_voltages_in_any_box_and_the_checker_states_the_same():
    rows, dice = Rows(mesh()), np.random.default_rng(0)
    shape, wound, narrowed = rows.assembly.shape, 0, 0
    for _ in range(150):
        box, point = rows.sample(dice)
        extended = rows.polar.extended(box)
        program = rows.assembly.program(extended, np.zeros(0))
        values = program.offset + program.times(point)
        assert extended.contains(point, 1e-11)
        assert least_slack(shape, values) > -1e-11

        own = forms.Box(box.lower, box.upper)
        limits = rows.checked.layout.extended(own)
        assert Box(*limits).contains(np.append(point, 1.0), 1e-11)
        multipliers = dice.random((1, shape.rows))
        multipliers[:, shape.cone_starts[:-1]] += 2.0
        slopes = rows.checked.weighted_sums(multipliers, rows.checked.coefficients(own))
        assert slopes.mid[0] @ np.append(point, 1.0) == pytest.approx(multipliers[0] @ values, abs=1e-7)

        wound += bool((abs(extended.middle[-shape.zero :]) == 1).any())
        theta = rows.space.size + rows.space.grid.size + len(rows.space.angle) + np.arange(len(rows.space.angle))
        narrowed += bool((extended.width[theta] < 0.1 * box.width[rows.space.angle]).any())
    assert min(wound, narrowed) > 10  # or whole turns, and the arcs, would go untested


@pytest.mark.parametrize(
    "change",
    [
        lambda hints: hints | {"backward": 0 * hints["backward"]},
        lambda hints: hints | {"edges": np.roll(hints["edges"], 1)},
        lambda hints: {"lengths": np.array([1]), "edges": np.array([0]), "backward": np.array([0])},
    ],
)
def test_the_checker_refuses_a_loop_that_is_none(change):
    with pytest.raises(Refusal, match="a loop does not leave"):
        Rows(mesh(), change)


@pytest.mark.parametrize(("plain", "turns"), [(True, 0), (False, 1)])
def test_angles_wind_round_a_loop_only_where_the_instance_lets_them(plain, turns):
    """Seven lines with limits of ±60° form a ring."""
    rows = Rows(Formulation(sbb.read(to_document(sbb.read(VORTEX)) | {"plain_angles": plain})))
    whole = rows.space.whole()
    ours, theirs = rows.polar.extended(whole), rows.checked.layout.extended(forms.Box(whole.lower, whole.upper))
    assert (ours.lower[-1], ours.upper[-1]) == (theirs.lower[-2], theirs.upper[-2]) == (-turns, turns)


def test_it_closes_a_mesh_without_angle_limits_by_branching_alone():
    ring = Path(__file__).parents[2] / "regression" / "cases" / "ring_mild.m"
    result = sbb.solve(ring, sbb.Options(**ALONE, cuts="none", node_limit=200))
    assert (result.status, result.objective) == ("optimal", pytest.approx(7855.577, rel=1e-4))
    assert result.nodes > 1


@pytest.mark.parametrize(
    ("name", "cost", "gaps"),
    [
        ("case5_pjm__sad", 26109, {"qc": 0.99, "soc": 3.62}),
        ("case24_ieee_rts__sad", 76918, {"qc": 2.93, "soc": 9.55}),
        ("case30_ieee__sad", 8208.5, {"qc": 5.94, "soc": 9.70}),
    ],
)
def test_on_the_stated_limits_it_has_the_gap_of_pglibs_table(shared, name, cost, gaps):
    formulation = Formulation(sbb.read(shared / "cases" / "pglib" / f"pglib_opf_{name}.m"))
    for relaxation, gap in gaps.items():
        parts = Toolkit(Job(formulation, sbb.Options(relaxation=relaxation, cuts="angle-cuts"))).tree(None)
        bound = parts.relaxation.bound(parts.space.whole(), Goal(formulation.problem.linear, np.inf), None).bound
        assert 100 * (1 - bound / cost) == pytest.approx(gap, abs=0.015)


@pytest.mark.parametrize("relaxation", ["qc", "soc"])
def test_a_cost_far_under_its_largest_term_keeps_its_precision(shared, relaxation):
    """Prices run from 0.001 to 12, and the kernel alone leaves gaps of 0.15% and 0.23%."""
    options = sbb.Options(**ALONE | {"relaxation": relaxation}, node_limit=1, branching="largest-error")
    assert sbb.solve(shared / "cases" / "pglib" / "pglib_opf_case197_snem.m", options).gap < 6e-4


def test_a_proof_holds_where_tightening_combines_the_rows_of_two_boxes(monkeypatch):
    settings = SearchSettings(tightening=TighteningSettings(subnetworks_from_buses=1))
    monkeypatch.setattr(driver, "run_search", partial(driver.run_search, settings=settings))
    case = proved.__wrapped__("B-curt-4", relaxation="qc", tighten="self", node_limit=1, solve_limit=300)
    assert of_kind(steps_of(case.data), "prices")
    assert_confirms(case.document, case.data, case.result)
