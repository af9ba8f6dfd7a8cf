"""Hypothesis runs of the invariants, each with one part of the method fixed.

They are seeded, so a failure repeats. It carries the smallest case found as a note.
"""

from typing import Any

from ccactors.groupings import Grouping
from ccactors.optimizers import Optimizer
from ccactors.policies import Policy
from ccactors.schedules import Schedule
from ccactors.testing import invariants
from ccactors.testing.cases import Case, cases

_PHASES = ["generate", "shrink"]


def check_policy(policy: Policy, *, examples: int = 100) -> None:
    """Check that a policy keeps the invariants and never stalls, on generated clusters with faults."""
    check_parts(examples, policy=policy)


def check_grouping(grouping: Grouping, *, examples: int = 100, n: int | None = None) -> None:
    """Check a grouping. Give `n` if it fits only that number of variables."""
    check_parts(examples, grouping=grouping, n=n)


def check_optimizer(optimizer: Optimizer, *, examples: int = 100) -> None:
    """Check an optimizer, down to one variable and its `least_population`, with some NaN and inf."""
    check_parts(examples, optimizer=optimizer)


def check_schedule(schedule: Schedule, *, examples: int = 100) -> None:
    """Check a schedule under every built-in policy."""
    check_parts(examples, schedule=schedule)


def check_parts(examples: int, **fixed: Any) -> None:
    import hypothesis

    @hypothesis.settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        suppress_health_check=list(hypothesis.HealthCheck),
        phases=[hypothesis.Phase[name] for name in _PHASES],
    )
    @hypothesis.given(cases(**fixed))
    def invariants_hold(case: Case) -> None:
        invariants.check(case)

    try:
        invariants_hold()
    except hypothesis.errors.Flaky as error:
        raise AssertionError("one seed gave two runs: a case failed once, and then did not") from error
