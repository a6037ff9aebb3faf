"""Writes files so that a crash at any moment leaves either the old content or the new."""

import os
import stat
from collections.abc import Iterable
from itertools import count
from pathlib import Path

from instances.deadline import end_if_abandoned
from instances.errors import InputError


def write_atomically(path: str | os.PathLike[str], data: bytes | Iterable[bytes]) -> None:
    """A large file may come piece by piece."""
    pieces = [data] if isinstance(data, bytes) else data
    try:
        if is_stream(Path(path)):
            with Path(path).open("wb") as file:
                file.writelines(pieces)
        else:
            _replace(Path(os.path.realpath(path)), pieces)  # a symbolic link keeps pointing at the file
    except OSError as error:
        raise _unwritable(path, error.strerror) from error


def require_writable(path: str | os.PathLike[str]) -> None:
    """Fails now if `write_atomically` would fail later. Leaves nothing behind."""
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir():
            raise _unwritable(path, "it is a folder")
        if Path(path).exists() and not os.access(path, os.W_OK):
            raise _unwritable(path, "it is read-only")
        if is_stream(Path(path)):
            return
        if not target.parent.is_dir():
            raise _unwritable(path, f"there is no folder {Path(path).parent}")
        draft = _draft_beside(target)
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise _unwritable(path, error.strerror) from error


def spare_name(path: Path, label: str) -> Path:
    """The first of `PATH.label-1`, `PATH.label-2` and so on that is free."""
    names = (path.with_name(f"{path.name}.{label}-{number}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def _replace(target: Path, pieces: Iterable[bytes]) -> None:
    draft = _draft_beside(target)
    try:
        with draft.open("xb") as file:
            for piece in pieces:
                end_if_abandoned()
                file.write(piece)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _draft_beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{os.urandom(4).hex()}.part")


def is_stream(path: Path) -> bool:
    """A device or pipe, such as /dev/stdout, must be written to and never replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _unwritable(path: str | os.PathLike[str], reason: str | None) -> InputError:
    return InputError(f"{path}: cannot write there: {reason}. Choose another path.")
