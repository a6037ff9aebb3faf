import numpy as np
import pytest
from scipy.io import loadmat, savemat

from instances.errors import InputError
from instances.readers.dispatch import read
from instances.readers.matpower_start import read_start
from tests.readers.cases import BASE, INPUTS, noted, problem, read_edited, stock_case

PGLIB_BANNER = "%%%%    IEEE PES Power Grid Library - Optimal Power Flow - v23.07\n"
DISPATCHABLE = (INPUTS / "dispatchable_load.m").read_text()


@pytest.fixture(scope="module")
def base():
    return problem(read(INPUTS / "base.m"))


def test_ids_survive_rows_out_of_service(tmp_path):
    instance = read_edited(tmp_path, "mpc.gen(2, 8) = 0; mpc.branch(3, 11) = 0;")
    assert [(unit.id, unit.cost.linear) for unit in instance.generators] == [("gen1", 17), ("gen3", 47)]
    assert [branch.id for branch in instance.branches] == [1, 2, 4, 5, 6]
    assert [load.id for load in instance.loads] == ["load2", "load3", "load4", "load5"]
    assert noted(instance, "Out of service", "mpc.gen row 2")
    assert noted(instance, "Out of service", "mpc.branch row 3")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: ("% Süd\n" + text).encode("cp1252"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("mpc", "ppc").encode(),
        lambda text: text.partition("\n")[2].encode(),
        lambda text: text.replace("%", "#").encode(),
        lambda text: text.replace("'2'", "2").encode(),
    ],
    ids=["utf-16", "cp1252", "cr", "other variable", "script", "octave comments", "numeric version"],
)
def test_other_spellings_state_the_same_problem(tmp_path, base, save):
    (tmp_path / "CASE.M").write_bytes(save(BASE))
    assert problem(read(tmp_path / "CASE.M")) == base


def test_version_1_returns_matrices_and_has_results_in_place_of_limits(tmp_path, base):
    source = BASE.replace("function mpc", "function [baseMVA, bus, gen, branch, areas, gencost]").replace("mpc.", "")
    results = "gen(:, 11:end) = []; gen(:, 11:14) = 5; branch(:, 12:17) = 1;"
    assert problem(read_edited(tmp_path, results, source)) == base


@pytest.mark.parametrize("wrap", [lambda mpc: mpc, lambda mpc: {"results": mpc, "other": 1.0}])
def test_mat_file_with_plain_variables_or_another_name(tmp_path, base, wrap):
    struct = loadmat(INPUTS / "base_struct.mat")["mpc"][0, 0]
    savemat(tmp_path / "case.mat", wrap({name: struct[name] for name in struct.dtype.names}))
    assert problem(read(tmp_path / "case.mat")) == base


@pytest.mark.parametrize(
    ("limits", "expected", "note"),
    [
        ("0 30", (0, 30), "limit of 0°"),
        ("-360 0", (-360, 0), "limit of 0°"),
        ("-Inf 30", (None, 30), "one side only"),
        ("-30 360", (-30, 360), "one side only"),
        ("120 180", (120, 180), "one side only"),
        ("0 0", (None, None), "no angle limit"),
    ],
)
def test_angle_limits(tmp_path, limits, expected, note):
    instance = read_edited(tmp_path, f"mpc.branch(2, 12:13) = [{limits}];")
    assert (instance.branches[1].angmin_deg, instance.branches[1].angmax_deg) == expected
    assert noted(instance, note, "row 2")


@pytest.mark.parametrize(("limits", "expected"), [("-200 200", (-200, 200)), ("-360 360", (None, None))])
def test_wide_angle_limits_are_kept_unless_they_mean_none(tmp_path, limits, expected):
    instance = read_edited(tmp_path, f"mpc.branch(2, 12:13) = [{limits}];")
    assert (instance.branches[1].angmin_deg, instance.branches[1].angmax_deg) == expected
    assert instance.plain_angles == (expected != (None, None))


def test_a_phase_shift_of_any_size_is_kept(tmp_path):
    branch = read_edited(tmp_path, "mpc.branch(1, 10) = 330;").branches[0]
    assert (branch.tap, branch.shift_deg) == (1, 330)


