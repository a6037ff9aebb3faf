"""One run from instance to result: the search, the analyses that follow it, and the log."""

import gc
import math
import os
import platform
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from instances.atomic import require_writable
from instances.check.feasibility import check_solution
from instances.deadline import Deadline
from instances.errors import InputError
from instances.formulated.problem import Point
from instances.formulation import Formulation
from instances.model.instance import Instance
from instances.model.scenarios import all_unserved
from instances.model.solution import Solution
from instances.readers.dispatch import read
from instances.readers.json_format import to_document
from instances.translation import to_point, to_solution
from relaxations.conic.kernel.library import chosen_variant
from sbb import __version__
from sbb.analysis.remarks import plugins_note, remarks_on, widening_note
from sbb.checking import gap_is_closed
from sbb.options import Options
from sbb.outcome import Outcome, Progress, Statistics, relative_gap
from sbb.output.log import Log
from sbb.output.record import Milestone, RootState, ScenarioResult, finite
from sbb.output.tree import Tree
from sbb.result import Result
from sbb.runtime.budget import Budget
from sbb.runtime.callback import Callback, NodeEvents
from sbb.runtime.signals import handling_signals
from sbb.runtime.watch import OverdueError, Watch
from sbb.savings.intervals import with_savings
from sbb.start import Start, StartSource, load_start, worst_violation

if TYPE_CHECKING:
    from sbb.decomposition.memory import Memory

COLLECTED_FROM = 100_000  # periods times buses
LIBRARIES = ("numpy", "scipy", "casadi")  # besides those of the back ends


def solve(
    instance: Instance | str | os.PathLike[str],
    options: Options | None = None,
    *,
    start: StartSource | None = None,
    callback: Callback | None = None,
) -> Result:
    """Searches for the global optimum. A limit or Ctrl-C ends the search with the best point and a valid bound.

    `start` is a result, or the path of a result or of a solved MATPOWER case. It need not be feasible.
    A result that `solve` gave in this process also lends whatever it has proved that still holds.
    `callback(event)` is called after each node. If it returns true, the run stops as after Ctrl-C.
    """
    options = given(options)
    budget = Budget(time.monotonic(), options.time_limit)
    with handling_signals():
        loaded = budget.read(partial(read, instance))
        starting_point = (
            None if start is None else budget.read(partial(load_start, loaded, start, options.local_solver))
        )
        from sbb.decomposition.memory import Memory

        memory = Memory(vars(start).get("_memory") if isinstance(start, Result) else None)
        result = run(loaded, options, starting_point, budget.started, callback=callback, memory=memory)
        result = with_savings(result, options, budget, run)
        vars(result)["_memory"] = memory
        return result


def given(options: Options | None) -> Options:
    if options is not None and not isinstance(options, Options):
        raise InputError(f"options is a {type(options).__name__}; pass sbb.Options(...).")
    return options or Options()


