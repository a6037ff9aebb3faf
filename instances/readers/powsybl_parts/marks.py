"""Which taps and shunts become decisions. One that regulates counts as marked as moving."""

from instances.readers.controls import MARKED, Controls
from instances.readers.remarks import Remarks


def moving(kind: str, is_marked: dict[str, bool], controls: Controls, remarks: Remarks) -> set[str]:
    """`kind` is taps or shunts, and `is_marked` has the ids of those with several positions.

    Marking some keeps the others fixed. Without any mark, all move if `controls` names their kind.
    """
    moves_all = kind in controls and not any(is_marked.values())
    kept = set()
    for key, marked in is_marked.items():
        if moves_all:
            remarks.add(f"No {kind} regulate, so all may move", key)
            kept.add(key)
        elif marked and controls & {kind, MARKED}:
            remarks.add(f"These {kind} regulate, so they may move; their setpoints are not applied", key)
            kept.add(key)
        elif marked:
            remarks.assume(f"These {kind} regulate, but stay fixed unless --controls has marked", key)
        else:
            remarks.add(f"These {kind} stay fixed, since they do not regulate", key)
    return kept
