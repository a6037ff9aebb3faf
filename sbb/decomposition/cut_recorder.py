"""What the decomposition tells the journal of a proof: each outer bound, as a weighted sum of cuts and links."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from sbb.decomposition.links import Links
from sbb.search.recorder import Recorder, changes, digest, finite, layout
from sbb.search.tree import Search


class CutRecorder:
    def __init__(self, recorder: Recorder, links: Links) -> None:
        self._recorder = recorder
        self._links = links
        self._rows, self._definition = layout("links", links.families())
        self._latest: WeakKeyDictionary[Search, tuple[float, str]] = WeakKeyDictionary()  # its bound, and that cut

    def cut(self, state: int, charges: Floats, value: float, box: Box) -> str:
        """Names a cut with these charges and limits on the state's coupling variables."""
        linear = self._links.problem.linear[self._links.variables[state]]
        own = self._links.coupling_in_state[state]
        linear[own] += charges
        return self._define(state, linear, self._stated(state).narrowed(own, box.lower, box.upper), value)

    def sum_of_searches(self, box: Box, prices: Floats, searches: Sequence[Search], value: float) -> None:
        proved = [search for search in searches if search.bound > -np.inf]
        for search in proved:
            if self._latest.get(search, (None,))[0] != search.bound:
                assert search.scope is not None
                name = self._define(search.scope, search.linear, search.region, search.bound)
                self._latest[search] = search.bound, name
        if value == np.inf:
            proved = [search for search in proved if search.bound == np.inf][:1]
        self.bound(box, prices, [self._latest[search][1] for search in proved], np.ones(len(proved)), value)

    def bound(self, box: Box, prices: Floats, cuts: list[str], weights: Floats, value: float) -> None:
        if self._recorder.is_new(self._rows):
            self._recorder.write(self._definition)
        fields = {"rows": self._rows, "charges": self._recorder.charges("links", self._links.problem.linear)}
        self._recorder.bound("links", box, value, fields | {"cuts": cuts}, multipliers=prices[None], weights=weights)

    def split(self, box: Box, parts: Sequence[Box]) -> None:
        """Probing fixes a binary as if by a split, one of whose parts is closed at once."""
        self._recorder.split("links", box, parts)

    def _stated(self, state: int) -> Box:
        problem = self._links.problem
        return Box(problem.lower, problem.upper).part(self._links.variables[state])

    def _define(self, state: int, linear: Floats, region: Box, value: float) -> str:
        name = digest([state, float(value)], linear, region.lower, region.upper)
        if self._recorder.is_new(name):
            fields = {"id": name, "scope": state, "charges": self._recorder.charges(state, linear)}
            self._recorder.add("cut", fields | {"value": finite(value)}, **changes(self._stated(state), region))
        return name