def run(
    instance: Instance,
    options: Options,
    start: Start | None,
    started: float,
    *,
    analyse: bool = True,
    explain: bool = True,
    outputs: int = 1,
    callback: Callback | None = None,
    heuristic: Callable[[Formulation, Deadline], Outcome] | None = None,
    memory: "Memory | None" = None,
    log_type: type[Log] = Log,
) -> Result:
    """`started` is the time.monotonic() at which the time limit began. It leaves time to write so many `outputs`.

    A `heuristic` takes the place of the search. Its point is checked and priced like any other.
    Without `explain`, a proof of infeasibility is followed by no search for reliefs.
    """
    from sbb.runtime.driver import run_search
    from sbb.runtime.proof.destination import Destination

    for path in (options.checkpoint, options.proof):
        if path is not None:
            require_writable(path)
    budget = Budget(started, options.time_limit, outputs)
    grace = budget.grace(instance)
    analyses: dict[str, Any] = {}
    secured = None
    with_solution = budget.deadline_with_solution(instance)
    events = NodeEvents(callback)

    def on_progress(progress: Progress) -> None:
        log.update(progress)
        if progress.objective < math.inf:
            watch.hasten(with_solution)
        events.tell(progress)
        if events.asked_to_stop:
            watch.interrupt()

    with Watch(budget.search_deadline(instance)) as watch, log_type(instance, options, started) as log:
        try:
            if grace is not None and watch.deadline.expired():
                raise OverdueError(watch.cause)
            if instance.outages and not heuristic:
                from sbb.security.search import SecureSearch

                search = SecureSearch(instance, options, watch, grace, started, on_progress)
                secured = search.run(start.solution if start else None, memory, prices_security=analyse)
                formulation, outcome = secured.formulation, secured.outcome
            elif heuristic:
                formulation = watch.call(partial(Formulation, instance), grace)
                outcome = watch.call(partial(heuristic, formulation, watch.deadline), grace)
            else:
                formulation, seed = watch.call(partial(_set_up, instance, start), grace)
                outcome = run_search(
                    formulation,
                    options,
                    start=seed,
                    started=started,
                    on_progress=on_progress,
                    deadline=watch.deadline,
                    memory=memory,
                )
        except (KeyboardInterrupt, OverdueError) as error:  # before the search could take charge
            timed_out = isinstance(error, OverdueError) and not watch.interrupted
            nothing = Progress(time.monotonic() - started, 0, math.inf, -math.inf)
            outcome = Outcome("unknown", "time_limit" if timed_out else "interrupt", None, nothing, None, Statistics())
            if options.proof is not None:
                proof = Destination(options.proof)
                proof.clear()
                outcome.proof_fault = proof.left_empty("the run ended before it had any bound")
            return _result(instance, options, outcome, None, start, started, {})
        if events.asked_to_stop:
            outcome = replace(outcome, stopped_by="interrupt")
        log.finish(outcome.final)
        _free_memory(instance)
        if analyse and outcome.stopped_by != "interrupt" and (explain or outcome.point):
            deadline = budget.analysis_deadline(instance)
            formulation = secured.to_analyse() if secured else formulation
            analyses = _analyse(formulation, outcome, options.local_solver, deadline, grace, log)
            if secured:
                log.enter("looking for the least relief")
                secured, analyses = secured.explained(analyses, options.local_solver, deadline, grace)
        if secured:
            instance, solution = secured.instance, secured.solution
        else:
            solution = to_solution(formulation, outcome.point) if outcome.point else None
        del formulation
        _free_memory(instance)
        outcome, point_fields = _checked(instance, solution, outcome, options)
        point_fields["security"] = secured and secured.security
        events.finish(outcome.final)
        result = _result(instance, options, outcome, solution, start, started, point_fields | analyses)
    if watch.interrupted and not any(analysis.interrupted for analysis in analyses.values()):
        return result.model_copy(update={"stopped_by": "interrupt"})
    return result


def _free_memory(instance: Instance) -> None:
    """A search's parts refer to each other, so a year's would hold a gigabyte until Python's next full collection."""
    if instance.periods * len(instance.buses) >= COLLECTED_FROM:
        gc.collect()


def _set_up(instance: Instance, start: Start | None) -> tuple[Formulation, Point | None]:
    formulation = Formulation(instance)
    return formulation, None if start is None else to_point(formulation, start.solution)


def _analyse(
    formulation: Formulation, outcome: Outcome, local_solver: str, deadline: Deadline, grace: float | None, log: Log
) -> dict[str, Any]:
    """The analyses only add to a finished search, so nothing that goes wrong in them may lose it."""
    from sbb.analysis.records import Explanation, Sensitivities

    seconds = deadline.remaining if deadline.remaining < math.inf else None
    try:
        with Watch(deadline) as watch:
            if outcome.point is not None:
                from sbb.analysis.prices import find_sensitivities

                log.enter("finding prices and binding limits")
                prices = partial(find_sensitivities, formulation, outcome.point, seconds, local_solver)
                return {"sensitivities": watch.call(prices, grace)}
            if outcome.status == "infeasible":
                from sbb.analysis.infeasibility import explain_infeasibility

                log.enter("looking for the least relief")
                explain = partial(explain_infeasibility, formulation, seconds, local_solver)
                return {"infeasibility": watch.call(explain, grace)}
            return {}
    except (KeyboardInterrupt, Exception) as error:
        interrupted = isinstance(error, KeyboardInterrupt) or watch.interrupted
        if interrupted:
            cause = "the run was interrupted"
        else:
            cause = watch.cause if isinstance(error, OverdueError) else f"an internal error occurred ({error!r})"
        if outcome.point is not None:
            return {"sensitivities": Sensitivities(note=f"No prices: {cause}.", interrupted=interrupted)}
        return {"infeasibility": Explanation(summary=f"No relief was found: {cause}.", interrupted=interrupted)}


