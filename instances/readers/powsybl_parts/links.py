"""Lines, transformers, boundary lines and tie lines as links between two buses, at each position of their taps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod

from instances.readers.powsybl_parts.tables import BASE_MVA, End, Row, Tables, name_of, or_zero
from instances.readers.two_ports import Pi

SIDES = ("ONE", "TWO", "THREE")
TAP_KINDS = ("ratio", "phase")

Terminal = tuple[str, str]  # an element's id and side, by which pypowsybl lists its limits


@dataclass(frozen=True)
class Taps:
    """The one tap changer of a link that can become a decision."""

    kind: str  # of TAP_KINDS
    row: Row
    models: list[Pi]  # by position, from low_tap up
    has_twin: bool  # the link has a changer of the other kind too

    @property
    def is_marked(self) -> bool:
        return bool(self.row.regulating)


@dataclass(frozen=True)
class Link:
    id: str
    table: str
    ends: tuple[End, End]
    pi: Pi
    terminals: tuple[Terminal | None, Terminal | None]  # None at an inner bus
    name: str | None = None
    taps: Taps | None = None
    nameplate_mva: tuple[float, float] = (0.0, 0.0)  # a transformer's rated currents, as MVA at 1 p.u.; 0 if unknown


def boundary_bus(line: Row) -> str:
    return f"{line.id} boundary"


def unpaired(tables: Tables) -> list[Row]:
    """The boundary lines whose far side is not in the network."""
    return [line for line in tables["boundary_lines"] if not line.paired]


def links_of(tables: Tables) -> list[Link]:
    transformers = _Transformers(tables)
    return [*_lines(tables), *transformers.two_windings(), *transformers.three_windings(), *_boundary_lines(tables)]


def _per_unit(z: complex, y_from: complex, y_to: complex, kv_from: float, kv_to: float) -> Pi:
    """From ohms and siemens, with the ratio that unequal nominal voltages make."""
    ohms = kv_to**2 / BASE_MVA
    return Pi(z / ohms, y_from * ohms, y_to * ohms, kv_to / kv_from)


def _line(tables: Tables, ends: tuple[End, End], z: complex, y_from: complex, y_to: complex) -> Pi:
    pi = _per_unit(z, y_from, y_to, tables.kv(ends[0].bus), tables.kv(ends[1].bus))
    if pi.tap == 1 or not z:
        return pi
    # A line of PSS/E has no ratio in per unit. Its importer states that by huge shunts, which this takes out again.
    return min(pi, pi.without_ratio(), key=lambda own: abs(own.shunt_from) + abs(own.shunt_to))


def _lines(tables: Tables) -> Iterator[Link]:
    for line in tables["lines"]:
        ends = End.of(line, 1), End.of(line, 2)
        pi = _line(tables, ends, complex(line.r, line.x), complex(line.g1, line.b1), complex(line.g2, line.b2))
        yield Link(line.id, "lines", ends, pi, ((line.id, "ONE"), (line.id, "TWO")), name_of(line))


def _boundary_lines(tables: Tables) -> Iterator[Link]:
    """Each has its whole shunt on the network's side. Two of them in series make a tie line."""
    for line in unpaired(tables):
        end = End.of(line)
        kv = tables.kv(end.bus)
        pi = _per_unit(complex(line.r, line.x), complex(line.g, line.b), 0j, kv, kv)
        ends = end, End(boundary_bus(line))
        yield Link(line.id, "boundary_lines", ends, pi, ((line.id, "NONE"), None), name_of(line))
    halves = tables.by_id("boundary_lines")
    for tie in tables["tie_lines"]:
        one, two = halves[tie.boundary_line1_id], halves[tie.boundary_line2_id]
        ends = End.of(one), End.of(two)
        pi = _line(tables, ends, complex(one.r + two.r, one.x + two.x), complex(one.g, one.b), complex(two.g, two.b))
        yield Link(tie.id, "tie_lines", ends, pi, ((one.id, "NONE"), (two.id, "NONE")), name_of(tie))


class _Transformers:
    """A winding is an ideal transformer, then the magnetising shunt, then the impedance. Its steps scale all three."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._changers = {kind: tables.grouped(f"{kind}_tap_changers", "id", "side") for kind in TAP_KINDS}
        self._steps = {kind: tables.grouped(f"{kind}_tap_changer_steps", "id", "side") for kind in TAP_KINDS}

    def two_windings(self) -> Iterator[Link]:
        for row in self._tables["2_windings_transformers"]:
            ends = End.of(row, 1), End.of(row, 2)
            kv = [self._tables.kv(end.bus) for end in ends]
            plain = _per_unit(complex(row.r, row.x), complex(row.g, row.b), 0j, *kv)
            pi, taps = self._tapped(replace(plain, tap=plain.tap * row.rated_u1 / row.rated_u2), (row.id, ""))
            rated = or_zero(row.rated_s) * kv[0] / row.rated_u1, or_zero(row.rated_s) * kv[1] / row.rated_u2
            terminals = (row.id, "ONE"), (row.id, "TWO")
            yield Link(row.id, "2_windings_transformers", ends, pi, terminals, name_of(row), taps, rated)

    def three_windings(self) -> Iterator[Link]:
        """Each winding leads from its terminal to the star point, whose nominal voltage is rated_u0."""
        for row in self._tables["3_windings_transformers"]:
            for number, side in enumerate(SIDES, 1):
                r, x, g, b, rated_u, rated_s = (
                    getattr(row, f"{column}{number}") for column in ("r", "x", "g", "b", "rated_u", "rated_s")
                )
                ends = End.of(row, number), End(f"{row.id} star")
                kv = self._tables.kv(ends[0].bus)
                plain = _per_unit(complex(r, x), complex(g, b), 0j, kv, row.rated_u0)
                pi, taps = self._tapped(replace(plain, tap=rated_u / kv), (row.id, side))
                key, rated = f"{row.id} winding {number}", (or_zero(rated_s) * kv / rated_u, 0.0)
                yield Link(key, "3_windings_transformers", ends, pi, ((row.id, side), None), name_of(row), taps, rated)

    def _tapped(self, plain: Pi, winding: Terminal) -> tuple[Pi, Taps | None]:
        """At the present positions. Of two changers, the one that regulates can move, or else that of the ratio."""
        changers = {kind: own[winding][0] for kind, own in self._changers.items() if winding in own}
        steps = {kind: sorted(self._steps[kind][winding], key=lambda step: step.position) for kind in changers}
        present = {kind: steps[kind][row.tap - row.low_tap] for kind, row in changers.items()}
        pi = _stepped(plain, present)
        if not (movable := [kind for kind in changers if len(steps[kind]) > 1]):
            return pi, None
        kind = max(movable, key=lambda kind: changers[kind].regulating)
        models = [_stepped(plain, present | {kind: step}) for step in steps[kind]]
        return pi, Taps(kind, changers[kind], models, len(movable) > 1)


def _stepped(plain: Pi, steps: dict[str, Row]) -> Pi:
    """A step gives its changes of impedance in percent. Its ratio and angle are the inverse of ours."""
    r, x, g, b = (prod(1 + getattr(step, part) / 100 for step in steps.values()) for part in "rxgb")
    return Pi(
        z=complex(plain.z.real * r, plain.z.imag * x),
        shunt_from=complex(plain.shunt_from.real * g, plain.shunt_from.imag * b),
        tap=plain.tap / prod(step.rho for step in steps.values()),
        shift_deg=0.0 - steps["phase"].alpha if "phase" in steps else 0.0,
    )
