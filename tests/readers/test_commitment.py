"""Shutdown costs and derated units, from the tables."""

from pathlib import Path

import pytest

import sbb

CASE = Path(__file__).parents[1] / "data" / "user-files" / "derate.m"  # its unit 2 runs between 35 and 80 MW
OPTIONS = sbb.Options(workers=1)


def read(folder, controls="commitment", **tables):
    for name, text in tables.items():
        (folder / f"{name}.csv").write_text(text)
    return sbb.read(CASE, controls=controls, **{name: folder / f"{name}.csv" for name in tables})


@pytest.mark.parametrize(
    ("tables", "on"),
    [
        ({"profiles": "hour,gen 2 [MW]\n1,80\n2,34.9\n3,35\n"}, [True, False, True]),
        ({"profiles": "hour,gen 2 [%]\n1,100\n2,0\n3,90\n"}, [True, False, True]),
        ({"profiles": "hour,gen 2 [MW],gen 2 min [MW]\n1,80,50\n2,40,50\n3,80,50\n"}, [True, False, True]),
        ({"profiles": "hour,gen 2 [MW]\n1,80\n2,60\n", "units": "id,pmin [MW]\ngen 2,80\n"}, [True, False]),
        # 57% of 100 is 56.99999999999999.
        ({"profiles": "hour,gen 2 [%]\n1,100\n2,57\n", "units": "id,pmin [MW],pmax [MW]\ngen 2,57,100\n"}, [True] * 2),
    ],
)
def test_a_unit_is_off_just_where_it_is_derated_under_its_minimum(tables, on, tmp_path):
    result = sbb.solve(read(tmp_path, **tables), OPTIONS)
    assert (result.status, result.solution.generators[1].on) == ("optimal", on)


def test_the_units_table_gives_a_shutdown_cost(tmp_path):
    def cost(fee):
        tables = {"units": f"id,shutdown cost\ngen 2,{fee}\n", "profiles": "hour,gen 2 [MW]\n1,80\n2,20\n"}
        return sbb.solve(read(tmp_path, controls=None, **tables), OPTIONS).objective

    assert cost(300) - cost(0) == pytest.approx(300, abs=0.01)


def test_limits_that_cross_throughout_are_a_mistake(tmp_path):
    with pytest.raises(sbb.InputError, match="exceeds pmax_mw"):
        read(tmp_path, units="id,pmax [MW]\ngen 2,20\n")
