import pytest

from instances.errors import InputError
from instances.model.instance import Objective
from instances.readers.dispatch import read
from instances.readers.json_format import dumps, to_document
from tests.readers.cases import BASE, INPUTS, noted, problem, read_edited

COSTLESS = INPUTS / "power_flow_only.m"


def prices(instance):
    return instance.objective.curtailment_price, instance.objective.loss_price


def grid(instance):
    return [unit.id for unit in instance.generators if unit.grid]


def profiles(folder, text):
    (folder / "day.csv").write_text(text)
    return {"profiles": folder / "day.csv", "period_hours": 12}


def test_instances_documents_and_files_without_a_suffix_are_sources(tmp_path):
    instance = read(INPUTS / "base.m")
    (tmp_path / "json").write_text(dumps(instance))
    (tmp_path / "base.txt").write_text(BASE)
    for source in (instance, to_document(instance), tmp_path / "json", str(tmp_path / "base.txt")):
        assert read(source) == instance


def test_a_file_wins_over_a_shipped_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "D-curt-4").write_text(BASE)
    assert read("D-curt-4").periods == 1


def test_pandapower_objects_and_files_are_recognised(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    net = pandapower.create_empty_network()
    pandapower.create_ext_grid(net, pandapower.create_bus(net, 20, index=7))
    pandapower.to_json(net, str(tmp_path / "net.json"))
    assert [bus.id for bus in read(net).buses] == [7]
    assert problem(read(tmp_path / "net.json")) == problem(read(net))


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ("d-curt-4", {}, "did you mean D-curt-4"),
        (INPUTS / "base", {}, r"did you mean .*base\.m"),
        ("x" * 5000, {}, "sbb instances"),
        (INPUTS, {}, "holds no network file"),
        (INPUTS / ".gitattributes", {}, "not a network file"),
        (3, {}, "give a path"),
        (COSTLESS, {}, "gencost.*--objective losses"),
        (COSTLESS, {"objective": "generation"}, "gencost"),
        ("D-curt-4", {"objective": "generation"}, "no generator has a cost"),
        ("D-curt-4", {"objective": "cheap"}, "generation, curtailment, losses"),
        ("D-curt-4", {"loss_price": float("nan")}, "loss_price is NaN"),
        ("D-curt-4", {"loss_price": [1, 2]}, "loss_price has 2 values"),
        ("A-gen-4", {"dispatchable_loads": "yes"}, "fixed-power-factor"),
        ("A-gen-4", {"objective": "generation", "loss_price": 1}, "no use for loss_price"),
        ("A-gen-4", {"objective": "losses", "curtailment_price": 1}, "no use for a curtailment price"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_refusal(source, options, words):
    with pytest.raises(InputError, match=words):
        read(source, **options)


@pytest.mark.parametrize(
    ("options", "expected", "note"),
    [
        ({"objective": "losses"}, (0, 1), "energy lost"),
        ({"objective": "curtailment"}, (1, 1), "both cost 1"),
        ({"objective": "curtailment", "curtailment_price": 80}, (80, 80), "No loss_price"),
        ({"curtailment_price": 80, "loss_price": 0}, (80, 0), "are the grid"),
    ],
)
def test_objective_completes_a_case_without_costs(options, expected, note):
    instance = read(COSTLESS, **options)
    assert (prices(instance), grid(instance)) == (expected, ["gen1"])
    assert noted(instance, note)
    assert not noted(instance, "generation is free")


def test_objective_overrides_a_file():
    assert prices(read("D-curt-4", objective="losses")) == (1, 1)
    assert prices(read("D-curt-4", loss_price=7)) == (100, 7)
    assert read("D-curt-4", objective="curtailment") == read("D-curt-4")
    assert noted(read("A-gen-4", objective="losses"), "costs are not used")


def test_costs_that_are_not_used_cannot_stop_a_case():
    assert noted(read(INPUTS / "cost_cubic.m", objective="losses"), "mpc.gencost is not used")


def test_only_curtailment_needs_a_finite_pmax(tmp_path):
    assert read_edited(tmp_path, "mpc.gen(2, 9) = Inf;", objective="losses").generators[1].pmax_mw is None
    with pytest.raises(InputError, match="'gen2': its curtailment is priced"):
        read_edited(tmp_path, "mpc.gen(2, 9) = Inf;", objective="curtailment")


def test_a_dispatchable_load_is_not_curtailed():
    assert grid(read(INPUTS / "dispatchable_load.m", objective="curtailment")) == ["gen1", "gen4"]


def test_profiles_price_a_case_without_costs(tmp_path):
    instance = read(COSTLESS, **profiles(tmp_path, "curtailment price,loss price\n90,40\n80,30\n"))
    assert (prices(instance), grid(instance)) == (([90, 80], [40, 30]), ["gen1"])


def test_options_supply_the_price_that_profiles_lack(tmp_path):
    tables = profiles(tmp_path, "load [%],loss price\n90,40\n80,30\n")
    assert prices(read(COSTLESS, curtailment_price=5, **tables)) == (5, [40, 30])
    assert prices(read(COSTLESS, objective="losses", **tables)) == (0, [40, 30])


def test_profiles_price_the_unit_at_the_reference_bus(tmp_path):
    instance = read(COSTLESS, **profiles(tmp_path, "load [%],price\n90,40\n80,30\n"))
    assert (instance.objective, instance.generators[0].cost.linear) == (Objective(), [40, 30])
    assert noted(instance, "no cost", "gen2, gen3")
