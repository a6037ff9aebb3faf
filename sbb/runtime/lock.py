"""Keeps a second run away from a checkpoint that is in use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from instances.errors import InputError


@contextmanager
def exclusive_use(checkpoint: str | os.PathLike[str] | None) -> Iterator[None]:
    """The operating system holds the lock for the process, so even a killed run gives it up.

    Each save replaces the checkpoint, so the lock is on an empty file beside it. That file may stay behind.
    """
    if checkpoint is None:
        yield
        return
    from filelock import FileLock, Timeout

    lock = FileLock(f"{os.path.realpath(checkpoint)}.lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{checkpoint}: is in use by another run. Wait for that run to end, or name another checkpoint file."
        ) from None
    except OSError as error:
        raise InputError(f"{lock.lock_file}: cannot be locked: {error.strerror}. Choose another path.") from None
    try:
        yield
    finally:
        lock.release()
