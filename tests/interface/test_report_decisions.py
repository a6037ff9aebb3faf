"""What the report asks for, and what it says that saves. Costs of doing nothing come from instances stated by hand."""

import re

import pytest

import sbb
from instances.deadline import Deadline
from instances.model.at_rest import at_rest
from instances.model.instance import Commitment, Switch, TapChanger, TapPosition
from sbb.analysis import doing_nothing
from sbb.analysis.doing_nothing import Alternative
from sbb.output.phrases import amount
from sbb.output.report.canvas import FONT, Canvas
from sbb.output.report.page import render
from sbb.output.report.savings import _against
from tests.interface.test_report import HOSTILE, Page
from tests.scenarios.cases import line, stormy, triangle, unit, weather

OPTIONS = sbb.Options(workers=1)
TOWN = {"id": "town", "bus": 3, "p_mw": 3, "q_mvar": 0.5}


def words(html, part="header"):
    inside = re.search(f"<{part}.*</{part}>", html, re.S)[0]
    return " ".join(Page(inside.replace("><", "> <")).text.split())


def header(instance, **options):
    result = sbb.solve(instance, sbb.Options(workers=1, **options))
    return result, words(render(result))


def market(**changes):
    """Power is dear in the evening."""
    grid = unit("grid", 1, [20, 80], pmin_mw=-20, grid=True)
    return triangle([], generators=[grid], period_labels=["12:00", "18:00"]).changed(**changes)


def windy(rating, **changes):
    """All the wind must leave by one line."""
    branches = [
        line("a", 1, 2, rate_mva=rating).model_copy(update={"name": "Hill cable"}),
        line("c", 1, 3),
        line("spur", 3, 4),
    ]
    generators = [
        unit("grid", 1, 50, pmin_mw=-20, grid=True),
        unit("wind", 2, 0, most=[2, 6], qmin_mvar=0, qmax_mvar=0),
    ]
    return triangle([], branches=branches, generators=generators).changed(**changes)


def test_a_saving_is_against_the_instance_without_its_offers():
    store = sbb.Storage(id="cell", bus=3, charge_mw=1, discharge_mw=1, capacity_mwh=1, initial_mwh=0, name="Depot")
    result, text = header(market(storage=[store]))
    nothing = sbb.solve(market(loads={"town": sbb.Load(**TOWN)}), OPTIONS).objective
    assert "Activate 1 contract and run 1 storage unit" in text
    assert f"save {amount(nothing - result.objective)} (" in text and f"which costs {amount(nothing)}." in text
    assert 0.999 < float(re.search(r"at least ([\d.]+) is proved", text)[1]) / (nothing - result.objective) < 1.0001
    assert "town bus 3 Activate, for a fee of 20. Shift 2 MWh. Less: 18:00 More: 12:00" in text
    assert "cell (Depot) bus 3 Charge 1 MWh, and discharge 1 MWh. Charge: 12:00 Discharge: 18:00" in text


def test_what_doing_nothing_overloads_is_named():
    _, text = header(windy(4))
    assert "Doing nothing is infeasible. It overloads 1 branch." in text
    assert re.search(r"a \(Hill cable\) period 2 150\.\d% of its rating", text)
    assert "wind bus 2 Curtail 2 MWh, by up to 2 MW. period 2" in text
    assert "save" not in text


def test_curtailing_alone_stands_in_where_doing_nothing_fails():
    candidate = line("second", 1, 2, rate_mva=4, switch=Switch(closed=False, cost=30, candidate=True))
    result, text = header(windy(4, branches={"second": candidate}))
    curtailing = sbb.solve(windy(4), OPTIONS).objective
    assert "Build 1 branch" in text and "second bus 1 to bus 2 Build, for 30." in text
    assert "Doing nothing is infeasible." in text
    assert f"save {amount(curtailing - result.objective)} (" in text and "against curtailing alone" in text


