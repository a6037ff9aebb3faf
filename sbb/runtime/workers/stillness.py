"""Tells a frozen process from a slow one: however long its task takes, a working process uses the processor."""

from contextlib import suppress


class Stillness:
    """Counts the looks in a row at which a process, with all its children, had used no more CPU time.

    Looks are counted rather than seconds, so that suspending the whole program does not count against its workers.
    """

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self._own: float | None = None
        self._of_children: float | None = None
        self._looks = 0

    def look(self) -> int:
        before = self._own, self._of_children
        self._own = self._of_children = None
        with suppress(Exception):  # it has just ended, or the system hides its figures
            import psutil

            process = psutil.Process(self._pid)
            self._own = sum(process.cpu_times()[:4])
            if self._own == before[0]:  # finding the children means reading the list of all processes
                self._of_children = sum(sum(child.cpu_times()[:4]) for child in process.children(recursive=True))
        is_still = self._of_children is not None and (self._own, self._of_children) == before
        self._looks = self._looks + 1 if is_still else 0
        return self._looks
