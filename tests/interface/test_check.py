import pytest

import sbb


def raise_voltage(document):
    document["solution"]["buses"][1]["vm"][1] += 1e-4


def open_gap(document):
    document.update(bound=document["objective"] * 0.9, gap=0.1)


def test_a_true_result_passes(command, stored):
    done = command("check", stored.instance, stored.result)
    assert done.code == 0
    assert "passed" in done.out


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (raise_voltage, "power balance at bus"),
        (raise_voltage, "in period 2"),
        (lambda d: d.update(objective=d["objective"] * 1.00001), "the solution costs"),
        (lambda d: d.update(bound=d["objective"] + 1), "above the objective"),
        (open_gap, "not within the requested gap"),
        (lambda d: d.update(bound=None, gap=None), "not within the requested gap"),
        (lambda d: d.update(gap=0.5), "give a gap of"),
        (lambda d: d.update(status="infeasible"), "but there is a solution"),
        (lambda d: d.update(objective=None), "no objective"),
        (lambda d: d.update(solution=None), "but there is no solution"),
    ],
)
def test_each_false_claim_fails_the_check(command, stored, edited, change, fault):
    done = command("check", stored.instance, edited(change))
    assert done.code == 3
    assert fault in done.out
    assert not sbb.check(stored.instance, edited(change))


def test_an_open_gap_is_no_fault_unless_called_optimal(stored, edited):
    assert sbb.check(stored.instance, edited(lambda d: (open_gap(d), d.update(status="feasible"))))


def test_another_program_need_write_only_the_claims(stored, edited):
    def strip(document):
        for key in document.keys() - {"format", "version", "status", "objective", "bound", "solution"}:
            del document[key]
        document["solution"]["branches"] = [{"from": 1, "to": 2, "mw": [0]}]

    assert sbb.check(stored.instance, edited(strip))


def test_a_result_of_another_instance_is_bad_input(command, stored):
    done = command("check", "A-gen-4", stored.result)
    assert done.code == 2
    assert "result-v1.json" in done.err
