"""Every part that a run can choose by name. Like the descriptions that it holds, it imports nothing numerical."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, TypeVar

from instances.errors import InputError
from relaxations.catalog import BACKENDS, CUTS, RELAXATIONS, lazily
from relaxations.parts import BackendPart, Part, RelaxationPart

if TYPE_CHECKING:
    from heuristics.rounding import Heuristic
    from heuristics.solvers.contract import SolverFactory
    from instances.formulated.box import Space
    from relaxations.forms.separation import Separator
    from sbb.search.branching import BranchingRule, BranchingSetting
    from sbb.search.selection import BestBound

Kind = TypeVar("Kind", bound=Part)

SPARE_COLOURS = ("#000000", "#8c564b", "#7f7f7f", "#6a3d9a", "#b2b200")  # for relaxations that name none


@dataclass(frozen=True, kw_only=True)
class BranchingPart(Part):
    build: Callable[[BranchingSetting], BranchingRule]


@dataclass(frozen=True, kw_only=True)
class SelectionPart(Part):
    build: Callable[[Space], BestBound]


@dataclass(frozen=True, kw_only=True)
class HeuristicPart(Part):
    build: Callable[[Space, Heuristic], Heuristic]  # adds to the heuristic that it is given


@dataclass(frozen=True, kw_only=True)
class CutsPart(Part):
    build: Callable[[Space], Separator]


@dataclass(frozen=True, kw_only=True)
class TighteningPart(Part):
    by_sdp: bool  # the SDP does the work, whichever relaxation bounds the nodes
    branching: str  # the default rule. Looking ahead does not pay where tightening leaves only a few nodes.


@dataclass(frozen=True, kw_only=True)
class LocalSolverPart(Part):
    build: SolverFactory
    library: str  # the module that holds it
    distribution: str  # the name by which pip knows that module


_BRANCHING_RULES = (
    BranchingPart(
        name="largest-error",
        summary="The coordinate whose width causes most of the relaxation's error.",
        build=lazily("sbb.search.control_branching:default_rule"),
    ),
    BranchingPart(
        name="pseudocost",
        summary="Likewise, with each error weighed by what earlier splits of that coordinate gained.",
        build=lazily("sbb.search.pseudocosts:Pseudocosts"),
    ),
    BranchingPart(
        name="reliability",
        summary="Pseudocosts, but until they are known the children of the four best candidates are bounded first.",
        build=lazily("sbb.search.pseudocosts:Reliability"),
    ),
)

_NODE_SELECTIONS = (
    SelectionPart(
        name="best-bound",
        summary="The node with the least bound.",
        build=lazily("sbb.search.selection:BestBound"),
    ),
    SelectionPart(
        name="depth-first",
        summary="The deepest node, and of two siblings the one nearer to their parent's relaxed solution.",
        build=lazily("sbb.search.selection:DepthFirst"),
    ),
    SelectionPart(
        name="best-estimate",
        summary="The node whose cheapest point promises to be least, going by its parent's bound and error.",
        build=lazily("sbb.search.selection:BestEstimate"),
    ),
)

_TIGHTENINGS = (
    TighteningPart(
        name="cutoff",
        summary="By the SDP at each node, against a target inside the gap.",
        by_sdp=True,
        branching="largest-error",
    ),
    TighteningPart(
        name="self",
        summary="Likewise, but by the relaxation that bounds the nodes.",
        by_sdp=False,
        branching="reliability",
    ),
    TighteningPart(
        name="paper",
        summary="By the SDP, once for each period and without a cutoff.",
        by_sdp=True,
        branching="reliability",
    ),
    TighteningPart(name="none", summary="Only propagation in closed form.", by_sdp=False, branching="reliability"),
)

_LOCAL_SOLVERS = (
    LocalSolverPart(
        name="ipopt",
        summary="IPOPT with MUMPS. It loads METIS 4, whose terms restrict commercial use.",
        build=lazily("heuristics.solvers.ipopt:IpoptSolver"),
        library="casadi",
        distribution="casadi",
    ),
    LocalSolverPart(
        name="pounce",
        summary="A port of IPOPT to Rust, which loads none of those three.",
        build=lazily("heuristics.solvers.pounce:PounceSolver"),
        library="pounce",
        distribution="pounce-solver",
    ),
)


class Registry:
    """The parts that ship with sbb, and then those of `plugins`. Each table is by name."""

    def __init__(self, plugins: Iterable[Part] = ()) -> None:
        self.plugins = tuple(plugins)
        self.relaxations = self._table(RelaxationPart, RELAXATIONS.values())
        self.backends = self._table(BackendPart, BACKENDS.values())
        self.branching_rules = self._table(BranchingPart, _BRANCHING_RULES)
        self.cut_families = CUTS
        self.node_selections = self._table(SelectionPart, _NODE_SELECTIONS)
        self.tightenings = {part.name: part for part in _TIGHTENINGS}
        self.local_solvers = {part.name: part for part in _LOCAL_SOLVERS}
        # These are not chosen by name: all that are given are used.
        self.heuristics = self._table(HeuristicPart, ())
        self.cut_generators = self._table(CutsPart, ())

    def _table(self, kind: type[Kind], shipped: Iterable[Kind]) -> Mapping[str, Kind]:
        table = {part.name: part for part in shipped}
        for part in self.plugins:
            if isinstance(part, kind) and table.setdefault(part.name, part) is not part:
                raise InputError(f"The name {part.name!r} is taken; give the plugin another.")
        return table

    def plugins_for(self, relaxation: str) -> tuple[Part, ...]:
        """Without the cuts, if the relaxation cannot take them."""
        takes_cuts = relaxation not in self.relaxations or self.relaxations[relaxation].is_conic
        return tuple(part for part in self.plugins if takes_cuts or not isinstance(part, CutsPart))

    def backend_for(self, relaxation: str, chosen: str | None) -> BackendPart:
        """The back end that bounds nodes. None chooses the relaxation's default."""
        part = self.relaxations[relaxation]
        backend = self.backends[chosen or part.backend]
        if part.cone not in backend.cones:
            able = " or ".join(other.name for other in self.backends.values() if part.cone in other.cones)
            raise InputError(
                f"The {backend.name} back end lacks the {part.cone} cones that {relaxation} needs; choose {able}."
            )
        return backend

    def cuts_for(self, relaxation: str, chosen: str | Iterable[str] | None) -> tuple[str, ...]:
        """The families of cuts, in the registry's order. None chooses the relaxation's usual ones.

        A string may hold several, with `,` or `+` between them, or be `none`.
        """
        part = self.relaxations[relaxation]
        if chosen is None:
            return part.usual_cuts
        given = [chosen] if isinstance(chosen, str) or not isinstance(chosen, Iterable) else chosen
        names = {name.strip().lower() for own in given for name in re.split("[,+]", str(own))}
        if names == {"none"}:
            return ()
        for name in sorted(names):
            if name not in self.cut_families:
                raise InputError(f"cuts is {chosen!r}; give none alone, or any of {', '.join(self.cut_families)}.")
            if name not in part.admitted_cuts:
                admitted = ", ".join(part.admitted_cuts) or "none"
                raise InputError(f"{relaxation} cannot take the cuts {name}; it admits {admitted}.")
        return tuple(name for name in self.cut_families if name in names)

    def rule_for(self, relaxation: str, tighten: str, chosen: str | None) -> BranchingPart:
        """None chooses the tightening's default, unless the relaxation cannot bound several children in one batch."""
        default = self.tightenings[tighten].branching if self.relaxations[relaxation].is_conic else "largest-error"
        return self.branching_rules[chosen or default]

    def backend_for_sdp(self, chosen: str | None) -> BackendPart:
        """Tightening by the SDP follows the chosen back end, if that has the cones."""
        is_able = chosen is not None and self.relaxations["sdp"].cone in self.backends[chosen].cones
        return self.backend_for("sdp", chosen if is_able else None)

    def local_solver(self, name: str) -> SolverFactory:
        """One that is missing is refused: falling back on IPOPT would load what its user chose to avoid."""
        part = self.local_solvers[name]
        if find_spec(part.library) is None:
            raise InputError(
                f"The local solver {name} needs the package {part.distribution}; run: pip install {part.distribution}"
            )
        return part.build

    def colours(self, relaxations: Iterable[str]) -> dict[str, str]:
        """One for each name, whether it is known here or not."""
        own = {name: name in self.relaxations and self.relaxations[name].colour for name in relaxations}
        spare = (SPARE_COLOURS[count % len(SPARE_COLOURS)] for count in range(len(own)))
        return {name: colour or next(spare) for name, colour in own.items()}


SHIPPED = Registry()
