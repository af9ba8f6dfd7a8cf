"""CMA-ES with restarts."""

import math

import attrs
import numpy as np

from ccactors.core.arrays import Floats, State
from ccactors.core.checks import real
from ccactors.optimizers.base import Search, Subproblem
from ccactors.optimizers.gaussian import Gaussian
from ccactors.optimizers.routine import Routine, Steps, incumbent, inside

RESOLUTION = 1e-12
"""Fitness values closer than this, relative to their size, count as equal."""
MOST_ENTRIES = 2**20
"""The numbers in one generation."""


@attrs.frozen
class CMAES:
    """Covariance matrix adaptation, starting at `sigma` times each variable's range.

    When a run ends the next begins: in turn a wide one from a random point, with three times the last wide
    population, and a narrow one from the context. A population never outgrows the component's evaluations.
    """

    sigma: float = attrs.field(default=0.2, validator=real(0, 1, above=True))

    def generation_size(self, d: int, m: int) -> int:
        return _population(d) + 1

    def start(self, subproblem: Subproblem) -> Search:
        return Routine(self._steps, subproblem)

    def _steps(self, subproblem: Subproblem, learnt: dict[str, State]) -> Steps[None]:
        x, fun = incumbent(subproblem)
        allowance = subproblem.remaining
        if learnt:
            run, gaussian = _Run(**learnt["run"]), Gaussian(**learnt["gaussian"])
        else:
            run = _Run(0, _population(len(x)), _population(len(x)))
            gaussian = Gaussian.around(x, self.sigma, subproblem.upper - subproblem.lower)
        if learnt and (run.number == 0 or run.leads) and not np.array_equal(x, learnt["x"]):
            gaussian.mean, run.record = x, math.inf  # another search has moved these variables
        while True:
            fitness = yield from _generation(subproblem, gaussian, min(run.population, max(allowance - 1, 4)))
            run.observe(fitness, fun, float(subproblem.fitness.min()))
            over = run.is_over(gaussian, subproblem)
            last = over or run.is_flat or subproblem.remaining <= run.population
            if last and subproblem.remaining:
                yield inside(gaussian.mean, subproblem)[None]
            if last:
                break
        x, best = incumbent(subproblem)
        run.leads = best < fun
        run.gained += fun - best if math.isfinite(fun) else 0.0
        if over:
            run, gaussian = self._restart(run, subproblem, allowance)
        if run.number < 2:  # until two wide runs can be compared, the stake is a guess
            run.stake = min(run.widest_spread / 20, abs(best) / 100)
        learnt.update(
            x=x,
            run=attrs.asdict(run),
            gaussian=attrs.asdict(gaussian),
            promise=run.stake if run.number else max(run.stake, run.spread),
        )

    def _restart(self, run: "_Run", subproblem: Subproblem, allowance: int) -> tuple["_Run", Gaussian]:
        x, _ = incumbent(subproblem)
        rng, span = subproblem.rng, subproblem.upper - subproblem.lower
        if run.number % 2:
            # Two runs that end at different heights show how much a third might gain.
            following = _Run(run.number + 1, _population(len(x)), run.widest, abs(run.gap) + run.gained)
            return following, Gaussian.around(x, self.sigma * 10 ** rng.uniform(-3, -0.5), span)
        population = max(run.widest, min(3 * run.widest, allowance // 3, MOST_ENTRIES // len(x)))
        start = subproblem.lower + span * rng.uniform(0.25, 0.75, len(x))
        following = _Run(run.number + 1, population, population, run.stake, run.widest_spread)
        return following, Gaussian.around(start, self.sigma, span)


@attrs.define
class _Run:
    """One descent. Its heights are relative to the context's fitness, which other components change."""

    number: int
    population: int
    widest: int
    """The population of the latest wide run."""
    stake: float = 0.0
    """A guess at what a restart can gain."""
    widest_spread: float = 0.0
    gained: float = 0.0
    leads: bool = False
    spread: float = 0.0
    gap: float = 0.0
    """How far the latest generation's best lies above the context."""
    is_flat: bool = False
    record: float = math.inf
    stalled: int = 0
    """Generations since the median fell below `record`."""

    def observe(self, fitness: Floats, before: float, best: float) -> None:
        """Take a generation's sorted fitness, and the context's when the search began and now."""
        median = float(fitness[len(fitness) // 2])
        spread = median - float(fitness[0])
        self.is_flat = bool(
            fitness[-1] == fitness[0] or fitness[-1] - fitness[0] <= RESOLUTION * abs(best) < math.inf
        )
        if math.isfinite(spread):
            self.spread, self.gap = spread, float(fitness[0]) - best
            self.widest_spread = max(self.widest_spread, spread)
        height = median - before - self.gained
        self.record, self.stalled = (height, 0) if height < self.record else (self.record, self.stalled + 1)

    def is_over(self, gaussian: Gaussian, subproblem: Subproblem) -> bool:
        deviations = gaussian.sigma * gaussian.scales
        widest = (deviations / (subproblem.upper - subproblem.lower)).max()
        return bool(
            not 1e-150 < widest < 1e3
            or self.stalled > 100 + 50 * len(deviations) / self.population
            or (widest < 1e-3 and (self.is_flat or 0 < self.spread < 1e-5 * self.gap))
        )


def _population(d: int) -> int:
    return 4 + int(3 * math.log(d)) + min(d // 4, 30)


def _generation(subproblem: Subproblem, gaussian: Gaussian, population: int) -> Steps[Floats]:
    """Sample, rank and update. Returns the fitness, sorted."""
    d = len(gaussian.mean)
    z = subproblem.rng.standard_normal((population, d))
    points = gaussian.mean + gaussian.shape(z)
    trials = inside(points, subproblem)
    fitness = yield trials
    order = fitness.argsort(kind="stable")
    ranked = fitness[order]
    if (points != trials).any():  # a sample is judged where it was clipped to, and pays for the distance
        excess = (points - trials) / (gaussian.sigma * gaussian.scales)
        spread = ranked[population // 2] - ranked[0]
        price = spread / d if 0 < spread < math.inf else 0.0
        distance = np.einsum("ij,ij->i", excess, excess)
        order = np.lexsort((distance, fitness + price * distance))
    gaussian.update(z[order])
    return ranked
