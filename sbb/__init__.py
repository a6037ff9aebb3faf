"""Global optimisation of multi-period AC optimal power flow."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from instances.errors import InputError
    from instances.model.instance import (
        Block,
        Branch,
        Bus,
        Commitment,
        Constraint,
        Cost,
        DcLine,
        Flexibility,
        Generator,
        Instance,
        Load,
        Objective,
        Outage,
        Scenario,
        Storage,
        Switch,
        Term,
    )
    from instances.readers.dispatch import read
    from sbb.checking import check
    from sbb.experiments.comparison.running import compare
    from sbb.experiments.generation.generating import generate, generate_family
    from sbb.options import Options
    from sbb.planning.exchange import exchange_range
    from sbb.planning.hosting import hosting
    from sbb.planning.hosting_map import hosting_map
    from sbb.pyomo_model import to_pyomo
    from sbb.result import Result
    from sbb.solving import solve

__version__ = "0.2.0"

__all__ = [
    "Block",
    "Branch",
    "Bus",
    "Commitment",
    "Constraint",
    "Cost",
    "DcLine",
    "Flexibility",
    "Generator",
    "InputError",
    "Instance",
    "Load",
    "Objective",
    "Options",
    "Outage",
    "Result",
    "Scenario",
    "Storage",
    "Switch",
    "Term",
    "check",
    "compare",
    "exchange_range",
    "generate",
    "generate_family",
    "hosting",
    "hosting_map",
    "read",
    "solve",
    "to_pyomo",
]

# Each name is imported on first use, so that `import sbb` and `sbb --help` load no numerical library.
_HOMES = dict.fromkeys(__all__, "instances.model.instance") | {
    "InputError": "instances.errors",
    "Options": "sbb.options",
    "Result": "sbb.result",
    "check": "sbb.checking",
    "compare": "sbb.experiments.comparison.running",
    "exchange_range": "sbb.planning.exchange",
    "generate": "sbb.experiments.generation.generating",
    "generate_family": "sbb.experiments.generation.generating",
    "hosting": "sbb.planning.hosting",
    "hosting_map": "sbb.planning.hosting_map",
    "read": "instances.readers.dispatch",
    "solve": "sbb.solving",
    "to_pyomo": "sbb.pyomo_model",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES and name != "plugins":
            raise AttributeError(f"module 'sbb' has no attribute {name!r}")
        import_module("sbb.shadowing").require_own_packages()
        if name == "plugins":
            return import_module("sbb.plugins")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
