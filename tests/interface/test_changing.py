"""Looking into an instance, changing it and saving it."""

import json

import numpy as np
import pandas as pd
import pytest

import sbb
from tests.analysis.cases import feeder, generator, with_flexibility


def test_a_change_merges_at_any_depth_and_leaves_the_original():
    old = with_flexibility(fee=5.0)
    new = old.changed(
        loads={"town": {"p_mw": np.array([2, 2]), "flexibility": {"fee": np.float32(8)}}},
        branches={"lower": {"from": "source"}},
        objective={"loss_price": pd.Series([1.0, 2.0])},
        name="new",
    )
    town = new.find("loads", "town")
    assert (town.p_mw, town.flexibility.fee, town.flexibility.pmax_mw) == ([2, 2], 8, 4)
    assert (new.name, new.branches[1].from_bus) == ("new", "source")
    assert (new.objective.loss_price, new.objective.curtailment_price) == ([1, 2], [100, 60])
    assert old == with_flexibility(fee=5.0)


def test_rows_are_added_and_removed_by_id():
    instance = feeder().changed(generators={"own": generator("own", "end"), "grid": None})
    assert list(instance.rows("generators")) == ["own"]
    unnamed = [sbb.Branch(from_bus="source", to_bus=bus, r=0.1, x=0.1) for bus in ("end", "mid", "end")]
    assert feeder(branches=unnamed).changed(branches={1: None}).find("branches", "2").to_bus == "mid"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loads": {"twon": {"p_mw": 1}}}, "unknown id 'twon' among the loads; did you mean 'town'"),
        ({"branches": {"upper": {"rate_mw": 1}}}, "branch 'upper': unknown field 'rate_mw'; did you mean 'rate_mva'"),
        ({"load": {}}, "unknown field 'load'; did you mean 'loads'"),
        ({"loads": {"town": {"p_mw": [1, 2]}}}, "p_mw has 2 values, but periods is 3"),
        ({"loads": {"town": 3}}, "give its fields as a dict"),
        ({"generators": {"a": generator("b", "end")}}, "make them agree"),
        ({"buses": {"end": None}}, "unknown bus 'end'"),
    ],
)
def test_a_faulty_change_is_named(changes, message):
    with pytest.raises(sbb.InputError, match=message):
        feeder().changed(**changes)


def test_model_copy_checks_what_it_is_given(tmp_path):
    instance = feeder()
    with pytest.raises(sbb.InputError, match="unknown field 'rate_mw'"):
        instance.branches[0].model_copy(update={"rate_mw": 1})
    with pytest.raises(sbb.InputError, match="unknown field 'rate_mw'"):
        instance.model_copy(update={"rate_mw": 1})
    with pytest.raises(sbb.InputError, match="periods is 2"):
        instance.model_copy(update={"periods": 2})
    town = instance.loads[0].model_copy(update={"p_mw": np.ones(3)})
    assert sbb.solve(instance.model_copy(update={"loads": [town]})).solution.loads[0].p_mw == [1, 1, 1]
    misfit = instance.model_copy(update={"loads": [town.model_copy(update={"bus": "moon"})]})
    for use in (sbb.solve, sbb.to_pyomo, lambda own: own.save(tmp_path / "misfit.json")):
        with pytest.raises(sbb.InputError, match="unknown bus 'moon'"):
            use(misfit)


@pytest.mark.parametrize("name", ["feeder.json", "feeder.json.gz"])
def test_a_saved_instance_reads_back(name, tmp_path):
    instance = sbb.read("D-storage-24")
    instance.save(tmp_path / name)
    assert sbb.read(tmp_path / name) == instance
    assert (tmp_path / name).read_bytes().startswith(b"{") != name.endswith(".gz")
    with pytest.raises(sbb.InputError, match="cannot write there"):
        instance.save(tmp_path / "absent" / name)


def test_options_take_numpys_numbers():
    options = sbb.Options(seed=np.int64(1), node_limit=np.int32(5), gap=np.float32(0.5), time_limit=np.int64(9))
    assert options == sbb.Options(seed=1, node_limit=5, gap=0.5, time_limit=9)
    assert json.loads(json.dumps(options.as_record()))["seed"] == 1
    for value in (np.float64(1.5), np.True_):
        with pytest.raises(sbb.InputError, match="whole number"):
            sbb.Options(seed=value)
