"""When to save a search, and what of a saved one still holds."""

import logging
import math
import os
import time
from dataclasses import asdict

from instances.arrays import per_period
from instances.errors import InputError
from instances.model.instance import Instance
from instances.model.scenarios import in_scenario
from instances.readers.json_format import from_document, to_document
from instances.translation import to_point, to_solution
from sbb.decomposition.outer_tree import SplitSearch
from sbb.outcome import Root
from sbb.runtime.checkpoint import records, state
from sbb.runtime.checkpoint.continuity import keep_provable_copy
from sbb.runtime.checkpoint.migration import rebased
from sbb.runtime.checkpoint.storage_migration import with_storage_in_periods
from sbb.runtime.checkpoint.tree_history import history_record, restored_history
from sbb.runtime.proof.journal import Journal, Mark
from sbb.search.horizon import HorizonSearch
from sbb.search.near_miss import NearMiss
from sbb.search.toolkit import Toolkit

SHORTEST_PAUSE = 2.0  # seconds between saves,
PAUSE_PER_SAVE = 30  # or this many times as long as a save takes
SETTINGS = ("gap", "abs_gap", "relaxation", "tighten", "split", "branch_on", "backend")
DAMAGED = "is damaged: its content does not fit its instance"
_LOG = logging.getLogger("sbb")


class Keeper:
    def __init__(
        self,
        path: str | os.PathLike[str],
        horizon: HorizonSearch,
        toolkit: Toolkit,
        journal: Journal | None = None,
        whole: Instance | None = None,
    ) -> None:
        """`whole` is the instance with all its outages, if the search states only some."""
        self._whole = whole or toolkit.job.formulation.instance
        self._journal = journal
        self._path, self._horizon, self._toolkit, self._due = path, horizon, toolkit, -math.inf
        self._formulation = toolkit.job.formulation
        self._settings = {name: getattr(toolkit.options, name) for name in SETTINGS}
        self._settings["cuts"] = list(toolkit.options.cuts_in_force)
        self.rests_on = toolkit.options.trusted_plugins
        """With those of the runs that wrote the file, whose bounds carry over."""

    def resume(self, saved: records.Checkpoint) -> Root | None:
        """Restores the search that the file holds, and returns the root's figures if they were known."""
        require_same_instance(self._path, saved, self._whole)
        try:
            self._restore(rebased(with_storage_in_periods(saved, self._formulation), self._formulation))
        except (ValueError, LookupError, InputError):
            raise records.refusal(self._path, DAMAGED) from None
        if self._journal:
            if saved.journal is None:
                raise records.refusal(self._path, "was saved by a run that kept no proof, so none can be saved now")
            self._journal.start(saved.journal)
        elif saved.journal:
            keep_provable_copy(self._path)
        if saved.root is None or saved.widening != self._formulation.problem.widening:
            return None
        return Root(**saved.root.model_dump())

    def save(self, bound: float, root: Root | None, force: bool = False) -> None:
        """Only between rounds, when every node is at home."""
        started = time.monotonic()
        if started < self._due and not force:
            return
        try:
            # The journal goes first. If it cannot be written, the last checkpoint that it proves must stay.
            mark = self._journal.mark() if self._journal else None
            records.write(self._path, self._record(bound, root, mark))
        except InputError as error:  # a full disk must not cost the user the search
            _LOG.warning("The checkpoint was not saved. %s", error)
        self._due = time.monotonic() + max(SHORTEST_PAUSE, PAUSE_PER_SAVE * (time.monotonic() - started))

    def _record(self, bound: float, root: Root | None, mark: Mark | None) -> records.Checkpoint:
        horizon, search = self._horizon, self._horizon.search
        return records.Checkpoint(
            instance=to_document(self._whole),
            outages=[outage.key for outage in self._formulation.instance.outages],
            settings=self._settings,
            bound=bound,
            incumbent=to_solution(self._formulation, search.incumbent, flows=False) if search.incumbent else None,
            root=records.RootState(**asdict(root)) if root else None,
            tree=state.tree_record(search),
            split=state.split_record(horizon.relaxation, search) if isinstance(horizon, SplitSearch) else None,
            rests_on=self.rests_on,
            base_mva=self._formulation.base,
            disaggregated=self._formulation.disaggregation is not None,
            ranked=bool(self._formulation.fleets),
            widening=self._formulation.problem.widening,
            journal=mark,
            history=history_record(self._toolkit.tree_log.records.values()),
        )

    def _restore(self, saved: records.Checkpoint) -> None:
        horizon, search, kit = self._horizon, self._horizon.search, self._toolkit
        if saved.widening > kit.problem.widening:
            raise NearMiss(saved.widening)
        if saved.incumbent:
            point = to_point(self._formulation, saved.incumbent)
            search.offer(point, kit.verify(point))
        if saved.widening < kit.problem.widening:
            return  # its proofs may rest on the near miss
        horizon.known_bound = saved.bound
        if saved.history:
            kit.tree_log.records = restored_history(saved.history)
        self.rests_on = list(dict.fromkeys([*saved.rests_on, *self.rests_on]))
        if saved.ranked != bool(self._formulation.fleets):
            return  # its boxes and cuts speak of other variables
        split = horizon.relaxation if isinstance(horizon, SplitSearch) else None
        if split and saved.split:
            state.restore_states(split, saved.split)
            split.past_root = saved.root is not None
        # What was given up under other settings, such as a wider gap, has to be searched again.
        lost_point = saved.incumbent is not None and search.incumbent is None  # to a stricter check
        is_alike = self._settings | saved.settings == self._settings  # before version 3, cuts were no setting
        given_up = (not is_alike or lost_point) and not search.closes(saved.tree.floor)
        if given_up or (split is None) != (saved.split is None):
            return
        if not saved.tree.depths:  # a long horizon has no nodes, and its space would take a gigabyte
            search.floor, search.open, horizon.planted = saved.tree.floor, [], True
            return
        uses_sdp = kit.options.relaxation == "sdp"
        size = kit.problem.size if split else kit.tree(None).space.size
        nodes = state.restore_tree(search, saved.tree, size, uses_sdp)
        horizon.planted = True
        if split and saved.split and is_alike:
            sizes = [kit.tree(scope).space.size for scope in range(len(kit.problem.states))]
            state.restore_evaluations(split, saved.split, nodes, sizes, uses_sdp)


