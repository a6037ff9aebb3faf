"""POUNCE does all that IPOPT does, and a run that chooses it never loads IPOPT, MUMPS or METIS."""

import json
import os
import platform
import re
import subprocess
import sys
from importlib.util import find_spec

import casadi
import numpy as np
import pytest

import sbb
from instances.deadline import Deadline
from instances.model.instance import Commitment, TapChanger
from instances.readers.json_format import to_document
from sbb.cli import BAD_INPUT, run
from sbb.registry import SHIPPED
from tests.analysis.cases import edited, feeder, generator, with_flexibility, with_ramp_and_curves, with_storage

needs_pounce = pytest.mark.skipif(find_spec("pounce") is None, reason="the extra pounce is not installed")
needs_glibc = pytest.mark.skipif(
    platform.libc_ver()[0] != "glibc", reason="only glibc logs the libraries that it loads"
)
each_solver = pytest.mark.parametrize("name", ["ipopt", pytest.param("pounce", marks=needs_pounce)])

QUIET = {"print_level": 0, "sb": "yes"}
RUN_COMMANDS = """
import json, sys
import sbb.cli
from sbb.runtime.workers.local import LocalWorkers
from tests.search.processes import wait_until

# A short search would otherwise end before its workers have started.
ready = LocalWorkers.size
LocalWorkers.size = lambda self: wait_until(lambda: ready(self))
for command in json.loads(sys.argv[1]):
    sbb.cli.run(command)
"""


def nearest_point(name, deadline=None, **changes):
    """To (2, 2, 2, 2), where a ≤ 1, b ≥ 3, c = 5 and d² ≤ 1."""
    x, p = casadi.MX.sym("x", 4), casadi.MX.sym("p")
    solver = SHIPPED.local_solver(name)({"x": x, "p": p, "f": casadi.sumsqr(x - p), "g": x[3] ** 2}, deadline, None)
    limits = {"lbx": [-9, 3, 5, -9], "ubx": [1, 9, 5, 9], "lbg": [-np.inf], "ubg": [1]}
    arguments = {key: np.array(own, dtype=float) for key, own in ({"x0": [0] * 4, "p": [2]} | limits | changes).items()}
    return solver, solver.solve(arguments, QUIET)


@each_solver
def test_a_multiplier_is_positive_at_an_upper_limit_and_a_fixed_variable_has_one(name):
    solver, answer = nearest_point(name)
    assert solver.converged()
    assert answer["x"] == pytest.approx([1, 3, 5, 1], abs=1e-6)
    assert answer["lam_x"] == pytest.approx([2, -2, -6, 0], abs=1e-6)
    assert answer["lam_g"] == pytest.approx([1], abs=1e-6)


@each_solver
def test_a_solve_that_cannot_finish_says_so(name):
    assert not nearest_point(name, Deadline(0))[0].converged()
    assert not nearest_point(name, ubg=[-1])[0].converged()
    solver, answer = nearest_point(name, lbx=[2, 3, 5, -9])
    assert answer is None or not solver.converged()


def with_both(instance):
    return [sbb.solve(instance, sbb.Options(workers=1, gap=1e-6, local_solver=name)) for name in ("ipopt", "pounce")]


@needs_pounce
@pytest.mark.parametrize("instance", [with_flexibility(1.0), with_storage(), with_ramp_and_curves()])
def test_both_find_the_same_cost_prices_and_binding_limits(instance, capfd):
    results = with_both(instance)
    assert [result.status for result in results] == ["optimal"] * 2
    assert results[1].objective == pytest.approx(results[0].objective, rel=1e-6)
    prices = [np.array([row.p_per_mwh for row in result.sensitivities.prices]) for result in results]
    assert prices[0].size and prices[1] == pytest.approx(prices[0], abs=1e-3)
    limits = [{(own.id, own.limit, own.period) for own in result.sensitivities.binding_limits} for result in results]
    assert limits[0] and limits[1] == limits[0]
    assert capfd.readouterr() == ("", "")


@needs_pounce
def test_both_find_the_same_reliefs():
    by_ipopt, by_pounce = (
        {
            (own.kind, change.id, change.field): change.after
            for own in result.infeasibility.reliefs
            for change in own.changes
        }
        for result in with_both(feeder((2.0, 9.0)))
    )
    assert by_ipopt and by_pounce == pytest.approx(by_ipopt, rel=1e-3)


