"""What a run gives the user: a result's record, with a method for each of its forms."""

import os
from collections.abc import Iterator
from itertools import takewhile
from typing import TYPE_CHECKING, Any, Self, cast

from instances.atomic import write_atomically
from instances.check.feasibility import check_solution, match_rows, match_scenarios
from instances.devices.catalog import KINDS
from instances.errors import InputError
from instances.model.instance import Id, Instance
from instances.model.outages import still_possible
from instances.model.scenarios import scenarios_of
from instances.model.solution import Solution
from instances.readers.files import blaming
from instances.readers.json_format import to_document
from instances.schema.setting import branch_ids
from sbb.analysis.records import BusPrices
from sbb.output import result_file
from sbb.output.record import HostingRecord, ResultRecord
from sbb.output.states import chosen_point, scenario_point

if TYPE_CHECKING:
    from pandas import DataFrame

    from sbb.output.tree import Tree


class Result(ResultRecord):
    """The best point found, the proven bound, and all that is needed to report on them."""

    def relieved(self, relief: int = 0) -> Instance:
        """The instance with the changes of `infeasibility.reliefs[relief]`."""
        from sbb.analysis.relief import apply_relief

        reliefs = self.infeasibility.reliefs if self.infeasibility else []
        if relief not in range(len(reliefs)):
            raise InputError(f"there is no relief {relief!r}: the result has {len(reliefs)}, counted from 0.")
        return apply_relief(self.to_instance(), reliefs[relief])

    def in_scenario(self, scenario: Id) -> "Result":
        """One scenario as a result without scenarios, for its tables, its report or pandapower.

        Its objective is what it costs, with the shared decisions. Those need not be best for it, so it has no bound.
        """
        if not self.scenarios:
            raise InputError("the result has no solution with scenarios")
        point = scenario_point(self, scenario)
        case = point.instance.model_copy(update={"outages": list(still_possible(point.instance))})
        fields: dict[str, Any] = {
            "instance": f"{self.instance}, scenario {scenario}",
            "status": "feasible",
            "unserved": case.unserved,
        }
        fields |= {"objective": check_solution(case, point.solution).cost, "instance_data": to_document(case)}
        fields |= {"solution": point.solution, "sensitivities": point.sensitivities, "scenarios": [], "history": []}
        fields |= dict.fromkeys(("bound", "gap", "root", "start", "shared_cost", "savings", "tree", "security"))
        fields |= {"bound_mw": None} if isinstance(self, Hosting) else {}
        result = type(self)(**{name: getattr(self, name) for name in type(self).model_fields} | fields)
        vars(result)["_whole"] = point.whole  # which shows what the scenario's outage has taken
        return result

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A file that `hosting` wrote gives a `Hosting`."""
        result = result_file.load(path, cls, cast("type[Self]", Hosting) if issubclass(Hosting, cls) else None)
        with blaming(path):
            result._require_whole()
        return result

    def _require_whole(self) -> None:
        """Refuses a file whose parts no longer fit each other, as after an edit by hand."""
        if (solution := self.whole_solution()) is None:
            return
        instance, known = self.to_instance(), self.sensitivities
        cases = zip(scenarios_of(instance), match_scenarios(instance, solution), strict=True)
        ids: list[Id | None] = [row.id for row in instance.scenarios]
        for key, (case, own) in zip(ids or [None], cases, strict=True):
            _require_fitting(case, own, known.in_scenario(key).prices if known else [])

    def save(self, path: str | os.PathLike[str]) -> None:
        """A name that ends in .gz gives a gzip file."""
        _write_json(path, result_file.pieces(self._file_fields()))

    def _file_fields(self) -> dict[str, Any]:
        fields = self.model_dump(exclude={"sensitivities": {"binding_limits"}})
        if self.sensitivities:  # as they are, since copies of a year's would double the memory
            rest = fields["sensitivities"]
            fields["sensitivities"] = {
                "prices": rest["prices"],
                "binding_limits": self.sensitivities.binding_limits,
            } | rest
        if overview := self.overview:  # before the long lists, where the first lines of the file show it
            head = dict(takewhile(lambda item: item[0] != "solution", fields.items()))
            fields = head | {"overview": overview.model_dump()} | fields
        if self.solution:
            # The format has these fields only for the devices that they apply to.
            offers = {load["id"] for load in self.instance_data["loads"] if "block" in load}
            solutions = [fields["solution"], *(row["solution"] for row in fields.get("scenarios", []))]
            for row in (row for own in solutions for row in (*own["generators"], *own["loads"])):
                for name in ("on", "activated", *(["start"] * (row["id"] not in offers))):
                    if row.get(name) is None:
                        row.pop(name, None)
        return fields

    def tables(self) -> "dict[str, DataFrame]":
        """By name, in the user's ids and units, with one row per element and period."""
        from sbb.output.tables import result_tables

        return {name: table.to_frame() for name, table in result_tables(self).items()}

    def write_csv(self, folder: str | os.PathLike[str]) -> None:
        """Writes each table as NAME.csv."""
        from sbb.output.tables import write_tables

        write_tables(self, folder)

    def write_xlsx(self, path: str | os.PathLike[str]) -> None:
        """Writes one workbook, with a summary, the notes and every table."""
        from sbb.output.workbook import workbook

        write_atomically(path, workbook(self))

    def to_pandapower(
        self, net: Any, period: int | str = 1, *, scenario: Id | None = None, outage: Id | None = None
    ) -> Any:
        """A copy of the pandapower network that was solved, with one period's setpoints, ready for `runpp`.

        `period` counts from 1, as in the tables, or is one of the period labels. `net` is left unchanged.
        Of several scenarios, name one. With an `outage`, it is the state after that outage.
        """
        from sbb.output.pandapower_export import with_setpoints

        return with_setpoints(net, chosen_point(self, scenario, outage, "pandapower"), period)

    def to_powsybl(
        self, network: Any, period: int | str = 1, *, scenario: Id | None = None, outage: Id | None = None
    ) -> Any:
        """A new pypowsybl network with one period's setpoints, ready for `pypowsybl.loadflow.run_ac`.

        `network` is the one that was solved, which is left unchanged, or its path. The rest is as in `to_pandapower`.
        """
        from sbb.output.powsybl_export import with_setpoints

        return with_setpoints(network, chosen_point(self, scenario, outage, "pypowsybl"), period)

    def to_pypsa(self, network: Any, scenario: str | None = None) -> Any:
        """A new PyPSA network with the dispatch and the voltages of all periods, ready for its `pf`.

        `network` is the one that was solved, which is left unchanged, or its path. Of scenarios, name one.
        """
        from sbb.output.pypsa_export import with_dispatch

        if self.solution is None:
            raise InputError(f"the result is {self.status}, so it has no operating point to hand to PyPSA")
        result = self if scenario is None else self.in_scenario(scenario)
        if result.scenarios or result.solution is None:
            raise InputError(
                f"PyPSA's power flow takes one scenario; name one, as in scenario={self.scenarios[0].id!r}"
            )
        return with_dispatch(network, result.to_instance(), result.solution, scenario)

    def write_report(self, path: str | os.PathLike[str], seconds: float | None = None) -> None:
        """Writes one offline HTML page. `seconds` limits its short searches for what doing nothing would cost."""
        from sbb.output.report.page import render

        write_atomically(path, render(self, seconds).encode())

    def tree_nodes(self) -> list[dict[str, Any]]:
        """Every node of the search, as in the tree's file."""
        return list(self._whole_tree().nodes())

    def write_tree(self, path: str | os.PathLike[str]) -> None:
        """Writes every node of the search as JSON. A name that ends in .gz gives a gzip file."""
        _write_json(path, self._whole_tree().file())

    def _whole_tree(self) -> "Tree":
        if "_tree" not in vars(self):
            raise InputError("a saved result has only a summary of its tree; solve again, and write the tree then.")
        return cast("Tree", vars(self)["_tree"])

    def __str__(self) -> str:
        from sbb.output.summary import summary

        return summary(self)

    def __repr__(self) -> str:
        shown = ("instance", "status", "stopped_by", "objective", "bound", "gap")
        return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


