import pytest

import sbb
from instances.formulated.box import Box
from instances.formulation import Formulation
from instances.readers.json_format import from_document, to_document
from sbb.decomposition.links import Links


@pytest.fixture(scope="session")
def problem():
    """Four periods with every kind of link: flexible loads, a lossy battery and a ramp."""
    document = to_document(sbb.read("D-curt-4"))
    battery = {"id": "battery", "bus": 4, "charge_mw": 1, "discharge_mw": 1, "capacity_mwh": 4, "initial_mwh": 1}
    document["storage"] = [battery | {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}]
    document["generators"][-1]["ramp_mw_per_hour"] = 0.5
    return Formulation(from_document(document)).problem


@pytest.fixture(scope="session")
def links(problem):
    return Links(problem)


@pytest.fixture(scope="session")
def box(problem):
    return Box(problem.lower, problem.upper)
