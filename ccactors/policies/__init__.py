"""Policies: when components start, and when the context takes in their proposals."""

from ccactors.core.context import Component, Proposal
from ccactors.policies.barrier import Barrier
from ccactors.policies.base import Policy, View
from ccactors.policies.bounded_staleness import BoundedStaleness
from ccactors.policies.immediate import Immediate
from ccactors.policies.periodic import Periodic
from ccactors.policies.quorum import Quorum

__all__ = [
    "Barrier",
    "BoundedStaleness",
    "Component",
    "Immediate",
    "Periodic",
    "Policy",
    "Proposal",
    "Quorum",
    "View",
]
