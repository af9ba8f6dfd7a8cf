"""Checks of the engine's invariants, for users to run on their own parts. They need `hypothesis`."""

from ccactors.testing.suites import check_grouping, check_optimizer, check_policy, check_schedule

__all__ = ["check_grouping", "check_optimizer", "check_policy", "check_schedule"]
