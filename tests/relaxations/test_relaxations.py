"""Each relaxation works under every setting, converges by itself, and is as tight as theory says."""

from functools import cache
from pathlib import Path

import pytest

import sbb
from instances.readers.json_format import from_document, to_document
from relaxations.forms.sdp import SemidefiniteModel
from tests.reference import costs
from tests.soundness.cases import RELAXATIONS

ALONE = {"tighten": "none", "split": "none", "branch_on": "voltage"}


def solve(source, **options):
    return sbb.solve(source, sbb.Options(**{"workers": 1, "gap": 1e-3, "node_limit": 2000} | options))


@cache
def awkward():
    """The small feeder with a shunt, line charging, a shifting tap, a rating and a loop; and its optimal cost."""
    document = to_document(sbb.read(Path(__file__).with_name("two-periods.json")))
    document["buses"][1] |= {"gs_mw": 0.1, "bs_mvar": 0.3}
    document["branches"][0] |= {"tap": 1.01, "shift_deg": 1.0}
    document["branches"][1] |= {"b": 0.02, "rate_mva": 3.0}
    document["branches"].append({"from": 1, "to": 3, "r": 0.2, "x": 0.3})
    instance = from_document(document)
    result = solve(instance, gap=1e-6)
    assert result.status == "optimal"
    return instance, result.objective


@pytest.mark.parametrize("split", ["periods", "none"])
@pytest.mark.parametrize("tighten", ["cutoff", "paper", "none"])
@pytest.mark.parametrize("relaxation", RELAXATIONS)
def test_every_setting_narrows_the_gap_from_below(relaxation, tighten, split):
    instance, optimum = awkward()
    result = solve(instance, relaxation=relaxation, tighten=tighten, split=split, node_limit=60)
    assert result.objective == pytest.approx(optimum, rel=1e-3)
    assert result.bound <= optimum * (1 + 1e-7)
    assert result.status == "optimal" or (tighten != "cutoff" and result.bound > result.root.bound)


@pytest.mark.parametrize("relaxation", ["nfr", "lr", "hybrid"])
def test_branching_alone_closes_the_gap_without_any_sdp(relaxation, two_periods, monkeypatch):
    monkeypatch.delattr(SemidefiniteModel, "__init__")
    result = solve(two_periods.instance, relaxation=relaxation, **ALONE | {"split": "periods"})
    assert result.status == "optimal"
    assert result.root.bound < 0.99 * result.bound < two_periods.objective


def test_branching_alone_closes_cases_with_an_sdp_gap(shared):
    for path, cost in (("local-optima/WB2.m", 877.78), ("pglib/pglib_opf_case3_lmbd.m", 5812.64)):
        for relaxation in ("nfr", "lr"):
            result = solve(shared / "cases" / path, relaxation=relaxation, **ALONE)
            assert (result.status, result.objective) == ("optimal", pytest.approx(cost, rel=1e-4)), (path, relaxation)


@pytest.mark.parametrize("name", ["A-gen-4", "D-curt-4"])
def test_lr_reaches_the_plain_sdp_bound_and_the_hybrid_passes_both_parts(name):
    plain, best = costs("plain-sdp-bound")[name], costs("instances")[name]
    root = {"tighten": "none", "split": "none", "node_limit": 1, "gap": 1e-4}
    nfr, lr, hybrid = (solve(name, relaxation=own, **root).root.bound for own in ("nfr", "lr", "hybrid"))
    assert plain - 5e-3 * best <= lr <= plain + 1e-4 * best
    assert hybrid >= max(nfr, lr) * (1 - 1e-9)


def test_the_hybrid_passes_lr_on_a_tightened_box_too():
    root = {"tighten": "paper", "split": "none", "node_limit": 1}
    lr, hybrid = (solve("A-gen-4", relaxation=own, **root).root.bound for own in ("lr", "hybrid"))
    assert hybrid >= lr * (1 - 1e-9)


@pytest.mark.parametrize("relaxation", ["soc", "nfr", "nfr-cone", "lr", "hybrid"])
def test_self_tightens_without_the_sdp(relaxation, monkeypatch):
    def forbidden(*arguments, **keywords):
        raise AssertionError("the SDP was built")

    monkeypatch.setattr("relaxations.forms.sdp.SemidefiniteModel.__init__", forbidden)
    root = {"relaxation": relaxation, "split": "none", "node_limit": 1}
    instance = sbb.read("D-curt-4", periods="1-2")
    plain, tightened = (solve(instance, tighten=tighten, **root) for tighten in ("none", "self"))
    assert plain.bound < tightened.bound <= plain.objective
    assert tightened.statistics["tightening_solves"] > 0
