"""The built-in problems against plain formulas, and every reader against full evaluation."""

import csv
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ccactors as cc
from ccactors.core.arrays import frozen
from ccactors.core.context import Component, Context
from ccactors.problems import named

FORMULAS = {
    "sphere": lambda z: z @ z,
    "schwefel_2_21": lambda z: abs(z).max(),
    "schwefel_1_2": lambda z: (z.cumsum() ** 2).sum(),
    "rosenbrock": lambda z: (100 * ((z[:-1] + 1) ** 2 - (z[1:] + 1)) ** 2 + z[:-1] ** 2).sum(),
    "rastrigin": lambda z: (z**2 - 10 * np.cos(2 * np.pi * z) + 10).sum(),
    "rastrigin_a1": lambda z: (z**2 - np.cos(2 * np.pi * z) + 1).sum(),
    "griewank": lambda z: z @ z / 4000 - np.cos(z / np.sqrt(np.arange(len(z)) + 1)).prod() + 1,
    "ackley": lambda z: (
        20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2))) - np.exp(np.cos(2 * np.pi * z).mean())
    ),
}
SEEDS = st.integers(0, 2**32)
quick = settings(max_examples=25, deadline=None, derandomize=True)


def sample(problem, count, rng):
    return rng.uniform(*problem.bounds.T, (count, len(problem.bounds)))


def check_reader(problem, m, rng, rtol=1e-11):
    """Read components while the context changes in place. Every kernel must last, in batches of any size."""
    n, read = len(problem.bounds), problem.reader()
    rows, stamps, version, kept = sample(problem, m, rng), np.zeros(n, np.int64), 0, []
    for cycle in range(3):
        chosen = rng.permutation(n)[: rng.choice([n, rng.integers(1, n + 1)])]
        parts = np.array_split(chosen, rng.choice([1, min(3, len(chosen)), len(chosen)]))
        groups = tuple(frozen(np.sort(part)) for part in parts)
        for index in rng.permutation(len(groups))[:4].tolist():
            variables, partners = groups[index], rng.integers(m, size=rng.integers(1, 12))
            context = Context(frozen(rows.view()), np.zeros(m), version, frozen(stamps.view()))
            kernel = read(context, Component(cycle, index, variables, groups))
            points = rows[partners]
            moved = variables[rng.random(len(variables)) < rng.choice([0.1, 1])]
            points[:, moved] = sample(problem, len(points), rng)[:, moved]
            kept.append((kernel, points.take(variables, axis=1), partners, problem(points)))
            if rng.random() < 0.7:
                changed = variables if rng.random() < 0.5 else rng.integers(n, size=2)
                version += 1
                rows[:, changed], stamps[changed] = sample(problem, m, rng)[:, changed], version
    for kernel, trials, partners, expected in kept:
        values = kernel(trials, partners)
        np.testing.assert_allclose(values, expected, rtol=rtol)
        assert kernel(trials[-1:], partners[-1:])[0] == values[-1]


@pytest.mark.parametrize("name", FORMULAS)
@quick
@given(n=st.integers(2, 70), seed=SEEDS, scale=st.sampled_from([1, 1e-2]))
def test_values_follow_the_formula(name, n, seed, scale):
    problem = named(name, n, seed=seed)
    points = problem.optimum + scale * sample(problem, 11, np.random.default_rng(seed))
    expected = [FORMULAS[name](x - problem.optimum) for x in points]
    np.testing.assert_allclose(problem(points), expected, rtol=1e-12, atol=1e-13)
    assert [problem(x) for x in points] == problem(points).tolist()


@pytest.mark.parametrize("name", FORMULAS)
@quick
@given(n=st.integers(1, 70), m=st.integers(1, 20), seed=SEEDS)
def test_partial_evaluation_equals_full(name, n, m, seed):
    check_reader(named(name, n + (name == "rosenbrock")), m, np.random.default_rng(seed))


@pytest.mark.parametrize("k", range(1, 16))
def test_cec2013_partial_evaluation_is_exact(k):
    for m in (1, 3):
        check_reader(cc.problems.cec2013(k), m, np.random.default_rng([k, m]), rtol=1e-13 if k == 12 else 0)


@pytest.mark.parametrize(
    ("name", "leading_term"),
    [
        ("ackley", lambda z: 4 * np.sqrt(np.mean(z**2))),
        ("rastrigin", lambda z: (1 + 20 * np.pi**2) * z @ z),
        ("griewank", lambda z: z @ z / 4000 + (z**2 / (2 * np.arange(1, 31))).sum()),
        ("rosenbrock", lambda z: (100 * (2 * z[:-1] - z[1:]) ** 2 + z[:-1] ** 2).sum()),
    ],
)
def test_the_smallest_errors_keep_their_digits(name, leading_term):
    problem = named(name, 30)
    x = np.nextafter(problem.optimum, np.inf)
    assert problem(x) == pytest.approx(leading_term(x - problem.optimum), rel=1e-9, abs=0)


@pytest.mark.parametrize("name", cc.problems.NAMES)
def test_optimum_nan_and_pickling(name):
    problem = pickle.loads(pickle.dumps(named(name)))
    x = sample(problem, 1, np.random.default_rng(0))[0]
    assert 0 < problem(x) == pickle.loads(pickle.dumps(problem))(x)
    if name != "cec2013-f14":
        assert problem(problem.optimum) == 0
        assert (abs(problem.optimum) < problem.bounds[:, 1]).all()
    x[17] = np.nan
    assert np.isnan(problem(x))


