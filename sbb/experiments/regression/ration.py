"""A limit on work that falls at the same step on every run."""

from instances.deadline import Deadline


class Ration(Deadline):
    """Expires once it has been looked at so many times. The search looks before nearly every convex solve."""

    def __init__(self, looks: int) -> None:
        super().__init__()
        self._looks = looks

    def expired(self) -> bool:
        self._looks -= 1
        return self._looks < 0 or super().expired()
