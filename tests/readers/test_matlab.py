import io
import math
import zlib

import numpy as np
import pytest
from scipy.io import savemat

from instances.errors import InputError
from instances.readers.matlab import mat_file
from instances.readers.matlab.mat_file import OPAQUE, read_variables
from instances.readers.matlab.statements import Script
from instances.readers.matpower_columns import INDEX_FUNCTIONS

M = "m = [1 2 3; 4 5 6];\n"


def run(source):
    script = Script(source, INDEX_FUNCTIONS)
    script.run()
    return script.variables


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = [1 -2]", [[1, -2]]),
        ("x = [1 - 2]", [[-1]]),
        ("x = [1-2]", [[-1]]),
        ("x = [1 , -2 +3]", [[1, -2, 3]]),
        ("x = [(1 -2) 3]", [[-1, 3]]),
        ("a = 2; x = [a (1) -a/4]", [[2, 1, -0.5]]),
        ("x = [1 ... 9\n 2; 3, 4,\n\n]", [[1, 2], [3, 4]]),
        ("x = [1 2 % c ...\n 3 4]", [[1, 2], [3, 4]]),
        ("x = [1...\n-2]", [[1, -2]]),
        ("x = [1. .5 1e3 1D-1 -Inf]", [[1, 0.5, 1000, 0.1, -math.inf]]),
        ("x = -2^2", [[-4]]),
        ("x = 2^-1*4", [[2]]),
        ("x = 2^3^2", [[64]]),
        ("x = 8/2/2 - 1 - 1", [[0]]),
        ("x = 1./[2 4]", [[0.5, 0.25]]),
        ("x = [1 2].^2'", [[1], [4]]),
        ("x = [[1 2]' [3 4]']", [[1, 3], [2, 4]]),
        ("x = 1:2+1", [[1, 2, 3]]),
        ("x = 5:-2:0", [[5, 3, 1]]),
        ("x = 1/0", [[math.inf]]),
        ("x = true + true", [[2]]),
        ("x = 1 | 0 & 0", [[1]]),
        ("x = 5 * sin(acos(0.8))", [[3]]),
        (M + "x = m(end, end - 1)", [[5]]),
        (M + "x = m(end)", [[6]]),
        (M + "x = m(2)", [[4]]),
        (M + "x = m(:)'", [[1, 4, 2, 5, 3, 6]]),
        (M + "x = m(m(:, 1) > 2, [1, 3])", [[4, 6]]),
        (M + "x = m(find(~(m(:, 1) == 4)), 2:end)", [[2, 3]]),
        (M + "x = m; m(1, 1) = 9;", [[1, 2, 3], [4, 5, 6]]),
        (M + "s.a = m; t = s; t.a(1, 1) = 9; x = s.a(1, 1)", [[1]]),
        (M + "m(:, [1 2]) = m(:, [2 1]); x = m", [[2, 1, 3], [5, 4, 6]]),
        (M + "m(:, 1) = [7 8]; x = m", [[7, 2, 3], [8, 5, 6]]),
        (M + "m(m > 4) = 0; x = m", [[1, 2, 3], [4, 0, 0]]),
        (M + "m(end + 1, :) = 7; x = m(3, :)", [[7, 7, 7]]),
        (M + "m(1, 5) = 7; x = m", [[1, 2, 3, 0, 7], [4, 5, 6, 0, 0]]),
        (M + "m(1, :) = []; x = m", [[4, 5, 6]]),
        (M + "m(:, [1 3]) = []; x = m", [[2], [5]]),
        (M + "x = [m zeros(size(m, 1), 1); ones(1, 4)]", [[1, 2, 3, 0], [4, 5, 6, 0], [1, 1, 1, 1]]),
        ("[~, ~, ~, ~, ~, ~, ~, ~, ~, ~, ~, x] = idx_brch;", [[14]]),
        ("[a b c d e f g h i j x] = idx_gen;", [[22]]),
        ("define_constants; x = [PD ANGMIN PC1 NCOST REF]", [[3, 12, 11, 4, 3]]),
        ("x = 1; if 0, for k = 1:2, y(end) = f('end'); end, x = 2; end", [[1]]),
        ("if 0\n x = 1\nelseif 2 > 1\n if [1 0], x = 2; else, x = 3; end\nelse\n x = 4\nend", [[3]]),
        ("x = 1; if 1, return, end\nx = 2; unknown", [[1]]),
        ("x = 1;\n%{\n %{\n %}\nx = 2;\n%}\n", [[1]]),
        ("x = 1; %{\nx = 2;\n%}\n", [[2]]),
        ("function x = f()\nx = 1;\nend\n% done", [[1]]),
    ],
)
def test_value(source, expected):
    np.testing.assert_allclose(run(source)["x"].astype(float), np.array(expected, dtype=float), strict=True)


