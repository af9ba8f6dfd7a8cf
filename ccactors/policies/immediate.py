"""The asynchronous policy."""

from collections.abc import Sequence

import attrs

from ccactors.core import checks
from ccactors.core.context import Component, Proposal
from ccactors.policies.base import View


@attrs.frozen
class Immediate:
    """Commit on arrival. On one worker this is the paper's Algorithm 2.

    Components start up to `lead` cycles past the oldest unfinished one. None sets no limit.
    """

    lead: int | None = attrs.field(default=0, validator=checks.optional(checks.whole(0)))

    def may_start(self, component: Component, view: View) -> bool:
        return self.lead is None or component.cycle <= view.cycle + self.lead

    def to_commit(self, view: View) -> Sequence[Proposal]:
        return view.waiting
