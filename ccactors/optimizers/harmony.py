"""Harmony search (Geem, Kim and Loganathan, 2001), with the variance bandwidth of Mukhopadhyay and others."""

from typing import ClassVar, TypeAlias

import attrs
import numpy as np

from ccactors.core import checks
from ccactors.core.arrays import Floats, Indices, State
from ccactors.core.jit import jit
from ccactors.optimizers.base import Subproblem
from ccactors.optimizers.draws import bits
from ccactors.optimizers.fused import Bench, measure, reached, select

_Work: TypeAlias = tuple[Floats, Floats, Floats, Floats, Floats, Indices, Floats, int, float, float, bool]
"""Values, fitness, lower and upper bounds; each variable's bandwidth; room for one row and its trial; the
random key; the two rates; and whether a trial meets the worst row."""


@attrs.frozen
class HarmonySearch:
    """Take each variable from a random row with probability `memory_rate`, and otherwise from the bounds.

    With probability `pitch_rate` a value taken moves by up to that variable's standard deviation.
    A trial replaces the `"worst"` row or the `"current"` one, if it is no worse.
    """

    replace: str = attrs.field(default="current", validator=checks.choice("current", "worst"))
    memory_rate: float = attrs.field(default=0.99, validator=checks.real(0, 1))
    pitch_rate: float = attrs.field(default=0.75, validator=checks.real(0, 1))
    least_population: ClassVar[int] = 2

    def start(self, subproblem: Subproblem) -> "_Search":
        return _Search(subproblem, float(self.memory_rate), float(self.pitch_rate), self.replace == "worst")


class _Search:
    def __init__(self, sub: Subproblem, memory_rate: float, pitch_rate: float, worst: bool) -> None:
        d = len(sub.variables)
        self.sub, self.made = sub, 0
        self.rows, self.trials = np.empty(1, dtype=np.int64), np.empty((1, d))
        self.work = (
            sub.values, sub.fitness, sub.lower, sub.upper, np.empty(d), self.rows, self.trials,
            sub.key, memory_rate, pitch_rate, worst,
        )  # fmt: skip

    def ask(self) -> tuple[Indices, Floats]:
        _ask(self.work, self.made)
        return self.rows, self.trials

    def tell(self, fitness: Floats) -> None:
        self.made += 1

    def run(self, bench: Bench, enough: int) -> int:
        done = _run(self.work, self.made, bench, min(enough, self.sub.remaining))
        self.made += done
        return done

    def memory(self) -> State:
        return None


@jit
def _deviations(values: Floats, out: Floats) -> None:
    """Each column's standard deviation, about its first value so that a tight cluster keeps its digits."""
    m, d = values.shape
    sums, squares = np.zeros(d), np.zeros(d)
    for i in range(m):
        for j in range(d):
            offset = values[i, j] - values[0, j]
            sums[j] += offset
            squares[j] += offset * offset
    for j in range(d):
        variance = squares[j] / m - (sums[j] / m) ** 2
        out[j] = np.sqrt(variance) if 0 < variance < np.inf else 0.0


@jit
def _ask(work: _Work, made: int) -> None:
    values, fitness, lower, upper, bandwidth, rows, trials, stream, memory_rate, pitch_rate, worst = work
    m, d = values.shape
    if made % m == 0:
        _deviations(values, bandwidth)
    rows[0] = made % m
    if worst:
        row = 0
        for i in range(m):
            if fitness[i] > fitness[row]:
                row = i
        rows[0] = row
    key, taken, pitched = bits(stream, made), int(memory_rate * 2**16), int(memory_rate * pitch_rate * 2**16)
    for j in range(d):
        trials[0, j] = values[np.uint64(((bits(key, j) >> 43) * m) >> 20), j]
    for j in range(d):  # Eq. 2. One draw holds 20 bits for the row, 27 for the step and 16 for the case.
        draw = bits(key, j)
        case, u = draw & 0xFFFF, (((draw >> 16) & 0x7FFFFFF) + 0.5) * 2.0**-27
        moved = trials[0, j] + bandwidth[j] * (2 * u - 1) * (case < pitched)
        fresh = lower[j] + u * (upper[j] - lower[j])
        trials[0, j] = min(max(moved if case < taken else fresh, lower[j]), upper[j])


@jit
def _run(work: _Work, made: int, bench: Bench, enough: int) -> int:
    values, fitness, rows, trials = work[0], work[1], work[5], work[6]
    done = made * 0  # not a literal, for which numba would compile each callee again
    while done < enough and not reached(bench):
        _ask(work, made + done)
        scores = measure(bench, rows, trials, done)
        if not len(scores):
            break
        select(values, fitness, rows, trials, scores)
        done += 1
    return done
