"""Generated instances: what they hold, that they repeat, that they are feasible, and that the dial works."""

import hashlib
import json
from pathlib import Path

import pytest

import sbb
from instances.readers.json_format import dumps
from sbb.cli import run

RING = Path(__file__).parents[2] / "regression/cases/ring_mild.m"
FEEDER = Path(__file__).parents[2] / "examples/feeder.m"


def digest(instance):
    """Of the drawn numbers alone, so that a new field of the format does not change it."""
    units = [(unit.pmin_mw, unit.pmax_mw, unit.cost and unit.cost.linear) for unit in instance.generators]
    loads = [(load.p_mw, load.q_mvar, load.flexibility and load.flexibility.fee) for load in instance.loads]
    return hashlib.sha256(json.dumps([units, loads]).encode()).hexdigest()[:12]


@pytest.mark.parametrize(("kind", "expected"), [("curtailment", "26e2398a1806"), ("generation", "380cbb37487a")])
def test_every_machine_and_release_draws_the_same_numbers(kind, expected):
    assert digest(sbb.generate(RING, kind=kind, seed=7)) == expected
    assert digest(sbb.generate(RING, kind=kind, seed=8)) != expected


def test_the_local_solver_leaves_no_trace():
    pytest.importorskip("pounce")
    assert dumps(sbb.generate(RING, local_solver="pounce")) == dumps(sbb.generate(RING))


def test_the_command_writes_what_the_function_gives(tmp_path):
    path = tmp_path / "day.json"
    flags = ["--kind", "generation", "--horizon", "7", "--flexible", "5", "--seed", "2", "--hardness", "1"]
    assert run(["generate", "B-gen-4", *flags, "-o", str(path)]) == 0
    instance = sbb.generate_family("B-gen-4", 2, kind="generation", horizon=7, flexible=5, seed=1, hardness=1)[1]
    assert path.read_text(encoding="utf-8") == dumps(instance)
    assert (instance.periods, instance.objective.kind, instance.name) == (7, "generation", "B-gen-4-gen-7-5-s2-h1")
    assert sum(load.flexibility is not None for load in sbb.read(path).loads) == len(instance.loads) == 5
    assert instance.branches == sbb.read("B-gen-4").branches


@pytest.mark.parametrize("kind", ["curtailment", "generation"])
@pytest.mark.parametrize("network", [RING, FEEDER, "D-storage-24"], ids=["ring", "feeder", "storage"])
def test_it_is_feasible_and_keeps_the_limits_of_its_network(network, kind):
    instance = sbb.generate(network, kind=kind, horizon=3, flexible=1, hardness=1)
    result = sbb.solve(instance, sbb.Options(solve_limit=1, workers=1))
    assert sbb.check(instance, result).passed and result.solution
    assert instance.buses == sbb.read(network, objective="losses").buses
    assert any("own loads" in note for note in instance.notes) == (network == RING)  # its lines charge too much
    assert any("left out: storage" in note for note in instance.notes) == (network == "D-storage-24")


def test_a_network_without_costs_gets_some(tmp_path):
    path = tmp_path / "ring.m"
    path.write_text(RING.read_text().partition("mpc.gencost")[0])
    instance = sbb.generate(path, kind="generation", horizon=1)
    assert all(unit.cost.quadratic[0] > 0 for unit in instance.generators)


def test_an_overloaded_network_gets_lower_loads_and_a_hopeless_one_is_refused():
    network = dict(sbb.read("D-curt-4"))
    heavy = [load.model_copy(update={"p_mw": 12.0, "flexibility": None}) for load in network["loads"]]
    instance = sbb.generate(sbb.Instance(**network | {"loads": heavy}), kind="generation", horizon=1)
    assert any("loads lowered" in note for note in instance.notes)
    buses = [*network["buses"][:-1], network["buses"][-1].model_copy(update={"vmin": 1.9, "vmax": 2.0})]
    with pytest.raises(sbb.InputError, match="no feasible point was found for period 1"):
        sbb.generate(sbb.Instance(**network | {"buses": buses}))


@pytest.mark.parametrize(("kind", "hardness"), [("curtailment", 0.6), ("generation", 1)])
def test_harder_instances_take_more_solves(kind, hardness):
    options = sbb.Options(gap=1e-3, solve_limit=30, workers=1)
    easy, hard = (sbb.generate("B-gen-4", kind=kind, hardness=own) for own in (0, hardness))
    assert [sbb.solve(instance, options).stopped_by for instance in (easy, hard)] == ["gap", "solve_limit"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["generate", "D-curt-4", "--horizon", "0"], "horizon is 0"),
        (["generate", "D-curt-4", "--flexible", "-1"], "flexible is -1"),
        (["generate", "D-curt-4", "--hardness", "nan"], "hardness is nan"),
        (["generate", "D-curt-4", "--loss-price", "0"], "--loss-price would have no effect"),
        (["generate", "no-such.m"], "no such file"),
        (["compare", "D-curt-4", "--horizon", "2"], "add --family"),
    ],
)
def test_bad_arguments_are_named(arguments, message, tmp_path, capsys):
    assert run([*arguments, "-o", str(tmp_path / "out.json")]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())