def _checked(
    instance: Instance, solution: Solution | None, outcome: Outcome, options: Options
) -> tuple[Outcome, dict[str, Any]]:
    """Restates the outcome in terms of the solution that the user gets, as the public check prices it."""
    if solution is None:
        return outcome, {}
    verdict = check_solution(instance, solution)
    if not verdict.feasible:
        raise RuntimeError(f"the search returned a point that fails the check: {verdict.worst}")
    final = replace(outcome.final, objective=verdict.cost, bound=min(outcome.final.bound, verdict.cost))
    outcome = replace(outcome, final=final)
    if outcome.status == "optimal" and not gap_is_closed(final.objective, final.bound, options):
        outcome = replace(outcome, status="feasible", stopped_by="numerics")
    fields: dict[str, Any] = {"solution": solution.with_scenarios([]), "worst_violation": worst_violation(verdict)}
    if scenarios := instance.scenarios:
        fields["shared_cost"] = float(sum(verdict.fees.values()))
        fields["scenarios"] = [
            ScenarioResult(id=row.id, weight=own.weight, cost=cost, solution=row.solution)
            for own, cost, row in zip(scenarios, verdict.scenario_costs, solution.scenarios, strict=True)
        ]
    return outcome, fields


def _result(
    instance: Instance,
    options: Options,
    outcome: Outcome,
    solution: Solution | None,
    start: Start | None,
    started: float,
    extra: dict[str, Any],
) -> Result:
    final, root = outcome.final, outcome.root
    history = [*(step for step in outcome.history if step.seconds < final.seconds), final]
    remarks = remarks_on(instance, solution) if solution else []
    if outcome.widening:
        remarks.append(widening_note(outcome.widening))
    if outcome.rests_on:
        remarks.append(plugins_note(outcome.rests_on))
    if outcome.proof_fault:
        remarks.append(f"No proof was saved: {outcome.proof_fault}.")
    tree = Tree(outcome.tree, outcome.states)
    result = Result(
        instance=instance.name,
        status=outcome.status,
        stopped_by=outcome.stopped_by,
        objective=finite(final.objective),
        bound=finite(final.bound),
        gap=finite(relative_gap(final.objective, final.bound)),
        nodes=final.nodes,
        unserved=all_unserved(instance),
        assumptions=instance.assumptions,
        notes=[*instance.notes, *remarks],
        rests_on=outcome.rests_on,
        options=options.as_record(),
        versions=_versions(options),
        statistics=outcome.statistics.to_dict(),
        root=None
        if root is None
        else RootState(bound=finite(root.bound), seconds=root.seconds, infeasibility=finite(root.infeasibility)),
        start=None if start is None else start.judged(final.objective, final.bound),
        history=[
            Milestone(
                seconds=step.seconds,
                nodes=step.nodes,
                objective=finite(step.objective),
                bound=finite(step.bound),
                convex_solves=step.convex_solves,
            )
            for step in history
        ],
        tree=tree.summary(),
        instance_data=to_document(instance),
        seconds=time.monotonic() - started,
        **dict[str, Any](solution=None) | extra,
    )
    vars(result)["_instance"] = instance  # the outputs would otherwise validate all of it again
    vars(result)["_tree"] = tree
    return result


def _versions(options: Options) -> dict[str, str]:
    """Of the libraries that this process has loaded. The kernel's variant counts, since each rounds in its own way."""
    from importlib.metadata import PackageNotFoundError, version

    versions = {"sbb": __version__, "python": platform.python_version(), "kernel": chosen_variant() or "none"}
    local = options.registry.local_solvers[options.local_solver]
    solvers = [part.library for part in options.registry.backends.values() if part.library]
    # Clarabel stands behind the kernel, and a result names it even if it was not needed.
    for name in ["clarabel", *filter(sys.modules.__contains__, [*LIBRARIES, *solvers])]:
        try:
            versions[name] = getattr(sys.modules.get(name), "__version__", None) or version(name)
        except PackageNotFoundError:
            versions[name] = "unknown"
    if local.library in sys.modules:  # IPOPT goes by the version of the wheel that holds it
        holder = "" if local.library == local.name else f"{local.library} "
        versions[local.name] = holder + sys.modules[local.library].__version__
    return versions
