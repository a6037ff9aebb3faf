"""The one handler of the signals that ask a run to stop: Ctrl-C, and the SIGTERM and SIGHUP of batch schedulers."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

_listeners: list[Callable[[], object]] = []
_received: list[int] = []  # since the handler was installed


def _handle(number: int, frame: object) -> None:
    _received.append(number)
    if not _listeners:
        raise KeyboardInterrupt
    tell_listeners()


def tell_listeners() -> None:
    """Acts as a stop signal would, in a process that none can reach."""
    for listener in list(_listeners):
        listener()


def first_signal() -> int | None:
    """The first stop signal that came inside the outermost `handling_signals` block."""
    return _received[0] if _received else None


@contextmanager
def handling_signals(*, survive: bool = False) -> Iterator[None]:
    """Inside the block a stop signal goes to the listeners, or raises `KeyboardInterrupt` if there is none.

    A library must not keep its host alive. So unless `survive` is set, a SIGTERM or SIGHUP that would have ended the
    process still does, but only at the end of the block, once the checkpoint is saved and the workers are gone.
    """
    is_main = threading.current_thread() is threading.main_thread()  # only that thread gets signals
    if not is_main or signal.getsignal(signal.SIGINT) is _handle:
        yield
        return
    previous = {number: signal.signal(number, _handle) for number in STOP_SIGNALS if _is_ours(number)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        fatal = [number for number in _received if number != signal.SIGINT and previous[number] == signal.SIG_DFL]
        _received.clear()
        if fatal and not survive:
            signal.raise_signal(fatal[0])


@contextmanager
def listening(listener: Callable[[], object]) -> Iterator[None]:
    """Inside the block a stop signal only calls `listener`, so it cannot lose finished work."""
    with handling_signals():
        _listeners.append(listener)
        try:
            yield
        finally:
            _listeners.remove(listener)


def _is_ours(number: int) -> bool:
    """A signal that is ignored, as under `nohup`, or that the host program answers itself, is left alone."""
    return number == signal.SIGINT or signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)
