"""`--outages all`: the loss of each branch alone."""

from instances.errors import InputError
from instances.model.instance import Assumption, Instance, Outage
from instances.model.outages import stranded_dc_lines
from instances.readers.two_ports import second_half
from instances.schema.setting import branch_ids, with_branch_ids
from instances.schema.wording import listed

ALL = "all"


def with_every_outage(instance: Instance) -> Instance:
    """Beside those that it has."""
    if instance.radial and any(branch.switch for branch in instance.branches):
        raise InputError(
            "--outages all has no meaning where switches keep the network radial: every loss cuts off buses, and no "
            "switch moves after an outage; state the outages as scenarios, or leave out --controls switches"
        )
    named = instance.model_copy(update={"branches": with_branch_ids(instance)})
    ids = set(branch_ids(named))
    halves = ids & set(map(second_half, ids))
    stated = {frozenset(own.branches) for own in instance.outages if not own.generators}
    taken = {str(own.id) for own in instance.outages}
    added: list[Outage] = []
    stranding: list[Outage] = []
    for key in (key for key in branch_ids(named) if key not in halves):
        if frozenset(lost := [key, *halves & {second_half(key)}]) in stated:
            continue
        name = f"branch {key}" if str(key).isdigit() else str(key)
        while name in taken:
            name += "'"
        taken.add(name)
        outage = Outage(id=name, branches=lost)
        (stranding if stranded_dc_lines(named, outage) else added).append(outage)
    notes = [] if instance.branches else ["--outages all has no effect, since the network has no branch."]
    if stranding:
        names = listed(own.id for own in stranding)
        notes.append(Assumption(f"These outages are not studied, since they cut off an end of a DC line: {names}."))
    return named.changed(outages=[*instance.outages, *added], notes=[*instance.notes, *notes])
