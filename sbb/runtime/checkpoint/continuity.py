"""A checkpoint that was begun with a proof keeps its journal up in every later run, even one that asks for none."""

import logging
import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from instances.atomic import spare_name
from instances.errors import InputError
from sbb.options import Options
from sbb.runtime.proof.journal import Journal, holds

if TYPE_CHECKING:
    from sbb.runtime.checkpoint.records import Checkpoint

NOT_ASKED_FOR = (
    "this run asked for none, so a proof from an earlier run shows only that run's bound. "
    "The checkpoint's journal was kept up; resume with --proof to write the proof of this bound"
)
_LOG = logging.getLogger("sbb")


def saved_search(options: Options) -> "Checkpoint | None":
    if options.checkpoint is None or not os.path.exists(options.checkpoint):
        return None
    from sbb.runtime.checkpoint import records

    return records.read(options.checkpoint)


def journal_for(options: Options, saved: "Checkpoint | None") -> Journal | None:
    if (path := options.journal) is None or options.checkpoint is None:
        return None if options.proof is None else Journal(Path(options.proof), is_kept=False)
    if options.proof is None and not (saved and saved.journal and path.exists() and holds(path, saved.journal)):
        return None
    return Journal(path, is_kept=True)


def keep_provable_copy(checkpoint: str | os.PathLike[str]) -> None:
    """Before a run that cannot keep the journal up replaces the last state that the journal proves."""
    copy = spare_name(Path(checkpoint), "provable")
    try:
        shutil.copy(checkpoint, copy)
    except OSError as error:
        copy.unlink(missing_ok=True)
        raise InputError(f"{copy}: cannot write there: {error.strerror}. {checkpoint} was left as it is.") from None
    _LOG.warning(
        "The checkpoint's journal is missing, or no proof can cover this run, so the search goes on without a proof. "
        "To take the proof up again, put %s back in the place of %s, beside its journal.",
        copy,
        checkpoint,
    )
