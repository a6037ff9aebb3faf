"""Scenarios from the profiles' columns, and from several days."""

import pandas as pd
import pytest

import sbb
from instances.model.scenarios import scenarios_of
from sbb.output.verdict import headline
from tests.readers.study_cases import NETWORK
from tests.scenarios.cases import triangle, weather

HEAD = "scenario,weight,time,load [%],wind [%]\n"
ROWS = ["windy,0.3,00:00,50,90", "windy,0.3,12:00,80,100", "calm,0.7,00:00,60,1", "calm,0.7,12:00,90,2"]
UNITS = pd.DataFrame({"id": ["Farm"], "type": ["wind"], "bus": [3], "pmax [MW]": [4]})
FLEXIBILITY = pd.DataFrame({"load": ["Dairy"], "fee": [5], "band [%]": [50]})


def read(folder, rows=ROWS, head=HEAD, **more):
    (folder / "profiles.csv").write_text(head + "\n".join(rows))
    return sbb.read(NETWORK, **{"profiles": folder / "profiles.csv", "units": UNITS, "flexibility": FLEXIBILITY} | more)


def with_row(at, text):
    return [text if k == at else row for k, row in enumerate(ROWS)]


def test_each_scenario_is_what_its_rows_give_alone(tmp_path):
    instance = read(tmp_path)
    assert [(own.id, own.weight) for own in instance.scenarios] == [("windy", 0.3), ("calm", 0.7)]
    assert (instance.period_hours, instance.period_labels) == (12, ["00:00", "12:00"])
    calm = read(tmp_path, ["00:00,60,1%", "12:00,90,2%"], "time,load [%],wind [%]\n")
    assert (scenarios_of(instance)[1].loads, scenarios_of(instance)[1].generators) == (calm.loads, calm.generators)
    assert calm.find("loads", "a").flexibility.pmax_mw == pytest.approx([0.9, 1.35])


@pytest.mark.parametrize(
    ("head", "rows"),
    [
        (HEAD, [ROWS[k] for k in (0, 2, 1, 3)]),
        (HEAD, [ROWS[0], ",,12:00,80,100", ROWS[2], ",,12:00,90,2"]),
        (HEAD, with_row(1, "Windy ,30%,12:00,80,100")),
        (HEAD.replace("weight", "Probability [%]"), [row.replace("0.3", "30").replace("0.7", "70") for row in ROWS]),
        (HEAD.replace(",", ";"), [row.replace(",", ";").replace(".", ",") for row in ROWS]),
        (HEAD, [row.replace(".3,", ".3,2025-01-05 ").replace(".7,", ".7,2025-07-05 ") for row in ROWS]),
    ],
)
def test_other_ways_to_type_it_give_the_same(tmp_path, head, rows):
    clean, typed = read(tmp_path), read(tmp_path, rows, head)
    assert (typed.scenarios, typed.loads, typed.period_labels) == (clean.scenarios, clean.loads, clean.period_labels)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (with_row(2, "calm,0,00:00,60,1"), "row 4, column 'weight': the weight of scenario 'calm' is 0"),
        (with_row(2, "calm,-1,00:00,60,1"), "is -1, but must be above 0"),
        (with_row(1, "windy,0.4,12:00,80,100"), "row 3.*'windy' changes from 0.3 to 0.4"),
        (ROWS[:3], "'calm' has 1 row, but 'windy' has 2"),
        (with_row(3, ",0.7,12:00,90,2"), "row 5.*the scenario is missing"),
        ([row.replace("0.7", "") for row in ROWS], "'calm' has no weight"),
        (with_row(3, "calm,0.7,06:00,90,2"), "'calm' has 2 periods of 6 h, but 'windy' has 2 of 12 h"),
        ([row.replace(",90", ",0.9").replace(",100", ",1") for row in ROWS], "% and pu seem to be mixed up"),
    ],
)
def test_faulty_rows_are_refused(tmp_path, rows, message):
    with pytest.raises(sbb.InputError, match=message):
        read(tmp_path, rows)


def test_weights_need_scenarios_but_scenarios_need_no_weights(tmp_path):
    with pytest.raises(sbb.InputError, match="add a column 'scenario'"):
        read(tmp_path, head=HEAD.replace("scenario", "note"))
    instance = read(tmp_path, head=HEAD.replace("weight", "note"))
    assert [own.weight for own in instance.scenarios] == [0.5, 0.5]
    assert "equally likely" in instance.assumptions[0]


def test_a_sheet_without_the_column_holds_in_every_scenario(tmp_path):
    frame = pd.DataFrame([row.split(",") for row in ROWS], columns=HEAD.strip().split(","))

    def from_book(prices):
        with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
            frame.to_excel(book, sheet_name="profiles", index=False)
            pd.DataFrame(prices).to_excel(book, sheet_name="profiles of prices", index=False)
        return read(tmp_path, profiles=tmp_path / "book.xlsx")

    shared = from_book({"time": ["00:00", "12:00"], "price": [10, 30]})
    assert [case.generators[0].cost.linear for case in scenarios_of(shared)] == [[10, 30]] * 2
    own = from_book({"scenario": ["calm", "calm", "windy", "windy"], "price": [1, 2, 3, 4]})
    assert [case.generators[0].cost.linear for case in scenarios_of(own)] == [[3, 4], [1, 2]]
    with pytest.raises(sbb.InputError, match="unknown scenario 'clam'; did you mean 'calm'"):
        from_book({"scenario": ["clam", "clam", "windy", "windy"], "price": [1, 2, 3, 4]})
    with pytest.raises(sbb.InputError, match="no rows for scenario windy"):
        from_book({"scenario": ["calm", "calm"], "price": [1, 2]})
    assert read(tmp_path, profiles=frame.set_index(["scenario", "time"])).scenarios == read(tmp_path).scenarios


@pytest.mark.parametrize(
    ("day", "message"),
    [
        ("2016-01-20=0,2016-07-25=1", "gives 2016-01-20 the weight '0'"),
        ("2016-01-20=3,2016-07-25", "only some days a weight"),
        (["2016-01-20", "20.01.2016"], "2016-01-20 twice"),
        ([], "day is empty"),
    ],
)
def test_faulty_days_are_refused(day, message):
    with pytest.raises(sbb.InputError, match=message):
        sbb.read(NETWORK, day=day)


def test_the_first_scenario_has_whatever_pays_a_fee():
    cut = weather("cut", 0.5, [4, 4], outage=sbb.Outage(branches=["b", "c"]))
    with pytest.raises(sbb.InputError, match=r"removes load .town.*list scenario .whole. first"):
        triangle([cut, weather("whole", 0.5, [4, 4])])
    assert triangle([cut]).scenarios  # nobody pays


def test_only_one_scenario_s_load_is_unserved():
    spur, most = (sbb.Outage(branches=names) for names in (["spur"], ["b", "c"]))
    scenarios = [weather("a", 1, [4, 4], outage=spur), weather("b", 1, [4, 4], outage=most)]
    result = sbb.solve(triangle(scenarios), sbb.Options(workers=1, node_limit=1))
    assert "with up to 4 MW of load unserved" in headline(result)
