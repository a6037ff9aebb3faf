"""The one way in: choose a reader for a source, then complete the network with the user's tables and options."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

from instances.errors import InputError
from instances.model.instance import Instance, Outage, Series
from instances.model.periods import keep_periods
from instances.model.scenarios import in_each_scenario, weights_of
from instances.model.unused import has_costs
from instances.readers.controls import parse_controls, settle_controls
from instances.readers.every_outage import ALL, with_every_outage
from instances.readers.extras import require_extra
from instances.readers.files import blaming, check_encoding, read_bytes, without_gz
from instances.readers.formats import READERS, Choices, File, Reader, reader_of
from instances.readers.matpower_generators import DispatchableLoads
from instances.readers.objective import Request, prepare, settle
from instances.readers.pandapower_net import SIMBENCH_CODE, Limits, simbench_net
from instances.readers.scenarios import joined, settled_weights
from instances.readers.simbench.days import Day, Days, Resolution, scenario_days
from instances.schema.setting import with_branch_ids
from instances.schema.wording import listed, suggestion
from instances.shipped import shipped_paths

if TYPE_CHECKING:
    from instances.readers.study import Study
    from instances.readers.tables.sheets import Source


def read(
    source: object,
    *,
    objective: str | None = None,
    curtailment_price: Series | None = None,
    loss_price: Series | None = None,
    storage_loss_price: Series | None = None,
    profiles: "Source | None" = None,
    flexibility: "Source | None" = None,
    units: "Source | None" = None,
    constraints: "Source | None" = None,
    outages: "Source | list[Outage] | None" = None,
    period_hours: float | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    dispatchable_loads: DispatchableLoads = "auto",
    day: "Day | Iterable[Day] | Mapping[Day, float] | None" = None,
    days: int | None = None,
    resolution: Resolution | None = None,
    periods: int | str | None = None,
    controls: str | Iterable[str] | None = None,
    radial: bool = False,
    limits: Limits = "nameplate",
) -> Instance:
    """Reads a network and completes it. The instance's `notes` list whatever was dropped, converted or assumed.

    Args:
        source: A shipped instance's name; the path of an instance file, a MATPOWER case (.m or .mat), a pandapower
            JSON file, or a PSS/E, CGMES, UCTE, XIIDM or PyPSA network; a pandapower, pypowsybl or PyPSA network; a
            SimBench code; an `Instance`; or an instance file's content as a dict.
        objective: "generation", "curtailment" or "losses", in place of the file's own.
        curtailment_price: Per MWh curtailed: one number, or one for each period.
        loss_price: Per MWh lost: one number, or one for each period.
        storage_loss_price: Per MWh lost in charging and discharging, with any objective.
        profiles: A CSV file, workbook or DataFrame of loads, available generation and prices by period.
            Its columns `scenario` and `weight` give scenarios.
        flexibility: A table of the flexible loads' fees and bands.
        units: A table of units, controls and candidate branches to add or change.
        constraints: A table of your own constraints, with one row for each term.
        outages: What the dispatch must survive, beside any that the network has: "all" for the loss of each branch
            alone, a table, or a list of `Outage`.
        period_hours: The length of a period, for profiles without timestamps.
        decimal: The tables' decimal mark, where their numbers leave it open.
        encoding: That of text files which are not Unicode, such as "cp1251". By default Windows-1252, with a note.
        dispatchable_loads: What a MATPOWER unit with Pmin < 0 = Pmax is: a load with a "fixed-power-factor" as in
            MATPOWER, "free" in Q as in PGLib, or with "auto" whichever the file calls for.
        day: The day to take from a SimBench network's own profiles, such as "2016-07-25", or a range such as
            "2016-07-25..2016-07-31". Several days become scenarios: a list of them, or a mapping to their weights.
        days: How many days to take, from `day` on. By default 1.
        resolution: The length of their periods, such as "1h". By default that of the profiles, 15 minutes.
        periods: Keep only this period, or a range such as "1-4", counted from 1.
        controls: Which of the network's controls become decisions. By default "marked": the taps and shunts that
            the file marks as moving. Else "none", or some of "marked", "taps", "shunts", "switches" and "commitment",
            as a list or with commas between them. The others stay as the file has them.
        radial: The closed branches must form a radial network.
        limits: What stands in for the limits that a pandapower or pypowsybl network leaves out. "nameplate" gives a
            branch 100% of its rating, and a bus 0.9 to 1.1 p.u. "stated" leaves them open, as runopp does.
            For PyPSA it applies to the voltages alone.

    Raises:
        InputError: The input is faulty, or holds something that would change the problem and is not modelled.
    """
    request = Request.of(objective, curtailment_price, loss_price, storage_loss_price)
    if dispatchable_loads not in get_args(DispatchableLoads):
        raise InputError(f"dispatchable_loads must be one of {', '.join(get_args(DispatchableLoads))}")
    if limits not in get_args(Limits):
        raise InputError(f"limits must be one of {', '.join(get_args(Limits))}")
    check_encoding(encoding)
    chosen = parse_controls(controls)
    if not isinstance(radial, bool):
        raise InputError(f"radial is {radial!r}; give True or False")
    tables: dict[str, Any] = {"profiles": profiles, "flexibility": flexibility, "units": units}
    tables |= {"constraints": constraints, "period_hours": period_hours, "decimal": decimal}
    is_all = isinstance(outages, str) and outages.strip().lower() == ALL
    tables["outages"] = None if is_all or isinstance(outages, list | tuple) else outages
    typical = scenario_days(day, days, resolution, period_hours)
    chosen_days = next(iter(typical.values()))[1] if typical else Days.of(day, days, resolution, period_hours)
    label = Path(source) if isinstance(source, str | os.PathLike) else "the network"

    with blaming(label):
        notes: list[str] = []
        reader, content, name = _open(label, encoding, notes) if isinstance(label, Path) else _given(source)
        if chosen_days and "day" not in reader.takes:
            raise InputError("--day applies only to a SimBench network with its own profiles; use --profiles")
        if dispatchable_loads != "auto" and "dispatchable_loads" not in reader.takes:
            notes.append("--dispatchable-loads is not used, since it applies only to MATPOWER cases.")
        asked = Choices(
            name, chosen, limits, dispatchable_loads, chosen_days, profiles is not None, not request.drops_costs
        )

    def converted(own_days: Days | None) -> Instance:
        with blaming(label):
            network = reader.convert(content, replace(asked, days=own_days))
        return network.model_copy(update={"notes": [*network.notes, *notes]}) if notes else network

    def completed(network: Instance, opened: "Study | None", weight: float) -> Instance:
        study = prepared = prepare(network, request)
        if opened:
            study = apply_study(prepared, opened, origins, weight, periods)
        lacks_goal = chosen_days and request.kind is None and not has_costs(study.devices())  # as SimBench does
        with blaming(label):
            study = reader.complete(study, network, content)
            goal = replace(request, kind="curtailment") if lacks_goal else request
            return settle_controls(settle(network, prepared, study, goal), chosen, radial)

    network, opened = converted(chosen_days), None
    if any(option is not None for option in tables.values()):
        from instances.readers.study import Study, apply_study

        with blaming(label):
            origins = reader.origins(content)
        opened = Study.open(encoding=encoding, **tables)
    if network.scenarios and opened and opened.tables["profiles"]:
        raise InputError(f"{label}: has scenarios, whose series --profiles would replace; give only one of the two")
    parts = opened.scenarios() if opened else {}
    if parts or typical:
        stated = ({key: weight for key, (weight, _) in own.items()} for own in (typical, parts))
        weights, remarks = settled_weights(*stated)
        networks = (converted(typical[key][1]) if typical and k else network for k, key in enumerate(weights))
        studies = (parts[key][1] if parts else opened for key in weights)
        total = sum(weights.values())
        instance = joined([completed(*pair, total) for pair in zip(networks, studies, strict=True)], weights, remarks)
    elif network.scenarios and (opened or request != Request.of(None, None, None, None)):
        total = sum(weights_of(network))
        instance = Instance(**dict(in_each_scenario(network, lambda case: completed(case, opened, total))))
    else:
        instance = completed(network, opened, 1.0)
    with blaming(label):
        if reader.lacks_costs or objective == "generation":
            _require_costs(instance, reader.lacks_costs or "no generator has a cost")
        if is_all:
            instance = with_every_outage(instance)
        elif isinstance(outages, list | tuple):
            instance = instance.changed(branches=with_branch_ids(instance), outages=[*instance.outages, *outages])
        return instance if periods is None else keep_periods(instance, periods)


def _given(source: object, name: str | None = None) -> tuple[Reader, object, str | None]:
    if reader := next((reader for reader in READERS if reader.is_source(source)), None):
        return reader, source, name
    raise InputError(f"is a {type(source).__name__}; give a path, a shipped name, a library's network or an Instance")


def _open(path: Path, encoding: str | None, notes: list[str]) -> tuple[Reader, object, str | None]:
    """The reader, the source that it has loaded, and the network's name."""
    if SIMBENCH_CODE.fullmatch(str(path)) and not os.path.exists(path):
        return _given(simbench_net(str(path)), str(path))
    found = _locate(path)
    file = File(found, b"" if found.is_dir() else read_bytes(found), encoding)
    reader = reader_of(file)
    if reader.extra:
        require_extra(reader.extra, reader.name)
    source = reader.load(file)
    notes += [f"{found.name}: {note}." for note in file.notes]
    return reader, source, without_gz(path).stem or path.resolve().name


def _locate(path: Path) -> Path:
    """A file of the user's wins over a shipped instance of the same name."""
    shipped = shipped_paths()
    if str(path) in shipped and not os.path.isfile(path):
        return shipped[str(path)]
    if not os.path.exists(path):
        completions = [name for suffix in (".m", ".mat", ".json") if os.path.isfile(name := f"{path}{suffix}")]
        nearest = completions[0] if completions else suggestion(str(path), shipped)
        remedy = f"did you mean {nearest}?" if nearest else "check the path, or list the names with `sbb instances`"
        raise InputError(f"no such file or shipped instance; {remedy}")
    return path


def _require_costs(instance: Instance, cause: str) -> None:
    if instance.objective.kind != "generation":
        return
    if instance.generators and not has_costs(instance.devices()):
        raise InputError(f"{cause}; add costs, or use --objective losses or --objective curtailment")
    if free := [unit.id for unit in instance.generators if unit.cost is None and unit.pmin_mw != unit.pmax_mw]:
        instance.assume(f"These units have no cost, so their power is free: {listed(free)}.", "costs")
