"""What a run reports, during it and after it."""

from typing import NamedTuple

import attrs

from ccactors.core.arrays import Floats, Indices
from ccactors.core.trace import Trace


class History(NamedTuple):
    """The best value so far, at moments when it fell and at the end. Long runs are thinned."""

    nfev: Indices
    time: Floats
    fun: Floats


@attrs.frozen(eq=False)
class Progress:
    """What a callback gets after each commit. Its arrays are its own."""

    x: Floats = attrs.field(repr=False)
    fun: float
    nfev: int
    elapsed: float
    version: int
    rows: Floats = attrs.field(repr=False)
    fitness: Floats = attrs.field(repr=False)
    """The context: its rows and their fitness."""


@attrs.frozen(eq=False)
class Result:
    x: Floats = attrs.field(repr=False)
    """The best point evaluated."""
    fun: float
    nfev: int
    success: bool
    """Whether the target was reached; with none, whether the run ended normally with a value below inf."""
    message: str
    elapsed: float
    """Seconds, or virtual time on a simulated cluster."""
    seed: int
    nfail: int
    """Evaluations that gave NaN or failed. They count in `nfev` too."""
    notes: tuple[str, ...]
    """What else the user should know, such as the structure that a grouping found."""
    history: History = attrs.field(repr=False)
    trace: Trace = attrs.field(repr=False)
