"""How much effort goes into narrowing boxes, and into stronger forms of the SDP. No bound's validity rests on it."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class TighteningSettings:
    """A part of `sbb.search.settings.SearchSettings`. Each flag is a mechanism that can be turned off."""

    enclosure_trials: bool = True
    """A root tries to enclose more buses, and keeps each step that closes enough of the gap for its cost."""
    full_enclosure_in_periods: bool = True
    """A state's tree encloses every bus from the start, where that is affordable."""
    shared_bus_caps: bool = True
    """With an enclosure, a bus with several devices gets caps that are exact at each corner of the box."""
    broad_rounds: bool = True
    """When a root's rounds stop paying, one round takes far more coordinates."""
    demotion: bool = True
    """A coordinate that a round hardly narrowed gives way to others for some rounds."""
    subnetworks: bool = True
    """On a large network, a limit is first tightened on the subnetwork round it."""
    late_period_trials: bool = True
    """A state's tree tries larger enclosures only once its rounds have stalled, since most close by rounds alone."""
    switch_fixing: bool = True
    """In a meshed network, the switches' binaries are tightened before any flow; see `tightening.switches`."""
    emptiness_trials: bool = True
    """While no point is known, a root first asks whether it is empty; see `tightening.emptiness`."""

    error_share: float = 0.9
    """A round takes the coordinates that carry this share of the relaxation's error, up to the next three limits."""
    most_coordinates: int = 12
    most_coordinates_at_root: int = 32
    most_coordinates_in_broad_round: int = 128
    most_switches: int = 16
    """That a round tests below the root. At the root it tests as many as a broad round has coordinates."""
    gap_progress: float = 0.15
    """A round has paid if it closed this share of the distance from the node's bound to the target."""
    width_progress: float = 0.25
    """A round has also paid if it took this share off the widths that it worked on."""
    root_progress_factor: float = 0.4
    """The limits at a root serve its whole tree, so there this share of the usual progress is enough."""
    demotion_recovery: float = 0.15
    """The share of its lost priority that a demoted coordinate wins back in each round."""
    subnetworks_from_buses: int = 400

    enclosure_trial_steps: int = 2
    """How many larger enclosures may be tried in a row before one of them has to pay."""
    enclosure_exponent: float = 1.2
    """A larger enclosure pays if gap^exponent × work falls, where the work is that of one solve."""
    enclosure_exponent_after_stall: float = 8.0
    """The same once the rounds have stopped paying, when a smaller gap is worth more."""
    full_enclosure_growth: float = 12.0
    """A state's tree encloses every bus at once if that multiplies the work by no more than this."""
    full_enclosure_growth_after_stall: float = 8.0
    """The same for the last trial of a root whose rounds have stalled."""
