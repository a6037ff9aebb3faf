"""Has a search save its proof, and replays that in the independent checker."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

from instances.model.instance import Instance
from instances.readers.json_format import to_document
from sbb.options import Options
from sbb.runtime.proof.coverage import NotCovered
from sbb.verify.reading import Refusal
from sbb.verify.replay import verify

Found = TypeVar("Found")


class ProofError(AssertionError):
    """A search saved no proof, or one that does not hold."""


def replayed(instance: Instance, options: Options, search: Callable[[Options], Found]) -> tuple[Found, float]:
    """What the search returns, and the bound that the checker confirms. That is −inf if no proof covers such a run."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "proof")
        try:
            found = search(replace(options, proof=path))
        except NotCovered:
            return search(options), -math.inf
        if getattr(found, "stopped_by", None) == "interrupt":
            raise KeyboardInterrupt
        if not path.exists():
            raise ProofError("The search saved no proof: its bound rests on an inference that was not recorded.")
        try:
            with path.open("rb") as file:
                return found, verify(to_document(instance), file).bound
        except Refusal as refusal:
            raise ProofError(f"The checker rejects the proof: {refusal}.") from None
