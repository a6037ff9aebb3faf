"""Cuts, asserted bounds, heuristics, callbacks and plugin files."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest

import sbb
from sbb import plugins
from sbb.cli import run
from sbb.cli.plugin_files import load_plugins
from sbb.plugins.expressions import Affine, Variables
from tests.plugins.end_to_end import CASE, traced
from tests.soundness.cases import solved

EXAMPLES = Path(__file__).resolve().parents[2] / "examples" / "plugins"
[TANGENTS] = load_plugins([str(EXAMPLES / "cuts.py")])
ROOT = {"tighten": "none", "split": "none", "node_limit": 1, "workers": 1}


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_runs(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert ("interrupt" if example.stem == "callback" else "optimal") in capsys.readouterr().out


def test_expressions_agree_with_arrays():
    values = np.array([1.0, -2.0, 3.0])
    x = Affine.of(Variables(values - 1, values + 2, values), np.arange(3))

    def formula(x):
        return 4 - np.array([1, 2, 3]) * x[[2, 0, 0]] / 2 + (x - 1).sum() - x[1]

    assert formula(x).value == pytest.approx(formula(values))
    assert (1 - 2 * x).lower == pytest.approx(1 - 2 * (values + 2))
    assert (1 - 2 * x).upper == pytest.approx(1 - 2 * (values - 1))
    assert (np.zeros(3) <= x).members[0].value == pytest.approx(values)
    assert (x >= plugins.norm(x, 1)).size == 3


def test_tangents_lift_nfr_towards_its_cones_and_keep_the_optimum():
    nfr, cone = (sbb.solve(CASE, sbb.Options(relaxation=name, **ROOT)).bound for name in ("nfr", "nfr-cone"))
    cut = sbb.solve(CASE, sbb.Options(relaxation="nfr", plugins=[TANGENTS], **ROOT))
    assert nfr + 0.8 * (cone - nfr) < cut.bound <= cone * (1 + 1e-3)
    assert cut.rests_on == ["loss-tangents"]
    for relaxation in ("nfr", "sdp"):
        traced(sbb.Options(relaxation=relaxation, plugins=[TANGENTS], tighten="none"))


def test_a_checkpoint_remembers_what_its_bounds_rest_on(tmp_path):
    saved = {"checkpoint": tmp_path / "saved.json", "workers": 1}
    sbb.solve(CASE, sbb.Options(plugins=[TANGENTS], node_limit=1, **saved))
    for _ in range(2):
        assert sbb.solve(CASE, sbb.Options(**saved)).rests_on == ["loss-tangents"]


def test_an_asserted_bound_is_taken_at_its_word():
    @plugins.bound
    def cheapest_corner(node):
        _, linear, constant = node.cost
        return constant + (linear * node.x).sum().lower[0]

    options = sbb.Options(plugins=[cheapest_corner], relaxation="cheapest-corner", **ROOT | {"node_limit": 9})
    result = sbb.solve(CASE, options)
    assert (result.status, result.nodes, result.rests_on) == ("feasible", 9, ["cheapest-corner"])
    assert result.bound < solved(CASE).cost
    bold = plugins.bound(lambda node: 800.0, name="bold")
    assert sbb.solve(CASE, sbb.Options(plugins=[bold], relaxation="bold", **ROOT)).bound == 800


def test_a_heuristics_guess_counts_only_if_it_is_feasible():
    from sbb.runtime.driver import run_search

    known = solved(CASE)

    def best_cost(x):
        guess = plugins.heuristic(lambda node, *seed: [(x, known.point.voltage)], name="guess")
        return run_search(known.formulation, sbb.Options(plugins=[guess], **ROOT), heuristics=False).final.objective

    assert best_cost(known.point.x) == pytest.approx(known.cost)
    assert best_cost(1.05 * known.point.x) == math.inf


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (plugins.relaxation(lambda n: [n.w * n.w <= 1], name="own"), "not affine"),
        (plugins.relaxation(lambda n: [0 <= n.w <= 1], name="own"), "as two"),
        (plugins.relaxation(lambda n: [n.w.lower <= 1], name="own"), "where a constraint"),
        (plugins.relaxation(lambda n: [n.w <= np.inf], name="own"), "not finite"),
        (plugins.relaxation(lambda n: [n.w <= n.w.value], name="own"), "no relaxed solution"),
        (plugins.relaxation(lambda n: [n.variables(0, np.inf) >= 0], name="own"), "finite limits"),
        (plugins.relaxation(lambda n: [n.w <= 9] * int(n.current.upper.max() > 99), name="own"), "same constraints"),
        (plugins.relaxation(lambda n: [plugins.norm(n.e) <= 2], name="own", cone="linear"), 'cone="second-order"'),
        (plugins.bound(lambda n: math.nan, name="own"), "not a number"),
        (plugins.cuts(lambda n: [plugins.norm(n.e) <= 2], name="own"), "linear inequality"),
        (plugins.heuristic(lambda n, x, voltage: [(x[1:], voltage)], name="own"), "shaped like"),
    ],
)
def test_a_faulty_plugin_is_named(part, message):
    relaxation = "own" if hasattr(part, "cone") else "soc"
    with pytest.raises(sbb.InputError, match=f"^The plugin own failed.*{message}"):
        sbb.solve(CASE, sbb.Options(plugins=[part], relaxation=relaxation, **ROOT))


def test_cuts_that_would_go_unused_are_refused():
    with pytest.raises(sbb.InputError, match="lr is not one conic program"):
        sbb.solve(CASE, sbb.Options(plugins=[TANGENTS], relaxation="lr", **ROOT))


@pytest.mark.parametrize(
    ("text", "message"), [(None, "no such plugin file"), ("x = 1", "defines no part"), ("\nx = y", "line 2: NameError")]
)
def test_a_faulty_plugin_file_is_named(text, message, tmp_path, capsys):
    path = tmp_path / "mine.py"
    if text:
        path.write_text(text)
    assert run(["solve", CASE, "--plugin", str(path)]) == run(["solve", CASE, "--relaxation", "unknown"]) != 0
    assert message in capsys.readouterr().err


def test_a_callback_hears_of_each_node():
    events = []
    result = sbb.solve("D-harsh-4", sbb.Options(tighten="none", workers=1), callback=events.append)
    assert (result.status, result.stopped_by) == ("optimal", "gap")
    assert [event.nodes for event in events] == list(range(1, result.nodes + 1))
    assert all(event.bound <= result.bound + 1e-6 and event.objective >= result.objective - 1e-6 for event in events)


@pytest.mark.parametrize(("split", "stop_at"), [("periods", None), ("none", None), ("periods", 2)])
def test_the_last_event_has_the_figures_of_the_result(split, stop_at):
    events = []
    options = sbb.Options(split=split, workers=1)
    result = sbb.solve("C-curt-4", options, callback=lambda event: events.append(event) or event.nodes == stop_at)
    assert (events[-1].objective, events[-1].bound) == (result.objective, result.bound)


@pytest.mark.parametrize("split", ["periods", "none"])
def test_a_callback_stops_the_run(split):
    options = sbb.Options(relaxation="nfr", tighten="none", split=split, workers=1, node_limit=500)
    result = sbb.solve(CASE, options, callback=lambda event: event.nodes == 8)
    assert (result.status, result.stopped_by) == ("feasible", "interrupt")
    assert 8 <= result.nodes < 20


def test_regress_records_and_traces_a_plugin_on_workers(tmp_path, capsys):
    common = ["regress", "--baseline", str(tmp_path / "baseline.json")]
    plugin = ["--plugin", str(EXAMPLES / "relaxation.py")]
    assert (
        run([*common, *plugin, "--refresh", CASE, "--relaxations", "capped-cone", "--random", "1", "--jobs", "2"]) == 0
    )
    assert f"ok      {CASE} --relaxation capped-cone" in capsys.readouterr().out
    assert run(common) != 0
    assert "relaxation is 'capped-cone'; choose from" in capsys.readouterr().err


def test_regress_finds_a_false_cut(tmp_path, capsys):
    path = tmp_path / "false.py"
    path.write_text("from sbb import plugins\n@plugins.cuts\ndef idle(node):\n    yield node.current <= 0\n")
    assert run(["regress", "--plugin", str(path), "--jobs", "1", "--trial", "4", "--trial", "5"]) == 3
    assert "The plugin idle excludes a feasible point" in capsys.readouterr().out
