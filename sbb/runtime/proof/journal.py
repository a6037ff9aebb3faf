"""The file to which a search appends its entries. It outlives the run only beside a checkpoint, for resuming."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from instances.errors import InputError
from sbb.search.recorder import record
from sbb.verify.records import MAGIC, Record, scan

BUFFER = 2**16  # bytes; most entries are far shorter, and a system call for each would be felt

Mark = tuple[str, int]  # which journal, and how long it was


class Journal:
    def __init__(self, proof: str | os.PathLike[str], checkpoint: str | os.PathLike[str] | None) -> None:
        self.proof = proof
        self._is_kept = checkpoint is not None
        self.path = Path(f"{os.fspath(checkpoint or proof)}.journal")
        self.fault: str | None = None  # why entries were lost
        self._lock = threading.Lock()  # work that was abandoned at the time limit may still be writing
        self._token = ""
        self._is_open = False

    def start(self, mark: Mark | None) -> None:
        """Afresh, or from the mark that a checkpoint holds. A search that starts again in one run just goes on."""
        if self._is_open:
            return
        self._token = mark[0] if mark else os.urandom(8).hex()
        opening = MAGIC + record("journal", {"token": self._token})
        try:
            if mark and not (self._begins_with(opening) and self.path.stat().st_size >= mark[1]):
                raise InputError(
                    f"{self.path} is missing, or does not belong to the checkpoint, so no proof can be saved. "
                    "Restore it, or remove the checkpoint to start again."
                )
            if not mark and self.path.exists() and not self._begins_with(MAGIC):
                raise InputError(f"{self.path} is in the way of the proof's journal; move it, or name another file.")
            self._file = self.path.open("r+b" if mark else "w+b", buffering=BUFFER)
            if mark:
                self._file.seek(self._file.truncate(mark[1]))  # what came later may have been cut off by a crash
            else:
                self._file.write(opening)
        except OSError as error:
            raise InputError(f"{self.path}: cannot write there: {error.strerror}. Choose another path.") from None
        self._is_open = True

    def _begins_with(self, opening: bytes) -> bool:
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            return file.read(len(opening)) == opening
        return False

    def append(self, entries: bytes) -> None:
        with self._writing():
            if self._is_open and not self.fault:
                self._file.write(entries)

    def mark(self) -> Mark | None:
        """Makes all entries so far safe from a crash."""
        with self._writing():
            self._file.flush()
            os.fsync(self._file.fileno())
            return None if self.fault else (self._token, self._file.tell())
        return None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """A full disk costs the proof, but must not cost the search."""
        with self._lock:
            try:
                yield
            except OSError as error:
                self.fault = f"{self.path} could not be written ({error.strerror})"

    def entries(self) -> list[Record]:
        """Ends the writing."""
        with self._lock:
            self._is_open = False
        return list(scan(self._file))

    def close(self) -> None:
        with self._lock:
            self._is_open = False
        if hasattr(self, "_file"):
            with suppress(OSError):
                self._file.close()
            if not self._is_kept:
                self.path.unlink(missing_ok=True)
