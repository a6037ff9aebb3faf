"""The path that a run's proof goes to. No earlier proof stays there to pass for this run's, and none is lost."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from instances.atomic import spare_name, write_atomically
from instances.errors import InputError
from sbb.runtime.proof.journal import begins_with
from sbb.verify.records import MAGIC


class Destination:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = path
        self._earlier: Path | None = None  # where the proof that was found at the path now lies

    def clear(self) -> None:
        """Moves an earlier proof aside. That is done before the search, since a killed run could not do it later."""
        target = Path(os.path.realpath(self._path))
        if target.is_file() and begins_with(target, MAGIC):
            try:
                self._earlier = target.rename(spare_name(target, "earlier"))
            except OSError as error:
                raise InputError(f"{self._path}: cannot be replaced: {error.strerror}. Choose another path.") from None

    def write(self, proof: bytes) -> None:
        write_atomically(self._path, proof)
        if self._earlier:
            with suppress(OSError):
                shutil.copymode(self._earlier, self._path)
                self._earlier.unlink()

    def left_empty(self, reason: str) -> str:
        """The reason why no proof was written, and where the earlier one is."""
        return f"{reason}. An earlier run's proof was moved to {self._earlier}" if self._earlier else reason