def test_capability_curve_passes_through_its_corners():
    upper, lower = read(INPUTS / "capability_curve.m").generators[2].pq
    for (a, b, c), corners in ((upper, [(0, 24), (120, 17)]), (lower, [(0, -15), (120, -6)])):
        assert [a * p + b * q for p, q in corners] == pytest.approx([c, c])
        assert a * 60 < c  # the middle, (60, 0), is inside


@pytest.mark.parametrize(
    ("banner", "statements", "choice", "is_tied", "reason"),
    [
        ("", "", "auto", True, "as in MATPOWER"),
        (PGLIB_BANNER, "", "auto", False, "as in PGLib"),
        ("", "mpc.gen(4, 4) = 3;", "auto", False, "MATPOWER rejects"),
        ("", "", "free", False, "as requested"),
        (PGLIB_BANNER, "", "fixed-power-factor", True, "as requested"),
    ],
)
def test_dispatchable_loads(tmp_path, banner, statements, choice, is_tied, reason):
    instance = read_edited(tmp_path, statements, banner + DISPATCHABLE, dispatchable_loads=choice)
    assert instance.generators[3].pq == ([(-0.4, 1, 0), (0.4, -1, 0)] if is_tied else [])
    assert noted(instance, "Pmin < 0 = Pmax", "row 4", reason)


def test_a_power_factor_needs_one_zero_limit(tmp_path):
    with pytest.raises(InputError, match=r"mpc\.gen row 4: .*QMIN = 0 or QMAX = 0"):
        read_edited(tmp_path, "mpc.gen(4, 4) = 3;", DISPATCHABLE, dispatchable_loads="fixed-power-factor")


def test_reactive_costs_follow_their_generators(tmp_path):
    instance = read_edited(tmp_path, "mpc.gen(1, 8) = 0;", (INPUTS / "cost_reactive.m").read_text())
    assert [(unit.cost.linear, unit.q_cost.quadratic) for unit in instance.generators] == [(29, 0.07), (47, 0.09)]


@pytest.mark.parametrize(
    ("statements", "note"),
    [
        ("mpc.gencost(2, 2) = 1500;", "Start-up"),
        ("mpc.gencost(2, 8) = 1;", "beyond those that NCOST counts"),
        ("mpc.branch(1, 7) = 200;", "RATE_B"),
        ("mpc.branch(:, 14) = 3;", "Columns after 13 of mpc.branch"),
        ("mpc.gen(1, 19) = 30;", "RAMP_30"),
        ("mpc.gen(1, 14) = 30;", "PC1 = PC2 = 0"),
        ("mpc.areas = [1 1]; mpc.A = [];", "mpc.areas"),
        ("mpc.dcline = [1 5 0 0 0];", "mpc.dcline"),
        ("mcp.baseMVA = 10;", "mcp"),
        ("mpc.bus_name = {'one'};", "mpc.bus_name"),
        ("mpc.branch(7, :) = [1 5 NaN NaN zeros(1, 9)];", "mpc.branch row 7"),
    ],
)
def test_what_is_not_used_gets_a_note(tmp_path, base, statements, note):
    instance = read_edited(tmp_path, statements)
    assert problem(instance) == base
    assert noted(instance, note)


@pytest.mark.parametrize(
    ("statements", "words"),
    [
        ("mpc.bus(4, 2) = 5;", r"mpc.bus row 4: BUS_TYPE \(column 2\) is 5"),
        ("mpc.bus(2, 1) = 2.5;", "row 2: BUS_I.*whole number"),
        ("mpc.bus(2, 13) = 1.2;", "bus 2: vmin .* exceeds vmax"),
        ("mpc.bus(2, 12:13) = 0;", "row 2: VMAX"),
        ("mpc.bus(:, 13) = [];", "12 columns.*add VMIN"),
        ("mpc.gen(2, 9) = -Inf;", "row 2: PMAX"),
        ("mpc.gen(2, 8) = NaN;", "row 2: GEN_STATUS"),
        ("mpc.gen(3, 11:16) = [50 10 -1 1 -1 1];", "row 3: PC1.*PC1 < PC2"),
        ("mpc.gen(3, 11:12) = [10 50];", "row 3: .*no room"),
        ("mpc.branch(2, 11) = 2;", "row 2: BR_STATUS"),
        ("mpc.branch(2, 6) = -5;", "row 2: RATE_A"),
        ("mpc.branch(2, 9) = -1;", "row 2: TAP"),
        ("mpc.branch(2, 2) = 1;", "branch 2 .*same bus"),
        ("mpc.branch(2, 12:13) = [170 190];", "row 2: .*passes ±180°"),
        ("mpc.branch(2, 12:13) = [10 0];", "row 2: ANGMIN.*exceeds"),
        ("mpc.gencost(3, :) = [];", "2 rows for 3 generators"),
        ("mpc.gencost(3, 1) = 3;", "row 3: MODEL"),
        ("mpc.gencost(3, 4) = 4;", "row 3: NCOST.*too few columns"),
        ("mpc.gencost(3, 6) = NaN;", "row 3: .*NaN"),
        ("mpc.gencost(3, 5) = -1;", "'gen3'.*not convex"),
        ("mpc.gencost = [];", "mpc.gencost is missing"),
        ("mpc.baseMVA = 0;", "baseMVA"),
        ("mpc.version = '3';", "version is '3'"),
        ("mpc.version = '1'; mpc.branch(1, 13) = 30;", "mpc.version = '2'"),
        ("mpc.reserves.req = 25;", "mpc.reserves"),
        ("mpc.if.map = [1 2];", "mpc.if"),
        ("mpc.storage = [1 2];", "mpc.storage"),
    ],
)
def test_refusal(tmp_path, statements, words):
    with pytest.raises(InputError, match=words):
        read_edited(tmp_path, statements)


