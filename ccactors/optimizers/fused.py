"""Selection, and the parts from which an optimizer builds a loop that never leaves compiled code."""

from typing import Protocol, TypeAlias

import numpy as np

from ccactors.core.arrays import Floats, Indices
from ccactors.core.jit import jit
from ccactors.core.kernel import call

Bench: TypeAlias = tuple[int, Floats, Floats, Indices, Indices, Indices, Floats, Floats, float]
"""A kernel's `arguments`; the partner of each row; room for m partners; a log for the values found; room
for the best of them, its partner and its trial; and the target."""


class FusedSearch(Protocol):
    def run(self, bench: Bench, enough: int) -> int:
        """Repeat ask, evaluate, tell and select, and return the number of evaluations.

        Stop after `enough` of them or at the target, and before a batch on which the kernel fails.
        """


@jit
def select(values: Floats, fitness: Floats, rows: Indices, trials: Floats, scores: Floats) -> None:
    """Let each trial replace its row if it is no worse."""
    for t in range(len(rows)):
        row, score = rows[t], ranked(scores[t])
        if score <= fitness[row]:
            fitness[row] = score
            for j in range(values.shape[1]):
                values[row, j] = trials[t, j]


@jit
def ranked(score: float) -> float:
    return np.inf if np.isnan(score) else score


@jit
def measure(bench: Bench, rows: Indices, trials: Floats, done: int) -> Floats:
    """Evaluate a batch into the log from `done` on, and return that part: empty if the kernel failed."""
    address, table, data, index, partners, chosen, log, best, _ = bench
    scores = log[done : done + len(rows)]
    for t in range(len(rows)):
        chosen[t] = partners[rows[t]]
    if not call(address, trials, chosen[: len(rows)], scores, table, data, index):
        return scores[:0]
    for t in range(len(rows)):
        if not scores[t] >= best[0] and not np.isnan(scores[t]):
            best[0], best[1] = scores[t], chosen[t]
            for j in range(trials.shape[1]):
                best[2 + j] = trials[t, j]
    return scores


@jit
def reached(bench: Bench) -> bool:
    return bool(bench[7][0] <= bench[8])
