import json
import math
import threading
import time
from pathlib import Path

import pytest

import sbb
from instances.readers.json_format import to_document
from sbb.outcome import Outcome, Progress, Statistics
from sbb.runtime import driver

ONE_WORKER = sbb.Options(workers=1)


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_a_local_optimum_is_recognised_and_beaten(command, shared):
    case = shared / "cases" / "local-optima" / "WB5.m"
    # Where IPOPT ends from some starts.
    vm = [1.013691741, 0.9539852187, 0.95, 1.014325673, 1.05]
    va = [0, -6.5245350999, -6.5733584765, -1.3415484085, 3.1072221282]
    outputs = {"gen1": (246.04579513, 29.2739084), "gen2": (98.14882388, -30)}
    solution = {
        "buses": [{"id": k + 1, "vm": [vm[k]], "va_deg": [va[k]]} for k in range(5)],
        "generators": [{"id": name, "p_mw": [p], "q_mvar": [q]} for name, (p, q) in outputs.items()],
        "loads": [{"id": load.id, "p_mw": [load.p_mw], "q_mvar": [load.q_mvar]} for load in sbb.read(case).loads],
    }
    Path("local.json").write_text(json.dumps({"format": "sbb-result", "version": 1, "solution": solution}))

    done = command("solve", case, "--start", "local.json", "-o", "result.json", "--workers", 1)
    assert "is feasible and costs 1082.33. That is 135.75 (14.34%) above the global optimum, 946.58." in done.prose
    result = sbb.Result.load("result.json")
    assert result.status == "optimal"
    assert result.start.excess_at_most == pytest.approx(result.start.cost - result.bound)


def test_an_optimal_start_is_called_so(command, stored):
    done = command("solve", stored.instance, "--start", stored.result, "--workers", 1)
    assert "is feasible" in done.prose
    assert "matches the global optimum" in done.prose


def test_an_infeasible_start_is_only_a_seed(stored, edited):
    def spoil(document):
        document["solution"]["generators"][0]["p_mw"][0] -= 1

    result = sbb.solve(stored.instance, ONE_WORKER, start=edited(spoil))
    assert not result.start.feasible
    assert "starting point is not feasible" in str(result)
    assert result.status == "optimal"
    assert sbb.check(stored.instance, result)


def test_a_start_without_a_solution_is_refused(stored, no_search):
    with pytest.raises(sbb.InputError, match="no solution to start from"):
        sbb.solve(stored.instance, start=stored.infeasible)


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt(), 130), (ArithmeticError("singular"), 0)])
def test_trouble_in_the_analysis_keeps_the_proof(command, monkeypatch, error, code):
    monkeypatch.setattr("sbb.analysis.prices.find_sensitivities", raising(error))
    assert command("solve", "A-gen-4", "-o", "result.json", "--workers", 1).code == code
    result = sbb.Result.load("result.json")
    assert result.status == "optimal"
    assert "No prices" in result.sensitivities.note


def test_an_interrupt_before_the_search_still_writes_a_result(command, monkeypatch):
    monkeypatch.setattr("sbb.solving.Formulation", raising(KeyboardInterrupt()))
    assert command("solve", "A-gen-4", "-o", "result.json", "--report", "page.html").code == 130
    result = sbb.Result.load("result.json")
    assert (result.status, result.stopped_by, result.bound) == ("unknown", "interrupt", None)


def test_a_point_is_never_reported_without_passing_the_check(monkeypatch):
    search = driver.run_search

    def corrupted(*arguments, **keywords):
        outcome = search(*arguments, **keywords)
        outcome.point.voltage[1] *= 1.001
        return outcome

    monkeypatch.setattr(driver, "run_search", corrupted)
    with pytest.raises(RuntimeError, match="fails the check"):
        sbb.solve("A-gen-4", ONE_WORKER)


def test_the_log_names_the_phase_of_a_silent_search_and_repeats_no_line(monkeypatch):
    lines, shown = [], threading.Event()

    def hear(line):
        lines.append(line)
        if line.endswith("first point"):
            shown.set()

    def silent(*_, on_progress, **__):
        on_progress(final := Progress(1, 0, math.inf, -math.inf, phase="first point"))
        shown.wait(30)
        time.sleep(0.2)  # many of the log's ticks
        return Outcome("unknown", "time_limit", None, final, None, Statistics())

    monkeypatch.setattr("sbb.output.log.LONGEST_SILENCE", 0.01)
    monkeypatch.setattr("sbb.output.log.say", hear)
    monkeypatch.setattr(driver, "run_search", silent)
    instance = sbb.read(to_document(sbb.read("A-gen-4")) | {"notes": ["Something was assumed."]})
    sbb.solve(instance, sbb.Options(quiet=False))
    assert lines[0] == "Note: Something was assumed."
    phases = [line.split(maxsplit=8)[-1] for line in lines[4:]]
    assert [phase for phase in phases if phase != "setting up"] == ["first point", "done"]


def test_the_log_shows_the_working_gap_and_the_open_nodes(monkeypatch, capsys):
    monkeypatch.setattr("sbb.output.log.SHORTEST_PAUSE", 0.0)
    monkeypatch.setattr("sbb.output.log.Log._tick", lambda *_: None)
    sbb.solve("B-curt-4", sbb.Options(workers=1, gap=1e-3, quiet=False))
    rows = [line[1:].split(maxsplit=8) for line in capsys.readouterr().err.splitlines()[3:]]
    working = [row for row in rows if row[8].startswith("periods'") and row[5] != "-"]
    aims = [float(row[5].rstrip("%")) for row in working]
    assert len(set(aims)) >= 3 and max(int(row[6]) for row in working) > 1
    assert len({tuple(row[1:]) for row in rows}) == len(rows)


def test_the_result_splits_the_time():
    result = sbb.solve("B-curt-4", sbb.Options(workers=1, gap=1e-3))
    parts = [result.statistics[f"{name}_seconds"] for name in ("bounding", "tightening", "master", "local")]
    assert min(parts) > 0 and result.statistics["convex_seconds"] < sum(parts) < result.seconds
