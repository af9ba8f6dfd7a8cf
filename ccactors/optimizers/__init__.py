"""Optimizers: how a component improves its variables."""

from ccactors.optimizers.base import Optimizer, Search, Subproblem
from ccactors.optimizers.harmony import HarmonySearch
from ccactors.optimizers.jde import JDE

__all__ = ["JDE", "HarmonySearch", "Optimizer", "Search", "Subproblem"]
