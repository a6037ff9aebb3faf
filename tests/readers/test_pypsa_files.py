"""PyPSA's netCDF files and CSV folders."""

import gzip
import logging
import shutil
import sys
from pathlib import Path

import pytest

import sbb
from instances.readers.pypsa_parts.loading import quiet_pypsa
from sbb.cli.files import guard_outputs, input_paths
from tests.readers import pypsa_networks as nets

DAY = Path(__file__).parents[1] / "data" / "formats" / "day.nc"


def problem(source):
    return sbb.read(source).model_dump(exclude={"name", "notes"})


def rounded(value):
    if isinstance(value, dict):
        return {key: rounded(own) for key, own in value.items()}
    return list(map(rounded, value)) if isinstance(value, list) else round(value, 11) if type(value) is float else value


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pypsa") / "day"
    with quiet_pypsa() as pypsa:
        pypsa.Network(DAY).export_to_csv_folder(folder)
    return folder


@pytest.fixture
def folder(exported, tmp_path):
    return Path(shutil.copytree(exported, tmp_path / "day"))


def test_files_read_as_the_network_in_memory(tmp_path):
    with quiet_pypsa():
        network = nets.market()
        for feature in (nets.commitment, nets.reservoir, nets.sectors, nets.caps):
            feature(network)
        grid, uncertain = nets.grid(), nets.market()
        nets.scenarios(uncertain)
        grid.calculate_dependent_values()
        network.export_to_csv_folder(tmp_path / "market")
        grid.export_to_csv_folder(tmp_path / "grid")
        uncertain.export_to_netcdf(tmp_path / "uncertain.nc")
    for name, own in (("market", network), ("grid", grid), ("uncertain.nc", uncertain)):
        assert rounded(problem(tmp_path / name)) == rounded(problem(own))


def test_a_folder_as_a_spreadsheet_saves_it_reads_the_same(folder):
    for path in folder.glob("*.csv"):
        path.write_text(path.read_text().replace(",", ";").replace(".", ","), encoding="utf-16", newline="\r\n")
    assert problem(folder) == problem(DAY)


def test_names_and_flags_are_read_as_typed(tmp_path):
    (tmp_path / "buses.csv").write_text("name\n007\nNA\n")
    (tmp_path / "generators.csv").write_text("Name,Bus,P nom,marginal_cost,active\n01,007,5,9,yes\n1,NA,5,9,no\n")
    (tmp_path / "generator.csv").write_text("name\nx\n")
    instance = sbb.read(tmp_path)
    assert [(unit.id, unit.bus, unit.pmax_mw) for unit in instance.generators] == [("01", "007", 5)]
    assert any("generator.csv" in note for note in instance.notes)


@pytest.mark.parametrize(
    ("name", "old", "new", "named"),
    [
        ("loads-p_set.csv", "town", "towm", "unknown Load 'towm'; did you mean 'town'"),
        ("loads-p_set.csv", "0,54.35\n", "", "has 5 rows, but there are 6 snapshots"),
        ("loads-p_set.csv", "0,54.35\n1,", "1,54.35\n0,", "another order"),
        ("loads-p_set.csv", "54.35", "", "p_set is missing in snapshot 1"),
        ("loads-p_set.csv", "54.35", "54,35", "row 2: '35' is under no heading"),
        ("generators.csv", "200.0", "200 kW", "row 2, column 'p_nom': '200 kW' has a unit"),
        ("generators.csv", "market,", "wind,", "'wind' occurs twice"),
    ],
)
def test_a_fault_in_a_folder_is_named(folder, name, old, new, named):
    (folder / name).write_text((folder / name).read_text().replace(old, new))
    with pytest.raises(sbb.InputError, match=named):
        sbb.read(folder)


def test_the_tables_of_a_result_may_not_overwrite_the_folder(folder):
    with pytest.raises(sbb.InputError, match="would be lost"):
        guard_outputs([folder / "buses.csv"], input_paths([str(folder)], {}))


def test_netcdf_may_be_gzipped_but_not_damaged(tmp_path):
    (tmp_path / "day.nc.gz").write_bytes(gzip.compress(DAY.read_bytes()))
    assert sbb.read(tmp_path / "day.nc.gz") == sbb.read(DAY)
    (tmp_path / "cut.nc").write_bytes(DAY.read_bytes()[:9000])
    with pytest.raises(sbb.InputError, match="damaged"):
        sbb.read(tmp_path / "cut.nc")


def test_reading_asks_no_server_and_leaves_the_log_alone(monkeypatch):
    with quiet_pypsa() as pypsa:
        pypsa.common._check_for_update.cache_clear()
    requests = []
    monkeypatch.setattr("urllib.request.urlopen", lambda *given, **_: requests.append(given))
    monkeypatch.setattr(logging.root, "handlers", [])
    sbb.read(DAY)
    assert requests == [] and logging.root.handlers == []


def test_a_missing_extra_says_what_to_install(monkeypatch, folder):
    monkeypatch.setitem(sys.modules, "pypsa", None)
    for path in (DAY, folder):
        with pytest.raises(sbb.InputError, match=r"pip install 'sbb-opf\[pypsa\]'"):
            sbb.read(path)
