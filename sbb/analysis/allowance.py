"""The time that an analysis may take."""

import signal
import threading
from typing import Self

from instances.deadline import Deadline


class Allowance(Deadline):
    """A deadline that Ctrl-C brings forward, within a `with` block. IPOPT would swallow a KeyboardInterrupt."""

    interrupted = False

    def __enter__(self) -> Self:
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._listening = in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._listening:
            signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        if self._listening:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _interrupt(self, *_: object) -> None:
        self.interrupted = True
        self.restart(0.0)

    @property
    def cause(self) -> str:
        """Why it has expired."""
        return "the run was interrupted" if self.interrupted else "the time ran out"
