"""The arguments of a generated instance, and what its hardness sets."""

from dataclasses import dataclass
from typing import Literal, get_args

from instances.errors import InputError

Kind = Literal["curtailment", "generation"]

CURTAILMENT_PRICE = 100.0  # per MWh
MOST_PERIODS = 1440  # they divide one day
MOST_FLEXIBLE = 100_000


@dataclass(frozen=True, kw_only=True)
class Recipe:
    kind: Kind = "curtailment"
    horizon: int = 4
    flexible: int = 3
    seed: int = 0
    hardness: float = 0.5

    def __post_init__(self) -> None:
        if self.kind not in get_args(Kind):
            raise InputError(f"kind is {self.kind!r}; choose from {', '.join(get_args(Kind))}.")
        require_count("horizon", self.horizon, 1, MOST_PERIODS)
        require_count("flexible", self.flexible, 0, MOST_FLEXIBLE)
        require_count("seed", self.seed, 0, 2**63)
        if isinstance(self.hardness, bool) or not isinstance(self.hardness, int | float) or not 0 <= self.hardness <= 1:
            raise InputError(f"hardness is {self.hardness!r}; it must be a number from 0 to 1.")

    def name_on(self, network: str) -> str:
        kind = "curt" if self.kind == "curtailment" else "gen"
        hardness = "" if self.hardness == Recipe.hardness else f"-h{self.hardness:g}"
        return f"{network}-{kind}-{self.horizon}-{self.flexible}-s{self.seed}{hardness}"

    @property
    def band(self) -> float:
        """The share of its baseline by which a flexible load may move either way."""
        return 0.1 + 0.4 * self.hardness

    @property
    def loss_price(self) -> float:
        """The further it lies under the curtailment price, the more a relaxation gains by losses that do not exist."""
        return CURTAILMENT_PRICE * (1 - 0.95 * self.hardness)

    @property
    def rebate(self) -> float:
        """How far the marginal costs fall in the cheapest period, as a share of their mean. From 1 on, losses pay."""
        return 2.4 * self.hardness * self.hardness


def require_count(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
        raise InputError(f"{name} is {value!r}; it must be a whole number from {least} to {most:,}.")