def _require_fitting(instance: Instance, solution: Solution, prices: list[BusPrices]) -> None:
    for table in ("buses", *KINDS):
        match_rows(instance, solution, table)
    if [row.id for row in solution.branches] != branch_ids(instance):
        raise InputError("the solution's branches are not those of instance_data; solve again")
    for row in (*solution.buses, *solution.storage, *solution.branches, *prices):
        for name, values in row:
            if isinstance(values, list) and len(values) != instance.periods:
                raise InputError(f"{name} of {row.id!r} needs one value for each period; solve again")  # type: ignore[attr-defined]


class Hosting(Result, HostingRecord):
    """The answer to a question of hosting, with its operating point."""

    def write_plot(self, path: str | os.PathLike[str]) -> None:
        """Draws the sites' sizes and the voltages, as .png, .svg or .pdf."""
        from sbb.output.planning_plots import write_hosting_plot

        write_hosting_plot(self, path)

    def __repr__(self) -> str:
        return f"Hosting(status={self.status!r}, hosting_mw={self.hosting_mw!r}, bound_mw={self.bound_mw!r})"


def _write_json(path: str | os.PathLike[str], content: Iterator[bytes]) -> None:
    write_atomically(path, result_file.packed(content) if os.fspath(path).lower().endswith(".gz") else content)
