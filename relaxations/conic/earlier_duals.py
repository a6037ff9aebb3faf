"""Dual vectors of solved programs, from which a solver can start on similar ones. No bound rests on them."""

from collections import OrderedDict
from collections.abc import Hashable
from weakref import WeakValueDictionary

from instances.arrays import Floats

MEMORY = 1e8  # bytes; past it, the oldest are forgotten


class EarlierDuals:
    """Vectors by owner and name. An owner stands for one relaxation, such as a state's.

    A name stands for a series of similar programs, such as those that tighten one limit. It must tell their shape.
    """

    def __init__(self) -> None:
        self._vectors: OrderedDict[Hashable, Floats] = OrderedDict()
        self._latest: WeakValueDictionary[Hashable, Floats] = WeakValueDictionary()  # by name, of any owner
        self._bytes = 0

    def latest(self, owner: Hashable, name: Hashable) -> Floats | None:
        """The owner's own, or else another's."""
        own = self._vectors.get((owner, name))
        return self._latest.get(name) if own is None else own

    def remember(self, owner: Hashable, name: Hashable, vector: Floats) -> None:
        vector = vector.copy()  # a view would keep its whole batch in memory
        if (replaced := self._vectors.pop((owner, name), None)) is not None:
            self._bytes -= replaced.nbytes
        self._vectors[owner, name] = self._latest[name] = vector
        self._bytes += vector.nbytes
        while self._bytes > MEMORY:
            self._bytes -= self._vectors.popitem(last=False)[1].nbytes
