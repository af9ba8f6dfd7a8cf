"""A policy that limits staleness."""

import itertools
from collections.abc import Sequence

import attrs

from ccactors.core import checks
from ccactors.core.context import Component, Proposal
from ccactors.policies.base import View


@attrs.frozen
class BoundedStaleness:
    """Commit on arrival. Start only while no proposal could become staler than `limit`."""

    limit: int = attrs.field(validator=checks.whole(0))

    def may_start(self, component: Component, view: View) -> bool:
        reads = [
            *itertools.islice(view.running.values(), 1),
            *(proposal.version for proposal in view.waiting),
        ]
        # At worst the oldest read commits last, after each of the others, this one included.
        others = len(view.running) + len(view.waiting)
        return view.version - min(reads, default=view.version) + others <= self.limit

    def to_commit(self, view: View) -> Sequence[Proposal]:
        return view.waiting
