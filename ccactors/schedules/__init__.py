"""Schedules: which components run in a cycle."""

from ccactors.schedules.base import Schedule, Turn
from ccactors.schedules.round_robin import RoundRobin

__all__ = ["RoundRobin", "Schedule", "Turn"]
