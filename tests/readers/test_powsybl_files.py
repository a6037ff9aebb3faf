import gzip
import io
import sys
import zipfile
from importlib.util import find_spec
from pathlib import Path

import pytest

import sbb
from tests.readers.cases import noted, problem

FORMATS = Path(__file__).parents[1] / "data" / "formats"
RAW = (FORMATS / "grid.raw").read_bytes()
with zipfile.ZipFile(FORMATS / "grid-cgmes.zip") as _archive:
    PROFILES = {name: _archive.read(name) for name in _archive.namelist()}
SSH = "grid-cgmes_SSH.xml"
UCTE = """##C 2007.05.01
##N
##ZBE
BNORTH11 Liège        0 2 400.00 0.00000 0.00000 -100.00 0.00000 0.00000 -500.00 200.000 -200.00
BSOUTH11 South        0 0        100.000 20.0000 0.00000 0.00000
##L
BNORTH11 BSOUTH11 1 0 2.0000 20.000 100.0000   1000
"""

needs_pypowsybl = pytest.mark.skipif(not find_spec("pypowsybl"), reason="needs the extra pypowsybl")


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def read(tmp_path, name, content):
    """`content` is a file's, or a folder's by name."""
    if isinstance(content, dict):
        (tmp_path / name).mkdir()
        for inner, own in content.items():
            (tmp_path / name / inner).write_bytes(own)
    else:
        (tmp_path / name).write_bytes(content)
    return sbb.read(tmp_path / name, objective="losses")


@needs_pypowsybl
@pytest.mark.parametrize(
    ("name", "content", "plain"),
    [
        ("GRID.RAW", RAW.replace(b"\n", b"\r\n"), "grid.raw"),
        ("grid.raw", RAW.decode().encode("utf-16"), "grid.raw"),
        ("grid.raw.gz", gzip.compress(RAW), "grid.raw"),
        ("grid.zip", zipped({"case/grid.raw": RAW, "__MACOSX/case/._grid.raw": b"\0"}), "grid.raw"),
        ("grid.xml", (FORMATS / "grid.xiidm").read_bytes(), "grid.xiidm"),
        ("folder", PROFILES, "grid-cgmes.zip"),
        ("folder of zips", {f"{name}.zip": zipped({name: own}) for name, own in PROFILES.items()}, "grid-cgmes.zip"),
        ("zips.zip", zipped({f"{name}.zip": zipped({name: own}) for name, own in PROFILES.items()}), "grid-cgmes.zip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_packing_gives_the_same_problem(tmp_path, name, content, plain):
    assert problem(read(tmp_path, name, content)) == problem(sbb.read(FORMATS / plain, objective="losses"))


@needs_pypowsybl
def test_ucte_keeps_its_columns_in_any_encoding(tmp_path):
    instance = read(tmp_path, "grid.uct", UCTE.encode("cp1252"))
    assert [(load.p_mw, load.q_mvar) for load in instance.loads] == [(100, 20)]
    assert [(unit.pmin_mw, unit.pmax_mw, unit.qmin_mvar) for unit in instance.generators] == [(0, 500, -200)]
    assert instance.branches[0].current_rate_mva == pytest.approx(3**0.5 * 380)
    assert noted(instance, "Windows-1252") and noted(instance, "##TT")


@needs_pypowsybl
def test_the_importer_s_warnings_and_unread_files_are_named(tmp_path):
    text = RAW.replace(b"0 / END OF FIXED SHUNT", b"3,'1',1,0.0,0.0\n0 / END OF FIXED SHUNT")
    instance = read(tmp_path, "case", {"grid.raw": text, "grid.dyr": b"x"})
    assert noted(instance, "pypowsybl: Shunt (3)", "not imported") and noted(instance, "not read", "grid.dyr")
    assert any("importer warned" in note for note in instance.assumptions)


@needs_pypowsybl
def test_coordinates_do_not_cost_a_cgmes_network_its_loads(tmp_path):
    header = PROFILES[SSH].split(b"</md:FullModel>")[0].replace(b"SteadyStateHypothesis", b"GeographicalLocation")
    located = PROFILES | {"grid-cgmes_GL.xml": header.replace(b"STEADY", b"GL") + b"</md:FullModel></rdf:RDF>"}
    assert sum(load.p_mw for load in read(tmp_path, "located", located).loads) == pytest.approx(85.34)


@needs_pypowsybl
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("no state", {name: own for name, own in PROFILES.items() if name != SSH}, "has no state.*SSH profile"),
        ("grid_EQ.xml", PROFILES["grid-cgmes_EQ.xml"], "has no state"),
        ("two states", PROFILES | {"later_SSH.xml": PROFILES[SSH].replace(b"44.38", b"50")}, "several states"),
        ("two.zip", zipped({"a.raw": RAW, "b.raw": RAW + b"\n"}), "several networks: a.raw, b.raw"),
        ("cut.zip", zipped(PROFILES)[:900], "cannot be unpacked"),
        ("other.zip", zipped({"a.csv": b"x"}), "holds no network file"),
        ("old.raw", RAW.replace(b"100.0,35", b"100.0,30"), "version 32, 33 or 35"),
        ("cut.raw", RAW[:900], "ends before its last section"),
        ("page.xml", b"<html/>", "pypowsybl cannot import it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusal(tmp_path, name, content, message):
    with pytest.raises(sbb.InputError, match=message):
        read(tmp_path, name, content)


@needs_pypowsybl
def test_the_lack_of_costs_is_named():
    with pytest.raises(sbb.InputError, match=r"states no costs.*--objective losses"):
        sbb.read(FORMATS / "grid.raw")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(sbb.InputError, match=r"pip install 'sbb-opf\[pypowsybl\]'"):
        sbb.read(FORMATS / "grid.raw")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("case.sav", b"\0\1\2", "export it from there as a PSS/E RAW file"),
        ("grid.dgs", b"$$General", "pypowsybl.network.load"),
        ("grid.xiidm.bz2", b"BZh\0", "unpack it first"),
        ("grid.abc", b"\0\1\2", "is not a network file that sbb reads; give .*MATPOWER"),
        ("folder", {"notes.txt": b"x"}, "holds no network file that sbb reads"),
    ],
)
def test_an_unknown_format_is_told_how_to_convert(tmp_path, name, content, message):
    with pytest.raises(sbb.InputError, match=message):
        read(tmp_path, name, content)
