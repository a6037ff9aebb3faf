"""A comparison as one offline page."""

from collections.abc import Sequence
from pathlib import Path

from instances.model.instance import Instance
from sbb.experiments.comparison.curves import gap_curves, performance_profiles, requested_gap
from sbb.experiments.comparison.drawing import gap_drawing, profile_drawing
from sbb.experiments.comparison.gap_plot import method_styles
from sbb.experiments.comparison.ratios import EXPLANATION, Ratios
from sbb.experiments.comparison.rows import Row, by_instance
from sbb.experiments.comparison.summary import MEASURES, Figure, Spread, Summary
from sbb.experiments.comparison.text import root_table, run_table
from sbb.output import phrases
from sbb.output.report.chart import HALF, THIRD
from sbb.output.report.templating import template_environment
from sbb.output.table import Table
from sbb.start import Start

TEMPLATES = Path(__file__).parent / "templates"
NOT_SHARED = ("relaxation", "cuts", "tighten", "node_selection", "seed", "workers", "checkpoint", "proof", "quiet")


def render(
    rows: Sequence[Row], summary: Summary, instances: Sequence[Instance], starts: Sequence[Start | None], common: bool
) -> str:
    """`common` tells that the starts come from a search for the best point."""
    groups = by_instance(rows)
    standings = summary.standings
    profiles = [
        profile_drawing(measure.heading, performance_profiles(standings, measure), THIRD)
        for measure in MEASURES
        if len(standings) > 1 and any(standing.solved for standing in standings)
    ]
    template = template_environment(TEMPLATES).get_template("comparison.html")
    return template.render(
        phrases=phrases,
        summary=summary,
        ratios=Ratios(standings),
        on_ratios=EXPLANATION,
        measures=MEASURES,
        styles=method_styles(rows),
        inputs=[(instances[own[0].run.position], starts[own[0].run.position]) for own in groups],
        common=common,
        seeds=len({row.run.options.seed for row in rows}),
        nodes=_nodes_by_input(summary),
        profiles=profiles,
        gaps=[gap_drawing(own[0].name, gap_curves(own), requested_gap(own), HALF) for own in groups],
        runs=run_table(rows),
        roots=root_table(rows),
        settings={name: value for name, value in rows[0].run.options.as_record().items() if name not in NOT_SHARED},
        versions={name: version for row in rows for name, version in row.trial.versions.items()},
    )


def _nodes_by_input(summary: Summary) -> Table:
    methods = [standing.method for standing in summary.standings]
    lines = []
    for rows in by_instance(summary.rows):
        trials = [[row.trial for row in rows if row.run.method == method] for method in methods]
        spreads = [Spread.of([Figure(trial.nodes, trial.solved) for trial in own]) for own in trials]
        lines.append([rows[0].name, *map(str, spreads)])
    return Table(["input", *map(str, methods)], lines)
