"""No change to a proof, to its instance or to the solver gets a false bound accepted."""

import copy
import struct
import zlib

import numpy as np
import pytest

import sbb
from instances.readers.json_format import from_document
from sbb.verify.reading import Refusal
from sbb.verify.records import MAGIC, encoded
from tests.verify.proofs import checked, of_kind, packed, proved, steps_of

ANY_BOUND = -1e99  # as a claim, it makes the checker tell whatever the arithmetic proves


def branched():
    return proved("D-harsh-4", tighten="none")


def tightened():
    return proved("D-harsh-4", split="none")


def some(dice, steps, array):
    holders = [step["arrays"][array] for step in steps if step["arrays"].get(array, np.zeros(0)).size]
    return [holders[k] for k in dice.permutation(len(holders))[: dice.choice([1, len(holders)])]]


def noisy_duals(dice, steps):
    for values in some(dice, steps, dice.choice(["multipliers", "weights"])):
        values *= 1 + dice.choice([1e-6, 1e-2, 3.0]) * dice.standard_normal(values.shape)


def duals_outside_their_cones(dice, steps):
    for values in some(dice, steps, "multipliers"):
        values -= dice.choice([1e-3, 1e3, 1e90]) * (dice.random(values.shape) < 0.1)


def moved_limits(dice, steps):
    for values in some(dice, steps, "limits"):
        values += dice.choice([1e-3, 0.1]) * dice.standard_normal(values.shape)


def changed_charges(dice, steps):
    for values in some(dice, steps, "values"):
        values += dice.choice([1, 1e3]) * dice.standard_normal(values.shape) * (values != 0)


def other_references(dice, steps):
    for _ in range(2):
        number = dice.integers(2, len(steps))
        step = steps[number]
        for name in sorted({"node", "rows", "charges", "lemma"} & set(step))[: dice.integers(1, 3)]:
            step[name] = int(dice.choice([k for k in range(number) if steps[k]["kind"] == steps[step[name]]["kind"]]))


def dearest_reasons(dice, steps):
    for leaves in some(dice, steps, "leaves"):
        leaves[1] = max(leaves[1], key=lambda reason: steps[reason].get("value") or 0)


