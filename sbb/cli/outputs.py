"""Writes a command's outputs so that one that fails costs no other, and the work itself is never lost."""

import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path

from instances.deadline import Deadline
from instances.errors import InputError
from sbb.runtime.budget import WRITING_GRACE
from sbb.runtime.watch import OverdueError, Watch


@dataclass(frozen=True)
class Output:
    path: str | Path | None  # None if the user did not ask for it
    write: Callable[[str | Path], object]


def write_outputs(
    others: Sequence[Output], main: Output | None = None, default_name: str = "", deadline: Deadline | None = None
) -> None:
    """Writes all that can be written, and then raises an error that names what could not.

    `main` holds the work itself, so it goes first and is never cut short. If it fails, or if another output fails
    and `main` was not asked for, it is kept under a spare name. The others end at the deadline or on a stop signal.
    """
    errors: list[Exception] = []
    with Watch(deadline, afresh=True) as watch:
        saved = main is not None and _attempt(main, errors, watch, grace=None)
        for output in others:
            _attempt(output, errors, watch, WRITING_GRACE)
        if not errors:
            return
        lines = [str(error) for error in errors if isinstance(error, InputError)]
        if main and (kept := main.path if saved else _keep(main, default_name)):
            lines.append(f"The work is not lost: it is in {kept}.")
    for error in errors:
        if not isinstance(error, InputError):
            error.add_note("\n".join(lines))
            raise error
    raise InputError("\n".join(lines))


def _attempt(output: Output, errors: list[Exception], watch: Watch, grace: float | None) -> bool:
    if output.path is None:
        return False
    try:
        if grace and any(isinstance(error, _CutShortError) for error in errors):
            raise OverdueError(watch.cause)
        watch.call(partial(output.write, output.path), grace)
    except OverdueError as cause:
        errors.append(_CutShortError(f"{output.path}: was not finished, because {cause}."))
    except Exception as error:
        errors.append(error)
    else:
        return True
    return False


class _CutShortError(InputError):
    pass


def _keep(main: Output, default_name: str) -> Path | None:
    """Tries the output's own folder, the current one and the temporary one. No file is replaced."""
    wanted = Path(main.path or default_name)
    if wanted.parent == Path("/dev"):
        wanted = Path(default_name)
    for folder in (wanted.parent, Path(), None):
        with suppress(Exception):
            place = folder or Path(tempfile.gettempdir())
            spares = (place / f"{wanted.stem[:100]}-kept-{number}{wanted.suffix}" for number in count(1))
            spare = next(spare for spare in spares if not spare.exists())
            main.write(spare)
            return spare
    return None
