"""The constraints table, and the windows and prices in the flexibility table."""

import pandas as pd
import pytest

import sbb
from tests.readers.study_cases import NETWORK, item, study

TWO_PERIODS = "hour,load [%]\n0,100\n3,80\n"
HEADINGS = "constraint,device,field,weight,min,max,each period\n"


def hours(count):
    return "hour,load [%]\n" + "".join(f"{hour},100\n" for hour in range(0, count, 6))


def test_rows_are_terms_and_mean_what_the_expressions_do(tmp_path):
    rows = "CO2,gen1,p_mwh,0.5,,40,\n,SGEN_0,p_mwh,0.1,,,\n"
    rows += "line,Dairy,q,1|2,-1,,yes\none,a,activated,,,1,\nline,b,,-1,-1,,\n"
    instance = study(
        tmp_path, profiles=TWO_PERIODS, flexibility="load,fee,band [%]\na,1,20\n", constraints=HEADINGS + rows
    )
    x = instance.variables()
    assert instance.constraints == [
        ((1.5 * x.generators["gen1"].p_mw + 3 * 0.1 * x.generators["sgen 0"].p_mw).sum() <= 40).named("CO2"),
        ([1, 2] * x.loads["a"].q_mvar - x.loads["b"].p_mw >= -1).named("line"),
        (x.loads["a"].activated <= 1).named("one"),
    ]


def test_a_row_selects_the_devices_that_have_the_field(tmp_path):
    flexibility = "load,fee,band [%]\na,1,20\nb,1,20\n"
    rows = "constraint,type,device,field,max\nfew,loads,all,activated,1\n"
    [rule] = study(tmp_path, profiles=TWO_PERIODS, flexibility=flexibility, constraints=rows).constraints
    assert [term.id for term in rule.terms] == ["a", "b"]


def test_a_workbook_holds_them_beside_the_profiles(tmp_path):
    rules = pd.DataFrame({"constraint": ["cap"], "device": ["gen1"], "max": [9], "each period": [True]})
    with pd.ExcelWriter(tmp_path / "study.xlsx") as book:
        pd.DataFrame({"hour": [0, 1], "load [%]": [100, 80]}).to_excel(book, sheet_name="profiles", index=False)
        rules.to_excel(book, sheet_name="Sheet2", index=False)
    [rule] = sbb.read(NETWORK, profiles=tmp_path / "study.xlsx").constraints
    assert (rule.max, rule.each_period) == (9, True)
    assert sbb.read(NETWORK, constraints=rules).constraints == [rule]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("c,gen9,,,,1,yes", "row 2, column 'device': the network has no device 'gen9'; it has, for example, 'gen"),
        ("c,gen1,p_kw,,,1,yes", "column 'field': unknown field 'p_kw'; did you mean 'p_mw'"),
        ("c,a,activated,,,1,", "load 'a' has no 'activated', which needs a flexibility"),
        ("c,gen1,,,,1,", "in each period, or for the sum over all"),
        ("c,gen1,,,,,yes", "has no limit"),
        ("c,gen1,,,2,1,yes", "exceeds its max"),
        ("c,gen1,,,,1,yes\n,a,,,,2,", "row 3, column 'max': row 2 gives this constraint another value"),
        ("c,gen1,,1|2|3,,1,yes", "there are 3 values"),
        ("c,gen1,,,,1|2,no", "one number"),
        ("c,gen1,,,,500 kW,yes", "wrong unit"),
        ("c,all,,,,1,yes", "fits several types"),
        (",gen1,,,,1,yes", "has no name"),
    ],
)
def test_a_faulty_row_is_named(rows, message, tmp_path):
    with pytest.raises(sbb.InputError, match=message):
        study(tmp_path, profiles=TWO_PERIODS, constraints=HEADINGS + rows)


@pytest.mark.parametrize(
    ("length", "cell", "window"), [(72, "", 24), (24, "", None), (72, "12", 12), (72, "all", None), (24, "6", 6)]
)
def test_windows_are_daily_by_default(length, cell, window, tmp_path):
    flexibility = f"load,fee,band [%],window [h],price [ct/kWh]\na,1,20,{cell},2\n"
    instance = study(tmp_path, profiles=hours(length), flexibility=flexibility)
    assert (item(instance, "a").flexibility.window_hours, item(instance, "a").flexibility.price) == (window, 20)
    assert any("within each 24 h" in text for text in instance.assumptions) == (length == 72 and not cell)


@pytest.mark.parametrize(("cells", "message"), [("5,", "the window is 5; give a whole number"), (",-1", "0 or more")])
def test_a_faulty_window_or_price_is_named(cells, message, tmp_path):
    with pytest.raises(sbb.InputError, match=message):
        study(tmp_path, profiles=hours(48), flexibility=f"load,fee,band [%],window,price\na,1,20,{cells}\n")


def test_a_space_groups_thousands_and_an_empty_weight_is_an_assumption(tmp_path):
    instance = study(tmp_path, profiles=TWO_PERIODS, constraints=HEADINGS + "c,gen1,,2,,2 446,yes\n,a,,,,,\n")
    assert instance.constraints[0].max == 2446
    assert "the weight of a is empty" in instance.assumptions[0]
