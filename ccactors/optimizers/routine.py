"""Searches written as generators, for optimizers that improve one row."""

from collections.abc import Callable, Generator
from typing import TypeAlias, TypeVar

import numpy as np

from ccactors.core.arrays import Floats, Indices, State
from ccactors.optimizers.base import Subproblem

Returned = TypeVar("Returned")
Steps: TypeAlias = Generator[Floats, Floats, Returned]
"""Yields trials, one a row, and is sent their fitness."""


class Routine:
    """Runs `steps(subproblem, learnt)` on the best row.

    `learnt` starts as a shallow copy of the subproblem's memory and ends as the search's. The steps replace
    its entries and never change them in place. Their arithmetic on inf and NaN raises no warning.
    """

    def __init__(
        self, steps: Callable[[Subproblem, dict[str, State]], Steps[None]], subproblem: Subproblem
    ) -> None:
        self._row = subproblem.fitness.argmin()
        self._learnt: dict[str, State] = dict(subproblem.memory or {})
        self._steps = steps(subproblem, self._learnt)
        self._told: Floats | None = None

    def ask(self) -> tuple[Indices, Floats] | None:
        told, self._told = self._told, None
        try:
            with np.errstate(all="ignore"):
                trials = next(self._steps) if told is None else self._steps.send(told)
        except StopIteration:
            return None
        return np.full(len(trials), self._row), trials

    def tell(self, fitness: Floats) -> None:
        self._told = fitness.copy()  # held until the next ask, so that the steps see the row after selection

    def memory(self) -> State:
        if self._told is not None:
            self.ask()
        return self._learnt or None


def incumbent(subproblem: Subproblem) -> tuple[Floats, float]:
    """The best row's values, copied, and its fitness."""
    row = subproblem.fitness.argmin()
    return subproblem.values[row].copy(), float(subproblem.fitness[row])


def inside(values: Floats, subproblem: Subproblem) -> Floats:
    """`values` clipped to the bounds, with the lower bound for NaN."""
    clipped: Floats = np.fmin(np.fmax(values, subproblem.lower), subproblem.upper)
    return clipped
