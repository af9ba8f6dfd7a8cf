"""The synchronous policy."""

from collections.abc import Sequence

import attrs

from ccactors.core.context import Component, Proposal
from ccactors.policies.base import View


@attrs.frozen
class Barrier:
    """Run one cycle on one snapshot, then commit all of it at once: the paper's Algorithm 1."""

    def may_start(self, component: Component, view: View) -> bool:
        return component.cycle == view.cycle

    def to_commit(self, view: View) -> Sequence[Proposal]:
        return () if view.running or view.queued else view.waiting
