"""Keeps a Rust library's panic messages off the user's terminal."""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import BinaryIO

STDERR = 2
_REDIRECTING = threading.Lock()


def is_panic(error: BaseException) -> bool:
    """PyO3 raises a panic as a class that no module exports, so it is known by its name alone."""
    return type(error).__name__ == "PanicException"


@contextmanager
def muted_if_it_fails() -> Iterator[None]:
    """Holds back what the process writes to standard error, and passes it on unless the block raises."""
    if not _REDIRECTING.acquire(blocking=False):
        yield
        return
    try:
        try:
            spool, terminal = _spool(os.getpid()).fileno(), os.dup(STDERR)
        except OSError:  # there is no standard error, or nowhere to hold it
            yield
            return
        os.dup2(spool, STDERR)
        try:
            yield
        finally:
            os.dup2(terminal, STDERR)
            os.close(terminal)
            held = _drain(spool)
        if held:
            with suppress(OSError):
                os.write(STDERR, held)
    finally:
        _REDIRECTING.release()


@cache
def _spool(process: int) -> BinaryIO:
    """One per process, since a forked one would share its position."""
    return tempfile.TemporaryFile(buffering=0)


def _drain(spool: int) -> bytes:
    if not (size := os.lseek(spool, 0, os.SEEK_CUR)):
        return b""
    os.lseek(spool, 0, os.SEEK_SET)
    held = os.read(spool, size)
    os.lseek(spool, 0, os.SEEK_SET)
    return held