def test_names_tell_instances_apart():
    problems = [named(name, n, seed=seed) for name in FORMULAS for n in (5, 6) for seed in (0, 1)]
    assert len({problem.name for problem in problems}) == len(problems)
    assert not np.isin(named("ackley", 5).optimum, named("ackley", 5, seed=1).optimum).any()
    assert cc.problems.cec2008(6, 50).name == "ackley(n=50, generated seed=0)"


@pytest.mark.parametrize(
    ("k", "count", "covered"), [(1, 0, 0), (4, 7, 300), (8, 20, 1000), (13, 20, 905), (15, 1, 1000)]
)
def test_true_groups(k, count, covered):
    groups = cc.problems.cec2013(k).groups
    assert (len(groups), len({j for group in groups for j in group})) == (count, covered)


def test_variables_interact_only_within_their_group():
    problem = cc.problems.cec2013(7)
    (a, b, *_), (c, *_) = problem.groups[:2]

    def interaction(i, j):
        one, other = np.eye(1000)[[i, j]]
        both = problem(problem.optimum + one + other)
        return abs(1 - (problem(problem.optimum + one) + problem(problem.optimum + other)) / both)

    assert interaction(a, c) < 1e-12 < 1e-4 < interaction(a, b)


def test_official_cec2013_matches_the_reference_code(official_data):
    table = official_data.parent / "benchmarks" / "cec2013_values.csv"
    if not table.exists():
        pytest.skip(f"the reference values are not in {table}")
    problems = {str(k): cc.problems.cec2013(k, data=official_data) for k in range(1, 16)}
    for row in csv.DictReader(table.read_text().splitlines()):
        problem = problems[row["function"]]
        n = len(problem.bounds)
        shift = np.loadtxt(official_data / "cec2013" / f"F{row['function']}-xopt.txt")[:n]
        x = shift * (row["base"] == "xopt") + float(row["amplitude"]) * np.sin(
            int(row["k"]) * np.arange(1, n + 1)
        )
        assert problem(x) == pytest.approx(float(row["value"]), rel=1e-9), row


def test_official_cec2008(official_data):
    for row in csv.DictReader((official_data / "cec2008" / "bias_bounds.csv").read_text().splitlines()):
        problem = cc.problems.cec2008(int(row["function"][1]), 100, data=official_data / "cec2008")
        assert (
            problem(np.loadtxt(official_data / "cec2008" / f"{row['name']}_shift_func_data.txt")[:100]) == 0
        )
        assert problem.bounds[0].tolist() == [float(row["lower"]), float(row["upper"])]


SHIFT = np.linspace(-30, 30, 1000)


def write_shift(folder, words, separator="\n", encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    (folder / "ackley_shift_func_data.txt").write_text(separator.join(map(str, words)), encoding)


@pytest.mark.parametrize(
    ("separator", "encoding"), [("\r\n", "utf-16"), ("   ", "utf-8-sig"), (",", "ascii")]
)
def test_data_is_found_and_read(tmp_path, monkeypatch, separator, encoding):
    write_shift(tmp_path / "cec2008", SHIFT, separator, encoding)
    for folder in tmp_path, str(tmp_path / "cec2008"):
        assert np.array_equal(cc.problems.ackley(10, data=folder).optimum, SHIFT[:10])
    monkeypatch.setenv("CCACTORS_DATA", str(tmp_path))
    assert cc.problems.ackley(10).name == "ackley(n=10, official)"
    assert "generated" in cc.problems.ackley(10, seed=1).name
    assert "generated" in cc.problems.ackley(1001).name
    with pytest.raises(cc.SettingError, match=r"CCACTORS_DATA=.* has no F4-xopt"):
        cc.problems.cec2013(4)


@pytest.mark.parametrize(
    ("words", "n", "message"),
    [
        (SHIFT[:999], 10, "has 999 numbers, not 1000"),
        ([1, "<html>"], 10, "line 2: '<html>' is not a number"),
        (SHIFT * 2, 10, "beyond ±32"),
        (SHIFT, 1001, "n=1001: the official shifts end at 1000"),
    ],
)
def test_unusable_data(tmp_path, words, n, message):
    write_shift(tmp_path, words)
    with pytest.raises(cc.SettingError, match=message):
        cc.problems.ackley(n, data=tmp_path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cc.problems.ackley(0), "n=0"),
        (lambda: cc.problems.ackley(10**13), "GiB"),
        (lambda: cc.problems.ackley(3, seed=-1), "seed=-1"),
        (lambda: cc.problems.ackley(3)([1, 2]), "takes 3 variables"),
        (lambda: cc.problems.rosenbrock(1), "at least 2"),
        (lambda: cc.problems.rastrigin(3, amplitude=-1), "amplitude=-1"),
        (lambda: cc.problems.cec2008(7), "k=7"),
        (lambda: cc.problems.cec2013(16), "k=16"),
        (lambda: named("akley"), "did you mean ackley"),
        (lambda: named("cec2013-f4", 100), "has 1000 variables"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(cc.SettingError, match=message):
        make()


def test_a_second_process_compiles_nothing():
    script = """
import ccactors as cc
for name in "ackley", "rosenbrock", "schwefel_1_2", "cec2013-f4":
    cc.minimize(cc.problems.named(name), method=cc.methods.accde(generations=1), max_evals=400)
"""
    recorder = "numba.core.event.install_recorder('numba:compile')"
    watched = f"import numba\nwith {recorder} as seen: exec({script!r})"
    exec(script, {})
    second = subprocess.run(
        [sys.executable, "-c", f"{watched}\nprint(len(seen.buffer))"], capture_output=True
    )
    assert second.stdout.strip() == b"0", second.stderr