def test_taps_have_the_operators_numbers_and_stay_put_in_doing_nothing():
    positions = [TapPosition(tap=ratio) for ratio in (0.97, 1.0, 1.03)]
    changer = TapChanger(positions=positions, initial=2, first_number=-1)
    fixed = {"buses": {1: {"vmin": 1, "vmax": 1}}, "loads": {"town": sbb.Load(**TOWN)}}
    moving = market(branches=[line("a", 1, 2, tap_changer=changer), line("b", 2, 3), line("spur", 3, 4)], **fixed)
    _, text = header(moving)
    held = sbb.solve(moving.changed(branches={"a": line("a", 1, 2, tap=1.03)}), OPTIONS)
    assert "Move from 1 to -1. To -1: 12:00" in text
    assert f"which costs {amount(held.objective)}." in text


@pytest.mark.parametrize(("initially_on", "price", "verb"), [(True, 200, "Stop."), (False, 5, "Start.")])
def test_units_stay_on_or_off_in_doing_nothing(initially_on, price, verb):
    plain = market(loads={"town": sbb.Load(**TOWN)})
    diesel = unit("diesel", 3, price, most=2, pmin_mw=1)
    committed = diesel.model_copy(update={"commitment": Commitment(initially_on=initially_on)})
    _, text = header(plain.changed(generators={"diesel": committed}))
    held = sbb.solve(plain.changed(generators={"diesel": diesel}) if initially_on else plain, OPTIONS)
    assert f"diesel bus 3 {verb}" in text and f"which costs {amount(held.objective)}." in text


def test_doing_nothing_may_break_a_rule_or_leave_load_unfed():
    instance = market()
    must = instance.variables().loads["town"].activated >= 1
    _, text = header(instance.changed(constraints={"signed": must}))
    assert "Doing nothing is infeasible. It breaks a rule of the input, since constraint 'signed'" in text
    _, text = header(market(branches={"spur": {"switch": Switch(closed=False)}}))
    assert "spur bus 3 to bus 4 Close." in text and "leaves the load at bus 4 without a source" in text


@pytest.mark.parametrize(
    ("fields", "limits"),
    [({}, (0, 0)), ({"final_mwh": 2}, (1, 0)), ({"standing_loss": 0.1}, (1, 0)), ({"inflow_mw": 0.5}, (1, 1))],
)
def test_storage_at_rest_still_does_what_it_must(fields, limits):
    store = sbb.Storage(id="cell", bus=3, charge_mw=1, discharge_mw=1, capacity_mwh=2, initial_mwh=1, **fields)
    [held] = at_rest(market(storage=[store]), ()).storage
    assert (held.charge_mw, held.discharge_mw) == limits


@pytest.mark.parametrize("in_scenario", [False, True])
def test_doing_nothing_does_not_shed_what_an_open_branch_could_supply(in_scenario):
    spare = line("spare", 1, 4, switch=Switch(closed=False, cost=9, candidate=True))
    lost = sbb.Outage(id="no spur", branches=["spur"])
    scenarios = [sbb.Scenario(id="calm", weight=0.5), sbb.Scenario(id="storm", weight=0.5, outage=lost)]
    states = {"scenarios": scenarios} if in_scenario else {"outages": [lost]}
    result, text = header(market(branches={"spare": spare}, **states), savings_time=0)
    assert result.built == ["spare"]
    assert "Doing nothing is infeasible. It lets an outage cut off bus 4." in text


def test_an_island_that_balances_alone_is_priced_in_doing_nothing():
    spare = line("spare", 1, 4, switch=Switch(closed=False, cost=9, candidate=True))
    instance = market(
        branches={"spare": spare},
        generators={"diesel": unit("diesel", 4, 200)},
        loads={"town": sbb.Load(**TOWN)},
        outages=[sbb.Outage(id="no spur", branches=["spur"])],
    )
    unbuilt = instance.changed(branches={"spare": None}, outages=[], generators={"diesel": {"pmin_mw": 1}})
    cost = float(re.search(r"doing nothing, which costs ([\d.]+)\.", header(instance)[1])[1])
    assert cost == pytest.approx(sbb.solve(unbuilt, OPTIONS).objective, rel=1e-3)


