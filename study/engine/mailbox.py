"""How the driver and its workers talk: one actor, on the driver's node."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from reports.runs import Run


@dataclass(frozen=True)
class Idle:
    """A team has ended its job, and waits to be told its next."""

    trial_id: str


class Mailbox:
    """Workers post runs as they advance, `Idle`, or an error that ends the whole study."""

    def __init__(self) -> None:
        self.posted: list[Any] = []
        self.orders: dict[str, asyncio.Queue[list[Run]]] = defaultdict(asyncio.Queue)

    async def post(self, message: Any) -> None:
        self.posted.append(message)

    async def drain(self) -> list[Any]:
        found, self.posted = self.posted, []
        return found

    async def order(self, trial_id: str, job: list[Run]) -> None:
        """An empty job dismisses the team."""
        self.orders[trial_id].put_nowait(job)

    async def next_job(self, trial_id: str) -> list[Run]:
        self.posted.append(Idle(trial_id))
        return await self.orders[trial_id].get()
