"""A policy that commits by the clock."""

import math
from collections.abc import Sequence

import attrs

from ccactors.core import checks
from ccactors.core.context import Component, Proposal
from ccactors.policies.base import View


@attrs.frozen
class Periodic:
    """Start freely. Commit whatever waits at each multiple of `interval`."""

    interval: float = attrs.field(validator=checks.real(0, above=True))

    def may_start(self, component: Component, view: View) -> bool:
        return True

    def to_commit(self, view: View) -> Sequence[Proposal]:
        return view.waiting if view.now >= self._tick(view) else ()

    def wake_at(self, view: View) -> float | None:
        return self._tick(view) if view.waiting else None

    def _tick(self, view: View) -> float:
        return math.ceil(view.arrived[view.waiting[0]] / self.interval) * self.interval
