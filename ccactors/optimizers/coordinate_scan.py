"""Global search along each axis."""

import attrs
import numpy as np

from ccactors.core.arrays import Floats, State
from ccactors.optimizers.axes import along_axes, combine, vertex
from ccactors.optimizers.base import Search, Subproblem
from ccactors.optimizers.routine import Routine, Steps, incumbent, inside

MOST_POINTS, MOST_REFINEMENTS = 16, 16
GOLDEN = 0.381966


@attrs.frozen
class CoordinateScan:
    """Scan each variable on a grid, refine the best dip other than its own, and join the best moves.

    Scans take turns between the whole range and narrower ones around the current value. The first few are
    coarse, and so cheap.
    """

    def generation_size(self, d: int, m: int) -> int:
        return (MOST_POINTS + MOST_REFINEMENTS) * d + d.bit_length() + 1

    def start(self, subproblem: Subproblem) -> Search:
        return Routine(self._steps, subproblem)

    def _steps(self, subproblem: Subproblem, learnt: dict[str, State]) -> Steps[None]:
        while True:
            scans = learnt.get("scans", 0)
            learnt["scans"] = scans + 1
            yield from _scan(subproblem, scans)
            if subproblem.remaining < self.generation_size(len(subproblem.variables), 1):
                return


def _scan(subproblem: Subproblem, scans: int) -> Steps[None]:
    x, _ = incumbent(subproblem)
    (fun,) = yield x[None]
    rng, columns = subproblem.rng, np.arange(len(x))
    count = min(8 + 4 * scans, MOST_POINTS)
    span = subproblem.upper - subproblem.lower
    narrowing = [0.0, 0.8, 1.1][scans] if scans < 3 else scans % 2 * rng.uniform(0.5, 2, len(x))
    width = span * 0.1**narrowing
    first = np.clip(x - width / 2, subproblem.lower, subproblem.upper - width)
    grid = inside(first + width * (np.arange(count)[:, None] + rng.random(len(x))) / count, subproblem)

    # The ends are repeated, so that every point has two neighbours.
    points = np.vstack([grid, x])
    fitness = np.vstack([(yield from along_axes(x, grid)), np.full_like(x, fun)])
    order = points.argsort(axis=0, kind="stable")[np.r_[0, 0 : count + 1, count]]
    points, fitness = points[order, columns], fitness[order, columns]
    dips = (fitness[1:-1] <= fitness[:-2]) & (fitness[1:-1] <= fitness[2:])
    rank = 2 * ~dips + (order[1:-1] == count)
    around = np.lexsort((fitness[1:-1], rank), axis=0)[0] + np.arange(3)[:, None]
    points, fitness = points[around, columns], fitness[around, columns]
    points[0] = np.where(around[0] == 0, first, points[0])
    points[2] = np.where(around[0] == count, first + width, points[2])

    for _ in range(min(3 + scans, MOST_REFINEMENTS)):
        points, fitness = yield from _refine(subproblem, x, points, fitness)
    yield from combine(x, fun, inside(points[1], subproblem), fitness[1])


def _refine(
    subproblem: Subproblem, x: Floats, points: Floats, fitness: Floats
) -> Steps[tuple[Floats, Floats]]:
    """Narrow each bracket (a ≤ b ≤ c, lowest at b) by a parabolic step, or else a golden section."""
    a, b, c = points
    guess = vertex(points, fitness)
    golden = b + GOLDEN * (np.where(c - b > b - a, c, a) - b)
    guess = inside(np.where((a < guess) & (guess < c) & (guess != b), guess, golden), subproblem)
    value = yield from along_axes(x, guess)
    # Rows of (a, b, c, guess) that make the next bracket, by whether the guess is better and lies above b.
    brackets = np.array([[[3, 1, 2], [0, 1, 3]], [[0, 3, 1], [1, 3, 2]]])
    kept = brackets[1 * (value < fitness[1]), 1 * (guess > b)].T, np.arange(len(x))
    return np.vstack([points, guess])[kept], np.vstack([fitness, value])[kept]
