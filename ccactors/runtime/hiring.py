"""From the `workers` argument to the workers of a run."""

from collections.abc import Callable

from ccactors.core import checks
from ccactors.runtime.cluster import SimulatedCluster
from ccactors.runtime.evaluator import Evaluator
from ccactors.runtime.simulation import Simulation
from ccactors.runtime.workers import Inline, Workers


def choose_workers(
    workers: object, timeout: float | None, retries: int
) -> Callable[[Evaluator, int], Workers]:
    if isinstance(workers, SimulatedCluster):
        return lambda evaluator, seed: Simulation(evaluator, workers, seed)
    checks.check_choice("workers", workers, 1)
    return lambda evaluator, seed: Inline(evaluator)
