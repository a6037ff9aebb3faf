"""Evaluates MATLAB expressions while parsing them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from instances.errors import InputError
from instances.readers.matlab import matrices
from instances.readers.matlab.functions import CONSTANTS, FUNCTIONS, call
from instances.readers.matlab.matrices import Budget, Matrix, Subscript, Value, as_logical, as_matrix, as_number, scalar
from instances.readers.matlab.scanner import Scanner, Token
from instances.schema.limits import MAX_NESTING

_LEVELS = ["||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./"]  # from the loosest to the tightest
_PRECEDENCE = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators.split()}
_SIGNS = ("+", "-", "~", "!")


class Evaluator:
    def __init__(self, scanner: Scanner, budget: Budget) -> None:
        self.variables: dict[str, Value] = {}
        self._scanner = scanner
        self._budget = budget
        self._brackets: list[str] = []
        self._ends: list[int] = []  # what `end` stands for in each open subscript

    def expression(self, level: int = 0) -> Value:
        value = self._signed(with_powers=True)
        while _PRECEDENCE.get(operator := self._scanner.token.kind, -1) >= level and not self._sign_starts_cell():
            self._scanner.advance()
            right = self.expression(_PRECEDENCE[operator] + 1)
            if operator == ":":
                step, last = scalar(1), right
                if self._scanner.accept(":"):
                    step, last = as_matrix(right), self.expression(_PRECEDENCE[":"] + 1)
                value = matrices.colon(as_number(value), as_number(step), as_number(last), self._budget)
            elif operator in ("&&", "||"):
                value = matrices.combine(operator[0], scalar(as_number(value)), scalar(as_number(right)), self._budget)
            else:
                value = matrices.combine(operator, as_matrix(value), as_matrix(right), self._budget)
        return value

    def subscripts(self, matrix: Matrix) -> list[Subscript]:
        """Reads `(rows, columns)` or `(positions)` for this matrix."""
        subscripts: list[Subscript] = []
        with self._enclosed("(", ")"):
            while not subscripts or self._scanner.accept(","):
                if len(subscripts) == 2:
                    raise InputError("a matrix takes at most two subscripts")
                if self._scanner.accept(":"):
                    subscripts.append(None)
                    continue
                is_alone = not subscripts and not self._scanner.comma_follows()
                self._ends.append(matrix.size if is_alone else matrix.shape[len(subscripts)])
                subscripts.append(as_matrix(self.expression()))
                self._ends.pop()
        return subscripts

    @contextmanager
    def _enclosed(self, opening: str, closing: str) -> Iterator[None]:
        self._scanner.expect(opening)
        self._brackets.append(opening)
        if len(self._brackets) > MAX_NESTING:
            raise InputError(f"brackets are nested deeper than the limit of {MAX_NESTING} levels")
        yield
        self._brackets.pop()
        self._scanner.expect(closing)

    def _space_separates(self) -> bool:
        return self._scanner.token.spaced and self._brackets[-1:] in (["["], ["{"])

    def _sign_starts_cell(self) -> bool:
        """`[a -b]` has two cells, while `[a - b]` and `[a-b]` have one."""
        return self._scanner.token.kind in _SIGNS and self._space_separates() and not self._scanner.peek().spaced

    def _signed(self, with_powers: bool) -> Value:
        signs = []
        while self._scanner.token.kind in _SIGNS:
            signs.append(self._scanner.advance().kind)
        value = self._power() if with_powers else self._primary()
        for sign in reversed(signs):
            matrix = as_matrix(value)
            self._budget.spend(matrix.size)
            value = matrix * (-1.0 if sign == "-" else 1.0) if sign in "+-" else ~as_logical(matrix)
        return value

    def _power(self) -> Value:
        value = self._primary()
        while (operator := self._scanner.token.kind) in ("^", ".^", "'", ".'"):
            self._scanner.advance()
            if operator.endswith("^"):
                exponent = as_matrix(self._signed(with_powers=False))
                value = matrices.combine(operator, as_matrix(value), exponent, self._budget)
            elif not isinstance(value, list):
                value = as_matrix(value).T
            elif rows := [row for row in value if isinstance(row, list)]:
                value = [list(column) for column in zip(*rows, strict=False)]
        return value

    def _primary(self) -> Value:
        match self._scanner.token.kind:
            case "number":
                return scalar(float(self._scanner.advance().text.lower().replace("d", "e")))
            case "string":
                return self._scanner.advance().text
            case "name":
                return self._reference()
            case "[":
                return self._matrix()
            case "{":
                with self._enclosed("{", "}"):
                    return matrices.cell_array([self._cells("}") for _ in self._rows("}")])
            case "(":
                with self._enclosed("(", ")"):
                    return self.expression()
        raise self._scanner.unexpected("a value")

    def _reference(self) -> Value:
        name = self._scanner.token.text
        if name == "end" and self._ends:
            self._scanner.advance()
            return scalar(self._ends[-1])
        if name not in self.variables and name not in CONSTANTS and name not in FUNCTIONS:
            raise InputError(f"{name[:60]} is neither a variable of this file nor a supported function")
        self._scanner.advance()
        if name not in self.variables:
            return scalar(CONSTANTS[name]) if name in CONSTANTS else call(name, self._arguments(), self._budget)
        value = self.variables[name]
        while self._scanner.token.kind == "." and not self._space_separates():
            self._scanner.advance()
            field = self._scanner.token.text
            if not isinstance(value, dict) or field not in value:
                raise InputError(f"{name}.{field} is used before it is set")
            self._scanner.expect("name")
            name, value = f"{name}.{field}", value[field]
        if self._opens_parenthesis():
            return matrices.select(as_matrix(value), self.subscripts(as_matrix(value)), self._budget)
        return value

    def _opens_parenthesis(self) -> bool:
        return self._scanner.token.kind == "(" and not self._space_separates()

    def _arguments(self) -> list[Value]:
        arguments: list[Value] = []
        if self._opens_parenthesis():
            with self._enclosed("(", ")"):
                while self._scanner.accept(",") if arguments else self._scanner.token.kind != ")":
                    arguments.append(self.expression())
        return arguments

    def _matrix(self) -> Matrix:
        blocks: list[Matrix] = []
        plain: list[list[float]] = []  # the latest run of rows that hold only numbers
        width = None
        with self._enclosed("[", "]"):
            for start in self._rows("]"):
                if (numbers := self._scanner.plain_row()) is not None:
                    plain.append(numbers)
                    length = len(numbers)
                else:
                    block = matrices.concatenate([as_matrix(cell) for cell in self._cells("]")], 1, self._budget)
                    if not block.size:
                        continue
                    blocks += [np.array(plain), block] if plain else [block]
                    plain, length = [], block.shape[1]
                if width not in (None, length):
                    self._scanner.rewind(start)
                    raise InputError(f"this row has {length} values, but the rows above it have {width}")
                width = length
        return matrices.concatenate([*blocks, np.array(plain)], 0, self._budget)

    def _rows(self, closing: str) -> Iterator[Token]:
        """Stops at the start of each row up to the closing bracket, and yields its first token."""
        while (kind := self._scanner.token.kind) != closing:
            if kind == "eof":
                raise self._scanner.unexpected(repr(closing))
            if not self._scanner.accept(";", "\n"):
                yield self._scanner.token

    def _cells(self, closing: str) -> list[Value]:
        cells, ends = [], (";", "\n", "eof", closing)
        while self._scanner.token.kind not in ends:
            cells.append(self.expression())
            if not (self._scanner.accept(",") or self._scanner.token.spaced or self._scanner.token.kind in ends):
                raise self._scanner.unexpected(f"a space, a comma or {closing!r}")
        return cells
