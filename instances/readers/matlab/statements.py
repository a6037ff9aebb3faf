"""Runs a case file's statements in order. Nothing is handed to `eval`, and an unknown statement is refused."""

from collections.abc import Mapping

import numpy as np

from instances.errors import InputError
from instances.readers.matlab import matrices
from instances.readers.matlab.expressions import Evaluator
from instances.readers.matlab.matrices import Budget, Value, as_logical, as_matrix, scalar
from instances.readers.matlab.scanner import CLOSINGS, OPENINGS, Scanner
from instances.schema.limits import MAX_NESTING

# The numbers that a file may compute: this many for any file, and this many more for each of its characters.
BASE_BUDGET, BUDGET_PER_CHARACTER = 20_000_000, 20

_SEPARATORS = (";", ",", "\n")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_BRANCH_ENDS = ("elseif", "else", "end", "endif")
_OCTAVE_ENDS = ("endif", "endfor", "endwhile", "endswitch", "end_try_catch")
_REMEDY = "Correct the line, or load the case in MATLAB or Octave and write it out with savecase"


class Script:
    """A function or script without arguments.

    `index_functions` maps the name of each function such as `idx_bus` to the constants that it returns, in order.
    """

    def __init__(self, source: str, index_functions: Mapping[str, Mapping[str, int]]) -> None:
        self._scanner = Scanner(source)
        self._budget = Budget(BASE_BUDGET + BUDGET_PER_CHARACTER * len(source))
        self._evaluator = Evaluator(self._scanner, self._budget)
        self._index_functions = index_functions
        self._has_returned = False
        self.variables = self._evaluator.variables
        self.outputs: list[str] = []  # the names that the function returns

    def run(self) -> None:
        try:
            self._header()
            self._block(depth=0)
            if not self._has_returned:
                self._footer()
        except InputError as error:
            line, text = self._scanner.locate(self._scanner.token.start)
            quoted = f": {' '.join(text.split())[:100]!r}" if text else ""
            raise InputError(f"line {line}{quoted}: {error}. {_REMEDY}") from None

    def _header(self) -> None:
        self._skip_separators()
        if not self._scanner.at_word("function"):
            return
        self._scanner.advance()
        self.outputs = self._names() if self._scanner.token.kind == "[" else [self._scanner.expect("name").text]
        self._scanner.expect("=")
        # MATLAB goes by the file's name, so the rest of the line means nothing unless a parameter is used.
        while self._scanner.token.kind not in (";", "\n", "eof"):
            self._scanner.advance()

    def _footer(self) -> None:
        if self.outputs and self._scanner.at_word("end", "endfunction"):
            self._scanner.advance()
            self._skip_separators()
        if self._scanner.token.kind != "eof":
            raise self._scanner.unexpected("the end of the file")

    def _skip_separators(self) -> None:
        while self._scanner.accept(*_SEPARATORS):
            pass

    def _block(self, depth: int) -> None:
        if depth > MAX_NESTING:
            raise InputError(f"blocks are nested deeper than the limit of {MAX_NESTING} levels")
        while not self._has_returned:
            self._skip_separators()
            if self._scanner.token.kind == "eof" or self._scanner.at_word(*_BRANCH_ENDS, "endfunction"):
                return
            self._statement(depth)
            if not self._has_returned and self._scanner.token.kind not in (*_SEPARATORS, "eof"):
                raise self._scanner.unexpected("the end of the statement")

    def _statement(self, depth: int) -> None:
        if self._scanner.at_word("if"):
            self._conditional(depth)
        elif self._scanner.at_word("return"):
            self._has_returned = True
        elif self._scanner.at_word("define_constants"):
            self._scanner.advance()
            for constants in self._index_functions.values():
                self.variables.update({name: scalar(number) for name, number in constants.items()})
        elif self._scanner.token.kind == "[":
            self._bind_indices()
        elif self._scanner.token.kind == "name":
            self._assignment()
        else:
            raise self._scanner.unexpected("a statement")

    def _conditional(self, depth: int) -> None:
        is_decided = False
        while self._scanner.at_word("if", "elseif", "else"):
            keyword = self._scanner.advance().text
            if not is_decided and (keyword == "else" or self._holds(self._evaluator.expression())):
                is_decided = True
                self._block(depth + 1)
                if self._has_returned:
                    return
            else:
                self._skip_branch()
        if not self._scanner.at_word("end", "endif"):
            raise self._scanner.unexpected("the `end` of an `if`")
        self._scanner.advance()

    def _holds(self, condition: Value) -> bool:
        self._budget.spend(as_matrix(condition).size)
        truths = as_logical(condition)
        return bool(truths.size and truths.all())

    def _skip_branch(self) -> None:
        brackets = blocks = 0
        is_field = False
        while (kind := self._scanner.token.kind) != "eof":
            if brackets == 0 and not is_field:
                if blocks == 0 and self._scanner.at_word(*_BRANCH_ENDS):
                    return
                blocks += self._scanner.at_word(*_BLOCKS) - self._scanner.at_word("end", *_OCTAVE_ENDS)
            brackets += (kind in OPENINGS) - (kind in CLOSINGS)
            is_field = self._scanner.advance().kind == "."

    def _names(self) -> list[str]:
        self._scanner.expect("[")
        names = []
        while not self._scanner.accept("]"):
            names.append("~" if self._scanner.accept("~") else self._scanner.expect("name").text)
            self._scanner.accept(",")
        return names

    def _bind_indices(self) -> None:
        names = self._names()
        self._scanner.expect("=")
        if not self._scanner.at_word(*self._index_functions):
            raise self._scanner.unexpected(f"one of {', '.join(self._index_functions)}")
        numbers = self._index_functions[self._scanner.advance().text].values()
        if self._scanner.accept("("):
            self._scanner.expect(")")
        if len(names) > len(numbers):
            raise InputError(f"the function returns {len(numbers)} values, not {len(names)}")
        self.variables.update({name: scalar(number) for name, number in zip(names, numbers, strict=False)})

    def _assignment(self) -> None:
        first = self._scanner.token
        path = [self._scanner.advance().text]
        while len(path) <= MAX_NESTING and self._scanner.accept("."):
            path.append(self._scanner.expect("name").text)
        is_indexed = self._scanner.token.kind == "(" and (len(path) > 1 or path[0] in self.variables)
        if not is_indexed and self._scanner.token.kind != "=":
            self._scanner.rewind(first)
            raise InputError(f"this statement, which starts with {'.'.join(path)[:60]}, is not supported")
        if not is_indexed:
            self._scanner.advance()
            value = matrices.copied(self._evaluator.expression(), self._budget)
        else:
            matrix = as_matrix(self._owner(path).get(path[-1], np.zeros((0, 0))))
            subscripts = self._evaluator.subscripts(matrix)
            self._scanner.expect("=")
            deletes = self._scanner.token.kind == "[" and self._scanner.peek().kind == "]"
            part = as_matrix(self._evaluator.expression())
            if deletes:
                value = matrices.delete(matrix, subscripts, self._budget)
            else:
                value = matrices.assign(matrix, subscripts, part, self._budget)
        self._owner(path)[path[-1]] = value

    def _owner(self, path: list[str]) -> dict[str, Value]:
        """The struct that holds the path's last field, created if need be."""
        owner = self.variables
        for name in path[:-1]:
            inner = owner.setdefault(name, {})
            if isinstance(inner, np.ndarray) and not inner.size:
                inner = owner[name] = {}
            if not isinstance(inner, dict):
                raise InputError(f"{name} is not a struct, so it has no fields")
            owner = inner
        return owner
