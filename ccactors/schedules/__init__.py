"""Schedules: which components run in a cycle."""

from ccactors.core.cycle import Effort
from ccactors.schedules.base import Schedule, Turn
from ccactors.schedules.contribution import Contribution
from ccactors.schedules.portfolio import Portfolio
from ccactors.schedules.round_robin import RoundRobin

__all__ = ["Contribution", "Effort", "Portfolio", "RoundRobin", "Schedule", "Turn"]
