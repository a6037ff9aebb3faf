"""Each family of cuts can be added to every relaxation that admits it, and the paper's two have none by default."""

import json
import shutil
from functools import cache
from pathlib import Path

import pytest

import sbb
from instances.formulation import Formulation
from instances.readers.json_format import to_document
from sbb.experiments.comparison.ledger import fingerprint
from sbb.registry import SHIPPED
from sbb.search.toolkit import Job, Toolkit
from tests.experiments.test_comparison import read_rows
from tests.interface.conftest import command  # noqa: F401
from tests.soundness.cases import RELAXATIONS
from tests.verify.proofs import checked, of_kind, steps_of

RING = Path(__file__).parents[2] / "regression" / "cases" / "ring_mild.m"
RELEASED = Path(__file__).parents[1] / "fixtures" / "0edb606"
BRANCH_CUTS = ["loss-caps", "current-caps", "angle-cuts"]


@cache
def limited_ring():
    document = to_document(sbb.read(RING))
    for branch in document["branches"]:
        branch |= {"rate_mva": 150.0, "angmin_deg": -25.0, "angmax_deg": 25.0}
    return document


def solve(source, **options):
    return sbb.solve(source, sbb.Options(**{"workers": 1, "tighten": "none"} | options))


@pytest.mark.parametrize("cuts", [["loss-caps"], ["current-caps", "angle-cuts"]], ids="+".join)
@pytest.mark.parametrize("relaxation", RELAXATIONS)
def test_a_proof_has_just_the_chosen_families_and_holds(relaxation, cuts, tmp_path):
    result = solve(sbb.read(limited_ring()), relaxation=relaxation, cuts=cuts, node_limit=3, proof=tmp_path / "proof")
    data = (tmp_path / "proof").read_bytes()
    used = {name.replace(" ", "-") for step in of_kind(steps_of(data), "rows") for name in step["families"]}
    assert used & set(SHIPPED.cut_families) == set(cuts) == set(result.options["cuts"])
    verdict = checked(limited_ring(), data)
    assert verdict.doubt is None
    assert result.bound * (1 - 1e-6) <= verdict.bound <= result.objective


@pytest.mark.parametrize("relaxation", ["nfr", "lr"])
def test_the_papers_relaxations_have_no_cuts_and_gain_by_loss_caps(relaxation):
    plain, none, capped = (solve(RING, relaxation=relaxation, cuts=cuts) for cuts in (None, "none", "loss-caps"))
    assert (plain.options["cuts"], plain.nodes) == ([], none.nodes)
    assert plain.status == capped.status == "optimal"
    assert capped.nodes < 0.8 * plain.nodes


@pytest.mark.parametrize(("tighten", "has_caps"), [("paper", False), ("cutoff", True)])
def test_the_sdp_tightens_with_cuts_of_its_own_only_against_a_cutoff(tighten, has_caps):
    sdp = Toolkit(Job(Formulation(sbb.read(RING)), sbb.Options(relaxation="nfr", tighten=tighten))).tree(None).sdp
    assert ("loss caps" in dict(sdp.model.assembly.families)) == has_caps


@pytest.mark.parametrize("cuts", ["angle-cuts,loss-caps", " Loss-Caps + angle-cuts", ["angle-cuts", "loss-caps"]])
def test_any_spelling_of_a_list_gives_the_same_options(cuts):
    assert sbb.Options(cuts=cuts) == sbb.Options(cuts=("loss-caps", "angle-cuts"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--cuts caps", "--cuts is 'caps'; give none alone, or any of loss-caps"),
        ("--cuts none,loss-caps", "give none alone"),
        ("--relaxation nfr --cuts injection-caps", "nfr cannot take the cuts injection-caps; it admits loss-caps"),
        ("--bundle-steps 0", "--bundle-steps is 0"),
    ],
)
def test_a_wrong_setting_is_named(command, flags, message):  # noqa: F811
    done = command("solve", "D-curt-4", *flags.split())
    assert done.code == 2
    assert message in done.err


