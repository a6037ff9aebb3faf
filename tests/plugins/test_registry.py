from dataclasses import replace

import pytest

import sbb
from sbb.registry import SHIPPED, Registry
from tests import doc_tables


def test_the_docs_tables_are_those_of_the_registry():
    text = doc_tables.PAGE.read_text(encoding="utf-8")
    assert {title for _, title in doc_tables.TABLE.findall(text)} == set(doc_tables.tables())
    assert text == doc_tables.refreshed(text), "run python -m tests.doc_tables"


@pytest.mark.parametrize(
    ("chosen", "used"), [(None, "native"), ("highs", "native"), ("gurobi", "native"), ("clarabel", "clarabel")]
)
def test_tightening_follows_the_chosen_back_end_if_it_has_the_cones(chosen, used):
    assert SHIPPED.backend_for_sdp(chosen).name == used


def test_any_relaxation_has_a_colour_of_its_own():
    colours = SHIPPED.colours(["mine", *SHIPPED.relaxations, "yours"])
    assert len(set(colours.values())) == len(SHIPPED.relaxations) + 2


def test_a_plugin_cannot_pose_as_a_shipped_part():
    with pytest.raises(sbb.InputError, match="'sdp' is taken"):
        Registry([replace(SHIPPED.relaxations["soc"], name="sdp")])
