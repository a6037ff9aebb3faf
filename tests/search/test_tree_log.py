"""The tree of a search: its file, its summary and its picture."""

import json
from collections import Counter
from dataclasses import replace

import pytest

import sbb
from instances.formulated.tags import Label
from sbb.cli import run
from sbb.outcome import HORIZON, NodeRecord
from sbb.output.report.tree_picture import TreePicture
from sbb.output.tree import Tree

WEAK = {"relaxation": "soc", "tighten": "none", "branching": "largest-error"}


def require_a_forest(nodes):
    assert [node["id"] for node in nodes] == list(range(len(nodes)))
    visited = Counter(node["parent"] for node in nodes)
    for node in nodes:
        assert visited[node["id"]] <= node["children"] == (2 if node["branched_on"] else 0)
        assert not (node["branched_on"] and node["closed_by"])
        if node["parent"] is None:
            assert node["depth"] == 0
        else:
            parent = nodes[node["parent"]]
            assert (node["depth"], node["tree"]) == (parent["depth"] + 1, parent["tree"])
            assert None in (node["bound"], parent["bound"]) or node["bound"] >= parent["bound"]
        if node["tree"].startswith("period"):
            assert nodes[node["outer"]]["tree"] == "outer"


def test_the_file_has_every_node_and_the_saved_result_its_picture(tmp_path):
    tree, saved = tmp_path / "tree.json", tmp_path / "result.json"
    assert run(["solve", "A-curt-4", "--tree", str(tree), "-o", str(saved), "--workers", "1", "-q"]) == 0
    nodes, result = json.loads(tree.read_text())["nodes"], sbb.Result.load(saved)
    require_a_forest(nodes)
    assert len(nodes) == result.nodes == sum(result.tree.fates.values())
    outer = [node for node in nodes if node["tree"] == "outer"]
    assert len(outer) == result.statistics["outer_nodes"] and outer[0]["branched_on"].endswith(": activated")
    assert all(node["closed_by"] or node["branched_on"] for node in outer)
    assert [part.name for part in result.tree.parts] == ["outer", "period 1", "period 2", "period 3", "period 4"]
    result.write_report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count('<rect class="node ') == len(nodes)
    with pytest.raises(sbb.InputError, match="only a summary"):
        result.write_tree(tree)


@pytest.mark.parametrize(("split", "workers"), [("none", 1), ("periods", 1), ("none", 2)])
def test_a_resumed_run_has_one_tree_with_the_earlier_one(split, workers, tmp_path):
    options = sbb.Options(split=split, workers=1, checkpoint=tmp_path / "state.json", node_limit=20, **WEAK)
    first = sbb.solve("A-curt-4", options)
    before = first.tree_nodes()
    second = sbb.solve("A-curt-4", replace(options, workers=workers, node_limit=20 if workers == 1 else 400))
    after = second.tree_nodes()
    require_a_forest(after)
    assert len(before) == first.nodes < len(after) <= first.nodes + second.nodes
    assert [node for node in before if node["children"]] == [after[node["id"]] for node in before if node["children"]]
    assert any(node["parent"] is not None and node["parent"] < len(before) for node in after[len(before) :])
    if split == "none":
        assert len(after) == first.nodes + second.nodes and [node["parent"] for node in after].count(None) == 1
        closed = Counter(node["closed_by"] for node in after[len(before) :])
        assert all(closed[cause] == second.statistics[f"closed_by_{cause}"] for cause in ("propagation", "relaxation"))


@pytest.mark.parametrize(
    ("parent", "tree"),
    [(lambda k: (k - 1) // 2, HORIZON), (lambda k: k - 1, HORIZON), (lambda k: None, None)],
    ids=["bushy", "deep", "a long horizon"],
)
def test_the_summary_of_a_large_tree_is_small_and_counts_every_node(parent, tree):
    count = 20_000
    records = [
        NodeRecord(k, parent(k) if k else None, tree or k, None, 1.0, Label("w", "bus", k % 99, 0))
        for k in range(count)
    ]
    summary = Tree(records, [f"period {k + 1}" for k in range(count)]).summary()
    cells = [cell for part in summary.parts for cell in part.cells]
    assert sum(cell.size if cell.fate == "bundle" else 1 for cell in cells) == count
    assert len(summary.model_dump_json()) < 70_000
    picture = TreePicture(summary)
    width, height = picture.size
    assert height < 400 and all(s.x + s.width <= width + 1 and s.y + s.height <= height for s in picture.shapes())
