"""Takes Ctrl-C as a message instead of an exception."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def catching_interrupts(react: Callable[[], object] = lambda: None) -> Iterator[threading.Event]:
    """Inside the block, Ctrl-C only sets the event and calls `react`, so it cannot lose finished work."""
    interrupted = threading.Event()

    def handle(*_: object) -> None:
        interrupted.set()
        react()

    if threading.current_thread() is not threading.main_thread():  # only the main thread gets signals
        yield interrupted
        return
    previous = signal.signal(signal.SIGINT, handle)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL if previous is None else previous)