def require_same_instance(path: str | os.PathLike[str], saved: records.Checkpoint, instance: Instance) -> None:
    try:
        same = _same_problem(from_document(saved.instance), instance)
    except (ValueError, LookupError, InputError):
        raise records.refusal(path, DAMAGED) from None
    if not same:
        raise records.refusal(path, f"belongs to another instance, named {saved.instance.get('name')!r}")


def _same_problem(saved: Instance, current: Instance) -> bool:
    """The first release took a network's shunts from pandapower, whose running sums leave them off by rounding."""
    if len(saved.buses) != len(current.buses):
        return False
    if not saved.plain_angles:  # its bounds hold under the stricter rule too, and its point is checked again
        saved, current = _with_wrapped_angles(saved), _with_wrapped_angles(current)
    buses = []
    for old, new in zip(saved.buses, current.buses, strict=True):
        is_rounding = abs(complex(old.gs_mw - new.gs_mw, old.bs_mvar - new.bs_mvar)) <= 1e-11
        buses.append(old.model_copy(update={"gs_mw": new.gs_mw, "bs_mvar": new.bs_mvar}) if is_rounding else old)
    return _problem_of(saved.model_copy(update={"buses": buses})) == _problem_of(current)


def _with_wrapped_angles(instance: Instance) -> Instance:
    """Without plain angles, the limits of ±180° or wider that count only with them, and any unused `va_deg`."""
    branches = [
        branch.model_copy(
            update={
                "angmin_deg": None if (branch.angmin_deg or 0) <= -180 else branch.angmin_deg,
                "angmax_deg": None if (branch.angmax_deg or 0) >= 180 else branch.angmax_deg,
            }
        )
        for branch in instance.branches
    ]
    buses = [bus.model_copy(update={"va_deg": None}) for bus in instance.buses] if instance.radial else instance.buses
    return instance.model_copy(update={"plain_angles": False, "branches": branches, "buses": buses})


def _problem_of(instance: Instance) -> dict[str, object]:
    """The instance without the fields that only describe it, and with the price that its storage really pays."""
    if instance.scenarios:
        return {
            "scenarios": [(own.id, own.weight, _problem_of(in_scenario(instance, own))) for own in instance.scenarios]
        }
    units = [unit.model_copy(update={"renewable": None, "baseline_mw": None}) for unit in instance.generators]
    price = instance.objective.price_of_storage_losses() if any(own.is_lossy for own in instance.storage) else 0.0
    objective = instance.objective.model_copy(
        update={"storage_loss_price": per_period(price, instance.periods).tolist()}
    )
    document = to_document(instance.model_copy(update={"generators": units, "objective": objective}))
    for bus in document["buses"]:
        bus.pop("coordinates", None)
    for branch in document["branches"]:
        branch.get("tap_changer", {}).pop("first_number", None)
    if not document.get("outages"):
        for branch in document["branches"]:
            branch.pop("emergency_factor", None)
        for unit in document["generators"]:
            unit.pop("balancing", None)
    return {key: value for key, value in document.items() if key not in ("name", "notes", "assumptions", "unserved")}
