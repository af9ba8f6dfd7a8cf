"""How reports reach the keeper: as they come, or in the order of a recorded run."""

from collections import deque
from collections.abc import Collection, Iterable

from ccactors.core.context import Component
from ccactors.core.trace import Decision
from ccactors.runtime.jobs import Report
from ccactors.runtime.workers import Workers


class Diverged(Exception):
    """A run has left the path of the recorded one."""


class Inbox:
    """The time and the arrivals at each decision are all that the keeper learns from real timing."""

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self.workers = workers.size
        """How many components may run at once."""
        self._script: deque[tuple[Decision, int]] = deque()
        self._early: dict[int, Report] = {}

    def follow(self, script: Iterable[tuple[Decision, int]]) -> None:
        """Repeat these decisions, each with the number of workers that it had, and then go on live."""
        self._script.extend(script)

    async def receive(self, until: float, running: Collection[Component]) -> tuple[float, list[Report]]:
        if self._script:
            return await self._repeat(len(running))
        self.workers = self._workers.size
        reports = list(self._early.values()) or await self._workers.receive(until)
        self._early.clear()
        return self._workers.now(), reports

    async def _repeat(self, running: int) -> tuple[float, list[Report]]:
        (time, arrivals), self.workers = self._script.popleft()
        while not all(number in self._early for number in arrivals):
            if len(self._early) == running:
                raise Diverged
            self._early.update(
                (report.job.number, report) for report in await self._workers.receive(float("inf"))
            )
        self._workers.skip_to(time)
        return time, [self._early.pop(number) for number in arrivals]
