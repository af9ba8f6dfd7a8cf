"""The protocol of policies."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from ccactors.core.context import Component, Proposal


class View(NamedTuple):
    """What a policy may know. It is read-only, and holds for the call that it is passed to."""

    now: float
    version: int
    cycle: int
    """The oldest cycle with a component that is not yet committed or dropped."""
    running: Mapping[Component, int]
    """Running components in order of their start, each with the version that it read."""
    waiting: tuple[Proposal, ...]
    """Proposals in order of their arrival."""
    arrived: Mapping[Proposal, float]
    """When each waiting proposal reached the keeper."""
    queued: int
    """Components yet to start in cycles that have begun."""
    workers: int


class Policy(Protocol):
    """Decides when components start and when the context takes in their proposals.

    The keeper asks after each arrival and each commit. A policy may also have:

    - `to_drop(view) -> proposals`: which waiting proposals to throw away. Asked before `to_commit`.
    - `wake_at(view) -> float | None`: a later time at which to be asked again, though nothing arrives.
    """

    def may_start(self, component: Component, view: View) -> bool:
        """Asked of the next component in line, when a worker is free. Those behind it wait with it."""

    def to_commit(self, view: View) -> Sequence[Proposal]:
        """The waiting proposals that share the next commit, if any. Asked only while some wait."""
