"""One run, from checked settings to its result."""

import contextlib
import math
import os
import secrets
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import trio

from ccactors.core import streams
from ccactors.core.box import Box
from ccactors.core.result import Progress, Result
from ccactors.core.tally import Tally
from ccactors.core.trace import Trace
from ccactors.methods import Method
from ccactors.problems.base import Problem
from ccactors.runtime.evaluator import Evaluator, Stop
from ccactors.runtime.keeper import Keeper
from ccactors.runtime.objective import Objective
from ccactors.runtime.planner import Planner
from ccactors.runtime.progress import progress_bar
from ccactors.runtime.workers import Workers


@attrs.frozen(eq=False)
class Settings:
    """The arguments of `minimize`, checked."""

    objective: Objective
    problem: Problem | None
    box: Box
    method: Method
    max_evals: int
    max_time: float
    target: float
    """NaN if there is none."""
    milestones: tuple[float, ...]
    seed: int | None
    hire: Callable[[Evaluator, int], Workers]
    """Makes the workers, from the run's evaluator and seed."""
    callback: Callable[[Progress], Any] | None
    checkpoint: str | os.PathLike[str] | None
    progress: bool


class Run:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.seed = secrets.randbits(32) if settings.seed is None else settings.seed
        box = settings.box
        planner = Planner(settings.method, box, self.seed, settings.max_evals)
        first = box.sample(1, streams.stream(self.seed, "start"))[0]
        if len(planner.free) and not hasattr(settings.method.grouping, "survey"):
            # A grouping that does not fit the problem fails here, before any evaluation.
            planner.split(planner.situation(first, math.inf), streams.stream(self.seed, "cycle", 0))
        self.tally = Tally(first, settings.milestones)
        self.evaluator = Evaluator(
            settings.objective, settings.problem, self.tally, Trace(1), settings.target, settings.max_time
        )
        self.keeper = Keeper(planner, settings.hire(self.evaluator, self.seed))
        if settings.callback:
            self.keeper.observers.append(self._call_back)
        self._ended: float | None = None

    def halt(self, reason: str) -> None:
        """Stop soon. Any thread may call this."""
        self.evaluator.halted = reason

    def execute(self) -> Result:
        """Run in this thread. An exception leaves unwrapped, with the best so far as its `result`."""
        bar = progress_bar(self.tally, self.settings.max_evals) if self.settings.progress else None
        try:
            with bar or contextlib.nullcontext():
                return self.result(trio.run(self._main))
        except BaseException as raised:
            error = _cause(raised)
        if isinstance(error, Stop):
            return self.result(str(error))
        with contextlib.suppress(AttributeError):  # an exception class may be frozen
            error.result = attrs.evolve(self.result(f"stopped by {error!r}"), success=False)  # type: ignore[attr-defined]
        raise error

    async def _main(self) -> str:
        async with self.keeper.workers.open():
            try:
                if not hasattr(self.keeper, "context"):
                    await self.keeper.begin()
                return await self.keeper.run()
            finally:
                self._ended = self.keeper.workers.now()

    def _call_back(self, keeper: Keeper) -> None:
        assert self.settings.callback is not None
        tally, context = self.tally, keeper.context
        rows, fitness = context.rows.copy(), context.fitness.copy()
        progress = Progress(
            tally.x.copy(), tally.fun, tally.nfev, keeper.workers.now(), context.version, rows, fitness
        )
        try:
            answer = self.settings.callback(progress)
        except StopIteration:
            answer = True
        if isinstance(answer, bool | np.bool_) and answer:
            raise Stop("the callback asked to stop")

    def result(self, message: str) -> Result:
        tally, trace, target = self.tally, self.evaluator.trace, self.settings.target
        trace.elapsed = self.keeper.workers.now() if self._ended is None else self._ended
        success = tally.fun < math.inf and not tally.fun > target
        if tally.nfev and not tally.fun < math.inf:
            message += f"; every value was {'NaN' if tally.nfail == tally.nfev else 'inf or NaN'}"
        elif tally.fun > target:
            message += "; the target was not reached"
        return Result(
            x=tally.x.copy(),
            fun=tally.fun,
            nfev=tally.nfev,
            success=success,
            message=message,
            elapsed=trace.elapsed,
            seed=self.seed,
            nfail=tally.nfail,
            notes=tuple(self.keeper.notes),
            history=tally.history(trace.elapsed),
            trace=trace,
        )


def _cause(error: BaseException) -> BaseException:
    """The one exception that a nursery's group stands for: Ctrl-C before a fault, and a fault before a stop."""
    if not isinstance(error, BaseExceptionGroup) or "nursery" not in error.message:
        return error
    causes = [_cause(each) for each in error.exceptions]
    return min(causes, key=lambda cause: (isinstance(cause, Exception), isinstance(cause, Stop)))
