"""Which workers of a Dask cluster can be used. Nothing here waits long for an answer, since none may ever come."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from instances.deadline import Deadline
from sbb import __version__
from sbb.runtime.watch import LOOK_EVERY

_LOG = logging.getLogger("sbb")


def in_background(client: Any, call: Callable[[], Awaitable[Any]]) -> Future[Any]:
    """Makes the call on the client's own event loop."""

    async def awaited() -> Any:
        return await call()

    return asyncio.run_coroutine_threadsafe(awaited(), client.loop.asyncio_loop)


def _is_answered(question: Future[Any]) -> bool:
    return question.done() and not question.cancelled() and question.exception() is None


class _Member:
    """A worker, which always has one question to answer: first its release, and from then on a ping."""

    def __init__(self, client: Any, address: str, patience: float) -> None:
        self._client = client
        self._address = address
        self._patience = patience
        self._asked_at = time.monotonic()  # of the oldest question without an answer
        self._is_checked = False
        self.fault: str | None = None  # why its release will not do
        self.is_silent = False
        self.question = in_background(client, self._ask)

    @property
    def is_usable(self) -> bool:
        return self._is_checked and not self.fault and not self.is_silent

    def look(self) -> None:
        if _is_answered(self.question):
            if not self._is_checked and (fault := self.question.result()):
                self.fault = fault
            if self.is_silent:  # it may only have been busy in a call that holds Python's lock
                self._patience *= 2
            self._is_checked, self.is_silent, self._asked_at = True, False, time.monotonic()
        elif not self.is_silent and time.monotonic() > self._asked_at + self._patience:
            self.is_silent = True
            _LOG.warning("The Dask worker at %s does not answer, and is left out until it does.", self._address)
        if self.question.done():
            self.question = in_background(self._client, self._ask)

    async def _ask(self) -> str | None:
        """Returns the fault of its release. The scheduler passes the question on, so its silence counts too."""
        only = [self._address]
        await self._client.scheduler.broadcast(msg={"op": "ping"}, workers=only)
        if self._is_checked:
            return None
        answers = await self._client.run(
            lambda: __import__("sbb").__version__, workers=only, on_error="return", asynchronous=True
        )
        version = answers[self._address]
        if isinstance(version, OSError):  # the connection's fault
            raise version
        if version == __version__:
            return None
        return f"sbb {version}" if isinstance(version, str) else f"no working sbb ({version!r})"


class Census:
    def __init__(self, client: Any, patience: float) -> None:
        """A worker counts as frozen once it has left a question unanswered for `patience` seconds."""
        self._client = client
        self._patience = patience
        self._members: dict[str, _Member] = {}
        self._roll_call = self._call_roll()

    @property
    def usable(self) -> list[str]:
        return [address for address, member in self._members.items() if member.is_usable]

    @property
    def faults(self) -> dict[str, str]:
        """By worker that lacks this release of sbb: what it has instead."""
        return {address: member.fault for address, member in self._members.items() if member.fault}

    def is_silent(self, address: str) -> bool:
        return address in self._members and self._members[address].is_silent

    def take_first(self, deadline: Deadline, lag: float) -> None:
        """Waits for the first worker's answer, and `lag` seconds more for those of the others."""
        while not self._roll_call.done() and not deadline.expired():
            wait([self._roll_call], LOOK_EVERY)
        self.take()
        questions = [member.question for member in self._members.values()]
        while questions and not deadline.expired():
            if wait(questions, LOOK_EVERY, FIRST_COMPLETED).done:
                wait(questions, lag)
                break
        self.take()

    def take(self) -> None:
        """Reads the answers that have come since the last time, and asks again."""
        if _is_answered(self._roll_call):
            self._members = {
                address: self._members.get(address) or _Member(self._client, address, self._patience)
                for address in sorted(self._roll_call.result())
            }
        if self._roll_call.done():
            self._roll_call = self._call_roll()
        for member in self._members.values():
            member.look()

    def close(self) -> None:
        for question in (self._roll_call, *(member.question for member in self._members.values())):
            question.cancel()

    def _call_roll(self) -> Future[Any]:
        return in_background(self._client, lambda: self._client.nthreads(asynchronous=True))