def test_an_outage_of_an_open_branch_means_nothing_at_rest():
    outages = [sbb.Outage(id=key, branches=[key]) for key in ("spur", "b")]
    held = at_rest(market(branches={"b": {"switch": Switch(closed=False)}}, outages=outages), ())
    assert [own.id for own in held.outages] == ["spur"] and "b" not in held.rows("branches")


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        (Alternative(120, 115), "at least 15 is proved"),
        (Alternative(120, 99), "not proved"),
        (Alternative(120, None), "not proved"),
        (Alternative(None, 110), "proved to save at least 10"),
        (Alternative(100.001, 100), "as much, within the gap"),
        (Alternative(90, 90), "which is less"),
        (Alternative(), "is not known"),
    ],
)
def test_a_saving_is_proved_only_by_a_bound(other, expected):
    assert expected in " ".join(_against("Doing nothing", other, 100, noise=0.01))


def test_the_page_is_written_without_time_for_the_comparison():
    text = words(render(sbb.solve(market(), OPTIONS), seconds=0))
    assert "Activate 1 contract" in text and "is not known. The comparison ended because the time ran out." in text


def test_a_long_study_is_tried_in_its_hardest_periods(monkeypatch):
    monkeypatch.setattr(doing_nothing, "SMALL", 70)
    wind = [6 if t == 40 else 2 for t in range(50)]
    instance = windy(4, periods=50, generators={"wind": {"pmax_mw": wind}}, loads={"town": sbb.Load(**TOWN)})
    _, text = header(instance, gap=1e-2)
    assert re.search(r"a \(Hill cable\) period 41 150\.\d%", text) and "in the 5 hardest periods, and the rest" in text


def test_many_scenarios_are_tried_in_the_hardest(monkeypatch):
    monkeypatch.setattr(doing_nothing, "SMALL", 30)
    _, text = header(windy(4, scenarios=[weather("calm", 0.9, [1, 2]), weather("gale", 0.1, [2, 8])]))
    assert "Doing nothing is infeasible." in text and "in scenario gale, and the rest" in text
    assert re.search(r"a \(Hill cable\) period 2 200\.\d%", text)
    assert "wind bus 2 Curtail in 1 of 2 scenarios: up to 4 MWh. period 2" in text


def test_scenarios_show_what_they_share_first():
    result = sbb.solve(stormy(), OPTIONS)
    html = render(result)
    text, rest = words(html), words(html, "main")
    assert text.index("Now, for all scenarios") < text.index("town bus 3 Activate") < text.index("Later, once")
    assert "The value of planning" in text and "A perfect forecast would save" in text
    for row in result.scenarios:
        assert f"{row.id} weight {row.weight:g} costs {amount(row.cost)}" in rest


def test_the_page_grows_slowly_with_the_scenarios():
    def size(count):
        scenarios = [weather(f"day {k}", 1 / count, [7, k % 3]) for k in range(count)]
        return len(render(sbb.solve(triangle(scenarios), sbb.Options(workers=1, gap=0.05, savings_time=0)), seconds=0))

    assert size(22) - size(2) < 20 * 1200


def test_outages_and_constraints_have_their_tables():
    branches = {key: {"rate_mva": 4.5} for key in "ab"}
    outages = [sbb.Outage(id=f"lose {key}", branches=[key]) for key in ("a", "spur")]
    generators = {"grid": {"pmin_mw": -20}, "wind": {"pmax_mw": [6, 6]}}
    instance = triangle([]).changed(branches=branches, outages=outages, generators=generators)
    quota = instance.variables().generators["wind"].p_mw[0] <= 3
    html = render(sbb.solve(instance.changed(constraints={"quota": quota}), OPTIONS))
    text = words(html, "main")
    assert "Security costs at least" in words(html)
    assert "lose a a from bus 1 to 2 rating of b period 2" in text
    assert "lose spur spur from bus 3 to 4 4 1" in text
    assert re.search(r"quota 3 at most 3 yes (49|50)\.", text)


