"""Statistics, against values worked out by hand."""

import math

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import ccactors as cc
from ccactors.core.result import History
from ccactors.study.run import COLUMNS, Run

INF = math.inf


def run(method="a", evals=INF, fun=1.0, elapsed=500.0, history=((1, 1.0, 9.0),), **fields):
    history = History(*map(np.array, zip(*history, (1000, elapsed, fun), strict=True)))
    given = {"method": method, "fun": fun, "nfev": 1000, "elapsed": elapsed, "target": 0.5}
    given |= {"evals_to_target": evals, "time_to_target": evals / 2, **fields}
    return Run(**dict.fromkeys(COLUMNS, 0) | given, settings={}, history=history, staleness={}, spans=())


def test_failed_runs_are_charged_to_the_successes():
    runs = cc.Runs((run(evals=100), run(evals=300), run(), run()))
    assert cc.stats.success_ratio(runs) == 0.5
    assert cc.stats.mean_cost(runs) == 200
    assert cc.stats.expected_cost(runs) == (100 + 300 + 2 * 1000) / 2
    assert cc.stats.expected_cost(runs, "time") == (50 + 150 + 2 * 500) / 2
    assert cc.stats.scalability(runs, cc.Runs((run(evals=50),))) == 4
    failed = cc.Runs((run(),))
    assert math.isnan(cc.stats.mean_cost(failed)) and cc.stats.expected_cost(failed) == INF
    with pytest.raises(cc.SettingError, match="no target"):
        cc.stats.success_ratio(cc.Runs((run(evals=math.nan),)))


def test_holm_steps_down_and_the_effect_favours_the_lower():
    low, middle, high = [1, 2, 3, 4], [5, 6, 7, 8.5], [8, 10, 11, 12]
    # Of the 70 ways to split 8 ranks, 2 part the samples wholly, and 4 do with at most one exchange.
    assert cc.stats.mann_whitney({"low": low, "middle": middle, "high": high}) == [
        ("low", "middle", pytest.approx(3 * 2 / 70), 1),
        ("low", "high", pytest.approx(3 * 2 / 70), 1),
        ("middle", "high", pytest.approx(3 * 2 / 70), 15 / 16),
    ]
    assert cc.stats.mann_whitney({"a": middle, "b": high})[0].p == pytest.approx(4 / 70)
    assert cc.stats.mann_whitney({"a": [INF] * 3, "b": [INF] * 3}) == [("a", "b", 1, 0.5)]


def test_welch_holds_at_any_scale_and_for_constant_samples():
    a, b = np.array([1.0, 2, 3]), np.array([2.0, 4, 6, 8])
    t, df = 3 / math.sqrt(1 / 3 + 5 / 3), 2**2 / ((1 / 3) ** 2 / 2 + (5 / 3) ** 2 / 3)
    for scale in (1, 1e-200):
        assert cc.stats.welch(a * scale, b * scale) == pytest.approx(2 * scipy.stats.t.sf(t, df))
    assert (cc.stats.welch([0, 0], [0, 0]), cc.stats.welch([0, 0], [1, 1])) == (1, 0)
    with pytest.raises(cc.SettingError, match="mann_whitney"):
        cc.stats.welch([1, INF], [1, 2])


def test_an_interval_of_the_mean_has_the_normal_width():
    values = np.random.default_rng(0).normal(size=400)
    low, high = cc.stats.interval(values, np.mean)
    assert high - low == pytest.approx(2 * 1.96 * values.std() / 20, rel=0.1)
    assert cc.stats.interval([1, INF, INF]) == (1, INF)


def test_runs_that_miss_the_target_rank_last_by_their_values():
    runs = [run("far", fun=50 + i) for i in range(6)] + [run("near", fun=1 + i) for i in range(6)]
    runs += [run("hit", evals=900 + i, fun=0.4) for i in range(6)]
    ranking = cc.stats.rank(cc.Runs(tuple(runs)))
    assert (ranking.by, list(ranking.values)) == ("evals_to_target", ["hit", "near", "far"])
    assert [row["beats"] for row in ranking.table()] == ["2, 3", "3", ""]
    assert ranking.verdict == "hit ranks first, significantly ahead of all others."


def test_a_simulated_cluster_ranks_at_equal_time():
    quick = run("quick", fun=3, elapsed=100, simulated=True)
    slow = run("slow", fun=1, history=[(1, 1, 9), (200, 100, 5), (300, 101, 2)], simulated=True)
    ranking = cc.stats.rank(cc.Runs((slow, quick)))
    assert [(name, *values) for name, values in ranking.values.items()] == [("quick", 3), ("slow", 5)]
    assert "so few seeds" in ranking.verdict
    assert list(cc.stats.rank(cc.Runs((quick, slow)), by="fun").values) == ["slow", "quick"]


def test_runs_on_different_problems_are_not_ranked_together():
    with pytest.raises(cc.SettingError, match=r"runs.where\(problem='p'\)"):
        cc.stats.rank(cc.Runs((run(problem="p"), run(problem="q"))))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from("abc"), st.sampled_from([0, 1, 2.5, 7, INF])), min_size=1),
    st.randoms(),
)
def test_the_tests_of_a_ranking_do_not_depend_on_the_order_of_runs(values, random):
    def tests(values):
        ranking = cc.stats.rank(cc.Runs(tuple(run(method, fun=fun) for method, fun in values)))
        return {frozenset(pair[:2]): pytest.approx(pair.p) for pair in ranking.comparisons}

    assert tests(values) == tests(random.sample(values, len(values)))