def fewer_leaves(dice, steps):
    for lemma in of_kind(steps, "lemma"):
        leaves = lemma["arrays"]["leaves"]
        lemma["arrays"]["leaves"] = leaves[:, dice.permutation(leaves.shape[1])[: max(leaves.shape[1] // 2, 1)]]


def nothing_else(dice, steps):
    pass


FORGERIES = [
    noisy_duals,
    duals_outside_their_cones,
    moved_limits,
    changed_charges,
    other_references,
    dearest_reasons,
    fewer_leaves,
    nothing_else,
]


@pytest.mark.parametrize("forge", FORGERIES)
def test_a_forged_proof_proves_nothing_false(forge):
    """Each also raises every target and stated value above the optimum, so that any gap in the rules would show."""
    for seed in range(6):
        case = (branched, tightened)[seed % 2]()
        dice = np.random.default_rng(seed)
        steps = steps_of(case.data)
        forge(dice, steps)
        rise = dice.choice([0.1, 10.0])
        for step in steps:
            step.update({name: step[name] + rise for name in ("target", "value") if step.get(name) is not None})
        steps[-1]["claim"] = ANY_BOUND
        try:
            bound = checked(case.document, packed(steps)).bound
        except Refusal:
            continue
        assert bound <= case.result.objective + 1e-6


def test_a_gap_in_a_split_is_found():
    steps = steps_of(branched().data)
    part = next(
        step
        for step in of_kind(steps, "part")
        if step["arrays"]["limits"][0] % 1 and len(step["arrays"]["limits"]) == 1
    )
    is_upper = part["arrays"]["changed"][0] >= len(steps[0]["arrays"]["variables"]) // 4 + 48
    part["arrays"]["limits"][0] = np.nextafter(part["arrays"]["limits"][0], -np.inf if is_upper else np.inf)
    with pytest.raises(Refusal, match=f"do not cover the node of step {part['node']}"):
        checked(branched().document, packed(steps))


def test_a_lemma_holds_only_in_its_region():
    steps = steps_of(branched().data)
    for lemma in of_kind(steps, "lemma")[:-1]:
        lemma["arrays"] |= {"changed": np.array([0]), "limits": np.array([1e3])}  # no point is there, so it is trivial
    with pytest.raises(Refusal, match="region that holds its box"):
        checked(branched().document, packed(steps))
    steps = steps_of(branched().data)
    steps[-2]["arrays"] |= {"changed": np.array([0]), "limits": np.array([1e3])}
    with pytest.raises(Refusal, match="not about the whole problem"):
        checked(branched().document, packed(steps))


def test_a_higher_claim_is_refused():
    steps = steps_of(tightened().data)
    for claim in (tightened().result.objective, None):
        steps[-1]["claim"] = claim
        with pytest.raises(Refusal, match=rf"step {len(steps) - 1} \(conclusion\) claims more"):
            checked(tightened().document, packed(steps))


CHANGES = {
    "wider voltages": lambda d: [bus.update(vmax=bus["vmax"] + 0.003) for bus in d["buses"]],
    "a cheaper price": lambda d: d["objective"].update(curtailment_price=0.99 * d["objective"]["curtailment_price"]),
    "a stronger line": lambda d: d["branches"][2].update(r=0.97 * d["branches"][2]["r"]),
    "no fee": lambda d: [load["flexibility"].update(fee=0.0) for load in d["loads"] if "flexibility" in load],
}


@pytest.mark.parametrize("change", CHANGES)
def test_against_a_changed_instance_it_proves_only_what_is_true(change):
    document = copy.deepcopy(branched().document)
    CHANGES[change](document)
    optimum = sbb.solve(from_document(document), sbb.Options(workers=1, split="none")).objective
    assert optimum < branched().result.bound - 0.01
    for case in (branched(), tightened()):
        with pytest.raises(Refusal, match=r"^step \d+ "):
            checked(document, case.data)
        steps = steps_of(case.data)
        steps[-1]["claim"] = ANY_BOUND
        try:
            assert checked(document, packed(steps)).bound <= optimum
        except Refusal as refusal:
            assert str(refusal).startswith("step ")


def test_a_renamed_instance_verifies_and_an_unknown_field_does_not():
    document = copy.deepcopy(tightened().document) | {"name": "another"}
    for row in (*document["generators"], *document["loads"]):
        row["id"] = f"new {row['id']}"
    assert checked(document, tightened().data).bound == checked(tightened().document, tightened().data).bound
    document["loads"][0]["may_be_shed"] = True
    with pytest.raises(Refusal, match="does not know the field 'may_be_shed'"):
        checked(document, tightened().data)


def test_an_invalid_cut_in_the_solver_is_caught(deep_loss_caps):
    case = proved.__wrapped__("D-harsh-4", split="none")
    assert case.result.status == "optimal"
    with pytest.raises(Refusal, match=r"step \d+ \((narrow|bound), in the horizon\) fails: it states"):
        checked(case.document, case.data)


def test_a_damaged_or_truncated_file_is_refused():
    case = tightened()
    dice = np.random.default_rng(0)
    for position in [0, len(MAGIC), len(case.data) - 1, *dice.integers(len(case.data), size=40)]:
        flipped = bytearray(case.data)
        flipped[position] ^= 1 << dice.integers(8)
        for data in (bytes(flipped), case.data[:position]):
            with pytest.raises(Refusal, match=r"not a proof|damaged|cut off"):
                checked(case.document, data)
    with pytest.raises(Refusal, match="cut off before its conclusion"):
        checked(case.document, packed(steps_of(case.data)[:-1]))


def test_an_oversized_or_newer_proof_is_refused():
    case = tightened()
    steps = steps_of(case.data)
    with pytest.raises(Refusal, match="step 1 is damaged, or larger than the limit"):
        checked(case.document, packed(steps[:1]) + struct.pack("<II", 10, 2**31))
    bomb = encoded(
        {"kind": "rows", "scope": 0, "families": ["floors"]},
        {"0.rows": ("index", [2**28], zlib.compress(bytes(10**6)))},
    )
    with pytest.raises(Refusal, match=r"step 1 .* larger than the limit"):
        checked(case.document, packed(steps[:1]) + bomb + packed(steps[-1:])[len(MAGIC) :])
    steps[0]["version"] = 2
    with pytest.raises(Refusal, match="has version 2"):
        checked(case.document, packed(steps))


def test_nonsense_in_any_field_is_refused_without_a_traceback():
    case = tightened()
    dice = np.random.default_rng(1)
    sound = checked(case.document, case.data).bound
    for _ in range(40):
        steps = steps_of(case.data)
        step = steps[dice.integers(len(steps))]
        if dice.random() < 0.5 and step["arrays"]:
            nonsense = [np.zeros(0), np.array([2**31]), np.full((2, 2), np.nan)]
            step["arrays"][dice.choice(list(step["arrays"]))] = nonsense[dice.integers(3)]
        else:
            step[dice.choice(sorted(set(step) - {"arrays"}))] = [None, -1, 10**9, "x", [[]], {}, 0.5][dice.integers(7)]
        try:
            assert checked(case.document, packed(steps)).bound <= sound
        except Refusal as refusal:
            assert str(refusal)