def test_a_misspelt_table_is_pointed_out(tmp_path):
    with pytest.raises(InputError, match=r"mpc\.branch is missing \(is mpc\.brnach a misspelling"):
        read_edited(tmp_path, source=BASE.replace("mpc.branch", "mpc.brnach"))


def test_bus_names_are_kept():
    assert [bus.name for bus in read(INPUTS / "cell_arrays.m").buses[:2]] == ["North; 50% [old]", "Miller's } yard"]


def test_stock_feeder_is_converted_from_kva_and_ohms():
    instance = read(stock_case("case141"))
    assert {round(load.p_mw / np.hypot(load.p_mw, load.q_mvar), 9) for load in instance.loads} == {0.85}
    assert instance.branches[0].r == pytest.approx(0.0577 * instance.base_mva / 12.47**2)


def test_published_cases_load(shared):
    paths = [*shared.glob("cases/local-optima/*.m"), *shared.glob("cases/pglib/*case240_pserc.m")]
    instances = {path.stem: read(path) for path in paths}
    assert instances["case9mod"].loads[0].p_mw == pytest.approx(0.6 * 90)
    assert noted(instances["WB5"], "Start-up")
    assert not any(unit.pq for unit in instances["pglib_opf_case240_pserc"].generators)


def test_start_takes_the_stored_point_in_every_period(tmp_path):
    stored = "mpc.bus(3, 8:9) = [0.99 -4]; mpc.gen(1, 8) = 0; mpc.gen(:, 2:3) = [1 2; 3 4; 5 6];"
    instance = read_edited(tmp_path, stored).model_copy(update={"periods": 2})
    start = read_start(tmp_path / "edited.m", instance)
    assert (start.buses[2].id, start.buses[2].vm, start.buses[2].va_deg) == (3, [0.99] * 2, [-4] * 2)
    assert [(unit.id, unit.p_mw, unit.q_mvar) for unit in start.generators] == [
        ("gen2", [3, 3], [4, 4]),
        ("gen3", [5, 5], [6, 6]),
    ]
    assert start.loads[0].p_mw == [23, 23]


def test_start_pairs_other_ids_by_bus(tmp_path):
    instance = read_edited(tmp_path, "mpc.gen(:, 2) = [10 20 30];")
    renamed = [unit.model_copy(update={"id": f"at{unit.bus}"}) for unit in reversed(instance.generators)]
    start = read_start(tmp_path / "edited.m", instance.model_copy(update={"generators": renamed}))
    assert {unit.id: unit.p_mw for unit in start.generators} == {"at1": [10], "at2": [20], "at4": [30]}


def test_start_from_another_network_is_refused():
    with pytest.raises(InputError, match=r"bus_numbers\.m: has no voltage for bus 1, 2, 4, 5"):
        read_start(INPUTS / "bus_numbers.m", read(INPUTS / "base.m"))
    base = read(INPUTS / "base.m")
    with pytest.raises(InputError, match=r"base\.m: has bus 5, which base lacks"):
        read_start(INPUTS / "base.m", base.model_copy(update={"buses": base.buses[:4]}))
