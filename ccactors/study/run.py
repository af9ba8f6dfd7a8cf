"""What a study keeps of one run."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from ccactors.core.result import History, Result
from ccactors.core.trace import Span

HISTORY_POINTS = 200
TIMELINE_SPANS = 3000


class Labels(NamedTuple):
    """A run's place in a study."""

    method: str
    problem: str
    cluster: str
    seed: int


@attrs.frozen(eq=False, kw_only=True)
class Run:
    method: str
    problem: str
    cluster: str
    seed: int
    n: int
    workers: int
    simulated: bool
    fun: float
    """The best value, with inf for NaN."""
    nfev: int
    nfail: int
    elapsed: float
    """Virtual time on a simulated cluster, and otherwise seconds."""
    target: float
    evals_to_target: float
    time_to_target: float
    """The last two are inf if the run missed the target. All three are NaN without one."""
    utilisation: float
    mean_staleness: float
    waste: float
    wall_seconds: float
    cpu_seconds: float
    version: str
    """The release of ccactors that made the run."""
    settings: Mapping[str, Any] = attrs.field(repr=False)
    history: History = attrs.field(repr=False)
    staleness: Mapping[int, int] = attrs.field(repr=False)
    """How many proposals were committed at each staleness."""
    spans: tuple[Span, ...] = attrs.field(repr=False)
    """A stretch of the workers' timeline. Empty for most runs."""

    @property
    def reached(self) -> bool:
        return math.isfinite(self.evals_to_target)


COLUMNS = tuple(field.name for field in attrs.fields(Run) if field.repr)
"""The fields that are one string or number."""


def digest(result: Result, target: float | None, timeline: bool) -> dict[str, Any]:
    """The fields of a `Run` that come from a result."""
    history, trace = result.history._replace(fun=np.fmin(result.history.fun, math.inf)), result.trace
    evals = time = math.nan if target is None else math.inf
    if target is not None and len(hits := np.flatnonzero(history.fun <= target)):
        evals, time = float(history.nfev[hits[0]]), float(history.time[hits[0]])
    return {
        "n": len(result.x),
        "workers": trace.workers,
        "fun": float(np.fmin(result.fun, math.inf)),
        "nfev": int(result.nfev),
        "nfail": int(result.nfail),
        "elapsed": float(result.elapsed),
        "target": math.nan if target is None else float(target),
        "evals_to_target": evals,
        "time_to_target": time,
        "utilisation": float(trace.utilisation),
        "mean_staleness": float(trace.mean_staleness),
        "waste": float(trace.waste),
        "history": _thinned(history),
        "staleness": dict(sorted(trace.staleness.items())),
        "spans": tuple(sorted(trace.spans, key=lambda span: span.start)[:TIMELINE_SPANS]) if timeline else (),
    }


def _thinned(history: History) -> History:
    """The first entry, and the latest one at each of a number of even steps in evaluations."""
    if len(history.nfev) <= HISTORY_POINTS:
        return history
    steps = np.linspace(history.nfev[0], history.nfev[-1], HISTORY_POINTS)
    kept = np.unique(np.searchsorted(history.nfev, steps, side="right") - 1)
    return History(history.nfev[kept], history.time[kept], history.fun[kept])
