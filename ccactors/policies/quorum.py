"""A policy that commits by count."""

from collections.abc import Sequence

import attrs

from ccactors.core import checks
from ccactors.core.context import Component, Proposal
from ccactors.policies.base import View


@attrs.frozen
class Quorum:
    """Start freely. Commit once `size` proposals wait, or when nothing else is running."""

    size: int = attrs.field(validator=checks.whole())

    def may_start(self, component: Component, view: View) -> bool:
        return True

    def to_commit(self, view: View) -> Sequence[Proposal]:
        return view.waiting if len(view.waiting) >= self.size or not view.running else ()