def test_buses_lie_on_their_coordinates_and_labels_never_touch():
    buses = [sbb.Bus(id=k, vmin=0.9, vmax=1.1, coordinates=(200 + k % 20, 200 + (k // 20) ** 0.5)) for k in range(180)]
    branches = [line(k, k, k + 1) for k in range(179)]
    canvas = Canvas(triangle([], buses=buses, branches=branches, generators=[unit("grid", 1, 50)]))
    (x0, y0), (x1, y1), (x2, y2) = canvas.points[[0, 1, 20]]
    assert y0 == y1 and x0 == x2 and x1 - x0 == pytest.approx(y0 - y2, abs=0.2)  # north is up, on one scale
    labels = canvas.labels({7: "Mill Lane"}, {k: str(k) for k in range(180)})
    assert labels[0].text == "Mill Lane" and len(labels) > 30
    for k, one in enumerate(labels):
        for other in labels[:k]:
            assert abs(one.y - other.y) >= FONT or abs(one.x - other.x) >= 0.3 * FONT * len(one.text + other.text)


def test_hosting_is_never_given_as_a_cost(command, tmp_path):
    from pandas import read_excel

    windy(4, periods=1, generators={"wind": {"pmax_mw": [1]}}).save("grid.json")
    done = command("hosting", "grid.json", "--at", 2, "--workers", 1, "-o", "out.json", "--report", "page.html")
    answer = sbb.Result.load("out.json")
    answer.write_xlsx("book.xlsx")
    html = (tmp_path / "page.html").read_text(encoding="utf-8")
    texts = [done.out, done.err, words(html, "body"), str(sbb.check(answer.to_instance(), answer))]
    texts += [read_excel("book.xlsx", sheet_name=name).to_string() for name in ("summary", "history")]
    assert answer.hosting_mw == pytest.approx(3, abs=1e-3)
    for text in texts:
        assert re.search(r"(?<![-\d.])(3|2\.999)", text) and not re.search(
            r"(?i)(cost|bound)\w* +-|-(3\.0|2\.999)", text
        )
    assert "a (Hill cable) rating 1 MW per MVA" in words(html, "main")


def test_the_map_and_the_range_have_pages(command, tmp_path):
    windy(4, name=HOSTILE, buses={2: {"name": HOSTILE}}, generators={"wind": {"pmax_mw": [1, 2]}}).save("grid.json")
    flags = ["--workers", 1, "--report", "page.html"]
    assert command("hosting", "grid.json", "--at", "1,2", "--each", *flags).code == 0
    html = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "2 of 2 buses proved" in words(html) and "img" not in Page(html).tags
    assert f"2 ({HOSTILE}) rating of branch a, in period 2 proved 2 2" in words(html, "main")
    assert command("range", "grid.json", "--directions", 4, "--gap", 0.01, "--periods", 1, *flags).code == 0
    html = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert re.search(r"The network can draw 3\.0\d* to 4\.0\d* MW", words(html))
    assert Page(html).tags.count("polygon") == 1 and "img" not in Page(html).tags


def test_planning_pages_take_scenarios_and_outages(tmp_path):
    scenarios = [weather("calm", 0.75, [1]), weather("gale", 0.25, [3])]
    second = {"second": line("second", 1, 2, rate_mva=4)}
    outages = [sbb.Outage(id="lose second", branches=["second"])]
    one = {"periods": 1, "generators": {"wind": {"pmax_mw": [1]}}}
    grid = windy(4, **one, branches=second, scenarios=scenarios, outages=outages)
    text = words(render(sbb.hosting(grid, [2], OPTIONS)), "body")
    assert re.search(r"lose second second from bus 1 to 2 rating of a \(Hill cable\) (1|0\.999\d*) MW per MVA", text)
    assert " cost" not in text.partition("Notes on the input")[0]
    sbb.exchange_range(grid, 3, sbb.Options(workers=1, gap=0.05)).write_report(tmp_path / "range.html")
    assert "What holds it back" in (tmp_path / "range.html").read_text(encoding="utf-8")


def test_the_time_limit_of_solve_reaches_the_comparison(command, tmp_path, monkeypatch):
    monkeypatch.setattr("sbb.runtime.budget.Budget.writing_deadline", lambda _: Deadline(0))
    monkeypatch.setattr("sbb.cli.outputs.WRITING_GRACE", 60.0)
    market().save("grid.json")
    assert command("solve", "grid.json", "--workers", 1, "--report", "page.html").code == 0
    assert "because the time ran out" in (tmp_path / "page.html").read_text(encoding="utf-8")
