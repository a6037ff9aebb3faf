"""The finished runs of a comparison, kept in a file so that it can resume.

The file has one JSON object on each line: a header, and then an entry whenever a run begins or ends. Entries are only
ever appended, so a crash can spoil no more than the last line.
"""

import hashlib
import json
import logging
import time
from pathlib import Path

from pydantic import ValidationError

from instances.atomic import write_atomically
from instances.errors import InputError
from instances.model.instance import Instance, Record
from instances.readers.files import blaming, read_bytes
from instances.readers.json_format import to_document
from sbb import __version__
from sbb.experiments.comparison.trial import Trial
from sbb.options import Options
from sbb.start import Start

HEADER = b'{"format": "sbb-comparison", "version": 1}'
WORTH_RESUMING = 600.0  # seconds of work in a run's own checkpoint; with less, exact counts are worth more
_LOG = logging.getLogger("sbb")


class Entry(Record):
    key: str  # the fingerprint of a run that has ended, or the name of the checkpoint of one that begins
    trial: Trial | None = None
    begun: float | None = None  # by the calendar's clock, in seconds


def problem_digest(instance: Instance, start: Start | None) -> str:
    return _digest([__version__, to_document(instance), start and start.solution.model_dump()])


def fingerprint(problem: str, options: Options) -> str:
    """The same for two runs exactly if they are to give the same result."""
    return _digest([problem, options.as_record() | {"checkpoint": None, "quiet": None}])


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class Ledger:
    def __init__(self, path: Path | None) -> None:
        """Without a path, nothing is kept."""
        self.path = path
        self._entries: dict[str, Entry] = {}
        if path is not None:
            lines = self._read(path) if path.exists() else [HEADER]
            write_atomically(path, b"\n".join([*lines, b""]))

    def finished(self, key: str) -> Trial | None:
        return self._entries[key].trial if key in self._entries else None

    def begin(self, checkpoint: Path) -> bool:
        """Whether the run is to go on from its own checkpoint. One that holds little work is removed instead."""
        if checkpoint.exists():
            earlier = self._entries.get(checkpoint.name)
            if earlier is None or checkpoint.stat().st_mtime - (earlier.begun or 0.0) > WORTH_RESUMING:
                return True
            checkpoint.unlink()
        self._append(Entry(key=checkpoint.name, begun=time.time()))
        return False

    def end(self, key: str, trial: Trial) -> None:
        if trial.stopped_by != "interrupt":
            self._append(Entry(key=key, trial=trial))

    def _append(self, entry: Entry) -> None:
        self._entries[entry.key] = entry
        if self.path is None:
            return
        try:
            with self.path.open("ab") as file:
                file.write(entry.model_dump_json().encode() + b"\n")
        except OSError as error:  # a full disk must not cost the user the comparison
            _LOG.warning("%s: later runs are not saved: %s.", self.path, error.strerror)
            self.path = None  # a line after a broken one would spoil the file

    def _read(self, path: Path) -> list[bytes]:
        """Returns the whole lines."""
        with blaming(path):
            *lines, _unfinished = read_bytes(path).split(b"\n")
            if not lines or lines[0].strip() != HEADER:
                raise InputError("is not a list of runs that this release can read. Remove it, or choose another name.")
            for number, line in enumerate(lines[1:], 2):
                try:
                    entry = Entry.model_validate_json(line)
                except ValidationError:
                    raise InputError(
                        f"line {number} is damaged. Delete that line, and its run is made again."
                    ) from None
                self._entries[entry.key] = entry
        return lines
