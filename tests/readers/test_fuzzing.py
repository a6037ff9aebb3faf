"""Damaged files either load or are refused with a message that names them. Any other exception is a fault."""

import io
import json
import random
import re

import pytest
from scipy.io import loadmat, savemat

from instances.errors import InputError
from instances.readers.dispatch import read
from instances.readers.json_format import dumps, from_document, parse
from instances.shipped import shipped_paths
from tests.readers.cases import INPUTS

ROUNDS = 250
NUMBERS = b"0 -1 1 2 3 4 0.5 1e-320 1e29 1e308 -1e308 1e999 99999999999999999999 NaN Inf -Inf".split()
SYNTAX = [
    *rb"""[ ] { } ( ) ; , : ' " % ... = . ^ * / - ~ & end if [] {} null true "\ud800" mpc""".split(),
    b"\n",
    b"\0",
]
FIELDS = ["bus", "gen", "branch", "gencost", "baseMVA", "version", "dcline", "bus_name", "A"]
TARGETS = ["x", "mpc", *(f"mpc.{name}" for name in FIELDS)]
ATOMS = [*TARGETS, *map(bytes.decode, NUMBERS), "[]", "'a'", "{}", "{1}", "end", "true", "struct", "[1 2]", "(1:0)"]
OPERATORS = ["+", "-", "*", "/", "^", ".*", "./", ".^", ":", "==", ">", "&", "|", "&&"]
FUNCTIONS = ["sqrt", "acos", "find", "size", "zeros", "ones", "isinf", "length", "x", "mpc.bus", "mpc.gen", "~", "-"]


def damaged_text(rng, content):
    parts = re.findall(rb"[\w.]+|.", content, re.DOTALL)
    numbers = [position for position, part in enumerate(parts) if part[:1].isdigit()]
    for _ in range(rng.randint(1, 3)):
        if rng.random() < 0.6:
            parts[rng.choice(numbers)] = rng.choice(NUMBERS)
        else:
            parts[rng.randrange(len(parts))] = rng.choice([*SYNTAX, b"", rng.choice(parts), rng.randbytes(1)])
    return b"".join(parts[: rng.randrange(len(parts))] if rng.random() < 0.05 else parts)


def expression(rng, depth):
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(ATOMS)
    a, b, function = expression(rng, depth - 1), expression(rng, depth - 1), rng.choice(FUNCTIONS)
    calls = [f"{function}({a})", f"{function}({a}, {b})", f"{function}(:, {a})"]
    return rng.choice([f"{a} {rng.choice(OPERATORS)} {b}", f"[{a} {b}]", f"[{a}; {b}]", f"({a})'", *calls])


def added_statement(rng, content):
    a, b = expression(rng, 1), expression(rng, 1)
    subscripts = rng.choice(["", "", f"({a})", f"({a}, {b})", f"(:, {a})", f"({a}, :)", "(:, :)", "(:)"])
    return content + f"\nx = [3 1]; {rng.choice(TARGETS)}{subscripts} = {expression(rng, 2)};\n".encode()


def damaged_bytes(rng, content):
    changed = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        changed[rng.randrange(120, rng.choice([400, len(changed)]))] = rng.choice(
            [rng.randrange(20), rng.randrange(256)]
        )
    return bytes(changed)


def swapped_value(rng, content):
    document = owner = json.loads(content)
    while True:
        key = rng.choice(list(owner) if isinstance(owner, dict) else range(len(owner)))
        if not isinstance(owner[key], dict | list) or rng.random() < 0.2:
            break
        owner = owner[key]
    owner[key] = rng.choice([None, True, "", "x", "\ud800", [], {}, [[]], [None], [{}], {"id": []}, -1, 0, 10**40])
    return json.dumps(document).encode()


def uncompressed_mat_file():
    file = io.BytesIO()
    savemat(file, {"mpc": loadmat(INPUTS / "base_struct.mat")["mpc"]})
    return file.getvalue()


def matlab_samples():
    names = ["tail_units", "cell_arrays", "cost_piecewise", "capability_curve", "dispatchable_load", "tail_if_false"]
    return [(INPUTS / f"{name}.m").read_bytes() for name in names]


def json_samples():
    return [shipped_paths()[name].read_bytes() for name in ("D-curt-4", "A-gen-4", "D-storage-24")]


@pytest.mark.parametrize(
    ("name", "samples", "damage"),
    [
        ("case.m", matlab_samples, damaged_text),
        ("case.m", matlab_samples, added_statement),
        ("case.mat", lambda: [uncompressed_mat_file()], damaged_bytes),
        ("case.json", json_samples, damaged_text),
        ("case.json", json_samples, swapped_value),
    ],
)
def test_only_clean_refusals(tmp_path, name, samples, damage):
    rng, originals, path, refused = random.Random(1), samples(), tmp_path / name, 0
    for _ in range(ROUNDS):
        path.write_bytes(damage(rng, rng.choice(originals)))
        try:
            instance = read(path)
        except InputError as error:
            assert str(error).startswith(f"{path}: ")
            refused += 1
        else:
            assert from_document(parse(dumps(instance).encode().decode())).generators == instance.generators
    assert 0 < refused < ROUNDS
