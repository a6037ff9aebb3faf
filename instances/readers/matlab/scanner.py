"""Splits MATLAB source into tokens, on demand."""

import re
from typing import NamedTuple

from instances.errors import InputError

_TOKEN = re.compile(
    r"""
    (?P<space>(?:[ \t\f\v\xa0]+ | \.\.\..*\n? | [%\#].*)*+)
    (?:
        (?P<number>(?:\d+(?:\.(?![*/^']|\.\.)\d*)? | \.\d+) (?:[eEdD][-+]?\d+)?)
      | (?P<name>[A-Za-z]\w*)
      | (?P<symbol>\.[*/^'] | [=~!<>]= | && | \|\| | [\s\S])
      | (?P<eof>)
    )""",
    re.ASCII | re.VERBOSE,
)
_STRINGS = {"'": re.compile(r"(?:[^'\n]|'')*+'"), '"': re.compile(r'(?:[^"\n]|"")*+"')}
_PLAIN_ROW = re.compile(r"[-+\d.eE \t,]++(?=[;\n%\]])", re.ASCII)
_EMPTY_CELL = re.compile(r"(?:^|,)\s*,")
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
OPENINGS, CLOSINGS = ("(", "[", "{"), (")", "]", "}")
_ENDS_OF_VALUES = ("name", "number", "string", "'", ".'", *CLOSINGS)


class Token(NamedTuple):
    kind: str  # "number", "name", "string", "eof", or the symbol itself
    text: str
    start: int
    stop: int
    spaced: bool  # inside brackets, the space before a token can start a new cell


class Scanner:
    def __init__(self, source: str) -> None:
        self.source = _without_block_comments(source)
        self.token = Token("\n", "\n", 0, 0, False)  # as if a line had just ended

    def advance(self) -> Token:
        """Moves to the next token, and returns the one that it leaves."""
        previous = self.token
        match = _TOKEN.match(self.source, previous.stop)
        assert match and match.lastgroup
        kind, start, stop = match.lastgroup, match.end("space"), match.end()
        text, spaced = match[kind], start > match.start()
        self.token = Token(text if kind == "symbol" else kind, text, start, stop, spaced)
        transposes = text == "'" and not spaced and previous.kind in _ENDS_OF_VALUES
        if text in _STRINGS and not transposes:
            string = _STRINGS[text].match(self.source, stop)
            if string is None:
                raise InputError("a string has no closing quote")
            self.token = Token("string", string[0][:-1].replace(text * 2, text), start, string.end(), spaced)
        return previous

    def accept(self, *kinds: str) -> bool:
        found = self.token.kind in kinds
        if found:
            self.advance()
        return found

    def expect(self, kind: str) -> Token:
        if self.token.kind != kind:
            raise self.unexpected("a name" if kind == "name" else repr(kind))
        return self.advance()

    def at_word(self, *words: str) -> bool:
        return self.token.kind == "name" and self.token.text in words

    def rewind(self, token: Token) -> None:
        self.token = token

    def peek(self) -> Token:
        current = self.advance()
        following = self.token
        self.rewind(current)
        return following

    def comma_follows(self) -> bool:
        """Whether a comma comes before the open parenthesis closes."""
        current, depth = self.token, 0
        while (kind := self.token.kind) != "eof" and (depth > 0 or kind not in (",", ")")):
            depth += (kind in OPENINGS) - (kind in CLOSINGS)
            self.advance()
        self.rewind(current)
        return kind == ","

    def unexpected(self, wanted: str) -> InputError:
        found = {"eof": "the end of the file", "\n": "the end of the line"}.get(self.token.kind)
        return InputError(f"expected {wanted}, but found {found or repr(self.token.text[:40])}")

    def plain_row(self) -> list[float] | None:
        """Takes a whole matrix row at once if it holds only numbers, as nearly all rows of a large case do."""
        match = _PLAIN_ROW.match(self.source, self.token.start)
        if match is None or ("," in match[0] and _EMPTY_CELL.search(match[0])):
            return None
        try:
            row = list(map(float, match[0].replace(",", " ").split()))
        except ValueError:
            return None
        self.token = Token("number", "", match.start(), match.end(), False)
        self.advance()
        return row

    def locate(self, position: int) -> tuple[int, str]:
        """The number and the text of the line that holds a position."""
        start = self.source.rfind("\n", 0, position) + 1
        return self.source.count("\n", 0, position) + 1, self.source[start : start + 1000].partition("\n")[0].strip()


def _without_block_comments(source: str) -> str:
    """Turns each block comment into line comments, which keeps the line numbers."""
    if "%{" not in source and "#{" not in source:
        return source
    parts, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT_MARK.finditer(source):
        if mark[1] == "{":
            if depth == 0:
                parts.append(source[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth > 0:
            depth -= 1
            if depth == 0:
                parts.append("%\n" * source.count("\n", start, mark.end()) + "%")
                start = mark.end()
    if depth > 0:
        line = source.count("\n", 0, start) + 1
        raise InputError(f"line {line}: this block comment is never closed; end it with %}} on a line of its own")
    return "".join(parts) + source[start:]
