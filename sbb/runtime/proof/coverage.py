"""The header of a proof, and the refusal of a run that the checker could not follow."""

from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np

from instances.errors import InputError
from instances.formulated.tags import Owner
from instances.formulation import Formulation, OutagePart, ScenarioPart
from instances.readers.json_format import to_document
from instances.schema.setting import branch_ids
from relaxations.conic.assembly import Family
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.forms.lagrangian.relaxation import LagrangianRelaxation
from sbb import __version__
from sbb.search.recorder import record
from sbb.search.toolkit import Toolkit
from sbb.verify.devices import state_problem
from sbb.verify.families import FAMILIES
from sbb.verify.layout import MOST_ENTRIES
from sbb.verify.reading import Refusal
from sbb.verify.records import MAGIC, VERSION, scan


class NotCovered(InputError):
    """The run has a part that no proof can cover."""


def header(formulation: Formulation) -> bytes:
    """Names the variables and rows, so that the checker can number its own as the solver does."""
    problem = formulation.problem
    places = list(map(_places, formulation.parts))
    fields: dict[str, Any] = {"version": VERSION, "solver": f"sbb {__version__}"}
    fields |= {"base_mva": formulation.base, "periods": formulation.instance.periods}
    if outages := formulation.instance.outages:
        fields["outages"] = [outage.id for outage in outages]
    if formulation.fleets:
        fields["fleets"] = [[places[0][unit.owner][1] for unit in fleet.units] for fleet in formulation.fleets]
    arrays = {"variable_periods": problem.state_of + 1, "row_periods": problem.row_state + 1}
    for name, block in (("variables", "x"), ("rows", "row")):
        tags = [tag for tag in formulation.tags if tag.block == block]
        fields[name] = [
            [*places[tag.part].get(tag.owner, (str(tag.owner), 0)), tag.rule, len(tag.index)]
            + [tag.part] * (tag.part > 0)
            for tag in tags
        ]
        arrays[name] = np.concatenate([np.zeros(0, dtype=np.intp), *(tag.index for tag in tags)])
    expanded = problem.on_circuit().states
    for number, part in enumerate(formulation.parts):
        first, suffix = part.states.start, f".{number}" if number else ""
        if problem.circuits:
            arrays[f"on_loop{suffix}"] = problem.circuits[problem.states[first].network].on_loop.astype(np.intp)
        arrays[f"leads{suffix}"] = expanded[first].network.edges.lead
    return record("header", fields, **arrays)


def _places(part: ScenarioPart | OutagePart) -> dict[Owner, tuple[str, int]]:
    """The table of each owner, and its position there."""
    tables = part.instance.devices().items()
    places = {Owner(row.noun(), row.id): (kind.table, k) for kind, rows in tables for k, row in enumerate(rows)}
    for element in ("tap changer", "switch"):
        places |= {Owner(element, name): ("branches", k) for k, name in enumerate(branch_ids(part.instance))}
    places |= {Owner("constraint", own.id): ("constraints", k) for k, own in enumerate(part.instance.constraints)}
    return places | {Owner("bus", bus.id): ("buses", k) for k, bus in enumerate(part.instance.buses)}


def require_covered(toolkit: Toolkit, scope: int | None) -> None:
    """`scope` names one of the trees that the run will use."""
    options = toolkit.options
    formulation = toolkit.job.formulation
    if options.trusted_plugins:
        raise _refusal(
            f"the checker cannot know whether what the plugin {options.trusted_plugins[0]!r} asserts is true"
        )
    try:
        with np.errstate(all="ignore"):
            state_problem(to_document(formulation.instance), next(scan(BytesIO(MAGIC + header(formulation)))))
    except Refusal as refusal:
        raise _refusal(str(refusal)) from None
    relaxation = toolkit.tree(scope).engine.relaxation
    families: Sequence[Family | None] = [None]
    if isinstance(relaxation, ConicRelaxation):
        families = relaxation.model.assembly.families
    elif isinstance(relaxation, LagrangianRelaxation):
        families = relaxation.certificates.families
        if relaxation.certificates.entries > MOST_ENTRIES:
            raise _refusal(f"the matrices of {options.relaxation} would be larger than the checker's limit")
    if any(family is None or family[0] not in FAMILIES for family in families):
        raise _refusal(f"the checker does not know all the rows of the relaxation {options.relaxation}")


def _refusal(reason: str) -> NotCovered:
    return NotCovered(f"No proof can be saved for this run: {reason}. Change that, or ask for no proof.")
