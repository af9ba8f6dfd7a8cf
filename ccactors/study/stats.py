"""Statistics of repeated runs. Everywhere, lower values are better."""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np
import scipy.stats
from numpy.typing import ArrayLike

from ccactors.core.arrays import Floats
from ccactors.core.checks import check_choice, check_real
from ccactors.core.errors import SettingError
from ccactors.study.runs import Runs
from ccactors.study.table import Table, readable

__all__ = [
    "Comparison", "Ranking", "expected_cost", "interval", "mann_whitney", "mean_cost", "rank", "scalability",
    "success_ratio", "summary", "value_at", "welch",
]  # fmt: skip

Axis = Literal["evals", "time"]
Measure = Literal["fun", "fun_at_equal_time", "evals_to_target", "time_to_target"]

MEASURES: dict[Measure, str] = {
    "fun": "best value at the end",
    "fun_at_equal_time": "best value at equal time",
    "evals_to_target": "evaluations to the target",
    "time_to_target": "time to the target",
}


def _to_target(runs: Runs, by: Axis) -> Floats:
    check_choice("by", by, "evals", "time")
    costs = runs.only().column(f"{by}_to_target")
    if np.isnan(costs).any():
        raise SettingError("these runs have no target: pass target=... to the Study")
    return costs


def success_ratio(runs: Runs) -> float:
    """The share of runs that reached the target."""
    return float(np.isfinite(_to_target(runs, "evals")).mean())


def mean_cost(runs: Runs, by: Axis = "evals") -> float:
    """Mean evaluations or time to the target over the runs that reached it, as the paper reports; or NaN."""
    costs = _to_target(runs, by)
    return float(costs[np.isfinite(costs)].mean()) if np.isfinite(costs).any() else math.nan


def expected_cost(runs: Runs, by: Axis = "evals") -> float:
    """Evaluations or time for each success, with all that failed runs spent: the expected running time."""
    costs = _to_target(runs, by)
    reached = np.isfinite(costs)
    spent = np.where(reached, costs, runs.column("nfev" if by == "evals" else "elapsed"))
    return float(spent.sum() / reached.sum()) if reached.any() else math.inf


def scalability(large: Runs, small: Runs) -> float:
    """The paper's scalability factor: mean evaluations to the target at a large n over those at a small n."""
    return mean_cost(large) / mean_cost(small)


def value_at(runs: Runs, moments: ArrayLike, by: Axis = "evals") -> Floats:
    """The best value after so many evaluations or so much time, one run a row. inf before the first."""
    check_choice("by", by, "evals", "time")
    values = []
    for run in runs:
        steps = run.history.nfev if by == "evals" else run.history.time
        values.append(np.append(math.inf, run.history.fun)[np.searchsorted(steps, moments, side="right")])
    return np.array(values)


def _sample(name: str, values: ArrayLike, least: int = 1) -> Floats:
    sample = np.asarray(values, dtype=float)
    if sample.ndim != 1 or len(sample) < least or np.isnan(sample).any():
        raise SettingError(
            f"{name}={values!r:.200}: use a flat list of at least {least} numbers, with no NaN"
        )
    return sample


def interval(
    values: ArrayLike, statistic: Callable[..., Any] = np.median, confidence: float = 0.95
) -> tuple[float, float]:
    """A percentile bootstrap interval of a statistic, the same at every call. NaN for a single value."""
    check_real("confidence", confidence, 0, 1, above=True)
    sample = _sample("values", values)
    if len(sample) == 1:
        return math.nan, math.nan
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # inf has no standard error
        resampled = scipy.stats.bootstrap([sample], statistic, n_resamples=2000, method="percentile", rng=0)
    tails = (1 - confidence) / 2, (1 + confidence) / 2
    low, high = np.quantile(resampled.bootstrap_distribution, tails, method="nearest")  # inf stays inf
    return float(low), float(high)


def welch(first: ArrayLike, second: ArrayLike) -> float:
    """The two-sided p-value of Welch's t-test for equal means."""
    a, b = _sample("first", first, 2), _sample("second", second, 2)
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise SettingError(
            "a sample holds inf, which has no mean: leave out failed runs, or use mann_whitney"
        )
    if np.ptp(a) == np.ptp(b) == 0:
        return float(a[0] == b[0])
    scale = max(np.abs(a).max(), np.abs(b).max())  # the variance of tiny errors would underflow
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # one sample may be constant
        return float(scipy.stats.ttest_ind(a / scale, b / scale, equal_var=False).pvalue)


class Comparison(NamedTuple):
    first: str
    second: str
    p: float
    """Two-sided, after Holm's correction for all the pairs."""
    effect: float
    """Vargha and Delaney's A: the chance that `first` gives the lower value, with ties as half."""


