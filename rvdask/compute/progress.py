"""How far a stage has got, and how long the rest will take."""

import logging
from typing import Self

from distributed import Client

log = logging.getLogger(__name__)


class Progress:
    """A context in which one stage counts up to `total`, starting from `done`."""

    def __init__(
        self, client: Client | None, stage: str, total: int, *, done: int = 0, unit: str = "stars"
    ) -> None:
        self.client, self.stage, self.total, self.done, self.unit = client, stage, total, done, unit

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        log.info("%s: %d of %d %s", self.stage, self.done, self.total, self.unit)

    def advance(self, amount: int) -> None:
        """Count `amount` more as done; it is negative when lost work must be done again."""
        self.done += amount

    def epochs(self, member: int, history: list[dict[str, float]]) -> None:
        """All finished epochs of one network, each with `epoch`, `loss` and `learning_rate`."""