@each_solver
def test_a_result_names_its_solver_alone(name):
    result = sbb.solve(feeder(), sbb.Options(workers=1, **({} if name == "ipopt" else {"local_solver": name})))
    assert result.options["local_solver"] == name
    assert result.versions.keys() & SHIPPED.local_solvers.keys() == {name}
    assert re.search(r"\d\.\d", result.versions[name])


@pytest.mark.parametrize(
    "command", ["solve A-curt-4", "compare A-curt-4", "hosting A-curt-4 --at 2", "range A-curt-4", "regress"]
)
def test_a_missing_package_is_named(command, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pounce", None)
    assert run([*command.split(), "--local-solver", "pounce"]) == BAD_INPUT
    assert "pip install pounce-solver" in capsys.readouterr().err


def libraries_loaded(commands, folder):
    """For each process that the commands start, the names of all shared libraries that it ever loads."""
    logging = {"LD_DEBUG": "files", "LD_DEBUG_OUTPUT": str(folder / "loaded"), "PYTHONPATH": os.pathsep.join(sys.path)}
    arguments = [sys.executable, "-c", RUN_COMMANDS, json.dumps([command.split() for command in commands])]
    done = subprocess.run(arguments, cwd=folder, env=os.environ | logging, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and "error" not in done.stderr.lower(), done.stderr
    return [" ".join(re.findall(r"file=(?:\S*/)?(\S+)", log.read_text())) for log in folder.glob("loaded.*")]


def avoided(processes):
    return set(re.findall("ipopt|mumps|metis", " ".join(processes)))


@needs_glibc
def test_the_default_loads_all_three(tmp_path):
    assert avoided(libraries_loaded(["solve A-gen-4 --workers 1"], tmp_path)) == {"ipopt", "mumps", "metis"}


@needs_glibc
@needs_pounce
def test_with_pounce_no_command_and_no_worker_loads_any_of_them(tmp_path):
    def tapped(p_mw, **terms):
        changer = TapChanger(positions=[{"tap": 1.0}, {"tap": 0.96}], initial=0, **terms)
        return edited(feeder(p_mw), "branches", 0, tap_changer=changer)

    # The unit is needed in the first period, and nothing can take its power in the second.
    unit = generator("unit", "end", pmin=4.0, commitment=Commitment(min_up_hours=4, initially_on=False))
    importing = edited(feeder((9.0, 1.0)), "generators", 0, pmin_mw=0.0, pmax_mw=5.0)
    files = {
        "storage": with_storage(),
        "taps": tapped((2.0, 3.0, 2.5)),
        "moves": tapped((2.0, 6.5), max_moves=0),
        "rules": importing.model_copy(update={"generators": [*importing.generators, unit]}),
    }
    for name, instance in files.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(to_document(instance)))
    commands = [
        "solve A-curt-4 --split none --tighten none --node-limit 20 --workers 2 -o workers-out.json",
        *(f"solve {name}.json --workers 1 -o {name}-out.json" for name in ("storage", "moves", "rules")),
        "hosting taps.json --at end --workers 1 -o hosting-out.json",
        "range storage.json --directions 4 --workers 1 -o range.csv",
        "compare storage.json --relaxations soc --common-start --workers 1 -o compare.csv",
        "regress storage.json --baseline baseline.json --refresh --random 1 --jobs 1",
    ]
    processes = libraries_loaded([f"{command} --local-solver pounce" for command in commands], tmp_path)
    assert avoided(processes) == set()

    # Each command got as far as the part that is in question.
    assert sum("_pounce" in names for names in processes) >= 2
    results = {path.stem[:-4]: sbb.Result.load(path) for path in tmp_path.glob("*-out.json")}
    assert all(results[name].sensitivities.prices for name in ("workers", "storage", "hosting"))
    for name, field in (("moves", "max_moves"), ("rules", "min_up_hours")):
        waiver, *others = results[name].infeasibility.reliefs
        assert others and waiver.changes[0].field == field
    assert (tmp_path / "range.csv").exists() and (tmp_path / "compare.csv").exists()
    [saved] = json.loads((tmp_path / "baseline.json").read_text())["runs"]
    assert saved["options"]["local_solver"] == "pounce" and saved["expected"]["status"] == "optimal"