def mann_whitney(samples: Mapping[str, ArrayLike]) -> list[Comparison]:
    """The Mann-Whitney U test of each pair of samples."""
    checked = {label: _sample(f"samples[{label!r}]", values) for label, values in samples.items()}
    pairs = []
    for (first, a), (second, b) in itertools.combinations(checked.items(), 2):
        test = scipy.stats.mannwhitneyu(b, a)
        p = float(np.nan_to_num(test.pvalue, nan=1))  # every value is the same
        pairs.append(Comparison(first, second, p, float(test.statistic) / (len(a) * len(b))))
    p = 0.0
    for done, index in enumerate(np.argsort([pair.p for pair in pairs])):
        p = max(p, min(1.0, (len(pairs) - done) * pairs[index].p))  # Holm's step-down
        pairs[index] = pairs[index]._replace(p=p)
    return pairs


@attrs.frozen(eq=False)
class Ranking:
    """The methods on one problem and cluster."""

    by: Measure
    title: str
    """The measure in words."""
    values: Mapping[str, Floats] = attrs.field(repr=False)
    """Each method's measure in each run, best method first."""
    comparisons: list[Comparison] = attrs.field(repr=False)
    """Of every pair, with the higher-ranked method first."""
    alpha: float

    def beats(self, method: str) -> list[str]:
        """The methods that are significantly worse."""
        better = (
            (pair.first, pair.second) if pair.effect > 0.5 else (pair.second, pair.first)
            for pair in self.comparisons
            if pair.p < self.alpha
        )
        return [loser for winner, loser in better if winner == method]

    @property
    def verdict(self) -> str:
        """A sentence on whether the first method's lead is significant."""
        first, *others = self.values
        if not others:
            return f"{first} is the only method."
        level = [other for other in others if other not in self.beats(first)]
        if not level:
            return f"{first} ranks first, significantly ahead of {'all others' if others[1:] else others[0]}."
        counts = sorted(map(len, self.values.values()))[-2:]
        if 2 / math.comb(sum(counts), counts[0]) * len(self.comparisons) >= self.alpha and not self.beats(
            first
        ):
            return f"{first} ranks first, but so few seeds cannot show a significant difference."
        return f"{first} ranks first, but is not significantly ahead of {', '.join(level)}."

    def table(self) -> Table:
        """Each method's median, its 95% interval, and the ranks of the methods that it beats."""
        places = {method: place for place, method in enumerate(self.values, 1)}
        return Table(
            {"rank": places[method], "method": method, "median": float(np.median(values))}
            | dict(zip(("low", "high"), interval(values), strict=True))
            | {
                "beats": ", ".join(
                    str(place) for place in sorted(map(places.__getitem__, self.beats(method)))
                )
            }
            for method, values in self.values.items()
        )


def rank(runs: Runs, by: Measure | None = None, alpha: float = 0.05) -> Ranking:
    """Order the methods by the mean rank of their runs, and test each pair.

    By default the measure is the cost of reaching the target, if any run did, and otherwise the best value.
    On a simulated cluster it goes by time, and "equal time" is when the quickest run ended. Runs that
    missed the target rank last, in the order of their best values.
    """
    runs.only("problem", "cluster")
    check_real("alpha", alpha, 0, 1, above=True)
    if by is None and any(run.reached for run in runs):
        by = "time_to_target" if runs[0].simulated else "evals_to_target"
    elif by is None:
        by = "fun_at_equal_time" if runs[0].simulated else "fun"
    check_choice("by", by, *MEASURES)
    title = MEASURES[by]
    if by == "fun":
        values = order = runs.column("fun")
        title = f"best value after {runs[0].nfev:,} evaluations" if len(runs.by("nfev")) == 1 else title
    elif by == "fun_at_equal_time":
        moment = runs.column("elapsed").min()
        values = order = value_at(runs, moment, "time")
        title = f"best value at time {readable(moment)}"
    else:
        values = _to_target(runs, "time" if by == "time_to_target" else "evals")
        missed = np.where(np.isinf(values), scipy.stats.rankdata(runs.column("fun")), 0)
        order = scipy.stats.rankdata(values) + missed
        title = title.replace("the target", f"reach {runs[0].target:g}")
    ranks = scipy.stats.rankdata(order)
    labels = np.array([run.method for run in runs])
    own = {method: labels == method for method in runs.by("method")}
    methods = sorted(own, key=lambda method: (ranks[own[method]].mean(), np.median(values[own[method]])))
    comparisons = mann_whitney({method: ranks[own[method]] for method in methods})
    return Ranking(by, title, {method: values[own[method]] for method in methods}, comparisons, alpha)


def summary(runs: Runs) -> Table:
    """One row for each problem, cluster and method: medians over the seeds, and the cost of any target."""
    rows = []
    for (problem, cluster, method), cell in runs.by("problem", "cluster", "method").items():
        row = {"problem": problem, "cluster": cluster, "method": method, "runs": len(cell)}
        for name in ("fun", "nfev", "elapsed", "utilisation", "mean_staleness", "waste"):
            row[name] = float(np.median(cell.column(name)))
        if not math.isnan(cell[0].target):
            row["success_ratio"] = success_ratio(cell)
            row["expected_evals"] = expected_cost(cell, "evals")
            row["expected_time"] = expected_cost(cell, "time")
        rows.append(row)
    return Table(rows)
