"""Keeps a full or closed standard stream from ending a command."""

import io
import os
import sys
from typing import Any, TextIO


class ForgivingStream:
    """Remembers the first error in writing, and discards what follows."""

    def __init__(self, stream: TextIO) -> None:
        self.error: OSError | None = None
        self._stream = stream

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except OSError as error:
            self._give_up(error)
            return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._give_up(error)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _give_up(self, error: OSError) -> None:
        self.error = self.error or error
        _discard_into(self._stream.fileno())


def guard_streams() -> ForgivingStream:
    """Replaces standard output and standard error, and returns the new standard output."""
    guarded = []
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        stream = getattr(sys, name)
        if stream is None:  # closed from the start; the next file to be opened would take its place
            _discard_into(descriptor)
            stream = os.fdopen(descriptor, "w", closefd=False)
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # not every terminal can show every name
        guarded.append(ForgivingStream(stream))
        setattr(sys, name, guarded[-1])
    return guarded[0]


def _discard_into(descriptor: int) -> None:
    nothing = os.open(os.devnull, os.O_WRONLY)
    if nothing != descriptor:
        os.dup2(nothing, descriptor)
        os.close(nothing)
