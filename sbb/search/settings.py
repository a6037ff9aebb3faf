"""The search's policy: what it spends its time on. No bound's validity rests on any of it.

Each flag turns one special mechanism on. `python -m benchmarks.ablation` turns each off in turn and measures what it is
worth, and a mechanism stays only while it gains at least 5% on some set of cases.
"""

from dataclasses import dataclass, field, fields, replace

from relaxations.tightening.settings import TighteningSettings


@dataclass(frozen=True, kw_only=True)
class SearchSettings:
    tightening: TighteningSettings = field(default_factory=TighteningSettings)

    gap_ladder: bool = True
    """The outer tree works towards the next worthwhile gap, and not at once towards the last; see `ladder`."""
    disaggregation: bool = True
    """Where losses are rewarded, a flexible load has a variable for each direction; see `Disaggregation`."""
    probing: bool = True
    """The master fixes each activation or start whose other value would reach the target."""
    fleets: bool = True
    """Identical units are ranked, so that a branch splits the number that run; see `instances.devices.fleet`."""
    diving: bool = True
    """Units are committed by dives in a linear master with cuts for the network; see `heuristics.diving`."""
    switch_kicks: bool = True
    """The switches of a meshed network get an iterated local search; see `heuristics.flipping`."""
    snapshots: bool = True
    """When the prices change, a state's tree restarts from a snapshot of its own and not from its root."""
    node_batches: bool = True
    """The programs of several open nodes are solved together, to fill the kernel's lanes."""
    head_start: bool = True
    """On a large network, the root's first SDP is solved in another thread while IPOPT looks for the first point."""
    seed_back_off: bool = True
    """Local solves grow rarer for as long as they find nothing."""
    dense_barrier: bool = True
    """A small state is solved locally by `heuristics.barrier` before IPOPT is asked."""
    newton_steps: bool = True
    """A large problem is solved locally by `heuristics.newton`, which factorises each state alone."""
    decisions_first: bool = True
    """A state's tree branches on the units' commitment and on the controls before it tightens or seeds."""
    recombination: bool = True
    """When the states' trees find cheaper points, the horizon is solved locally from all of them together."""
    setting_descent: bool = True
    """Where only binaries link the states, column generation solves each setting once, and flips one at a time."""

    most_failed_bounds: int = 7
    """A node is given up once this many more of its own and its ancestors' bounds were imprecise than were sound."""
    cutoff_margin: float = 0.1
    """How far above its best point a state's tree sets its cutoffs, as a share of the gap that it still has."""
    least_slack: float = 0.25
    """The states' trees run only if prices leave them this share of the working gap. With less, a split is cheaper."""
    good_price_share: float = 0.6
    """Prices are good enough once they keep this share of the slack that the best ones would leave."""
    most_price_steps: int = 25
    """Steps of the proximal bundle method in one search for prices."""
    most_price_searches: int = 12
    """At one outer node and one working gap. After that many, the node is split."""
    seed_gain: float = 0.25
    """The master's solution seeds IPOPT if it undercuts the incumbent by this share of the working gap."""
    repeated_seed_gain: float = 0.1
    """It must also undercut the last seed at that node by this share."""
    trust_region: float = 0.1
    """The share of its range by which a state's own variable may first move, when the states' points are joined."""

    def mechanisms(self) -> list[str]:
        """The names of the flags, those of `tightening` too."""
        return [own.name for record in (self, self.tightening) for own in fields(record) if own.type is bool]

    def without(self, mechanism: str) -> "SearchSettings":
        if hasattr(self.tightening, mechanism):
            return replace(self, tightening=replace(self.tightening, **{mechanism: False}))
        return replace(self, **{mechanism: False})  # type: ignore[arg-type]


DEFAULT_SETTINGS = SearchSettings()
