"""The file to which a search appends its entries. It outlives the run only beside a checkpoint, for resuming."""

import os
import tempfile
import threading
from contextlib import suppress
from io import BufferedReader
from pathlib import Path
from typing import Any

from instances.atomic import is_stream
from instances.errors import InputError
from sbb.search.recorder import record
from sbb.verify.records import MAGIC, Record, scan

BUFFER = 2**16  # bytes; most entries are far shorter, and a system call for each would be felt
LARGEST_BACKLOG = 2**28  # bytes that wait in memory for room on a full disk

Mark = tuple[str, int]  # which journal, and how long it was


def holds(path: Path, mark: Mark) -> bool:
    """Whether the file is the journal that a checkpoint has marked, and is at least as long as it was then."""
    return begins_with(path, _opening(mark[0])) and path.stat().st_size >= mark[1]


def begins_with(path: Path, opening: bytes) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(opening)) == opening
    return False


def _opening(token: str) -> bytes:
    return MAGIC + record("journal", {"token": token})


class Journal:
    """A full disk costs neither the search nor what is already written. Entries wait in memory until there is room."""

    def __init__(self, path: Path, *, is_kept: bool) -> None:
        """One that is not kept is a file without a name in the folder of `path`, so no other run can touch it."""
        self.path = path
        self._is_kept = is_kept
        self._lock = threading.Lock()  # work that was abandoned at the time limit may still be writing
        self._file: Any = None  # unbuffered
        self._token = ""
        self._length = 0  # of the whole entries in the file
        self._backlog = bytearray()
        self._fault: str | None = None  # why the backlog could not be written
        self._has_ended = False  # it takes no more entries

    def start(self, mark: Mark | None) -> None:
        """Afresh, or from the mark that a checkpoint holds. A search that starts again in one run just goes on."""
        with self._lock:
            if self._file or self._has_ended:
                return
            self._token, self._length = mark or (os.urandom(8).hex(), 0)
            try:
                self._file = self._reopened(mark) if mark else self._created()
            except OSError as error:
                raise InputError(f"{self.path}: cannot write there: {error.strerror}. Choose another path.") from None
            if not mark:
                self._backlog += _opening(self._token)

    def _created(self) -> Any:
        if not self._is_kept:
            return tempfile.TemporaryFile(buffering=0, dir=None if is_stream(self.path) else self.path.parent)
        # A run that was killed early may have left an empty one.
        if self.path.exists() and self.path.stat().st_size and not begins_with(self.path, MAGIC):
            raise InputError(f"{self.path} is in the way of the proof's journal; move it, or name another file.")
        return self.path.open("w+b", buffering=0)

    def _reopened(self, mark: Mark) -> Any:
        if not holds(self.path, mark):
            raise InputError(
                f"{self.path} is missing, or does not belong to the checkpoint, so no proof can be saved. "
                "Restore it, or remove the checkpoint to start again."
            )
        os.truncate(self.path, mark[1])  # what came later may have been cut off by a crash
        return self.path.open("r+b", buffering=0)

    def append(self, entries: bytes) -> None:
        with self._lock:
            if not self._file or self._has_ended:
                return
            self._backlog += entries
            if len(self._backlog) >= (LARGEST_BACKLOG if self._fault else BUFFER):
                self._write_backlog()
                if len(self._backlog) >= LARGEST_BACKLOG:
                    self._has_ended, self._backlog = True, bytearray()

    def mark(self) -> Mark:
        """Makes all entries so far safe from a crash, or raises `InputError`."""
        with self._lock:
            self._require_written()
            try:
                os.fsync(self._file.fileno())
            except OSError as error:  # the system may have dropped entries that it had accepted
                self._has_ended, self._fault = True, error.strerror
                self._require_written()
            return self._token, self._length

    def entries(self) -> list[Record]:
        """Ends the writing. Raises `InputError` if some entries are not in the file."""
        with self._lock:
            self._require_written()
            self._has_ended = True
        self._file = BufferedReader(self._file)
        return list(scan(self._file))

    def close(self) -> None:
        with self._lock:
            self._has_ended = True
        if self._file:
            with suppress(OSError):
                self._file.close()

    def _require_written(self) -> None:
        if not self._has_ended:
            self._write_backlog()
        if self._fault:
            name = self.path if self._is_kept else f"the journal of {self.path}"
            raise InputError(f"{name} could not be written ({self._fault}).")

    def _write_backlog(self) -> None:
        """An attempt that fails half way is overwritten by the next."""
        written = 0
        try:
            self._file.seek(self._length)
            while written < len(self._backlog):
                written += self._file.write(self._backlog[written:])
        except OSError as error:
            self._fault = error.strerror
        else:
            self._length, self._backlog, self._fault = self._length + written, bytearray(), None
