"""The context, the components that read it and the proposals that they publish."""

import attrs

from ccactors.core.arrays import Floats, Indices, State


@attrs.frozen(eq=False)
class Context:
    """One version of the shared population. A component's snapshot is the context at its start."""

    rows: Floats
    """m points of n variables."""
    fitness: Floats
    """The objective at each row, with +inf for NaN."""
    version: int
    stamps: Indices
    """For each variable, the last version at which its column may have changed."""


@attrs.frozen(eq=False)
class Component:
    """One set of variables in one cycle."""

    cycle: int
    index: int
    """Its place in the cycle."""
    variables: Indices
    """Sorted and read-only."""
    groups: tuple[Indices, ...] = attrs.field(repr=False)
    """The variables of each of the cycle's components, which all share this one tuple."""


@attrs.frozen(eq=False)
class Proposal:
    """What a component publishes."""

    component: Component
    version: int
    """The version that it read."""
    values: Floats = attrs.field(repr=False)
    """New values of the component's variables, for each context row."""
    fitness: Floats = attrs.field(repr=False)
    """The fitness that the component measured for each row of `values`."""
    own_rows: bool
    """Whether row i was measured against row i of the snapshot, and not against another collaborator."""
    gain: float
    """How far the component lowered the best fitness that it saw."""
    evaluations: int
    memory: State = attrs.field(repr=False)
    """What the optimizer learnt."""
