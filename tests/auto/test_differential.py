"""Differential grouping finds the structure that a function was built with, or says why it cannot."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ccactors as cc
from ccactors.groupings import Differential, Situation


def survey(fun, n, max_evals=10**6, **settings):
    """The structure, the note, the groups and the sizes of the batches."""
    grouping, rng, batches = Differential(**settings), np.random.default_rng(0), []

    def situation(structure):
        return Situation(
            np.arange(n), -np.ones(n), np.full(n, 2.0), 0, 0, max_evals, np.zeros(n), 0, structure
        )

    probes, values = grouping.survey(situation(None), rng), None
    try:
        while True:
            points = probes.send(values)
            assert ((points >= -1) & (points <= 2)).all()
            batches.append(len(points))
            values = np.array([fun(x) for x in points])
    except StopIteration as end:
        structure, note = end.value
    return structure, note, grouping.split(situation(structure), rng), batches


def coupling(groups):
    return lambda x: x @ x + sum(x[group].sum() ** 2 for group in groups)


def as_sets(groups):
    return {frozenset(np.asarray(group).tolist()) for group in groups}


@given(st.lists(st.integers(0, 9), min_size=2, max_size=40))
def test_disjoint_blocks_are_found_exactly(labels):
    groups = [np.flatnonzero(np.equal(labels, label)) for label in set(labels)]
    structure, *_ = survey(coupling(groups), len(labels))
    assert as_sets(structure["blocks"]) == as_sets(group for group in groups if len(group) > 1)
    assert set(structure["separable"]) == {group[0] for group in groups if len(group) == 1}


def test_overlapping_blocks_are_cut_apart_and_know_what_they_share():
    groups = [np.arange(start, start + 10) for start in (0, 8, 16)]
    structure, *_ = survey(coupling(groups), 26, cap=5)
    assert as_sets(
        map(np.concatenate, zip(structure["blocks"], structure["shared"], strict=True))
    ) == as_sets(groups)


def test_a_shuffled_chain_is_cut_at_the_cap_in_the_order_of_its_links():
    chain = np.r_[0, 1 + np.random.default_rng(1).permutation(29)]
    structure, *_ = survey(lambda x: np.sum(np.diff(x[chain]) ** 2), 30, cap=10)
    np.testing.assert_equal(structure["blocks"], list(chain.reshape(3, 10)))


def test_probes_are_few_and_come_in_batches():
    _, note, groups, batches = survey(lambda x: x @ x, 200)
    assert note == "separable variables: 200; blocks: 0; probes: 404"
    assert [len(group) for group in groups] == [50] * 4
    assert len(batches) <= 5
    *_, batches = survey(coupling([np.arange(200)]), 200)
    assert sum(batches) < 4.1 * 200
    assert len(batches) < 20


@pytest.mark.parametrize(
    ("fun", "max_evals", "reason"),
    [
        (lambda x, rng=np.random.default_rng(0): x @ x + rng.normal(0, 1e-6), 10**6, "noisy"),  # noqa: B008
        (lambda x: np.inf if x[3] > 0.5 else x @ x, 10**6, "not finite"),
        (coupling([np.arange(60)]), 500, "budget is too small"),
    ],
)
def test_it_falls_back_to_random_groups_and_says_why(fun, max_evals, reason):
    _, note, groups, batches = survey(fun, 60, max_evals, size=20)
    assert note.startswith("used random groups")
    assert reason in note
    assert sum(batches) <= 0.3 * max_evals
    assert sorted(np.concatenate(groups)) == list(range(60))
    assert as_sets(groups) != as_sets(np.arange(60).reshape(3, 20))


def test_the_invariants_hold():
    cc.testing.check_grouping(Differential(cap=2, size=2, share=1), examples=15)