def test_lr_takes_no_more_steps_at_a_node_than_it_is_given():
    def steps_below_the_root(steps):
        root, tree = (solve(RING, relaxation="lr", bundle_steps=steps, node_limit=nodes, gap=0) for nodes in (1, 21))
        return tree.statistics["convex_solves"] - root.statistics["convex_solves"]

    assert steps_below_the_root(1) <= 20 < steps_below_the_root(15)


@pytest.mark.parametrize("relaxation", ["nfr", "lr"])
def test_a_checkpoint_from_when_they_had_cuts_resumes_to_a_proof(relaxation, tmp_path):
    path = Path(shutil.copy(RELEASED / f"checkpoint-{relaxation}.json", tmp_path))
    shutil.copy(RELEASED / f"{path.name}.journal", tmp_path)
    saved, document = json.loads(path.read_text())["content"], json.loads((RELEASED / "ring.json").read_text())
    options = saved["settings"] | {"checkpoint": path, "proof": tmp_path / "proof"}
    assert solve(sbb.read(document), **options, time_limit=0).bound == pytest.approx(saved["bound"])
    result = solve(sbb.read(document), **options)
    assert result.status == "optimal"
    assert result.nodes < solve(sbb.read(document), **saved["settings"]).nodes
    assert checked(document, (tmp_path / "proof").read_bytes()).bound == pytest.approx(result.bound)


@pytest.mark.parametrize(
    "flags",
    [
        "--cuts none --cuts loss-caps,angle-cuts --cuts usual",
        "--cuts none,angle-cuts+loss-caps,usual,loss-caps+current-caps+angle-cuts",
    ],
)
def test_each_setting_of_the_cuts_is_a_method_of_its_own(command, flags):  # noqa: F811
    design = f"--relaxations soc --tighten none --node-limit 5 --workers 1 --checkpoint state.json {flags}".split()
    done = command("compare", RING, *design, "-o", "runs.csv", "--summary", "s.csv", "--report", "page.html")
    labels = ["none", "loss-caps+angle-cuts", "loss-caps+current-caps+angle-cuts"]
    assert [row["cuts"] for row in read_rows("runs.csv")] == [row["cuts"] for row in read_rows("s.csv")] == labels
    bounds = [float(row["bound"]) for row in read_rows("runs.csv")]
    assert bounds[0] < bounds[1] == bounds[2]  # the ring has no ratings
    assert "soc (no cuts)" in done.out and "soc (loss-caps+angle-cuts) alone" in Path("page.html").read_text("utf-8")
    assert len(list(Path().glob("state-1-soc-*.json"))) == 3


def test_a_saved_run_is_taken_only_for_the_cuts_that_it_had():
    keys = [fingerprint("", sbb.Options(relaxation="soc", cuts=cuts)) for cuts in (None, BRANCH_CUTS, "none")]
    assert keys[0] == keys[1] != keys[2]


@pytest.mark.parametrize("relaxation", ["soc", "qc", "nfr", "lr"])
def test_a_fixed_angle_is_told_from_its_opposite_without_cuts(relaxation, tmp_path):
    """The line would lose a third as much at −60°."""
    limits = {"pmin_mw": -300, "pmax_mw": 300, "qmin_mvar": -300, "qmax_mvar": 300}
    instance = sbb.Instance(
        name="fixed angle",
        base_mva=100,
        buses=[sbb.Bus(id=k, vmin=0.95, vmax=1.05) for k in range(2)],
        branches=[sbb.Branch(from_bus=0, to_bus=1, r=0.1, x=1.0, angmin_deg=120, angmax_deg=120)],
        generators=[sbb.Generator(id=k, bus=k, cost=sbb.Cost(linear=1), **limits) for k in range(2)],
        loads=[],
    )
    result = solve(instance, relaxation=relaxation, cuts="none", gap=0.01, node_limit=60, proof=tmp_path / "proof")
    assert (result.status, result.objective) == ("optimal", pytest.approx(100 * 0.1 / 1.01 * 3 * 0.95**2, rel=1e-4))
    assert checked(to_document(instance), (tmp_path / "proof").read_bytes()).doubt is None