def test_strings_hide_their_content():
    assert run("""x = {'a''s % ]', "b...;"; 'c' 'd'}';""")["x"] == [["a's % ]", "c"], ["b...;", "d"]]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("x = 1;\n\nsystem('ls')", "line 3: .*system.*not supported"),
        ("x = 1;\n%{\n\n%}\ny = eval('1')", "line 5: .*eval is neither"),
        ("for k = 1:3\nend", "line 1: .*for"),
        ("x = [1 2\n3 4\n5\n6 7]", "line 3: .*1 values.*have 2"),
        ("x = [1,,2]", "expected a value"),
        ("x = [3i]", "expected a space"),
        ("x = [1 2", "end of the file"),
        ("x = 1 2", "end of the statement"),
        ("x = 'a", "closing quote"),
        ("if 1\nx = 1", "`end`"),
        ("if 0\nx = 1", "`end`"),
        ("x = 1\nend\nx = 2", "line 2"),
        ("x = 1\n%{\nx = 2", "line 2: .*never closed"),
        ("function x = f(scale)\nx = 2 * scale", "scale is neither"),
        ("if NaN\nend", "neither true nor false"),
        ("x = sqrt(-1)", "complex"),
        ("x = (-8)^(1/3)", "complex"),
        (M + "x = m * m'", "matrix operation"),
        (M + "x = 1 / m", "matrix operation"),
        (M + "x = m ^ 2", "matrix operation"),
        (M + "x = m + m'", "2×3 and 3×2"),
        (M + "x = m(0, 1)", "no valid index"),
        (M + "x = m(1.5, 1)", "no valid index"),
        (M + "x = m(3, 1)", "exceeds the size 2"),
        (M + "m(:, 1) = [1 2 3]", "does not fit"),
        (M + "m(1, 1) = []", "whole rows or columns"),
        ("s.a = 1; x = s.b", "s.b is used before"),
        ("x = " + "(" * 100, "limit of 40"),
        ("if 1\n" * 100, "limit of 40"),
        ("s.a = 1;" + "s.a = s;" * 100, "limit of 40"),
        ("x = 1:1e12", "limit"),
        ("x = zeros(1e5)", "limit"),
        ("x = 1; x(1e8, 1e8) = 1", "limit"),
        ("x = [1 1];" + "x = [x x];" * 60, "limit"),
        ("x = 1:1e5; y = x + x'", "limit"),
    ],
)
def test_refusal(source, words):
    with pytest.raises(InputError, match=words):
        run(source)


def saved(variables, **options):
    file = io.BytesIO()
    savemat(file, variables, **options)
    return file.getvalue()


@pytest.mark.parametrize("compressed", [False, True])
def test_mat_file_gives_back_what_scipy_wrote(compressed):
    matrix = np.arange(6.0).reshape(2, 3)
    inner = {"m": matrix, "n": np.uint8(200), "text": "Süd", "cells": np.array(["a", "bc"], dtype=object), "z": 1j}
    variables = read_variables(saved({"s": inner, "empty": np.zeros((0, 3))}, do_compression=compressed))
    fields = variables["s"]
    np.testing.assert_array_equal(fields["m"], matrix)
    assert (fields["n"].item(), fields["text"], fields["cells"], fields["z"]) == (200, "Süd", ["a", "bc"], OPAQUE)
    assert variables["empty"].size == 0


def test_mat_file_refusals(monkeypatch):
    content = saved({"m": np.zeros((100, 100))}, do_compression=True)
    with pytest.raises(InputError, match="cut short"):
        read_variables(content[:-5])
    with pytest.raises(InputError, match="damaged"):
        read_variables(content[:-4] + zlib.adler32(b"other").to_bytes(4, "big"))
    with pytest.raises(InputError, match="'-v7'"):
        read_variables(content[:124] + b"\x00\x02IM" + content[128:])
    monkeypatch.setattr(mat_file, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_variables(content)
