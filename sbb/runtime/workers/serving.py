"""The main program of a worker in a `Pool`: tasks come on standard input, and answers leave on standard output."""

import os
import pickle
import signal
import threading
import traceback
from queue import SimpleQueue
from typing import BinaryIO

import cloudpickle

from sbb.runtime.signals import STOP_SIGNALS

GREETING = b"sbb worker\n"  # whatever the interpreter printed before it is no answer


def serve() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)  # the parent answers them, and ends its workers
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    requests, answers = _take_pipes()
    messages: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_receive, args=(requests, messages), daemon=True).start()
    try:
        answers.write(GREETING)
        while True:
            answers.flush()
            pickle.dump(_answer(messages.get()), answers)
    except OSError:  # the parent has gone
        os._exit(1)


def _take_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Moves the pipes out of reach of a task that reads or prints."""
    nothing = os.open(os.devnull, os.O_RDWR)  # first, so that it fills the place of a closed standard error
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(nothing, 0)
    os.dup2(2, 1)
    return requests, answers


def _receive(requests: BinaryIO, messages: SimpleQueue[bytes]) -> None:
    """Every system closes a dead parent's end of the pipe, so a worker never outlives its parent."""
    try:
        while True:
            messages.put(pickle.load(requests))
    finally:
        os._exit(1)


def _answer(message: bytes) -> bytes:
    try:
        return cloudpickle.dumps((True, pickle.loads(message)()))
    except (KeyboardInterrupt, Exception) as error:
        where = f"In a worker process:\n{traceback.format_exc()}"
        error.add_note(where)
        try:
            return cloudpickle.dumps((False, error))
        except Exception:
            return cloudpickle.dumps((False, RuntimeError(where)))
