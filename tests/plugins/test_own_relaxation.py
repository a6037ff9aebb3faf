"""A relaxation that exists only in this file: the real 2×2 form of each edge's cone, with variables of its own."""

import pytest

import sbb
from sbb import plugins
from sbb.search.trace import TraceError
from tests.plugins.end_to_end import require_whole_result, traced


def constraints(node):
    u = node.w[node.fr] / abs(node.tap) ** 2
    current, p, q = node.current, node.p_fr, node.q_fr
    active = node.variables(0.0, current.upper)  # the part of |I|² that carries P
    yield plugins.semidefinite([[u, p], [p, active]])
    yield plugins.semidefinite([[u, q], [q, current - active]])
    secants = sum((x.lower + x.upper) * x - x.lower * x.upper for x in (p, q))
    yield u.lower * current + current.lower * u - u.lower * current.lower <= secants
    yield u.upper * current + current.upper * u - u.upper * current.upper <= secants


matrices = plugins.relaxation(constraints, name="matrices")


def test_it_works_end_to_end_on_workers(tmp_path):
    options = sbb.Options(plugins=[matrices], relaxation="matrices", tighten="self", workers=2)
    result = require_whole_result(options, tmp_path)
    assert result.options["relaxation"] == "matrices"
    assert result.rests_on == ["matrices"]
    assert "The proof rests on the plugin matrices" in str(result)
    assert "The proof rests on the plugin matrices" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_it_is_compared_under_its_name_and_has_the_cones_bound(tmp_path):
    options = sbb.Options(plugins=[matrices], tighten="none", split="none", node_limit=1, workers=1)
    table = sbb.compare("D-curt-4", ["matrices", "nfr", "soc"], options, plot=tmp_path / "gaps.svg")
    own, nfr, soc = table.root_bound
    assert list(table.relaxation) == ["matrices", "nfr", "soc"]
    assert nfr < own <= soc * (1 + 1e-3)
    assert "matrices" in (tmp_path / "gaps.svg").read_text(encoding="utf-8")


def test_the_trace_catches_a_false_constraint():
    @plugins.relaxation
    def lossier(node):
        yield from constraints(node)
        yield node.current >= 0.3

    with pytest.raises(TraceError):
        traced(sbb.Options(plugins=[lossier], relaxation="lossier", tighten="self"))
