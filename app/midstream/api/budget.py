"""The bytes that requests and replies hold between them while they are under way."""

from midstream.api.turns import Turns
from midstream.model.errors import Refusal

# A share up to this size is small.
SMALL_BYTES = 1 << 18


class Budget:
    """Large shares get three quarters of it, so that small writes and probes go on beside them.

    One large share alone may be of any size, so that the budget never refuses what the other limits allow.
    """

    def __init__(self, most: int) -> None:
        self.most = most
        self.small = self.large = 0
        self.turns = Turns()

    def refusal(self) -> Refusal:
        return Refusal(
            "inflight_limit",
            f"requests and replies under way hold too much of their {self.most:,} bytes (--max-inflight-bytes); "
            "nothing was stored. Retry, or send less at once",
        )


class Share:
    """What one request or connection holds of the budget."""

    __slots__ = ("_budget", "size")

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self.size = 0

    def grow(self, more: int) -> bool:
        """Whether there was room. If not, nothing changes."""
        budget, size = self._budget, self.size + more
        if size > SMALL_BYTES:
            others = budget.large - (self.size if self.size > SMALL_BYTES else 0)
            fits = not others or others + size <= budget.most * 3 // 4
        else:
            others = budget.small - self.size
            fits = not others or others + size + min(budget.large, budget.most * 3 // 4) <= budget.most
        if fits:
            self.resize(size)
        return fits

    def resize(self, size: int) -> None:
        """Whether or not there is room."""
        budget = self._budget
        if self.size > SMALL_BYTES:
            budget.large -= self.size
        else:
            budget.small -= self.size
        if size > SMALL_BYTES:
            budget.large += size
        else:
            budget.small += size
        self.size = size
